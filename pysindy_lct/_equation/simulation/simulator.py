"""The one simulator, for every kernel and any terms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._memory.kernels import Kernel
from ..._memory.pieces import Pieces
from ..._memory.quadrature import N_NODES, density_of
from ..._memory.signal import Signal
from ..._results import Parameters
from ..._terms.term_set import TermSet
from ..._typing import Floats, TimeFunction
from .forcing import NO_CONTROLS, Forcing, has_sharp_echo, prepare_forcing
from .program import Model, Program
from .recall import Taps, taps_for, widest_run
from .stepper import (
    FINISHED,
    STALLED,
    TOO_LARGE,
    Position,
    Task,
    advance_in_python,
    compiled_advance,
)

LARGEST_STATE = 1e100

# The default tolerances. An interpolant of samples is far less sure than either, and following
# its kinks to nine digits would take many steps for each sample.
_RTOL, _SAMPLED_RTOL = 1e-9, 1e-6
_MANY_SAMPLES = 256

# Steps allowed beyond those that the outputs and the controls account for.
_COMPILED_BUDGET = 500_000
_PYTHON_BUDGET = 20_000
# Compiled code is deaf to Ctrl-C, so it returns after this many steps.
_FIRST_BATCH, _LARGEST_BATCH = 256, 1024


class BlowUpError(ArithmeticError):
    """A simulation could not go on: it blew up, left a term's domain, or ran out of steps.

    Attributes
    ----------
    time : float
        The time that it reached.

    Examples
    --------
    >>> from pysindy_lct import BlowUpError, DelayEquation
    >>> try:
    ...     DelayEquation({"x": "x**2"}).simulate([1], [0, 2])
    ... except BlowUpError as error:
    ...     print(round(error.time, 6))
    1.0
    """

    def __init__(self, message: str, time: float = math.nan) -> None:
        super().__init__(message)
        self.time = time


def integrate(
    terms: TermSet,
    parameters: Parameters,
    sources: Sequence[int],
    x0: ArrayLike,
    t: ArrayLike,
    *,
    controls: TimeFunction | None = None,
    past: TimeFunction | None = None,
    rtol: float | None = None,
    limit: ArrayLike | None = None,
) -> Floats:
    """The (len(t), states) solution from ``x0`` at ``t[0]``. See `Simulator.run`."""
    simulator = Simulator(terms, sources)
    return simulator.run(parameters, x0, t, controls=controls, past=past, rtol=rtol, limit=limit)


class Simulator:
    """Simulates many models over the same terms. Copy j delays the input ``sources[j]``."""

    def __init__(self, terms: TermSet, sources: Sequence[int]) -> None:
        self.terms = terms
        self.sources = tuple(int(source) for source in sources)
        self._programs: dict[bytes, Program] = {}

    def run(
        self,
        parameters: Parameters,
        x0: ArrayLike,
        t: ArrayLike,
        *,
        controls: TimeFunction | None = None,
        past: TimeFunction | None = None,
        rtol: float | None = None,
        limit: ArrayLike | None = None,
    ) -> Floats:
        """The (len(t), states) solution from ``x0`` at ``t[0]``. The times must not decrease.

        ``controls`` maps times, also those before ``t[0]``, to (k, controls). ``past`` maps
        earlier times to (k, states); None holds them at ``x0``. Either is quickest as a `Signal`.
        A state whose magnitude passes its ``limit`` raises `BlowUpError`.
        """
        course = Course(
            self, parameters.kernels, x0, t, controls=controls, past=past, rtol=rtol, limit=limit
        )
        return course.run(parameters.coefficients, parameters.constants)

    def program(self, coefficients: Floats) -> Program:
        """The terms that these coefficients use."""
        active = coefficients.any(axis=0)
        key = active.tobytes()
        if key not in self._programs:
            self._programs[key] = Program(self.terms, np.flatnonzero(active).tolist())
        return self._programs[key]


@dataclass
class _Setup:
    """What the stepper needs besides the model. Each run overwrites ``history`` after its past."""

    taps: Taps
    controls: Pieces
    history: Pieces
    peaks: Floats
    task: Task
    position: Position


class Course:
    """A simulation with all but its coefficients and constants chosen. See `Simulator.run`.

    Setting it up costs as much as running it, so a search shares one between its candidates.
    """

    def __init__(
        self,
        simulator: Simulator,
        kernels: Sequence[Kernel],
        x0: ArrayLike,
        t: ArrayLike,
        *,
        controls: TimeFunction | None = None,
        past: TimeFunction | None = None,
        rtol: float | None = None,
        limit: ArrayLike | None = None,
    ) -> None:
        self._simulator, self._kernels = simulator, kernels
        self._controls, self._past, self._rtol = controls, past, rtol
        self._start, times = np.asarray(x0, dtype=float), np.asarray(t, dtype=float)
        self._origin = float(times[0])
        self._times = times - self._origin
        if not 0 <= self._times[-1] < math.inf:
            raise ValueError("The times of a simulation must be finite, and must not decrease.")
        self._n_given = int(self._times.searchsorted(0.0, side="right"))
        self._limits = np.empty(len(self._start))
        self._limits[:] = LARGEST_STATE if limit is None else limit
        self._setups: dict[frozenset[int], _Setup] = {}

    def run(self, coefficients: Floats, constants: Floats) -> Floats:
        """The (len(t), states) solution."""
        outputs = np.empty((len(self._times), len(self._start)))
        outputs[: self._n_given] = self._start
        if self._n_given < len(outputs):
            program = self._simulator.program(coefficients)
            if program.inputs not in self._setups:
                self._setups[program.inputs] = self._set_up(program.inputs)
            model, registers = program.load(coefficients, constants)
            registers[: len(self._start), 0] = self._start
            self._complete(model, registers, self._setups[program.inputs], outputs)
        return outputs

    def _set_up(self, inputs: frozenset[int]) -> _Setup:
        """Prepare for models that read these inputs."""
        start, times, controls, past = self._start, self._times, self._controls, self._past
        n_present = len(self._simulator.terms.input_names) - len(self._kernels)
        copies = tuple(
            (register, source, self._kernels[register - n_present])
            for register, source in enumerate(self._simulator.sources, n_present)
            if register in inputs
        )
        read = inputs.union(source for _, source, _ in copies)
        if read.isdisjoint(range(len(start), n_present)):
            controls = None
        elif controls is None:
            raise ValueError("This model is driven by controls. Pass them as u.")

        span, kernels = float(times[-1]), [kernel for _, _, kernel in copies]
        if controls is None and past is None and not any(map(has_sharp_echo, kernels)):
            length = max((density_of(kernel).far for kernel in kernels), default=span)
            forcing = _at_rest(start, length, span)
        else:
            forcing = prepare_forcing(copies, start, self._origin, times, controls, past)
        taps = taps_for(copies, many_breaks=len(forcing.breaks) > _FIRST_BATCH)
        sampled = isinstance(controls, Signal) and len(forcing.controls.edges) > _MANY_SAMPLES
        rtol = float(self._rtol or (_SAMPLED_RTOL if sampled else _RTOL))
        first_step = _first_step(kernels, span)
        return _Setup(
            taps,
            forcing.controls,
            forcing.past,
            np.abs(forcing.past.values[-2]).max(axis=1),
            Task(times, forcing.breaks, self._limits, rtol, first_step, widest_run(taps)),
            Position(len(forcing.past.edges) - 1, self._n_given, 0, first_step),
        )

    def _complete(self, model: Model, registers: Floats, setup: _Setup, outputs: Floats) -> None:
        """Advance in batches until the outputs are full, or raise."""
        taps, controls, task, position = setup.taps, setup.controls, setup.task, setup.position
        stepper = advance_in_python if callable(model) else compiled_advance
        budget = _PYTHON_BUDGET if callable(model) else _COMPILED_BUDGET
        budget += 20 * (len(task.times) + len(task.breaks))
        peaks = setup.peaks.copy()
        batch, used, now = _FIRST_BATCH, 0, 0.0
        while True:
            history = setup.history = _with_room(setup.history, position.n_pieces + batch)
            status, *fields = stepper(
                model, registers, peaks, taps, controls, history, task, position, outputs, batch
            )
            if status == FINISHED:
                return
            position = Position(*fields)
            before, now = now, float(history.edges[position.n_pieces])
            used += batch
            # At a pace that would take a thousand budgets, there is no need to use up this one.
            hopeless = (now - before) * 1000 * budget < batch * (task.times[-1] - now)
            if status in (TOO_LARGE, STALLED) or used > budget or (hopeless and used > budget / 20):
                state = registers[: len(task.limits), 0]
                raise self._failure(status, self._origin + now, state, used)
            batch = min(2 * batch, _LARGEST_BATCH)

    def _failure(self, status: int, time: float, state: Floats, n_steps: int) -> BlowUpError:
        largest = int(np.argmax(np.abs(state)))
        name = self._simulator.terms.input_names[largest]
        where = f"at t = {time:.10g}, where {name} = {state[largest]:.3g}"
        if status == TOO_LARGE:
            cause = f"The simulation blew up {where}."
        elif status == STALLED:
            cause = f"The simulation blew up, or left the domain of one of its terms, {where}."
        else:
            cause = (
                f"The simulation gave up after {n_steps} steps {where}. The solution changes too "
                "fast for so long a run, as it does when it blows up or chatters at a switch."
            )
        remedy = "Check the model's signs and the starting state, or simulate a shorter time."
        return BlowUpError(f"{cause} {remedy}", time)


def _at_rest(x0: Floats, length: float, span: float) -> Forcing:
    """The commonest case, built directly because a search runs it thousands of times."""
    values = np.empty((2, len(x0), N_NODES))
    values[:] = x0[:, None]
    return Forcing(Pieces(np.array([-length, 0.0]), values), NO_CONTROLS, np.array([span]))


def _first_step(kernels: Sequence[Kernel], span: float) -> float:
    shortest = min([span / 16, *(kernel.mean / 4 for kernel in kernels)])
    return 2.0 ** math.floor(math.log2(max(shortest, 1e-9 * span)))


def _with_room(history: Pieces, n_pieces: int) -> Pieces:
    edges, values = history
    if n_pieces < len(edges):
        return history
    n_pieces = max(n_pieces, 2 * len(edges))
    larger = Pieces(np.empty(n_pieces + 1), np.empty((2 * n_pieces, *values.shape[1:])))
    larger.edges[: len(edges)] = edges
    larger.values[: len(values)] = values
    return larger

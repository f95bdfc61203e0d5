"""The one simulator, for every kernel and any terms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._model.kernels.pieces import Pieces, Sampled, constant_past, shifted
from pysindy_lct._model.kernels.signal import Signal
from pysindy_lct._model.terms.flows import Dependencies
from pysindy_lct._model.terms.term_set import TermSet
from pysindy_lct._util.compilation import Allowance
from pysindy_lct._util.limits import LARGEST_STATE
from pysindy_lct._util.typing import Floats, TimeFunction

from .forcing import Columns, Forcing, Timing, at_rest
from .program import Machine, Program
from .readout import Readout
from .recall import taps_for, widest_run
from .stepper import (
    FINISHED,
    STALLED,
    TOO_LARGE,
    Position,
    Run,
    advance_in_python,
    compiled_advance,
)
from .wiring import Tap, Wiring

# The default tolerances. An interpolant of samples is far less sure than either, and following
# its kinks to nine digits would take many steps for each sample.
_RTOL, _SAMPLED_RTOL = 1e-9, 1e-6
_MANY_SAMPLES = 256

# Steps allowed beyond those that the outputs and the controls account for.
_COMPILED_BUDGET = 500_000
_PYTHON_BUDGET = 20_000
# Compiled code is deaf to Ctrl-C, so it returns after this many steps.
_FIRST_BATCH, _LARGEST_BATCH = 256, 1024
_NO_REGISTERS = np.empty(0, dtype=np.int64)
# This is about a third of the time that the stepper takes to compile.
_UNCOMPILED = Allowance("simulator", seconds=4.0)


class BlowUpError(ArithmeticError):
    """The error that is raised if a simulation cannot be continued.

    The solution grew without limit, or a formula had no value (as for the logarithm of a negative
    number), or the solver needed too many steps. The ``message`` says which of these happened.

    Attributes
    ----------
    time : float
        The time at which the simulation stopped.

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


class Simulator:
    """The plans that every `Course` over the same terms shares.

    Copy j delays the input ``sources[j]``. Values past the present inputs count the flows.
    """

    def __init__(self, terms: TermSet, sources: Sequence[int]) -> None:
        self.terms = terms
        self.sources = tuple(int(source) for source in sources)
        self._links = Dependencies(terms, self.sources)
        self._plans: dict[tuple[bytes, bool], tuple[Wiring, Program]] = {}

    def plan(self, coefficients: Floats, flows: bool) -> tuple[Wiring, Program]:
        """How to run the terms that these coefficients use, and with ``flows`` every flow."""
        active = coefficients.any(axis=0)
        key = active.tobytes(), flows
        if key not in self._plans:
            read = set(np.flatnonzero(self.terms.uses_input[active].any(axis=0)).tolist())
            wiring = Wiring(self._links, read.union(*self._links.flow_inputs) if flows else read)
            chosen = np.flatnonzero(active).tolist()
            self._plans[key] = wiring, Program(self.terms, chosen, wiring.flows, wiring.registers)
        return self._plans[key]


class _Setup:
    """What the stepper needs besides the model. Each run overwrites ``history`` after its past."""

    def __init__(
        self,
        forcing: Forcing,
        copies: tuple[Tap, ...],
        kernels: Sequence[Kernel],
        times: Floats,
        limits: Floats,
        rtol: float,
        n_given: int,
    ) -> None:
        self.history, self.controls, breaks = forcing
        self.taps = taps_for(copies, many_breaks=len(breaks) > _FIRST_BATCH)
        self.peaks = np.abs(self.history.values[-2]).max(axis=1)
        first_step, widest = _first_step(kernels, float(times[-1]) or 1.0), widest_run(self.taps)
        self.task = Run(times, breaks, limits, rtol, first_step, widest, 0, 0, _NO_REGISTERS)
        self.position = Position(len(self.history.edges) - 1, n_given, 0, first_step)


@dataclass(eq=False)
class Course:
    """A simulation from ``x0`` at ``t[0]``, with all but its coefficients and constants chosen.

    The times must not decrease. ``controls`` maps times, also those before ``t[0]``, to
    (k, controls). ``past`` maps earlier times to (k, states); None holds them at ``x0``. Either is
    quickest as a `Signal`. A state whose magnitude passes its ``limit`` raises `BlowUpError`.

    Setting it up costs as much as running it, so a search shares one between its candidates.
    """

    simulator: Simulator
    kernels: Sequence[Kernel]
    x0: ArrayLike
    t: ArrayLike
    controls: TimeFunction | None = None
    past: TimeFunction | None = None
    rtol: float | None = None
    limit: ArrayLike = LARGEST_STATE

    def __post_init__(self) -> None:
        self._start, self._clock = np.asarray(self.x0, dtype=float), np.asarray(self.t, dtype=float)
        self._origin = float(self._clock[0])
        self._times = self._clock - self._origin
        if not 0 <= self._times[-1] < math.inf:
            raise ValueError("The times of a simulation must be finite, and must not decrease.")
        self._n_given = int(self._times.searchsorted(0.0, side="right"))
        self._limits = np.full(len(self._start), self.limit, dtype=float)
        self._setups: dict[frozenset[int], _Setup] = {}

    def run(
        self,
        coefficients: Floats,
        constants: Floats,
        flows: bool = False,
        amounts: Sequence[int] = (),
    ) -> Floats:
        """The (len(t), states) solution.

        With ``flows``, a column follows for each flow. There the controls listed in ``amounts``
        are read just before each time, as totals and pulses are in their own rows.
        """
        terms = self.simulator.terms
        outputs = np.empty((len(self._times), len(self._start)))
        outputs[: self._n_given] = self._start
        moves, flows = self._n_given < len(outputs), flows and bool(terms.flows)
        if not (moves or flows):
            return outputs
        wiring, program = self.simulator.plan(coefficients, flows)
        setup = self._setups.get(wiring.inputs) or self._set_up(wiring, program, constants)
        # The past of a flow, and the pieces of the time, depend on the constants.
        if not (wiring.flows or self._reads_time(wiring)):
            self._setups[wiring.inputs] = setup
        n_pieces = setup.position.n_pieces
        if moves:
            model, registers = program.load(coefficients, constants)
            registers[: len(self._start), 0] = self._start
            n_pieces = self._complete(model, registers, setup, outputs)
        if not flows:
            return outputs
        history = _first_pieces(setup.history, n_pieces)
        readout = Readout(
            terms,
            wiring,
            self.kernels,
            constants,
            self._clock,
            outputs,
            history,
            self.controls,
            amounts,
        )
        return np.hstack([outputs, readout.flows()])

    def _reads_time(self, wiring: Wiring) -> bool:
        return self.simulator.terms.timed and wiring.n_present - 1 in wiring.inputs

    def _set_up(self, wiring: Wiring, program: Program, constants: Floats) -> _Setup:
        copies = wiring.taps(self.kernels, wiring.copies)
        forcing, rtol = self._forcing(wiring, copies, program, constants)
        kernels = [kernel for _, _, kernel in copies]
        setup = _Setup(forcing, copies, kernels, self._times, self._limits, rtol, self._n_given)
        if wiring.flows:
            inexact = program.inexact(range(len(self._start), wiring.n_present))
            setup.task = setup.task._replace(
                n_flows=len(wiring.flows), nesting=wiring.nesting, inexact=inexact
            )
        return setup

    def _forcing(
        self, wiring: Wiring, copies: Sequence[Tap], program: Program, constants: Floats
    ) -> tuple[Forcing, float]:
        """What the run is given, and the tolerance that suits it."""
        n_states, span = len(self._start), float(self._times[-1])
        slots = range(n_states, wiring.n_present - self.simulator.terms.timed)
        driven, timed = not wiring.inputs.isdisjoint(slots), self._reads_time(wiring)
        if self.past is None and not (driven or timed or wiring.flows):
            forcing = at_rest(copies, self._start, span)
            if forcing is not None:
                return forcing, self._tolerance(0)

        columns = Columns(wiring, self.kernels, self._origin, span)
        columns.add_states(self._start, self.past)
        if driven:
            if self.controls is None:
                raise ValueError("This model is driven by controls. Pass them as u.")
            columns.add_controls(self.controls, slots)
        rtol = self._tolerance(len(columns.after[n_states][0]) if columns.after else 0)
        if timed:
            timing = Timing(program.expressions, wiring.n_present - 1, constants, self._origin)
            columns.add_time(timing, len(self._times))
        for column in range(wiring.n_present, wiring.n_columns):
            columns.before[column] = self._flow_before(wiring, columns, column, constants, rtol)
        for copy in wiring.copies if timed else ():
            delays_time = wiring.n_present - 1 in wiring.links.behind([copy])
            if delays_time and columns.outgrows_kernel(copy):
                raise ValueError(
                    f"{self.simulator.terms.input_names[copy]!r} cannot be computed: going back "
                    f"from t = {self._origin:g}, what it delays grows about as fast as its kernel "
                    "decays, or faster. Hold the formula before the start, as with maximum(t, 0)."
                )
        return columns.forcing(n_states), rtol

    def _tolerance(self, n_control_edges: int) -> float:
        sampled = isinstance(self.controls, Signal) and n_control_edges > _MANY_SAMPLES
        return float(self.rtol or (_SAMPLED_RTOL if sampled else _RTOL))

    def _flow_before(
        self, wiring: Wiring, columns: Columns, column: int, constants: Floats, rtol: float
    ) -> Sampled:
        """The past of the flow in this column, from that of the columns before it."""
        terms, lead = self.simulator.terms, columns.reaches[column]
        flow = wiring.flows[column - wiring.n_present]

        def failure(time: float) -> BlowUpError:
            return BlowUpError(
                f"The flow {terms.flows[flow].name!r} is not finite, or cannot be followed, at "
                f"t = {time:.10g}. Its delay reads it from t = {self._origin - lead:.6g} on, so "
                "its formula must hold before the start too.",
                time,
            )

        steady = columns.steady_inputs(column)
        if steady is not None:
            with np.errstate(all="ignore"):
                value = terms.flows[flow].expression.evaluate(list(steady), list(constants))
            if not np.isfinite(value):
                raise failure(self._origin)
            return constant_past(np.array([value], dtype=float), lead)

        copies = wiring.taps(self.kernels, wiring.inputs_of(column))
        kernels = [self.kernels[copy - wiring.n_present] for copy in wiring.copies]
        forcing, times = columns.earlier_forcing(column), np.array([0.0, lead])
        setup = _Setup(forcing, copies, kernels, times, np.empty(0), rtol, 1)
        program = Program(terms, [], [flow], wiring.registers)
        setup.task = setup.task._replace(n_flows=1, inexact=program.inexact(range(column)))
        try:
            loaded = program.load(np.empty((0, len(terms))), constants)
            n_pieces = self._complete(*loaded, setup, np.empty((2, 0)))
        except BlowUpError as error:
            raise failure(error.time - lead) from None
        edges, values = _first_pieces(setup.history, n_pieces)
        first = setup.position.n_pieces
        return shifted((edges[first:], values[first:, column:]), -lead)

    def _complete(self, model: Machine, registers: Floats, setup: _Setup, outputs: Floats) -> int:
        """Advance in batches until the outputs are full, or raise. Return the number of pieces."""
        return _UNCOMPILED.run(self._advance, model, registers, setup, outputs)

    def _advance(self, model: Machine, registers: Floats, setup: _Setup, outputs: Floats) -> int:
        taps, controls, task, position = setup.taps, setup.controls, setup.task, setup.position
        stepper = advance_in_python if callable(model) else compiled_advance
        budget = _PYTHON_BUDGET if callable(model) else _COMPILED_BUDGET
        budget += 20 * (len(task.times) + len(task.breaks))
        # The originals stay as they are, in case the run has to start again in compiled code.
        registers, peaks = registers.copy(), setup.peaks.copy()
        batch, used, now = _FIRST_BATCH, 0, 0.0
        while True:
            history = setup.history = _with_room(setup.history, position.n_pieces + batch)
            status, *fields = stepper(
                model, registers, peaks, taps, controls, history, task, position, outputs, batch
            )
            if status == FINISHED:
                return fields[0]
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
        terms, where = self.simulator.terms, f"at t = {time:.10g}"
        if len(state):
            largest = int(np.argmax(np.abs(state)))
            where += f", where {terms.input_names[largest]} = {state[largest]:.3g}"
        if status == TOO_LARGE:
            cause = f"The simulation blew up {where}."
        elif status == STALLED:
            parts = "terms or flows" if terms.flows else "terms"
            cause = f"The simulation blew up, or left the domain of one of its {parts}, {where}."
        else:
            cause = (
                f"The simulation gave up after {n_steps} steps {where}. The solution changes too "
                "fast for so long a run, as it does when it blows up or chatters at a switch."
            )
        remedy = "Check the model's signs and the starting state, or simulate a shorter time."
        return BlowUpError(f"{cause} {remedy}", time)


def _first_pieces(history: Pieces, n_pieces: int) -> Sampled:
    return history.edges[: n_pieces + 1], history.values[: 2 * n_pieces : 2]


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

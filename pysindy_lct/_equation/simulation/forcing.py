"""What a simulation is given, the past and the controls, as pieces that the stepper can read.

The past of a delayed flow is itself a run, which has no states and is driven by the earlier
columns. So each column is kept on its own edges until a run needs several together.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._model.kernels.pieces import (
    Followed,
    Pieces,
    Sampled,
    constant_past,
    follow,
    make_pieces,
    sample_function,
    sample_past,
    sample_signal,
    shifted,
    split,
)
from pysindy_lct._model.kernels.quadrature import N_NODES, NEGLIGIBLE_WEIGHT, NODES, density_of
from pysindy_lct._model.kernels.signal import Signal, Switch
from pysindy_lct._model.terms.expression import Expression
from pysindy_lct._util.typing import Floats, TimeFunction

from .wiring import Tap, Wiring

_MIN_PIECES = 64
_PROBES_PER_OUTPUT, _MIN_PROBES, _MAX_PROBES = 16, 2**14, 2**20
_NO_CONTROLS = Pieces(np.zeros(1), np.zeros((0, 0, N_NODES)))

# A kernel with a longer chain than this passes on the sharp features of its source.
_SHARP_CHAIN = 64
# The kink at the start comes back after each discrete delay, one derivative smoother.
_ECHOES = np.arange(1.0, 4.0)
# The share of a copy that may be lost where its kernel's tail is cut.
_MOST_CUT_OFF = 1e-6


class Timing:
    """The input ``time`` of these expressions, for times that count from ``origin``.

    A solver at rest takes ever longer steps, and would leap over a brief event such as
    ``exp(-(t - 50)^2)``. So each part of a formula that holds the time alone is probed beforehand.
    """

    def __init__(
        self, expressions: Iterable[Expression], time: int, constants: Floats, origin: float
    ) -> None:
        self._time, self._constants, self._origin = time, list(constants), origin
        parts = (part for expression in expressions for part in self._parts(expression))
        self._functions = list(dict.fromkeys(parts))

    def sample(self, low: float, high: float, n_outputs: int = 0) -> Sampled:
        """The time from ``low`` to ``high``, probed the more closely the more outputs there are."""
        count = min(max(_PROBES_PER_OUTPUT * n_outputs, _MIN_PROBES), _MAX_PROBES)
        probes = low + (high - low) * (np.arange(count) + 0.5) / count
        even = np.linspace(low, high, _MIN_PIECES + 1)
        found = [self._edges(function, even, probes) for function in self._functions]
        edges = np.unique(np.concatenate([even, *found]))
        nodes = edges[:-1, None] + np.diff(edges)[:, None] * NODES
        return edges, self._origin + nodes[:, None, :]

    def _parts(self, node: Expression) -> Iterator[Expression]:
        """The largest branches that are functions of the time alone."""
        inputs = node.indices("input")
        if inputs == (self._time,) and node.args:
            yield node
        elif self._time in inputs:
            for arg in node.args:
                yield from self._parts(arg)

    def _edges(self, function: Expression, even: Floats, probes: Floats) -> Floats:
        def values(times: Floats) -> Floats:
            with np.errstate(all="ignore"):
                found = function.evaluate([times] * (self._time + 1), self._constants)
            # Whether a value that is not finite matters is for the solver to find.
            return np.nan_to_num(found, posinf=0.0, neginf=0.0)[:, None]

        seen = values(self._origin + probes)
        peak = np.abs(seen).max() or 1.0

        def lifted(times: Floats) -> Floats:
            """Clear of 0, so that a tail is not followed down to the smallest number."""
            return 2 + values(times) / peak

        # A function that is too rough to follow is left to the solver, which says so.
        with suppress(ValueError):
            return follow(lifted, self._origin, even, probes, 2 + seen / peak).edges
        return even


class Forcing(NamedTuple):
    """The past of the states and controls together, the controls from then on, and the breaks."""

    past: Pieces
    controls: Pieces
    breaks: Floats


class Columns:
    """The columns that a `Wiring` needs, ``before`` the start, and if they are given, ``after``."""

    def __init__(
        self, wiring: Wiring, kernels: Sequence[Kernel], origin: float, span: float
    ) -> None:
        self._wiring, self._kernels, self._origin, self._span = wiring, kernels, origin, span
        self.reaches = wiring.reaches(kernels)
        self._length = max(self.reaches, default=0.0) or span or 1.0
        self.before: dict[int, Sampled] = {}
        self.after: dict[int, Sampled] = {}

    def add_states(self, x0: Floats, past: TimeFunction | None) -> None:
        self.before |= _apart(constant_past(x0, self._length), range(len(x0)))
        delayed = [state for state in range(len(x0)) if self.reaches[state]]
        if past is not None and delayed:
            reach = max(self.reaches[state] for state in delayed)
            known = _only_columns(past, delayed, len(x0))
            self.before |= _apart(
                sample_past(known, self._origin, reach, "history"), range(len(x0))
            )

    def add_controls(self, controls: TimeFunction, columns: range) -> None:
        reach = max(self.reaches[column] for column in columns)
        if reach:
            self.before |= _apart(_sample_controls(controls, self._origin, -reach, 0.0), columns)
        if self._span:
            self.after |= _apart(_sample_controls(controls, self._origin, 0.0, self._span), columns)

    def add_time(self, timing: Timing, n_outputs: int) -> None:
        column = self._wiring.n_present - 1
        if self.reaches[column]:
            self.before[column] = timing.sample(-self.reaches[column], 0.0)
        if self._span:
            self.after[column] = timing.sample(0.0, self._span, n_outputs)

    def steady_inputs(self, column: int) -> Floats | None:
        """The inputs of this flow before the start, if none of them has changed."""
        wiring = self._wiring
        inputs = np.zeros(len(wiring.registers))
        for read in wiring.inputs_of(column):
            values = self.before[self._column_behind(read)][1]
            if np.ptp(values):
                return None
            inputs[read] = values[0, 0, 0]
        return inputs

    def earlier_forcing(self, column: int) -> Forcing:
        """For the run that gives this flow's past. Its times count from the start of that past."""
        lead, inputs = self.reaches[column], self._wiring.inputs_of(column)
        taps = self._wiring.taps(self._kernels, inputs)
        read = {at: shifted(self.before[at], lead) for at in map(self._column_behind, inputs)}
        length = max((density_of(kernel).far for _, _, kernel in taps), default=lead)
        controls = make_pieces(*_together(read, range(column), 0.0, lead), widest=0.0)
        breaks = [controls.edges]
        for _, source, kernel in taps:
            breaks += _delayed_edges(read[source][0][1:], kernel)
        past = make_pieces(*_together(read, range(column + 1), -length, 0.0))
        return Forcing(past, controls, _breaks_within(breaks, lead))

    def forcing(self, n_states: int) -> Forcing:
        """For the run itself, once every flow has its past."""
        wiring = self._wiring
        past = make_pieces(*_together(self.before, range(wiring.n_columns), -self._length, 0.0))
        controls = _NO_CONTROLS
        if self.after:
            given = _together(self.after, range(n_states, wiring.n_present), 0.0, self._span)
            controls = make_pieces(*given, widest=0.0)

        # A flow has the edges of what it reads, and a narrow kernel repeats those of its source.
        edges = {column: sampled[0][1:] for column, sampled in self.before.items()}
        for column, (later, _) in self.after.items():
            edges[column] = np.r_[edges.get(column, []), later]

        def edges_of(inputs: Iterable[int]) -> Floats:
            found = [edges.get(read, np.empty(0)) for read in inputs if read < wiring.n_present]
            for _, source, kernel in wiring.taps(self._kernels, inputs):
                found += _delayed_edges(edges[source], kernel)
            return _breaks_within(found, self._span)

        for column in range(wiring.n_present, wiring.n_columns):
            edges[column] = np.r_[edges[column], edges_of(wiring.inputs_of(column))]
        return Forcing(past, controls, edges_of(wiring.inputs))

    def outgrows_kernel(self, copy: int) -> bool:
        """Whether this copy's source grows into the past about as fast as its kernel decays."""
        kernel = self._kernels[copy - self._wiring.n_present]
        density = density_of(kernel)
        edges, values = self.before[self._wiring.column_of(copy)]
        sizes = np.abs(values).max(axis=(1, 2))
        farthest = sizes[max(int(np.searchsorted(edges, -density.far, side="right")) - 1, 0)]
        if density.smooth == 0 or not sizes[-1]:
            return False
        total = -np.diff(kernel.cdf(np.minimum(-edges, density.far))) @ sizes
        return bool(NEGLIGIBLE_WEIGHT * farthest > _MOST_CUT_OFF * total)

    def _column_behind(self, read: int) -> int:
        return read if read < self._wiring.n_present else self._wiring.column_of(read)


def at_rest(copies: Sequence[Tap], x0: Floats, span: float) -> Forcing | None:
    """For a run with nothing given but ``x0``; None if a sharp kernel repeats its start.

    `Columns` gives the same, but a search needs this case thousands of times.
    """
    kernels = [kernel for _, _, kernel in copies]
    if any(shape > _SHARP_CHAIN for kernel in kernels for _, _, shape in kernel.components):
        return None
    length = max((density_of(kernel).far for kernel in kernels), default=span or 1.0)
    values = np.empty((2, len(x0), N_NODES))
    values[:] = x0[:, None]
    return Forcing(Pieces(np.array([-length, 0.0]), values), _NO_CONTROLS, np.array([span]))


def _only_columns(past: TimeFunction, columns: list[int], n_states: int) -> TimeFunction:
    """A past need not be known for the states that are not delayed."""
    if isinstance(past, Signal):
        return past
    wanted = np.isin(np.arange(n_states), columns)
    return lambda times: np.where(wanted, np.reshape(past(times), (len(times), n_states)), 0.0)


def _sample_controls(controls: TimeFunction, origin: float, low: float, high: float) -> Sampled:
    """The controls from ``low`` to ``high`` after ``origin``, keeping every edge that is known."""
    if isinstance(controls, Signal):
        return sample_signal(controls, origin, low, high)
    if isinstance(controls, Followed):
        return _cut(
            *shifted((controls.edges, controls.values), controls.origin - origin), low, high
        )
    if isinstance(controls, Switch):
        when = controls.when - origin
        if not low < when < high:
            part = controls.after if when <= low else controls.before
            return _sample_controls(part, origin, low, high)
        early = _sample_controls(controls.before, origin, low, when)
        late = _sample_controls(controls.after, origin, when, high)
        return np.r_[early[0][:-1], late[0]], np.concatenate([early[1], late[1]])
    if high <= 0:
        earlier = sample_past(controls, origin + high, high - low, "u")
        return _cut(*shifted(earlier, high), low, high)
    return sample_function(controls, origin, np.linspace(low, high, _MIN_PIECES + 1), "u")


def _cut(edges: Floats, values: Floats, low: float, high: float) -> Sampled:
    """The pieces from ``low`` to ``high``."""
    wanted = np.r_[low, edges[1:-1][(edges[1:-1] > low) & (edges[1:-1] < high)], high]
    return wanted, values if np.array_equal(wanted, edges) else split(edges, values, wanted)


def _apart(sampled: Sampled, columns: range) -> dict[int, Sampled]:
    edges, values = sampled
    return {column: (edges, values[:, at : at + 1]) for at, column in enumerate(columns)}


def _together(known: Mapping[int, Sampled], columns: range, low: float, high: float) -> Sampled:
    """The columns on their joint edges from ``low`` to ``high``. One that is not known is 0."""
    edges = np.unique(np.concatenate([[low, high], *(each[0] for each in known.values())]))
    edges = edges[(edges >= low) & (edges <= high)]
    values = np.zeros((len(edges) - 1, len(columns), N_NODES))
    # Columns that were sampled together are split together, which costs no more than one.
    groups: dict[int, list[int]] = {}
    for column, (own_edges, own) in known.items():
        if np.ptp(own):
            groups.setdefault(id(own_edges), []).append(column)
        else:
            values[:, columns.index(column)] = own[0, 0, 0]
    for group in groups.values():
        own_edges, own = known[group[0]][0], np.hstack([known[column][1] for column in group])
        if not np.array_equal(own_edges, edges):
            own = split(own_edges, own, edges)
        values[:, list(map(columns.index, group))] = own
    return edges, values


def _breaks_within(edges: Sequence[Floats], span: float) -> Floats:
    """Those of the edges that lie inside a run, in order, and then its end."""
    inner = np.concatenate([np.empty(0), *edges])
    return np.append(np.unique(inner[(inner > 0) & (inner < span)]), span)


def _delayed_edges(edges: Floats, kernel: Kernel) -> list[Floats]:
    """Where a narrow kernel repeats the edges of its source. A step could leap over them."""
    if density_of(kernel).smooth == 0:
        return [edges + kernel.mean, _ECHOES * kernel.mean]
    repeats = []
    for _, mean, shape in kernel.components:
        if shape > _SHARP_CHAIN:
            # The kernel blurs edges that are closer than its spread, so one of those will do.
            spread = 2.0 ** np.ceil(np.log2(mean / np.sqrt(shape)))
            repeats.append(np.unique(np.round((edges + mean) / spread)) * spread)
    return repeats

"""What is given to a run with flows or time: the past of each column, and then the controls.

The past of a delayed flow is itself a run, which has no states and is driven by the earlier
columns. So each column is kept on its own edges until a run needs several together.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._model.kernels.pieces import make_pieces, sample_past
from pysindy_lct._model.kernels.quadrature import N_NODES, NEGLIGIBLE_WEIGHT, density_of
from pysindy_lct._util.typing import Floats, TimeFunction

from .forcing import (
    NO_CONTROLS,
    Forcing,
    Sampled,
    breaks_within,
    constant,
    delayed_edges,
    only_columns,
    sample_controls,
    split,
)
from .timing import Timing
from .wiring import Wiring

# The share of a copy that may be lost where its kernel's tail is cut.
_MOST_CUT_OFF = 1e-6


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
        self.before |= _apart(constant(x0, self._length), range(len(x0)))
        delayed = [state for state in range(len(x0)) if self.reaches[state]]
        if past is not None and delayed:
            reach = max(self.reaches[state] for state in delayed)
            known = only_columns(past, delayed, len(x0))
            self.before |= _apart(
                sample_past(known, self._origin, reach, "history"), range(len(x0))
            )

    def add_controls(self, controls: TimeFunction, columns: range) -> None:
        reach = max(self.reaches[column] for column in columns)
        if reach:
            self.before |= _apart(sample_controls(controls, self._origin, -reach, 0.0), columns)
        if self._span:
            self.after |= _apart(sample_controls(controls, self._origin, 0.0, self._span), columns)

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
            breaks += delayed_edges(read[source][0][1:], kernel)
        past = make_pieces(*_together(read, range(column + 1), -length, 0.0))
        return Forcing(past, controls, breaks_within(breaks, lead))

    def forcing(self, n_states: int) -> Forcing:
        """For the run itself, once every flow has its past."""
        wiring = self._wiring
        past = make_pieces(*_together(self.before, range(wiring.n_columns), -self._length, 0.0))
        controls = NO_CONTROLS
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
                found += delayed_edges(edges[source], kernel)
            return breaks_within(found, self._span)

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


def shifted(sampled: Sampled, offset: float) -> Sampled:
    """The same pieces so much later, less any that rounding leaves with no width."""
    edges = sampled[0] + offset
    wide = np.diff(edges) > 0
    return edges[np.append(wide, True)], sampled[1][wide]


def _apart(sampled: Sampled, columns: range) -> dict[int, Sampled]:
    edges, values = sampled
    return {column: (edges, values[:, at : at + 1]) for at, column in enumerate(columns)}


def _together(known: Mapping[int, Sampled], columns: range, low: float, high: float) -> Sampled:
    """The columns on their joint edges from ``low`` to ``high``. One that is not known is 0."""
    edges = np.unique(np.concatenate([[low, high], *(each[0] for each in known.values())]))
    edges = edges[(edges >= low) & (edges <= high)]
    values = np.zeros((len(edges) - 1, len(columns), N_NODES))
    for column, (own_edges, own) in known.items():
        if not np.ptp(own):
            own = own[:1]
        elif not np.array_equal(own_edges, edges):
            own = split(own_edges, own, edges)
        values[:, columns.index(column)] = own[:, 0]
    return edges, values

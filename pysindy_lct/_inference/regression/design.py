"""A record as a regression sees it: smoothed states, derivatives, controls and delayed copies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pysindy_lct._data.filling import longest_bridge, states_at
from pysindy_lct._data.record import Record
from pysindy_lct._data.stages.history import SampledPast
from pysindy_lct._model.description import Description
from pysindy_lct._model.kernels.convolution import Convolver
from pysindy_lct._model.kernels.kernels import DISCRETE_SHAPE, Kernel, reach
from pysindy_lct._model.kernels.signal import Signal
from pysindy_lct._model.terms.expression import Expression, defined_values
from pysindy_lct._pysindy.parts import fresh_copy
from pysindy_lct._pysindy.savitzky_golay import SavitzkyGolay, full_windows
from pysindy_lct._util.typing import Bools, Floats, Ints

from .smoother import fit_smooth

# A hole of up to this many of a state's usual steps is bridged. A longer one is a gap.
_LONGEST_BRIDGE = 3.5
# The share of a row's memory that may fall on an unknown past.
UNKNOWN_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Smoothed:
    """The series that the chain and the library get, from the first measured row to the last.

    ``x`` has no NaN. ``keep`` marks the rows whose derivative can be trusted, and ``rows`` gives
    their places in the record. ``estimated`` tells that ``x_dot`` comes from the neighbouring
    rows, and so is a mean between them.
    """

    t: Floats
    x: Floats
    x_dot: Floats
    keep: Bools
    rows: Ints
    estimated: bool = False


def differentiate(record: Record, method: Any, *, drop_edges: bool = True) -> Smoothed:
    """Use the record's own derivatives, or else ``method``, or else the automatic smoother.

    ``drop_edges=False`` keeps the ends of a Savitzky-Golay filter, as ``pysindy.SINDy`` does.
    """
    measured = np.flatnonzero(np.isfinite(record.x).any(axis=1))
    rows = np.arange(measured[0], measured[-1] + 1)
    t, raw = record.t[rows], record.x[rows]
    times, position = np.unique(t, return_inverse=True)
    keep = _near_samples(t, raw) & np.isfinite(raw).any(axis=1)
    if record.x_dot is not None:
        x = np.where(np.isfinite(raw), raw, states_at(t, raw, t))
        x_dot = record.x_dot[rows]
    elif method is None:
        x, x_dot = _splined(t, raw, record.readings.weights[rows])
    else:
        x, x_dot = (series[position] for series in _apply(method, times, states_at(t, raw, times)))
        if drop_edges and isinstance(method, SavitzkyGolay):
            keep &= full_windows(method, times)[position]
    keep &= np.isfinite(x_dot).all(axis=1)
    return Smoothed(t, x, x_dot, keep, rows, estimated=record.x_dot is None)


def _splined(t: Floats, raw: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The states and their derivatives by the automatic smoother; NaN for one never measured."""
    x, x_dot = np.full((2, *raw.shape), np.nan)
    for state, seen in enumerate(np.isfinite(raw).T):
        if seen.any():
            own = weights[seen, state]
            curve = fit_smooth(t[seen], raw[seen, state], weights=own / np.median(own))
            x[:, state], x_dot[:, state] = curve(t), curve(t, 1)
    return x, x_dot


def _apply(method: Any, t: Floats, x: Floats) -> tuple[Floats, Floats]:
    if isinstance(method, type) or not callable(method):
        raise TypeError(
            "differentiation_method must be a PySINDy method, such as FiniteDifference() or "
            f"SavitzkyGolay(window), but got {method!r}."
        )
    method = fresh_copy(method)
    x_dot = np.asarray(method(x.copy(), t=t.copy()), dtype=float)
    smoothed = np.asarray(getattr(method, "smoothed_x_", x), dtype=float)
    if x_dot.shape != x.shape or smoothed.shape != x.shape:
        raise ValueError(
            f"{type(method).__name__} returned shapes {x_dot.shape} and {smoothed.shape} for "
            f"samples of shape {x.shape}. It must differentiate along axis 0."
        )
    return np.where(np.isfinite(smoothed), smoothed, x), x_dot


def _near_samples(t: Floats, x: Floats) -> Bools:
    """The times at which every state was measured, or lies in a hole short enough to bridge."""
    near = np.ones(len(t), dtype=bool)
    for column in x.T:
        known = np.unique(t[np.isfinite(column)])
        if len(known) > 1:
            steps = np.diff(known)
            holes = np.concatenate([[np.inf], steps, [np.inf]])[np.searchsorted(known, t)]
            near &= np.isin(t, known) | (holes <= _LONGEST_BRIDGE * np.median(steps))
    return near


class Memory:
    """One record's delayed copies, under any kernels. A source counts states, then controls."""

    def __init__(self, record: Record, smoothed: Smoothed) -> None:
        self.record = record
        self.smoothed = smoothed
        self._convolvers: dict[int, Convolver] = {}
        self._flows: dict[tuple[Expression, bytes], Convolver] = {}

    def inputs(self, problem: Description, kernels: Sequence[Kernel], constants: Floats) -> Floats:
        """(rows, inputs) at the smoothed rows."""
        copies = [self.copy(problem, j, kernel, constants) for j, kernel in enumerate(kernels)]
        return np.column_stack([self.smoothed.x, self.controls, *copies])

    def copy(self, problem: Description, copy: int, kernel: Kernel, constants: Floats) -> Floats:
        """One of a problem's delayed copies, of a variable or of a flow."""
        if (flow := problem.flow_of(copy)) is None:
            return self.delayed(problem.sources[copy], kernel)
        key = flow.expression, constants.tobytes()
        if key not in self._flows:
            # A grid has many constants, and is done with each before the next.
            self._flows = {k: one for k, one in self._flows.items() if k[1] == key[1]}
            self._flows[key] = self._flow_convolver(flow.expression, constants)
        values = self._flows[key](kernel)
        return values[self.smoothed.rows] if self._is_control(problem.sources[copy]) else values

    def _flow_convolver(self, tree: Expression, constants: Floats) -> Convolver:
        record, smoothed, variables = self.record, self.smoothed, tree.indices("input")

        def flow(x: Floats, u: Floats) -> Floats:
            values = defined_values(tree, [*x.T, *u.T], constants)
            return np.broadcast_to(values, len(u))

        def before(times: Floats) -> Floats:
            x, u = np.tile(smoothed.x[0], (len(times), 1)), record.drive(times)
            columns = [*x.T, *u.T]
            for source in variables:
                if (past := self.past(source)) is not None:
                    early = times <= self._begins(source)
                    columns[source][early] = past(times[early])
            return flow(x, u)

        given = any(self.past(source) for source in variables)
        if self._is_control(variables[0]):
            times, u = record.drive.rows()
            signal = Signal(times, flow(smoothed.x[:1], u))
            return Convolver.of_signal(record.t, signal, before if given else None)
        varies = given or (self._is_control(variables[-1]) and smoothed.rows[0] > 0)
        values = flow(smoothed.x, record.u[smoothed.rows])
        return Convolver(smoothed.t, values, before if varies else None)

    @cached_property
    def controls(self) -> Floats:
        """The controls at the smoothed rows, as the derivatives there feel them."""
        u = self.record.u[self.smoothed.rows]
        for slot in self._averaged:
            u[:, slot] = self._mean_around_rows(self.record.signals[slot], lag=0.0)
        return u

    def delayed(self, source: int, kernel: Kernel) -> Floats:
        """One delayed copy at the smoothed rows."""
        if source not in self._convolvers:
            self._convolvers[source] = self._convolver(source)
        values = self._convolvers[source](kernel)
        if not self._is_control(source):
            return values
        values, slot = values[self.smoothed.rows], source - self.record.x.shape[1]
        if kernel.chain_length > DISCRETE_SHAPE:
            # A discrete delay passes the control on as abruptly as it came.
            covered = self.smoothed.t - kernel.mean >= self._begins(source)
            covered |= self.past(source) is None or isinstance(self.record.past, SampledPast)
            if slot in self._averaged:
                means = self._mean_around_rows(self.record.signals[slot], kernel.mean)
                return np.where(covered, means, values)
            if self.record.kinds[slot].impulsive and slot not in self.record.followed:
                return np.where(covered, 0.0, values)
        return values

    def past(self, source: int) -> Callable[[Floats], Floats] | None:
        """What the user said of the time before a source's samples, if anything."""
        past = self.record.past
        if not callable(past) or np.isnan(past(np.array([self._begins(source)]))[0, source]):
            return None
        slot = source - self.record.x.shape[1]
        first = self.record.u[0, slot] if slot >= 0 else self.smoothed.x[0, source]

        def column(times: Floats) -> Floats:
            known = past(times)[:, source]
            return np.where(np.isnan(known), first, known)

        return column

    def informed(
        self,
        variables: Sequence[Sequence[int]],
        kernels: Sequence[Kernel],
        n_rows: int | None = None,
    ) -> Bools:
        """The rows whose memory reaches neither into an unknown past nor into a long gap.

        However long the memory, the later half of the rows, or of the first ``n_rows``, is kept.
        Gaps are heeded only if they leave half of those.
        """
        t, reaches = self.smoothed.t, [reach(kernel, UNKNOWN_SHARE) for kernel in kernels]
        first = t[0]
        for sources, own in zip(variables, reaches, strict=True):
            first = max(first, max(map(self.known_since, sources)) + own)
        rows = t >= min(first, t[(n_rows or len(t)) // 2])
        clear = rows & (self._since_gap >= max(reaches, default=0.0))
        return clear if 2 * clear[:n_rows].sum() >= rows[:n_rows].sum() else rows

    @cached_property
    def _since_gap(self) -> Floats:
        """For each row, the time since the last long gap between rows ended."""
        t = self.smoothed.t
        is_after = np.diff(t, prepend=t[0]) > longest_bridge(self.record.t, self.record.x)
        return np.asarray(t - np.maximum.accumulate(np.where(is_after, t, -np.inf)))

    def known_since(self, source: int) -> float:
        """The time before which nothing is known of a source."""
        slot = source - self.record.x.shape[1]
        none_before = slot >= 0 and self.record.kinds[slot].impulsive
        if none_before or self.record.past == "first" or self.past(source) is not None:
            return -np.inf
        return self._begins(source)

    def _begins(self, source: int) -> float:
        """The time of a source's first row. A control's may come before the first state."""
        return float((self.record.t if self._is_control(source) else self.smoothed.t)[0])

    def _convolver(self, source: int) -> Convolver:
        if not self._is_control(source):
            return Convolver(self.smoothed.t, self.smoothed.x[:, source], self.past(source))
        signal = self.record.signals[source - self.record.x.shape[1]]
        return Convolver.of_signal(self.record.t, signal, self.past(source))

    @cached_property
    def _averaged(self) -> list[int]:
        """The controls whose values at the rows do not show what an estimated derivative does."""
        if not self.smoothed.estimated:
            return []
        record = self.record
        return [
            slot
            for slot, (kind, signal) in enumerate(zip(record.kinds, record.signals, strict=True))
            if (_spikes(signal, record.t) if slot in record.followed else kind.amounts)
        ]

    def _mean_around_rows(self, signal: Signal, lag: float) -> Floats:
        """The mean from the row before to the row after, that much earlier."""
        times, position = np.unique(self.smoothed.t, return_inverse=True)
        times = np.pad(times, 1, "edge")
        totals = signal.integral(times - lag)[:, 0]
        return ((totals[2:] - totals[:-2]) / (times[2:] - times[:-2]))[position]

    def _is_control(self, source: int) -> bool:
        return source >= self.record.x.shape[1]


def _spikes(signal: Signal, t: Floats) -> bool:
    """Whether a signal crosses half its range and comes back, between the neighbours of a row."""
    times = np.unique(t)
    knots = np.union1d(times, signal.knots[(signal.knots > times[0]) & (signal.knots < times[-1])])
    # Each piece's middle, since the value at a knot may be that of a single instant.
    values = np.append(signal.first, signal((knots[1:] + knots[:-1]) / 2))
    travelled = np.cumsum(np.abs(np.diff(values, prepend=values[0])))
    rows = np.searchsorted(knots, times)
    detours = (
        travelled[rows[2:]] - travelled[rows[:-2]] - np.abs(values[rows[2:]] - values[rows[:-2]])
    )
    return bool((detours > np.ptp(values) + 1e-9 * np.abs(values).max()).any())

"""The states where a record has no values, or only totals and means over intervals."""

from __future__ import annotations

import numpy as np

from pysindy_lct._model.kernels.signal import Signal
from pysindy_lct._model.measurements.measurement import Measurement
from pysindy_lct._util.typing import Floats


def measured(t: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The distinct times at which one state was measured, and the mean of the replicates."""
    known = np.isfinite(values)
    t, values = t[known], values[known]
    firsts = np.flatnonzero(np.diff(t, prepend=-np.inf) > 0)
    if len(firsts) == len(t):
        return t, values
    return t[firsts], np.add.reduceat(values, firsts) / np.diff(firsts, append=len(t))


def states_at(t: Floats, x: Floats, times: Floats) -> Floats:
    """The states interpolated through their measurements, and held beyond them."""
    columns = []
    for column in x.T:
        known_at, values = measured(t, column)
        columns.append(Signal(known_at, values[:, np.newaxis])(times))
    return np.hstack(columns)


def as_states(t: Floats, values: Floats, how: tuple[Measurement, ...], widths: Floats) -> Floats:
    """About what the states were at the rows, where the values are totals or means."""
    states = values.copy()
    for column, width, measurement in zip(states.T, widths.T, how, strict=True):
        seen = np.isfinite(column)
        if measurement.over and seen.any():
            means = column / width if measurement.over == "total" else column
            column[seen] = Signal(*measured(t - width / 2, means))(t[seen])[:, 0]
    return states


def interval_widths(t: Floats, values: Floats, how: tuple[Measurement, ...]) -> Floats:
    """For each value; 0 for one of an instant."""
    if not any(measurement.over for measurement in how):
        return np.broadcast_to(0.0, values.shape)
    pairs = zip(values.T, how, strict=True)
    return np.column_stack([_intervals(t, v) if m.over else np.zeros(len(t)) for v, m in pairs])


def _intervals(t: Floats, column: Floats) -> Floats:
    """The width of the interval that ends at each row. It starts at the time before.

    A column that never has values at two times in a row is on a coarser grid of its own, as
    weekly totals are in a daily table. Its intervals start at its own last value.
    """
    times, place = np.unique(t, return_inverse=True)
    if len(times) < 2:
        raise ValueError("A total or a mean needs two rows or more, to tell its interval.")
    own = np.unique(place[np.isfinite(column)])
    gaps = np.diff(own)
    back = np.ones(len(times), dtype=int)
    if len(gaps) and gaps.min() > 1:
        # Months differ in length, but twice the shortest gap holds a missing value.
        back[own] = np.r_[gaps.min(), np.where(gaps < 2 * gaps.min(), gaps, gaps.min())]
    widths = times - times[np.maximum(np.arange(len(times)) - back, 0)]
    widths[0] = widths[1]
    if len(gaps) and gaps.min() > 1:
        widths[own[0]] = widths[own[1]]
    return np.asarray(widths[place])

"""A record's smoothed states and their derivatives, by any PySINDy method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pysindy_lct._data.filling import states_at
from pysindy_lct._data.record import Record
from pysindy_lct._pysindy.parts import fresh_copy
from pysindy_lct._pysindy.savitzky_golay import SavitzkyGolay, full_windows
from pysindy_lct._util.typing import Bools, Floats, Ints

from .smoother import smooth

# A hole of up to this many of a state's usual steps is bridged. A longer one is a gap.
_LONGEST_BRIDGE = 3.5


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
    u: Floats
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
        x, x_dot = (series[rows] for series in smooth(record))
    else:
        x, x_dot = (series[position] for series in _apply(method, times, states_at(t, raw, times)))
        if drop_edges and isinstance(method, SavitzkyGolay):
            keep &= full_windows(method, times)[position]
    keep &= np.isfinite(x_dot).all(axis=1)
    return Smoothed(t, x, x_dot, record.u[rows], keep, rows, estimated=record.x_dot is None)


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

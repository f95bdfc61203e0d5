"""Values where a record has none."""

from __future__ import annotations

import numpy as np

from pysindy_lct._model.kernels.signal import Signal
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

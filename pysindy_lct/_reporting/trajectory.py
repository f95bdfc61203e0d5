"""The fitted states at a record's rows, with their limits."""

from __future__ import annotations

import numpy as np

from pysindy_lct._inference.verdict.profile import Z95

from .fitted import Fitted
from .simulation import Band


def trajectory_band(fitted: Fitted, record: int) -> Band:
    """(rows, states) arrays, with NaN before the first sample and after the last."""
    if fitted.fit.solution is None:
        raise ValueError("A trajectory with limits needs a refined fit. Fit with refine=True.")
    estimate, half = fitted.fit.trajectories[record], Z95 * fitted.fit.solution.errors(record)
    later = len(fitted.dataset.whole[record].t) - len(estimate)
    parts = (
        part[:, : fitted.problem.n_dynamic] for part in (estimate, estimate - half, estimate + half)
    )
    return Band(*(np.pad(part, ((0, later), (0, 0)), constant_values=np.nan) for part in parts))

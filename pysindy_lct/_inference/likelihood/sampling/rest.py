"""The hypothesis that a step test began at rest, as samples: the first ones had held for a while.

After its one step a control is constant, and cannot be told from a number. Only the rest before
the step parts a gain from an offset, and a record that begins at the step does not show it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pysindy_lct._inference.problem import Problem

from .samples import Samples, Segment
from .series import Series, joined

# The rest lasts for this share of the record: enough to show a drift, for few more nodes.
_RESTING_SHARE = 0.1
# A control is still if it moves by less than this share of its range.
STILL = 0.02


def resting_time(problem: Problem, samples: Samples) -> float:
    """How long a rest to put before the segments; 0 unless each begins about at its only step."""
    time = samples.interval * np.ceil(_RESTING_SHARE * samples.longest / samples.interval)
    for k, segment in enumerate(samples.segments):
        step = _only_step(segment)
        seen = samples.series(k)[: problem.n_dynamic]
        if not (seen and step < segment.start + time and all(np.any(s.t <= step) for s in seen)):
            return 0.0
    return float(time)


def _only_step(segment: Segment) -> float:
    """The time from which all controls are still, if they were before it too. Else infinity."""
    record = segment.record
    if callable(record.past) or not segment.opening or any(k.impulsive for k in record.kinds):
        return np.inf
    before, after = (
        np.all(np.abs(record.u - record.u[end]) <= STILL * np.ptp(record.u, axis=0), axis=1)
        for end in (0, -1)
    )
    row = int(np.argmin(before))
    return record.t[row] if row and after[row:].all() else np.inf


def rested(samples: Samples, time: float) -> Samples:
    """With each segment begun so much earlier, by a copy of each column's first sample."""

    def longer(series: Series) -> Series:
        first = replace(series[:1], t=series.t[:1] - time)
        return replace(joined([first, series]), smooth=series.smooth)

    return replace(
        samples,
        segments=tuple(replace(s, start=s.start - time) for s in samples.segments),
        columns=tuple(replace(c, series=tuple(map(longer, c.series))) for c in samples.columns),
        rested=True,
    )


def copies_deviance(samples: Samples) -> float:
    """What those copies add to a deviance if nothing is at rest, and they may lie a spread away."""
    copies = [sum(len(one.t) > 0 for one in column.series) for column in samples.columns]
    return float(2 * np.log(samples.scale[: len(copies)]) @ copies)

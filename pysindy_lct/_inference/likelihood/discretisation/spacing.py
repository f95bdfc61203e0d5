"""Where a mesh's nodes lie, and the rule that steps from one to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pysindy_lct._inference.likelihood.sampling.samples import Segment
from pysindy_lct._util.typing import Floats, Ints

from .stencils import POINTS, QUADRATURE, QUADRATURE_POINTS

# After a break, the first cell is as wide as if the grading had begun this share of the time to the
# next sample earlier. Its rule is of first order, so it must be far narrower than that time.
_HEAD_START = 0.2
# A piece shorter than this share of the ramp is an instant, such as a pulse.
_INSTANT = 1e-5


class Rule(NamedTuple):
    """A linear multistep rule for each node, as (nodes, weights), the latest first.

    A new value is the earlier ``values`` times their weights, plus the same for its own rate and
    the earlier ``rates``.
    """

    values: Floats
    rates: Floats


@dataclass(frozen=True)
class Spacing:
    """The nodes are ``step`` apart, and the rule is Adams–Moulton's, unless the model may be stiff.

    Then it is ``backward`` differentiation, which damps a rate of any size. With a ``ramp`` the
    mesh is also *graded*: it starts afresh at each break in a control, with narrow cells that take
    that long to grow to ``step``. A delay needs even nodes, so only a plain ODE is graded.
    """

    step: float
    backward: bool = False
    ramp: float | None = None

    def scaled(self, factor: float) -> Spacing:
        return replace(self, step=self.step * factor)

    def nodes(self, segment: Segment, sampled: Floats) -> tuple[Floats, Ints]:
        """A segment's times, and for each the number of cells since the last break."""
        if self.ramp is None:
            count = max(math.ceil((segment.end - segment.start) / self.step - 1e-3) + 1, POINTS + 2)
            return segment.start + self.step * np.arange(count), np.arange(count)
        edges = [segment.start, *breaks(segment), max(segment.end, segment.start + self.step)]
        pieces = [self._graded(low, high, sampled, self.ramp) for low, high in pairwise(edges)]
        ages = np.concatenate([[0], *(1 + np.arange(len(piece)) for piece in pieces)])
        return np.concatenate([edges[:1], *pieces]), ages

    def _graded(self, low: float, high: float, sampled: Floats, ramp: float) -> Floats:
        """The nodes after ``low``. Their cells grow in proportion to the time since its origin."""
        if high - low < _INSTANT * ramp:
            return np.array([high])
        later = sampled[sampled > low + _INSTANT * ramp]
        lead = _HEAD_START * min(later.min(initial=high) - low, high - low, ramp / 8)
        bend = math.log(ramp / lead)
        span = high - low + lead
        end = math.log(span / lead) if span < ramp else bend + span / ramp - 1
        places = np.linspace(0, end, max(math.ceil(end * ramp / self.step), POINTS) + 1)[1:-1]
        times = np.where(
            places < bend, lead * np.exp(np.minimum(places, bend)), ramp * (1 + places - bend)
        )
        return np.append(low - lead + times, high)

    def rule(self, times: Floats, ages: Ints) -> Rule:
        """For nodes at these times. The filter cannot look ahead, so the first have low orders."""
        orders = np.minimum(ages, QUADRATURE_POINTS - 1)
        if not self.backward:
            by_lag = [np.roll(row[::-1], k + 1) for k, row in enumerate(QUADRATURE)]
            return Rule(np.ones((len(times), 1)), self.step * np.array(by_lag)[orders])
        # The slope, at the newest node, of the polynomial through it and the earlier ones.
        lags = np.arange(1, QUADRATURE_POINTS)
        used = lags <= orders[:, None]
        gaps = np.where(
            used,
            times[:, None] - times[np.maximum(np.arange(len(times))[:, None] - lags, 0)],
            -lags,
        )
        ratios = gaps[:, None] / (
            gaps[:, None] - gaps[:, :, None] + np.eye(len(lags)) * gaps[:, None]
        )
        slopes = used * np.where(used[:, None], ratios, 1.0).prod(axis=2) / gaps
        slopes[ages == 0, 0] = 1.0
        newest = slopes.sum(axis=1, keepdims=True)
        return Rule(slopes / newest, (ages > 0)[:, None] / newest)


def breaks(segment: Segment) -> list[float]:
    """The times within a segment at which a control jumps."""
    record, found = segment.record, set()
    for kind, signal in zip(record.kinds, record.signals, strict=True):
        if kind.steps:
            knots = signal.knots[(signal.knots > segment.start) & (signal.knots < segment.end)]
            jumps = signal(knots) != signal(np.nextafter(knots, -np.inf))
            found.update(knots[jumps[:, 0]].tolist())
    return sorted(found)

"""How a parameter changes in time: by a smooth drift, or in steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.interpolate import BarycentricInterpolator, BSpline

from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._util.typing import Floats

from .shifts import Places, Shifting

# A drift is a cubic spline with this many coefficients, whatever the length of the record.
_SPLINES = 32
# What is believed of a step, and of a trend from end to end: about an e-fold.
_USUAL_SIZE = 1.0
# What is believed of the size of a drift's largest bend.
USUAL_PACE = 0.1
# A level between steps that are sought lasts this share of the record: Bai and Perron's trimming.
# A shorter one is an event, which lasts at least the second share.
TRIMMING, SHORTEST_EVENT = 0.09, 0.03
# Shifts closer than this are still given anchors of their own, so that a blend has a slope.
_LEAST_RANGE = 0.02


def _drift_shapes() -> BSpline:
    """On 0 to 1: a line, and then the principal bends of an integrated random walk.

    Each has a mean of 0. The first bend has a root mean square of 1, and the others their share.
    """
    knots = np.arange(-3, _SPLINES + 1) / (_SPLINES - 3)
    _, sizes, axes = np.linalg.svd(np.diff(np.eye(_SPLINES), 2, axis=0), full_matrices=False)
    bends = (axes.T * np.sign(axes[:, 0]) / sizes)[:, ::-1]
    table = np.column_stack([_USUAL_SIZE * knots[2:-2], bends / bends[:, 0].std()])
    return BSpline(knots, table - BSpline(knots, table, 3).integrate(0, 1), 3)


_SHAPES = _drift_shapes()


@dataclass(frozen=True, eq=False)
class Change(Shifting):
    """Its shift is ``weights`` times a `basis`, and has a mean of 0 over the ``span``.

    Outside the span it is held. All records share it, on their common clock.

    Attributes
    ----------
    steps : the times of its steps. A drift has none.
    dated : whether those times were given.
    pace : the standard deviation of the weight of each of a drift's bends.
    """

    span: tuple[float, float]
    weights: Floats
    steps: tuple[float, ...] = ()
    dated: bool = False
    pace: float = USUAL_PACE

    @classmethod
    def flat(
        cls, unit: float, span: tuple[float, float], steps: Any = (), dated: bool = False
    ) -> Change:
        weights = np.zeros(len(steps) or _SHAPES.c.shape[1])
        return cls(unit, span, weights, tuple(map(float, steps)), dated and len(steps) > 0)

    @property
    def n_free_times(self) -> int:
        return len(self.steps) * (not self.dated)

    @property
    def length(self) -> float:
        return self.span[1] - self.span[0]

    @property
    def spreads(self) -> Floats:
        """The prior standard deviation of each weight."""
        if self.steps:
            return np.full(len(self.steps), _USUAL_SIZE)
        return np.r_[1.0, np.full(len(self.weights) - 1, self.pace)]

    def basis(self, times: Any, width: float = 0.0) -> Floats:
        """(..., weights). With no ``width``, a step has been taken at its very time."""
        times = np.clip(times, *self.span)
        if not self.steps:
            return _SHAPES((times - self.span[0]) / self.length)
        since = times[..., None] - np.array(self.steps)
        taken = np.clip(since / width + 0.5, 0, 1) if width else since >= 0
        return taken - np.clip((self.span[1] - np.array(self.steps)) / self.length, 0, 1)

    def postponing(self, times: Floats, width: float) -> Floats:
        """(times, free times): the derivative of the shift in the time of each step."""
        if not self.n_free_times:
            return np.empty((len(times), 0))
        later, earlier = (
            replace(self, steps=tuple(np.add(self.steps, way * width / 2))).basis(times, width)
            for way in (1, -1)
        )
        return (later - earlier) / width * self.weights

    def at(self, places: Places) -> Any:
        return self.basis(places.times, places.width) @ self.weights

    def since_end(self, times: Any) -> Any:
        """The shifts at some times, less the last."""
        return (self.basis(times) - self.basis(self.span[1])) @ self.weights

    def moved(self, moves: Floats) -> Change:
        """With its weights moved, and then its free times."""
        steps = np.array(self.steps)
        steps[: self.n_free_times] += moves[len(self.weights) :]
        weights = self.weights + moves[: len(self.weights)]
        return replace(self, weights=weights, steps=tuple(steps.tolist()))

    def drawn(self, moves: Floats, times: Floats) -> Floats:
        """(draws, times): the shifts for each row of ``moves``, as `moved` takes them."""
        weights = self.weights + moves[:, : len(self.weights)]
        if not self.n_free_times:
            return weights @ self.basis(times).T
        steps = (np.array(self.steps) + moves[:, len(self.weights) :])[:, :, None]
        taken = np.clip(times, *self.span) >= steps
        return np.einsum(
            "dk,dkt->dt", weights, taken - np.clip((self.span[1] - steps) / self.length, 0, 1)
        )

    def with_steps(self, times: Floats) -> Change:
        """With further steps, so far of no size. A drift gives way to them."""
        weights = np.r_[self.weights[: len(self.steps)], np.zeros(len(times))]
        return replace(self, weights=weights, steps=(*self.steps, *times.tolist()))

    def onward(self, ahead: Floats, count: int, chance: np.random.Generator) -> Floats:
        """(times, count): further shifts at rising times ``ahead``, as lively as those so far.

        Steps come as often, and are as large. A drift's slope is as steep, and lasts as long.
        """
        gaps = np.diff(ahead, prepend=0.0)
        moves = chance.standard_normal((len(gaps), count))
        if self.steps:
            counts = chance.poisson(len(self.steps) * gaps[:, None] / self.length, moves.shape)
            return np.cumsum(np.sqrt(counts * np.mean(self.weights**2)) * moves, axis=0)
        times = np.linspace(*self.span, 4 * _SPLINES)
        slopes = np.diff(shifts := self.since_end(times)) / np.diff(times)
        steepness = np.sqrt(np.mean(slopes**2)) + 1e-300
        for row, kept in enumerate(np.exp(-gaps * steepness / (2 * shifts.std() + 1e-300))[1:], 1):
            moves[row] = kept * moves[row - 1] + np.sqrt(1 - kept**2) * moves[row]
        return np.cumsum(steepness * gaps[:, None] * moves, axis=0)

    def over(self, span: tuple[float, float]) -> Change:
        """About the same path, on another span."""
        other = replace(self, span=span)
        if span == self.span or self.steps:
            return other
        times = np.linspace(*span, 4 * _SPLINES)
        shifts = self.since_end(times)
        weights = np.linalg.lstsq(other.basis(times), shifts - shifts.mean(), rcond=1e-3)[0]
        return replace(other, weights=weights)


def as_a_chain_feels(places: Places, kernel: Kernel) -> Places:
    """Where to read a change of this kernel's mean.

    What changes is the rate of its chain. What comes out now has felt that all along its way.
    """
    lag = kernel.mean * (1 + 1 / max(kernel.chain_length, 1.0)) / 2
    return Places(places.records, places.times - lag, max(places.width, kernel.mean))


def blend(shifts: Floats, count: int) -> tuple[Floats, Floats]:
    """Some anchors among the shifts, and each shift's (shifts, anchors) weights of them.

    A smooth function of the shift, such as a delayed value, is that blend of its values there.
    """
    middle, half = (shifts.max() + shifts.min()) / 2, max(float(np.ptp(shifts)), _LEAST_RANGE) / 2
    anchors = np.cos(np.linspace(np.pi, 0, count))
    weights = (-1.0) ** np.arange(count) / np.r_[2, np.ones(count - 2), 2]
    lagrange = BarycentricInterpolator(anchors, np.eye(count), wi=weights)
    return middle + half * anchors, lagrange((shifts - middle) / half)

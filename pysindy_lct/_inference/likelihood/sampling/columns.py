"""One state's samples over all segments, and the kind of noise that they seem to have."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from pysindy_lct._model.measurements.measurement import Measurement
from pysindy_lct._model.measurements.noise import NOISES, Additive, Noise
from pysindy_lct._util.typing import Floats

from .cycles import Cycle, first_cycle
from .series import LEAST_NOISE, Series, joined, smoothed, wild_limit

# Other kinds of noise are smoothed for if roughness grows with the values by this many errors.
_GROWS = 2.0
# Within this factor of the least deviation, what is left is the error of a method, and no noise.
_EXACT = 3.0
# Noise that grows with the values can pass for none, with its largest samples set aside as wild.
_NEARLY_ALL = 0.98
# A column is smoothed again if its stabilising assumed a level that is wrong by this factor.
_WRONG_LEVEL = 1.5


@dataclass(frozen=True, eq=False)
class Column:
    """A state's series in each segment, smoothed for one of the ``kinds`` of noise on offer.

    Attributes
    ----------
    unit : one of the user's own units, on the scale of the values.
    least : the least deviation of the noise.
    level : the variance of the noise, by the smoother.
    cycle : the repeating factor that the shares hold, if any.
    """

    series: tuple[Series, ...]
    noise: Noise
    kinds: tuple[Noise, ...]
    unit: float
    least: float
    level: float
    cycle: Cycle | None = None

    @cached_property
    def whole(self) -> Series:
        return joined(self.series)

    @property
    def freedom(self) -> float:
        """The smoothers' degrees of freedom."""
        return sum(one.smooth.stabilised.freedom for one in self.series if one.smooth)

    @property
    def detail(self) -> float:
        """The time over which the smoothed state holds one degree of freedom."""
        span = sum(one.smooth.stabilised.span for one in self.series if one.smooth)
        return span / self.freedom if span else math.inf

    @property
    def penalty(self) -> float:
        """That of the kind of noise, in a score. A kind that the user declared is free."""
        return self.penalty_of(self.noise)

    def penalty_of(self, noise: Noise) -> float:
        return (len(self.kinds) > 1) * noise.unknowns * math.log(max(len(self.whole.t), 8))

    def is_exact(self, level: float) -> bool:
        """Whether so little noise is left that its kind cannot be told."""
        if self.whole.trusted.mean() < _NEARLY_ALL:
            return False
        return level <= (_EXACT * self.least) ** 2 * max(len(self.whole.t) / self.freedom, 1.0)

    def with_noise(self, noise: Noise, level: float) -> Column:
        """The same samples, smoothed for another kind of noise of about this level."""
        for _ in range(2):
            assumed, least = max(level, noise.least), max(self.least, math.sqrt(noise.least))
            series = tuple(smoothed(one, noise, assumed, least) for one in self.series)
            squares = sum(
                len(one.t) * one.smooth.stabilised.noise**2 for one in series if one.smooth
            )
            level = squares / len(self.whole.t)
            column = replace(self, series=series, noise=noise, level=max(level, least**2))
            # Only for counts does the stabilising depend on the level.
            if not noise.least or abs(math.log(column.level / assumed)) < math.log(_WRONG_LEVEL):
                break
        return column

    def like(self, other: Column) -> Column:
        """These samples, with the noise that some of them turned out to have."""
        if len(self.whole.t) == 0:
            return replace(other, series=self.series)
        return self if self.noise == other.noise else self.with_noise(other.noise, other.level)

    def with_cycle(self, cycle: Cycle) -> Column:
        """The same samples with another repeating factor. Their curves stay as they are."""
        series = tuple(
            replace(
                one, shares=one.shares * cycle(one.t) / (self.cycle(one.t) if self.cycle else 1)
            )
            for one in self.series
        )
        return replace(self, series=series, cycle=cycle)

    def misfit(self, noise: Noise, truth: Floats, freedom: float) -> tuple[float, float]:
        """The likeliest level of ``noise`` around ``truth``, and the deviance with its penalty."""
        whole = self.whole
        gauge, trusted = whole.gauge(noise), whole.trusted
        level, deviance = gauge[trusted].likeliest(
            (whole.shares * truth)[trusted], self.level, self.least**2, freedom
        )
        deviance += float(np.sum(gauge[~trusted].rest(level) + wild_limit(len(trusted)) ** 2))
        return level, deviance + self.penalty_of(noise)


def read_column(series: tuple[Series, ...], how: Measurement, unit: float, scale: float) -> Column:
    """Smooth a column for the noise that was declared, or else for the likeliest kind."""
    whole = joined(series)
    kinds = _kinds(whole, how, unit)
    rough = float(np.mean(np.diff(whole.y, 2) ** 2) / 6) if len(whole.t) > 2 else 0.0
    raw = Column(series, kinds[0], kinds, unit, LEAST_NOISE * scale, rough)
    if how.period is not None:
        raw = raw.with_cycle(first_cycle(series, how.period))
    first = raw.with_noise(kinds[0], rough)
    if len(kinds) == 1 or first.is_exact(first.level) or not _roughness_grows(whole):
        return first
    return min([first, *(raw.with_noise(kind, first.level) for kind in kinds[1:])], key=_criterion)


def _kinds(whole: Series, how: Measurement, unit: float) -> tuple[Noise, ...]:
    seen = whole.values[~whole.censored]
    if how.noise is not None:
        return (NOISES[how.noise].of(seen, unit),)
    limits = np.ceil(whole.values[whole.censored])
    guesses = (kind.guessed(seen, unit) for kind in NOISES.values() if kind.allows(limits).all())
    return tuple(filter(None, guesses)) or (Additive(),)


def _roughness_grows(whole: Series) -> bool:
    """Whether second differences are larger, in rank, among larger values."""
    y = whole.y
    if len(y) < 5:
        return False
    roughness, size = (
        stats.rankdata(values) - (len(y) - 1) / 2
        for values in (np.abs(np.diff(y, 2)), y[:-2] + y[1:-1] + y[2:])
    )
    spreads = math.sqrt((roughness @ roughness) * (size @ size) / len(size))
    return bool(roughness @ size > _GROWS * spreads)


def _criterion(column: Column) -> float:
    """The deviance around the column's own curve, as generalised cross-validation corrects it."""
    truth = np.concatenate([one.smooth(one.t) for one in column.series if one.smooth])
    count = len(truth)
    left = max(1 - column.freedom / count, 1 / count)
    return column.misfit(column.noise, truth, 0.0)[1] - 2 * count * math.log(left)

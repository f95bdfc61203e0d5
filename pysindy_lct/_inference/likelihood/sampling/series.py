"""One column's samples within a segment, smoothed on the scale of their noise, and outliers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import ndimage

from pysindy_lct._inference.regression.smoother import Spline, fit_course, fit_smooth
from pysindy_lct._model.measurements.gauge import Gauge
from pysindy_lct._model.measurements.noise import Noise
from pysindy_lct._util.typing import Bools, Floats, Ints

# No fit trusts a smoothed value beyond this share of the variable's spread. Below it, errors of
# the discretisation would pass for terms of the equation.
LEAST_NOISE = 5e-4
# A spike drags the smoother along for this many samples, and can hide a smaller one a few times.
_SPIKE_REACH, _ROUNDS_OF_SPIKES = 5, 4
# Fewer residuals than this do not tell the size of the noise. The second is its local window.
_FEWEST_TO_JUDGE, _LOCAL_SAMPLES = 20, 31
# The largest of many normal samples lies this far beyond its usual place once in hundreds of times.
_OUTLIER_MARGIN = 1.2


@dataclass(frozen=True, eq=False)
class Curve:
    """A smoother's curve through values that were stabilised for ``noise`` at ``level``."""

    stabilised: Spline
    noise: Noise
    level: float

    def __call__(self, t: Floats) -> Floats:
        return self.noise.restored(self.stabilised(t), self.level)

    def later(self, time: float) -> Curve:
        origin = self.stabilised.origin + time
        return replace(self, stabilised=replace(self.stabilised, origin=origin))


@dataclass(frozen=True, eq=False)
class Series:
    """Each of ``values`` is its ``share`` times the state's mean over ``width`` around ``t``.

    A share is 1 except for a total over an interval of unusual length. ``rows`` index the record.
    A sample is ``opening`` if it is the first after a start that is open, and ``abrupt`` if a pulse
    may have made the state jump beside it. With ``empty``, an opening sample below its limit is
    taken as zero. A state with no samples may have a ``guess`` for its ``smooth`` curve.
    """

    rows: Ints
    t: Floats
    widths: Floats
    shares: Floats
    values: Floats
    weights: Floats
    censored: Bools
    opening: Bools
    abrupt: Bools
    trusted: Bools
    smooth: Curve | None = None
    guess: Callable[[Floats], Floats] | None = None
    empty: bool = False

    @property
    def y(self) -> Floats:
        """The values on the state's own scale."""
        return self.values / self.shares

    @property
    def stabilised(self) -> Floats:
        """The same, on the scale on which they were smoothed."""
        if self.smooth is None:
            return self.y
        noise = self.smooth.noise
        return noise.stabilised(self.gauge(noise).values / self.shares, self.smooth.level)

    def __getitem__(self, rows: Bools | Ints | slice) -> Series:
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_SAMPLE})

    @property
    def n_times(self) -> int:
        """The number of distinct times."""
        return int(np.sum(np.diff(self.t, prepend=-np.inf) > 0))

    def gauge(self, noise: Noise) -> Gauge:
        return Gauge.of(noise, self.values, self.weights, self.censored, self.opening, self.empty)


_BY_SAMPLE = [field.name for field in fields(Series) if field.default is MISSING]


def joined(parts: Sequence[Series]) -> Series:
    """The samples of several segments, one after another."""
    if len(parts) == 1:
        return parts[0]
    whole: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in _BY_SAMPLE
    }
    return replace(parts[0], smooth=None, **whole)


def pooled(parts: Sequence[Series], origins: Sequence[float]) -> Series:
    """The same as one series, in the time since each one's origin."""
    whole = joined([replace(part, t=part.t - at) for part, at in zip(parts, origins, strict=True)])
    return whole[np.argsort(whole.t, kind="stable")]


def smoothed(series: Series, noise: Noise, level: float, least: float) -> Series:
    """The series with a curve, and its spikes not trusted. ``least`` is the least deviation."""
    if len(series.t) == 0:
        return series
    t, weights = series.t, series.weights
    gauge = series.gauge(noise)
    y = noise.stabilised(gauge.values / series.shares, level)
    trusted = np.ones(len(t), dtype=bool)
    curve = fit_course(t, y, least, weights)
    for _ in range(_ROUNDS_OF_SPIKES):
        residual = (y - curve(t)) * np.sqrt(weights)
        # A spike drags the curve and so its neighbours along; only the spike itself is an outlier.
        size = np.where(trusted, np.abs(residual), 0.0)
        spikes = trusted & (size >= ndimage.maximum_filter1d(size, _SPIKE_REACH))
        # Samples on a detection limit are all alike, and would make the noise seem small.
        seen = ~gauge.censored
        spikes[seen] &= outlying(residual[seen], least)
        if not (spikes := spikes & seen & ~series.abrupt).any():
            break
        trusted &= ~spikes
        curve = fit_course(t[trusted], y[trusted], least, weights[trusted])
    if curve.noise <= 3 * least and len(t) > 4 * curve.freedom and not noise.least:
        # Dense exact samples: the floor holds for each smoothed value, not for each sample.
        least *= math.sqrt(len(t) / curve.freedom)
        curve = fit_smooth(t[trusted], y[trusted], least, weights[trusted])
    return replace(series, trusted=trusted, smooth=Curve(curve, noise, level))


def outlier_limit(count: int) -> float:
    """The standard deviations that the largest of so many samples hardly ever passes."""
    return math.sqrt(2 * math.log(max(count, 2))) + _OUTLIER_MARGIN


def outlying(residual: Floats, least: float) -> Bools:
    """Residuals too large for noise, even where the noise is larger than usual."""
    size = np.abs(residual)
    if len(size) < _FEWEST_TO_JUDGE:
        return np.zeros(len(size), dtype=bool)
    limit = outlier_limit(len(size))
    to_deviation = 1.4826
    suspects = size > limit * max(to_deviation * np.median(size), least)
    if suspects.any():
        suspects &= size > limit * to_deviation * ndimage.median_filter(
            size, _LOCAL_SAMPLES, mode="mirror"
        )
    return suspects

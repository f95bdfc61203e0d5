"""The measurements of each unbroken stretch of record, smoothed and with wild points marked."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .._problem import Problem
from .._records.record import Record
from .._regression.smoother import Smooth, fit_smooth
from .._typing import Bools, Floats, Ints

# No fit trusts a smoothed value beyond this share of the variable's spread. Below it, errors of
# the discretisation would pass for terms of the equation.
LEAST_NOISE = 5e-4
# A gap of this many usual steps, and of this share of the rest, costs more to bridge than it gives.
_LONG_GAP, _LONG_GAP_SHARE = 100, 0.25
# The start of a long record is shared among at most this many stretches, so that each is long.
_MOST_STRETCHES = 8
# A spike drags the smoother along for this many samples, and can hide a smaller one a few times.
_SPIKE_REACH, _ROUNDS_OF_SPIKES = 5, 4
# Fewer residuals than this do not tell the size of the noise. The second is its local window.
_FEWEST_TO_JUDGE, _LOCAL_SAMPLES = 20, 31
# The largest of many normal samples lies this far beyond its usual place once in hundreds of times.
_WILD_MARGIN = 1.2


@dataclass(frozen=True, eq=False)
class Series:
    """One state's samples within a stretch. ``rows`` index the record."""

    rows: Ints
    t: Floats
    y: Floats
    trusted: Bools
    smooth: Smooth | None


@dataclass(frozen=True, eq=False)
class Stretch:
    """A part of a record with no very long gap. Only an ``opening`` one has the record's past."""

    index: int
    record: Record
    start: float
    end: float
    opening: bool
    series: tuple[Series, ...]

    def until(self, end: float) -> Stretch:
        """The same stretch, cut short."""
        parts = []
        for one in self.series:
            head = slice(0, np.searchsorted(one.t, end, side="right"))
            parts.append(
                Series(one.rows[head], one.t[head], one.y[head], one.trusted[head], one.smooth)
            )
        return replace(self, end=min(end, self.end), series=tuple(parts))


@dataclass(frozen=True, eq=False)
class Samples:
    """All stretches, with the scales that make the search free of units.

    ``centre`` and ``scale`` cover states and controls. ``interval`` is the usual time between
    samples, and ``detail`` the shortest time over which a smoothed state holds one degree of
    freedom.
    """

    stretches: tuple[Stretch, ...]
    centre: Floats
    scale: Floats
    noise: Floats
    interval: float
    detail: float

    @property
    def duration(self) -> float:
        return sum(stretch.end - stretch.start for stretch in self.stretches)

    @property
    def longest(self) -> float:
        """The duration of the longest stretch."""
        return max(stretch.end - stretch.start for stretch in self.stretches)

    def leading(self, duration: float) -> Samples:
        """About ``duration`` of the samples, shared among the longest stretches."""
        if self.duration <= 1.001 * duration:
            return self
        order = sorted(self.stretches, key=lambda stretch: stretch.start - stretch.end)
        share = duration / min(len(order), _MOST_STRETCHES)
        kept, left = [], duration
        for stretch in order:
            # A scrap of a share is not worth a stretch's own start.
            if left > share / 4:
                kept.append(stretch.until(stretch.start + share))
                left -= kept[-1].end - kept[-1].start
        return replace(self, stretches=tuple(kept))


def read_samples(problem: Problem) -> Samples:
    """Split, smooth and screen the records."""
    n_states = problem.n_states
    values = np.concatenate([np.hstack([record.x, record.u]) for record in problem.records])
    centre, scale = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    flat = scale <= 1e-12 * np.abs(centre)
    scale[flat] = np.where(centre[flat] == 0, 1.0, np.abs(centre[flat]))

    times = [np.unique(record.t[np.isfinite(record.x).any(axis=1)]) for record in problem.records]
    if max(map(len, times)) < 4:
        raise ValueError(
            "A fit needs states measured at 4 or more different times in one record, but the "
            f"longest has {max(map(len, times))}. Give a longer record."
        )
    interval = float(np.median(np.concatenate([np.diff(t) for t in times])))
    stretches = []
    for index, (record, t) in enumerate(zip(problem.records, times, strict=True)):
        for part in np.split(t, _breaks(t, interval)):
            if len(part) > 1:
                series = tuple(_read_series(record, a, part, scale[a]) for a in range(n_states))
                stretches.append(Stretch(index, record, part[0], part[-1], part[0] == t[0], series))

    noise, detail = summarise(stretches, scale)
    return Samples(tuple(stretches), centre, scale, noise, interval, detail)


def summarise(stretches: Sequence[Stretch], scale: Floats) -> tuple[Floats, float]:
    """Each state's noise and the finest detail, by the smoothers of all stretches together."""
    n_states = len(stretches[0].series)
    noise, detail = scale[:n_states].copy(), math.inf
    for state in range(n_states):
        series = [stretch.series[state] for stretch in stretches]
        curves = [one.smooth for one in series if one.smooth is not None]
        if curves:
            counts = [len(one.t) for one in series if one.smooth is not None]
            noise[state] = math.sqrt(np.average([c.noise**2 for c in curves], weights=counts))
            detail = min(detail, sum(c.span for c in curves) / sum(c.freedom for c in curves))
    return np.maximum(noise, LEAST_NOISE * scale[:n_states]), detail


def _breaks(t: Floats, interval: float) -> Ints:
    """Gaps so long that bridging them would cost more than the samples on both sides."""
    gaps = np.diff(t)
    long = gaps > _LONG_GAP * interval
    return np.flatnonzero(long & (gaps > _LONG_GAP_SHARE * gaps[~long].sum())) + 1


def _read_series(record: Record, state: int, times: Floats, scale: float) -> Series:
    inside = (record.t >= times[0]) & (record.t <= times[-1])
    rows = np.flatnonzero(inside & np.isfinite(record.x[:, state]))
    t, y = record.t[rows], record.x[rows, state]
    trusted = np.ones(len(rows), dtype=bool)
    if len(rows) == 0:
        return Series(rows, t, y, trusted, None)
    least = LEAST_NOISE * scale
    curve = fit_smooth(t, y, least)
    for _ in range(_ROUNDS_OF_SPIKES):
        residual = y - curve(t)
        # A spike drags the curve and so its neighbours along; only the spike itself is wild.
        size = np.where(trusted, np.abs(residual), 0.0)
        spikes = (
            wild(residual, least) & trusted & (size >= ndimage.maximum_filter1d(size, _SPIKE_REACH))
        )
        if not spikes.any():
            break
        trusted &= ~spikes
        curve = fit_smooth(t[trusted], y[trusted], least)
    if curve.noise <= 3 * least and len(t) > 4 * curve.freedom:
        # Dense exact samples: the floor holds for each smoothed value, not for each sample.
        curve = fit_smooth(t[trusted], y[trusted], least * math.sqrt(len(t) / curve.freedom))
    return Series(rows, t, y, trusted, curve)


def wild_limit(count: int) -> float:
    """The standard deviations that the largest of so many samples hardly ever passes."""
    return math.sqrt(2 * math.log(max(count, 2))) + _WILD_MARGIN


def wild(residual: Floats, least: float) -> Bools:
    """Residuals too large for noise, even where the noise is larger than usual."""
    size = np.abs(residual)
    if len(size) < _FEWEST_TO_JUDGE:
        return np.zeros(len(size), dtype=bool)
    limit = wild_limit(len(size))
    to_deviation = 1.4826
    suspects = size > limit * max(to_deviation * np.median(size), least)
    if suspects.any():
        suspects &= size > limit * to_deviation * ndimage.median_filter(
            size, _LOCAL_SAMPLES, mode="mirror"
        )
    return suspects

"""The records as unbroken segments, with each state's samples and the scales of the search."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysindy_lct._data.record import Record
from pysindy_lct._inference.problem import Problem
from pysindy_lct._model.measurements.noise import Additive
from pysindy_lct._util.typing import Bools, Floats, Ints

from .columns import Column, read_column
from .series import Series

# A gap of this many usual steps, and of this share of the rest, costs more to bridge than it gives.
_LONG_GAP, _LONG_GAP_SHARE = 100, 0.25
# The start of a long record is shared among at most this many segments, so that each is long.
_MOST_SEGMENTS = 8


@dataclass(frozen=True, eq=False)
class Segment:
    """A part of a record with no very long gap. Only an ``opening`` one has the record's past."""

    index: int
    record: Record
    start: float
    end: float
    opening: bool


@dataclass(frozen=True, eq=False)
class Samples:
    """All segments and each state's samples in them, with scales that make the search unit-free.

    ``centre`` and ``scale`` cover states and controls. ``interval`` is the usual time between
    samples, and ``detail`` the shortest time over which a smoothed state holds one degree of
    freedom.
    """

    segments: tuple[Segment, ...]
    columns: tuple[Column, ...]
    centre: Floats
    scale: Floats
    interval: float
    detail: float

    @property
    def noise(self) -> Floats:
        """Each state's root mean square noise, by the smoother."""
        return np.sqrt([column.level for column in self.columns])

    @property
    def duration(self) -> float:
        return sum(segment.end - segment.start for segment in self.segments)

    @property
    def longest(self) -> float:
        """The duration of the longest segment."""
        return max(segment.end - segment.start for segment in self.segments)

    def series(self, segment: int) -> list[Series]:
        """Each state's samples in one segment."""
        return [column.series[segment] for column in self.columns]

    def with_columns(self, columns: Sequence[Column]) -> Samples:
        detail = min(column.detail for column in columns)
        return replace(self, columns=tuple(columns), detail=detail)

    def like(self, other: Samples) -> Samples:
        """With the kinds of noise and the scales that a part of them turned out to have."""
        pairs = zip(self.columns, other.columns, strict=True)
        columns = [own.like(found) for own, found in pairs]
        return replace(self.with_columns(columns), centre=other.centre, scale=other.scale)

    def leading(self, duration: float) -> Samples:
        """About ``duration`` of the samples, shared among the longest segments."""
        if self.duration <= 1.001 * duration:
            return self
        spans = [segment.end - segment.start for segment in self.segments]
        share = duration / min(len(spans), _MOST_SEGMENTS)
        kept, left = {}, duration
        for k in np.argsort(np.negative(spans), kind="stable").tolist():
            # A scrap of a share is not worth a segment's own start.
            if left > share / 4:
                segment = self.segments[k]
                kept[k] = replace(segment, end=min(segment.start + share, segment.end))
                left -= kept[k].end - segment.start
        columns = [
            replace(column, series=tuple(_until(column.series[k], kept[k].end) for k in kept))
            for column in self.columns
        ]
        return replace(self, segments=tuple(kept.values()), columns=tuple(columns))


def _until(series: Series, end: float) -> Series:
    return series[: int(np.searchsorted(series.t + 0.499 * series.widths, end, side="right"))]


def read_samples(problem: Problem) -> Samples:
    """Split, smooth and screen the records."""
    values = np.concatenate([np.hstack([record.x, record.u]) for record in problem.records])
    values[:, np.isnan(values).all(axis=0)] = 0.0
    centre, scale = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    for slot, kind in enumerate(problem.records[0].kinds):
        if kind.impulsive:
            # Pulses have no height, so their scale is the mean rate at which they are given.
            amount = sum(np.ptp(r.signals[slot].integral([-1e300, 1e300])) for r in problem.records)
            scale[problem.n_states + slot] = amount / sum(np.ptp(r.t) for r in problem.records)
    flat = scale <= 1e-12 * np.abs(centre)
    scale[flat] = np.where(centre[flat] == 0, 1.0, np.abs(centre[flat]))

    times = [np.unique(record.t[np.isfinite(record.x).any(axis=1)]) for record in problem.records]
    if max(map(len, times)) < 4:
        raise ValueError(
            "A fit needs states measured at 4 or more different times in one record, but the "
            f"longest has {max(map(len, times))}. Give a longer record."
        )
    interval = float(np.median(np.concatenate([np.diff(t) for t in times])))
    segments = [
        Segment(index, record, part[0], part[-1], part[0] == t[0])
        for index, (record, t) in enumerate(zip(problem.records, times, strict=True))
        for part in np.split(t, _breaks(t, interval))
        if len(part) > 1
    ]
    columns = [_column(problem, segments, a, scale[a]) for a in range(problem.n_states)]
    for k, segment in enumerate(segments):
        # A total's interval begins before its row.
        firsts = (column.series[k][:1] for column in columns)
        start = np.concatenate([one.t - one.widths / 2 for one in firsts]).min()
        if segment.opening and any(problem.initial):
            # What is given of the start is given at the first row, measured or not.
            start = min(start, segment.record.t[0])
        segments[k] = replace(segment, start=float(start))
    return Samples(tuple(segments), (), centre, scale, interval, 0.0).with_columns(columns)


def _breaks(t: Floats, interval: float) -> Ints:
    """Gaps so long that bridging them would cost more than the samples on both sides."""
    gaps = np.diff(t)
    long = gaps > _LONG_GAP * interval
    return np.flatnonzero(long & (gaps > _LONG_GAP_SHARE * gaps[~long].sum())) + 1


def _column(problem: Problem, segments: list[Segment], state: int, scale: float) -> Column:
    how = problem.measurements[state]
    parts: list[tuple[Any, ...]] = []
    for segment in segments:
        t, readings = segment.record.t, segment.record.readings
        inside = (t >= segment.start) & (t <= segment.end)
        rows = np.flatnonzero(inside & np.isfinite(segment.record.x[:, state]))
        own = (table[rows, state] for table in (readings.values, readings.weights, readings.widths))
        parts.append((rows, t[rows], *own, _beside_pulses(segment.record, t[rows])))
    weight, width = 1.0, 0.0
    if is_measured := state in problem.columns:
        weight, width = (float(np.median(np.concatenate([p[i] for p in parts]))) for i in (3, 4))
    # Totals are put on the scale of the state, so that one set of scales serves both.
    unit = 1 / width if how.over == "total" else 1.0
    limit = -np.inf if how.detection_limit is None else how.detection_limit
    series = tuple(
        Series(
            rows,
            t - widths / 2,
            widths,
            widths * unit if how.over == "total" else np.ones(len(t)),
            np.maximum(values, limit) * unit,
            weights / weight,
            values <= limit,
            np.arange(len(t)) == 0,
            abrupt,
            np.ones(len(t), dtype=bool),
        )
        for rows, t, values, weights, widths, abrupt in parts
    )
    if not is_measured:
        return Column(series, Additive(), (Additive(),), 1.0, scale, scale**2)
    return read_column(series, how, unit, scale)


def _beside_pulses(record: Record, t: Floats) -> Bools:
    """Whether a pulse is given between each time and the one before or after."""
    given = np.zeros(len(t) + 1, dtype=bool)
    for kind, signal in zip(record.kinds, record.signals, strict=True):
        if kind.impulsive:
            given[1:-1] |= np.diff(signal.integral(t)[:, 0]) != 0
    return given[1:] | given[:-1]

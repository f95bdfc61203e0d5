"""The records as unbroken segments, with each state's samples and the scales of the search."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysindy_lct._data.record import Record
from pysindy_lct._inference.problem import Problem
from pysindy_lct._model.measurements.noise import Additive
from pysindy_lct._util.limits import MIN_SAMPLES
from pysindy_lct._util.typing import Bools, Floats, Ints

from .columns import Column, read_column
from .series import LEAST_NOISE, Series

# A gap of this many usual steps, and of this share of the rest, costs more to bridge than it gives.
_LONG_GAP, _LONG_GAP_SHARE = 100, 0.25
# The first such gap must also be this many times any before it.
_SUDDEN = 10
# A series is long from this many samples on.
_LONG_SERIES = 24


@dataclass(frozen=True, eq=False)
class Segment:
    """A part of a record with no very long gap. Only an ``opening`` one has the record's past.

    The times of its ``record`` are the rows' moments: one that follows a pulse is just past it.
    """

    index: int
    record: Record
    start: float
    end: float
    opening: bool

    @property
    def is_steady(self) -> bool:
        return bool(self.opening and self.record.steady)

    @property
    def run_in(self) -> tuple[float, float, float]:
        """At steady state: its start, and both ends of the cycle that must repeat."""
        return self.start, self.record.t[0], self.record.t[0] + self.record.steady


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

    @property
    def open_starts(self) -> Ints:
        """For each state, how many of its samples go to find starts that are not given."""
        return np.array([column.whole.opening.sum() for column in self.columns])

    @property
    def may_show_change(self) -> bool:
        """Whether any series is long enough to tell a change in time from a missing term."""
        return any(len(one.t) >= _LONG_SERIES for column in self.columns for one in column.series)

    def seen(self, source: int) -> float:
        """The longest time over which an input is known: for a control, from its earliest row."""
        if (slot := source - len(self.columns)) < 0:
            return self.longest
        given = max(
            s.end - (s.start if s.record.steady else s.record.signals[slot].knots[0])
            for s in self.segments
        )
        return float(max(given, self.longest))

    def series(self, segment: int) -> list[Series]:
        """Each state's samples in one segment."""
        return [column.series[segment] for column in self.columns]

    def with_columns(self, columns: Sequence[Column]) -> Samples:
        detail = min(self.longest, *(column.detail for column in columns))
        return replace(self, columns=tuple(columns), detail=detail)

    def like(self, other: Samples) -> Samples:
        """With the kinds of noise and the scales that a part of them turned out to have."""
        pairs = zip(self.columns, other.columns, strict=True)
        columns = [own.like(found) for own, found in pairs]
        return replace(self.with_columns(columns), centre=other.centre, scale=other.scale)

    def of_records(self, records: list[int]) -> Samples:
        """Those of some records, which are numbered anew."""
        places = {record: place for place, record in enumerate(records)}
        pairs = enumerate(self.segments)
        return self.within(
            [(k, replace(s, index=places[s.index])) for k, s in pairs if s.index in places]
        )

    def within(self, windows: Sequence[tuple[int, Segment]]) -> Samples:
        """Those in some windows, each of which comes with the segment that it lies in."""
        columns = [
            replace(
                column,
                series=tuple(_inside(column.series[k], window) for k, window in windows),
                origins=tuple(column.origins[k] for k, _ in windows),
            )
            for column in self.columns
        ]
        segments = tuple(window for _, window in windows)
        return replace(self, segments=segments, columns=tuple(columns))


def _inside(series: Series, window: Segment) -> Series:
    halves = 0.499 * series.widths
    return series[(series.t - halves >= window.start) & (series.t + halves <= window.end)]


def read_samples(problem: Problem) -> Samples:
    """Split, smooth and screen the records."""
    times = list(map(_telling_times, problem.records, problem.initial))
    if max(map(len, times)) < 2:
        raise ValueError(
            "No record has rows at two different times, so none shows a change. Begin each with a "
            "row at the time of its start, with NaN for what was not measured then."
        )
    values = np.concatenate([np.hstack([record.x, record.u]) for record in problem.records])
    values[:, np.isnan(values).all(axis=0)] = 0.0
    centre, scale = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    for slot, kind in enumerate(problem.records[0].kinds):
        if kind.impulsive:
            # Pulses have no height, so their scale is the mean rate at which they are given.
            spans = (([r.t[0] if r.steady else -1e300, 1e300], r) for r in problem.records)
            amount = sum(np.ptp(r.signals[slot].integral(span)) for span, r in spans)
            scale[problem.n_states + slot] = amount / sum(np.ptp(r.t) for r in problem.records)
    flat = scale <= 1e-12 * np.abs(centre)
    scale[flat] = np.where(centre[flat] == 0, 1.0, np.abs(centre[flat]))

    interval = float(np.median(np.concatenate([np.diff(t) for t in times])))
    pairs = enumerate(zip(problem.records, times, strict=True))
    segments = [one for index, pair in pairs for one in _segments(index, *pair, interval)]
    columns = [_column(problem, segments, a, scale[a]) for a in range(problem.n_states)]
    columns = _with_borrowed_noise(columns)
    for k, segment in enumerate(segments):
        # A total's interval begins before its row.
        firsts = (column.series[k][:1] for column in columns)
        start = np.concatenate([one.t - one.widths / 2 for one in firsts]).min()
        start = min(start, segment.start)
        if segment.opening and any(problem.initial):
            # What is given of the start is given at the first row, measured or not.
            start = min(start, segment.record.t[0])
        segments[k] = replace(segment, start=float(start))
        if segment.is_steady:
            segments[k] = _with_run_in(segment, problem)
    return Samples(tuple(segments), (), centre, scale, interval, 0.0).with_columns(columns)


def _with_run_in(segment: Segment, problem: Problem) -> Segment:
    """A delayed state must forget the constant past, which takes up to the segment's length."""
    first, cycle = float(segment.record.t[0]), segment.record.steady
    end = max(segment.end, first + cycle)
    remembers = problem.remembers[:, : problem.n_states].any()
    return replace(
        segment, start=first - remembers * cycle * math.ceil((end - first) / cycle), end=end
    )


def _telling_times(record: Record, initial: Mapping[int, object]) -> Floats:
    """Those of the samples. Few need that of a given start too, and a lone one of any start."""
    t = np.unique(record.t[np.isfinite(record.x).any(axis=1)])
    return np.union1d(t, record.t[:1]) if len(t) < (MIN_SAMPLES if initial else 2) else t


def _segments(index: int, record: Record, t: Floats, interval: float) -> Iterator[Segment]:
    ordered = replace(record, t=record.moments, late=())
    # A few samples have no bulk beside which a gap could be long.
    parts = np.split(t, _breaks(t, interval)) if len(t) > MIN_SAMPLES else [t]
    for part in (part for part in parts if len(part) > 1 or len(parts) == 1):
        end = ordered.t[np.searchsorted(record.t, part[-1], side="right") - 1]
        yield Segment(index, ordered, part[0], end, part[0] == t[0])


def _breaks(t: Floats, interval: float) -> Ints:
    """Gaps so long that bridging them would cost more than the samples on both sides."""
    gaps = np.diff(t)
    long = gaps > _LONG_GAP * interval
    # Gaps that widen by degrees, as on a logarithmic scale, are the design and no interruption.
    sudden = gaps > _SUDDEN * np.append(0.0, np.maximum.accumulate(gaps)[:-1])
    long &= np.logical_or.accumulate(long & sudden)
    return np.flatnonzero(long & (gaps > _LONG_GAP_SHARE * gaps[~long].sum())) + 1


def _column(problem: Problem, segments: list[Segment], state: int, scale: float) -> Column:
    how = problem.measurements[state]
    parts: list[tuple[Any, ...]] = []
    for segment in segments:
        t, readings = segment.record.t, segment.record.readings
        inside = (t >= segment.start) & (t <= segment.end)
        rows = np.flatnonzero(inside & np.isfinite(segment.record.x[:, state])).astype(np.int32)
        own = (table[rows, state] for table in (readings.values, readings.weights, readings.widths))
        parts.append((rows, t[rows], *own, _beside_pulses(segment.record, t[rows])))
    weight, width = 1.0, 0.0
    if is_measured := state in problem.columns:
        weight, width = (float(np.median(np.concatenate([p[i] for p in parts]))) for i in (3, 4))
    # Totals are put on the scale of the state, so that one set of scales serves both.
    unit = 1 / width if how.over == "total" else 1.0
    limit = -np.inf if how.detection_limit is None else how.detection_limit
    # The start of a formula is open while that of any state is.
    starts = {state} if state < problem.n_dynamic else set(range(problem.n_dynamic))
    is_open = [not (s.opening and starts <= set(problem.initial[s.index])) for s in segments]
    series = tuple(
        Series(
            rows,
            _shared(t - widths / 2, segment.record.t),
            _compact(widths),
            _compact(widths * unit if how.over == "total" else np.ones(len(t))),
            _shared(np.maximum(values, limit) * unit, segment.record.x[:, state]),
            _compact(weights / weight),
            values <= limit,
            (np.arange(len(t)) == 0) & opens,
            abrupt,
            np.ones(len(t), dtype=bool),
        )
        for (rows, t, values, weights, widths, abrupt), opens, segment in zip(
            parts, is_open, segments, strict=True
        )
    )
    origins = tuple(float(segment.record.t[0]) for segment in segments)
    if not is_measured:
        return Column(series, origins, Additive(), (Additive(),), 1.0, scale, scale**2)
    if not any(len(one.t) for one in series):
        raise ValueError(
            f"Each sample of {problem.terms.input_names[state]!r} lies alone beyond a very long "
            "gap, where it cannot be used. Drop the column."
        )
    return read_column(series, origins, how, unit, LEAST_NOISE * scale)


def _compact(values: Floats) -> Floats:
    """The same values, in next to no memory if they are all equal."""
    is_even = len(values) and values.min() == values.max()
    return np.broadcast_to(float(values[0]), values.shape) if is_even else values


def _shared(values: Floats, other: Floats) -> Floats:
    """The other array if it is equal, so that only one is kept."""
    return other if np.array_equal(values, other) else values


def _with_borrowed_noise(columns: list[Column]) -> list[Column]:
    """A column of very few samples is taken to be no more precise, for its size, than the best.

    A path can be fitted through all of them, and they would then seem to have no noise at all.
    """

    def size(column: Column) -> float:
        return math.sqrt(np.mean(column.whole.y**2)) or 1.0

    rich = [column for column in columns if len(column.whole.t) >= MIN_SAMPLES]
    share = min((math.sqrt(column.level) / size(column) for column in rich), default=0.0)
    return [
        replace(c, least=max(c.least, share * size(c))).with_noise(c.noise, c.level)
        if 0 < len(c.whole.t) < MIN_SAMPLES
        else c
        for c in columns
    ]


def _beside_pulses(record: Record, t: Floats) -> Bools:
    """Whether a pulse is given between each time and the one before or after."""
    given = np.zeros(len(t) + 1, dtype=bool)
    for kind, signal in zip(record.kinds, record.signals, strict=True):
        if kind.impulsive:
            given[1:-1] |= np.diff(signal.integral(t)[:, 0]) != 0
    return given[1:] | given[:-1]

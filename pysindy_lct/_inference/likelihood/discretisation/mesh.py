"""The nodes that carry the fitted trajectory, and the data as seen from them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from pysindy_lct._inference.likelihood.sampling.samples import Samples
from pysindy_lct._inference.likelihood.sampling.series import Series, outlier_limit
from pysindy_lct._inference.problem import Problem
from pysindy_lct._model.kernels.kernels import Kernel, reach
from pysindy_lct._model.measurements.noise import Additive
from pysindy_lct._model.parameters.shifts import Places
from pysindy_lct._model.terms.switches import softened
from pysindy_lct._model.terms.term_set import TermSet
from pysindy_lct._util.typing import Floats, Ints

from .controls import Controls
from .observations import Errors, Observations, Reader, rows_of
from .placement import placed
from .spacing import Spacing
from .stencils import (
    MOST_LAGS,
    POINTS,
    QUADRATURE_ERROR,
    QUADRATURE_POINTS,
    averaging,
    graded_interpolation,
    interpolation,
)

# An equation is exact if, over the horizon, its process noise adds up to this share of the variance
# of the samples' mean. The horizon is the record, or this many timescales of a longer one.
_UNSEEN_SHARE, _HORIZON = 0.1, 300.0
# Each segment has its own such share, and more than so many add up.
_MANY_SEGMENTS = 32
# This share of that process noise always remains.
_LEAST_FLOOR = 1e-6
# The most of a kernel's weight that is left out, and the most for a unit of relative noise.
_LARGEST_TAIL, _TAIL_FOR_NOISE = 5e-4, 0.02
# A record recurs if a variable crosses its range more often than this. One hump does so twice.
_PASSES = 3.0

# Every sweep asks for the same grid of kernels.
_reach = lru_cache(maxsize=1024)(reach)


class Mesh:
    """The nodes of every segment, numbered one segment after another.

    The controls are slow to place, so ``driving`` may be that of another mesh with the same nodes.
    """

    def __init__(
        self, problem: Problem, samples: Samples, spacing: Spacing, driving: Controls | None = None
    ) -> None:
        self.problem, self.samples, self.spacing = problem, samples, spacing
        self.step = step = spacing.step
        self.segments = samples.segments
        self.n_states = problem.n_states
        self.n_dynamic = problem.n_dynamic
        self.sources = problem.sources
        self.scale = np.concatenate([samples.scale, samples.scale[self.sources]])
        self.centre = samples.centre[: self.n_states]
        sampled = (
            np.concatenate([s.t for s in samples.series(k)]) for k in range(len(self.segments))
        )
        self._times, self._since_break = zip(
            *map(spacing.nodes, self.segments, sampled), strict=True
        )
        self.counts = np.array(list(map(len, self._times)))
        self.firsts = np.cumsum(self.counts) - self.counts
        self.n_nodes = int(self.counts.sum())
        self.owner = np.repeat(np.arange(len(self.counts)), self.counts)
        self.age = np.arange(self.n_nodes) - self.firsts[self.owner]

        times = np.concatenate(self._times)
        self.widths = np.where(self.age > 0, self.change(times), step)
        self.rule = spacing.rule(times, np.concatenate(self._since_break))
        # Row j of these is the two sides of the rule that gives node j.
        self.increment = self._by_lag(
            np.column_stack([self.age > 0, -self.rule.values * (self.age > 0)[:, None]])
        )
        self.integral = self._by_lag(self.rule.rates)
        # What process noise of one unit in each step adds to the variance of the right side.
        self.exposure = self.rule.rates.sum(axis=1) ** 2 / (self.widths * step)

        self.is_measured = problem.is_measured

        self.n_samples = np.array([column.whole.trusted.sum() for column in samples.columns])
        self.n_outliers = np.array([(~column.whole.trusted).sum() for column in samples.columns])
        # A sample that is set aside counts as lying at the limit, so that scores stay comparable.
        limits = [outlier_limit(count) for count in self.n_samples + self.n_outliers]
        self.outlier_penalty = float(self.n_outliers @ np.square(limits))
        per_node = np.maximum(self.n_samples / self.n_nodes, 1.0)
        self.least_noise = np.array([column.least**2 for column in samples.columns]) * per_node
        self.noise_floor = np.maximum(self.least_noise, [c.noise.least for c in samples.columns])
        self._observations: dict[tuple[Errors, ...], Observations] = {}
        self.shortfalls: list[Floats] | None = None
        place = partial(placed, self.segments, self._times, spacing)
        self.driving = driving or Controls(samples, place, self.counts)
        self.controls = self.driving.present
        self.pulsed = list(problem.pulsed)

        horizon = min(self.counts.max(), _HORIZON * self.timescale / step)
        # Whether that least process noise adds up, over all the nodes, to a degree of freedom.
        self.feels_floor = self.counts.max() > 2 * horizon or len(self.counts) > _MANY_SEGMENTS
        # The variance in one cell, for a unit of noise, below which process noise does not show.
        counted = np.where(self.is_measured, self.n_samples, self.n_samples.sum())
        self.least_process_noise = (
            _UNSEEN_SHARE * self.n_nodes / np.maximum(counted, 1) / horizon**2
        )
        finest = samples.noise * self.noise_profile.min(axis=0)
        relative_noise = finest / self.scale[: self.n_states] / np.sqrt(per_node)
        self.tail = float(
            np.clip(_TAIL_FOR_NOISE * relative_noise[self.is_measured].min(), 1e-6, _LARGEST_TAIL)
        )

    def with_samples(self, samples: Samples) -> Mesh:
        """The same problem and spacing, over other samples."""
        is_alike = samples.segments is self.segments
        return Mesh(self.problem, samples, self.spacing, self.driving if is_alike else None)

    def _by_lag(self, weights: Floats) -> sparse.csr_array:
        """Each node's (nodes, lags) weights of itself and the earlier ones, as a matrix."""
        columns = np.maximum(np.arange(self.n_nodes)[:, None] - np.arange(weights.shape[1]), 0)
        matrix = _banded(weights.copy(), columns)
        matrix.eliminate_zeros()
        return matrix

    def truncation(self, rates: Floats) -> Floats:
        """About the rule's error in each cell. That of a backward rule is found by halving."""
        return 0 * rates if self.spacing.backward else self._rule_gap @ rates

    @cached_property
    def _rule_gap(self) -> sparse.csr_array:
        orders = np.minimum(self.age, QUADRATURE_POINTS - 1)
        columns = (np.arange(self.n_nodes) - orders)[:, None] + np.arange(QUADRATURE_POINTS)
        return _banded(self.step * QUADRATURE_ERROR[orders], columns)

    @cached_property
    def terms(self) -> TermSet:
        """The problem's, with each switch that a free constant moves spread over about a cell."""
        free = {
            row.key.of
            for row in self.problem.parameters.rows
            if row.is_free and not row.role.of_kernel
        }
        return softened(self.problem.terms, free, np.r_[self._moves, self._moves[self.sources]])

    @cached_property
    def _moves(self) -> Floats:
        """How far each smoothed state and control moves in a typical step, pulses apart."""
        change = self.change(np.hstack([self.smoothed, self.controls]))
        change[:, self.pulsed] = 0.0
        return np.sqrt(np.sum(change**2, axis=0) * self.step / self.widths.sum())

    def change(self, values: Floats) -> Floats:
        """The change of some values over the cell that ends at each node."""
        change = np.empty(values.shape)
        np.subtract(values[1:], values[:-1], out=change[1:])
        change[self.firsts] = 0.0
        return change

    def accumulated(self, rates: Floats) -> Floats:
        """The integral of some rates from each segment's start, by the mesh's own rule."""
        rule = self.increment + sparse.diags_array(1.0 * (self.age == 0))
        return spsolve_triangular(sparse.csr_matrix(rule), self.integral @ rates)

    def integrated(self, rates: Floats) -> Floats:
        """What (nodes, states, ...) equations add in each cell. A formula gives its value."""
        added = (self.integral @ rates.reshape(self.n_nodes, -1)).reshape(rates.shape)
        added[:, self.n_dynamic :] = rates[:, self.n_dynamic :]
        return added

    @property
    def follows_every_sample(self) -> bool:
        """Whether the nodes are at least as close as the samples."""
        return self.step <= 1.001 * self.samples.interval

    @cached_property
    def records(self) -> Ints:
        """The record that each node belongs to."""
        return np.array([segment.index for segment in self.segments])[self.owner]

    @cached_property
    def n_subjects(self) -> int:
        """The number of records that may have constants of their own."""
        return len({self.problem.subjects[segment.index] for segment in self.segments})

    @cached_property
    def places(self) -> Places:
        return Places(self.records, np.concatenate(self._times), self.step)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The first and the last time of any segment."""
        return float(min(s.start for s in self.segments)), float(max(s.end for s in self.segments))

    def nodes(self, segment: int) -> slice:
        return slice(self.firsts[segment], self.firsts[segment] + self.counts[segment])

    def first_segment(self, record: int) -> int:
        """That of one record, or the very first if the record was not fitted."""
        return int(self.owner[np.argmax(self.records == record)])

    def times(self, segment: int) -> Floats:
        return self._times[segment]

    def reader(self, segment: int, t: Floats, widths: Floats | None = None) -> sparse.csr_array:
        """From a segment's node values to those at the times, or to means over ``widths``."""
        return _reading(self.spacing, self._times[segment], self._since_break[segment], t, widths)

    @cached_property
    def readers(self) -> list[Reader]:
        """Each state's trusted samples."""
        readers = []
        for column, centre in zip(self.samples.columns, self.centre, strict=True):
            series = [one[rows_of(one.trusted)] for one in column.series]
            spans = [(one.t, one.widths) for one in series]
            reading = partial(_joint_reading, self.spacing, self._times, self._since_break, spans)
            readers.append(Reader(column, reading, [one.t for one in series], self.step, centre))
        return readers

    def observations(
        self,
        errors: Sequence[Errors],
        trajectory: Floats,
        noise: Floats,
        offsets: Sequence[Floats | None],
    ) -> Observations:
        """The trusted samples, linearised at a trajectory. All arguments go by state.

        The ``offsets`` are all None, or none is.
        """
        if (key := tuple(errors)) in self._observations and offsets[0] is None:
            return self._observations[key]
        self._observations = {}
        each = zip(self.readers, errors, trajectory.T, noise, offsets, strict=True)
        parts = tuple(
            r.rows(e._replace(time=e.time / self.step), x, level, gap)
            for r, e, x, level, gap in each
        )
        observations = Observations(parts)
        if offsets[0] is None and all(reader.gauge.is_linear for reader in self.readers):
            self._observations[key] = observations
        return observations

    def on_nodes(self, curve_of: Callable[[Series], Callable[[Floats], Floats] | None]) -> Floats:
        """(nodes, states): a curve through each series, or the state's mean where there is none."""
        values = np.tile(self.centre, (self.n_nodes, 1))
        for k in range(len(self.segments)):
            for state, series in enumerate(self.samples.series(k)):
                if (curve := curve_of(series) or series.guess) is not None:
                    values[self.nodes(k), state] = curve(self.times(k))
        return values

    @cached_property
    def smoothed(self) -> Floats:
        """The automatic smoother's states."""
        return self.on_nodes(lambda series: series.smooth)

    @cached_property
    def noise_profile(self) -> Floats:
        """(nodes, states): the size of a sample's noise at each node, over its typical size."""
        pairs = zip(self.samples.columns, self.smoothed.T, strict=True)
        return np.sqrt([c.noise.variance(x, c.level) / c.level for c, x in pairs]).T

    @cached_property
    def floor_relief(self) -> Floats:
        """(nodes, states): the share of the least process noise that a small state does without.

        What its own even noise would hide can still show in a column that is known in proportion.
        """
        even = np.array([isinstance(column.noise, Additive) for column in self.samples.columns])
        squares = self.smoothed**2 / (np.mean(self.smoothed**2, axis=0) + 1e-300)
        waived = even & ~self.problem.is_open & (self.is_measured & ~even).any()
        return waived * (1 - np.clip(squares, _LEAST_FLOOR, 1.0))

    @cached_property
    def timescale(self) -> float:
        """The time in which the fastest variable moves by its own spread."""
        fastest = max(float(np.max(self._moves / self.samples.scale)), 10 / self.counts.max())
        return self.step / min(fastest, 1.0)

    @cached_property
    def recurs(self) -> bool:
        """Whether a record returns to the same states or inputs, so that they are no clock."""
        if not self.n_dynamic:
            return True
        path = self.smoothed[:, self.is_measured]
        courses = [path[self.nodes(k)] for k in range(len(self.segments))]
        courses += [np.nan_to_num(segment.record.u) for segment in self.segments]
        return any(
            np.any(np.abs(np.diff(one, axis=0)).sum(axis=0) > _PASSES * np.ptp(one, axis=0))
            for one in courses
        )

    def with_past(self, n_past: Ints) -> tuple[Ints, Ints]:
        """The places of each node and of its segment's first, with ``n_past`` nodes put before."""
        position = np.arange(self.n_nodes) + np.cumsum(n_past)[self.owner]
        return position, position - self.age - n_past[self.owner]

    def lag_cells(self, kernel: Kernel) -> int:
        """How many cells of a kernel matter."""
        cap = max(MOST_LAGS, 2 * kernel.mean / self.step)
        return max(int(min(_reach(kernel, self.tail) / self.step, cap)) + 2, POINTS - 3)

    def resample(self, other: Mesh, values: Floats) -> Floats:
        """Another mesh's trajectory on these nodes, and the smoother's where it has none."""
        result = self.smoothed.copy()
        by_record: dict[int, list[int]] = {}
        for k, segment in enumerate(other.segments):
            by_record.setdefault(segment.index, []).append(k)
        for k, segment in enumerate(self.segments):
            for match in by_record.get(segment.index, ()):
                t, theirs, nodes = self.times(k), other.times(match), other.nodes(match)
                inside = (t >= theirs[0]) & (t <= theirs[-1] + other.widths[nodes][-1])
                if inside.any():
                    result[self.nodes(k)][inside] = other.reader(match, t[inside]) @ values[nodes]
        return result

    def resample_pasts(self, other: Mesh, pasts: tuple[Floats, ...] | None) -> tuple[Floats, ...]:
        """The same for the states before each segment."""
        ratio = round(other.step / self.step)
        none = np.empty((0, self.n_states))
        return tuple(
            none if pasts is None or match is None else np.repeat(pasts[match], ratio, axis=0)
            for match in self._matches(other)
        )

    def _matches(self, other: Mesh) -> list[int | None]:
        known = {(s.index, s.start): k for k, s in enumerate(other.segments)}
        return [known.get((segment.index, segment.start)) for segment in self.segments]

    def at_rows(self, states: Callable[[int, Floats], Floats]) -> tuple[Floats, ...]:
        """``states(segment, times)`` at each record's own rows; NaN outside the segments."""
        results = tuple(np.full(record.x.shape, np.nan) for record in self.problem.records)
        for k, segment in enumerate(self.segments):
            t = segment.record.t
            rows = slice(
                np.searchsorted(t, segment.start), np.searchsorted(t, segment.end, side="right")
            )
            results[segment.index][rows] = states(k, t[rows])
        return results


def _banded(weights: Floats, columns: Ints) -> sparse.csr_array:
    """A square matrix with the same number of entries in each row. Narrow indices save memory."""
    ends = np.arange(0, weights.size + 1, weights.shape[1], dtype=np.int32)
    entries = weights.ravel(), columns.astype(np.int32).ravel(), ends
    return sparse.csr_array(entries, (len(weights),) * 2)


def _reading(
    spacing: Spacing, times: Floats, since_break: Ints, t: Floats, widths: Floats | None = None
) -> sparse.csr_array:
    if widths is not None and widths.any():
        means, t = averaging(t - widths / 2, t + widths / 2, times)
        return sparse.csr_array(means @ _reading(spacing, times, since_break, t))
    if spacing.ramp:
        return graded_interpolation(t, times, since_break)
    return interpolation((t - times[0]) / spacing.step, len(times))


def _joint_reading(
    spacing: Spacing,
    times: Sequence[Floats],
    since_break: Sequence[Ints],
    spans: Sequence[tuple[Floats, Floats]],
) -> sparse.csr_array:
    """From the nodes of all segments to one state's samples, by their times and widths."""
    each = zip(times, since_break, spans, strict=True)
    blocks = [_reading(spacing, nodes, ages, *own) for nodes, ages, own in each]
    return blocks[0] if len(blocks) == 1 else sparse.block_diag(blocks, format="csr")

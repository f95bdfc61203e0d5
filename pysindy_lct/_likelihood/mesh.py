"""The even nodes that carry the fitted trajectory, and the data as seen from them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import signal, sparse

from .._memory.kernels import Kernel, reach
from .._memory.signal import Signal
from .._problem import Problem
from .._typing import Bools, Floats, Ints
from .observations import Column, Observations
from .samples import LEAST_NOISE, Samples, Series, wild_limit
from .stencils import POINTS, QUADRATURE, QUADRATURE_ERROR, QUADRATURE_POINTS, interpolation

# How many nodes back a kernel's tail is followed.
_MOST_LAGS = 5000
# A control that keeps its first value for this many rows is taken to have been at rest before.
_RESTING_ROWS = 8
# An equation is exact if, over the horizon, its disturbance adds up to this share of the variance
# of the samples' mean. The horizon is the record, or this many timescales of a longer one.
_UNSEEN_SHARE, _HORIZON = 0.1, 300.0
# The most of a kernel's weight that is left out, and the most for a unit of relative noise.
_LARGEST_TAIL, _TAIL_FOR_NOISE = 5e-4, 0.02


class Mesh:
    """Nodes ``step`` apart over every stretch, numbered one stretch after another."""

    def __init__(self, problem: Problem, samples: Samples, step: float) -> None:
        self.problem, self.samples, self.step = problem, samples, step
        self.stretches = samples.stretches
        self.n_states = problem.n_states
        self.sources = [copy.source for copy in problem.copies]
        self.scale = np.concatenate([samples.scale, samples.scale[self.sources]])
        self.centre = samples.centre[: self.n_states]
        self.counts = np.array(
            [
                max(math.ceil((s.end - s.start) / step - 1e-3) + 1, POINTS + 2)
                for s in self.stretches
            ]
        )
        self.firsts = np.cumsum(self.counts) - self.counts
        self.n_nodes = int(self.counts.sum())
        self.owner = np.repeat(np.arange(len(self.counts)), self.counts)
        self.age = np.arange(self.n_nodes) - self.firsts[self.owner]

        # Row j of these integrates over the cell that ends at node j.
        rule = np.minimum(self.age, QUADRATURE_POINTS - 1)
        self.integral = self._over_cells(step * QUADRATURE[rule])
        self.truncation = self._over_cells(step * QUADRATURE_ERROR[rule])
        # The same weights by lag, the newest node first.
        by_lag = [np.roll(row[::-1], k + 1) for k, row in enumerate(QUADRATURE)]
        self.quadrature = step * np.array(by_lag)[rule]

        trusted = [[one.trusted for one in stretch.series] for stretch in self.stretches]
        self.n_samples = np.sum([[np.sum(one) for one in row] for row in trusted], axis=0)
        self.n_outliers = np.sum([[np.sum(~one) for one in row] for row in trusted], axis=0)
        # A sample that is set aside counts as lying at the limit, so that scores stay comparable.
        limits = [wild_limit(count) for count in self.n_samples + self.n_outliers]
        self.outlier_price = float(self.n_outliers @ np.square(limits))
        per_node = np.maximum(self.n_samples / self.n_nodes, 1.0)
        self.least_noise = (LEAST_NOISE * self.scale[: self.n_states]) ** 2 * per_node
        self._observations: dict[float, Observations] = {}
        self._place_controls()

        horizon = min(self.counts.max(), _HORIZON * self.timescale / step)
        self.outlasts_horizon = self.counts.max() > 2 * horizon
        # The variance in one cell, for a unit of noise, below which a disturbance does not show.
        self.least_disturbance = (
            _UNSEEN_SHARE * self.n_nodes / np.maximum(self.n_samples, 1) / horizon**2
        )
        relative_noise = samples.noise / self.scale[: self.n_states] / np.sqrt(per_node)
        self.tail = float(np.clip(_TAIL_FOR_NOISE * relative_noise.min(), 1e-6, _LARGEST_TAIL))

    def _over_cells(self, weights: Floats) -> sparse.csr_array:
        first = np.arange(self.n_nodes) - np.minimum(self.age, QUADRATURE_POINTS - 1)
        columns = first[:, None] + np.arange(QUADRATURE_POINTS)
        rows = np.arange(self.n_nodes + 1) * QUADRATURE_POINTS
        return sparse.csr_array((weights.ravel(), columns.ravel(), rows), (self.n_nodes,) * 2)

    def change(self, values: Floats) -> Floats:
        """The change of some values over the cell that ends at each node."""
        change = np.empty(values.shape)
        np.subtract(values[1:], values[:-1], out=change[1:])
        change[self.firsts] = 0.0
        return change

    @property
    def follows_every_sample(self) -> bool:
        """Whether the nodes are at least as close as the samples."""
        return self.step <= 1.001 * self.samples.interval

    def nodes(self, stretch: int) -> slice:
        return slice(self.firsts[stretch], self.firsts[stretch] + self.counts[stretch])

    def times(self, stretch: int) -> Floats:
        return self.stretches[stretch].start + self.step * np.arange(self.counts[stretch])

    def reader(self, stretch: int, t: Floats) -> sparse.csr_array:
        """The matrix that takes a stretch's node values to the given times."""
        positions = (t - self.stretches[stretch].start) / self.step
        return interpolation(positions, self.counts[stretch])

    def observations(self, noise_time: float) -> Observations:
        """The trusted samples, if their errors are correlated over ``noise_time``."""
        if noise_time not in self._observations:
            self._observations[noise_time] = Observations(self.columns, noise_time / self.step)
        return self._observations[noise_time]

    @cached_property
    def columns(self) -> list[Column]:
        """Each state's trusted samples, less its centre."""
        return [self._column(state) for state in range(self.n_states)]

    def _column(self, state: int) -> Column:
        series = [stretch.series[state] for stretch in self.stretches]
        blocks = [self.reader(k, one.t[one.trusted]) for k, one in enumerate(series)]
        y = np.concatenate([one.y[one.trusted] for one in series]) - self.centre[state]
        matrix = blocks[0] if len(blocks) == 1 else sparse.block_diag(blocks, format="csr")
        gaps = np.concatenate([np.diff(one.t[one.trusted], prepend=-np.inf) for one in series])
        return Column(sparse.csr_array(matrix), y, gaps / self.step)

    def on_nodes(self, curve_of: Callable[[Series], Callable[[Floats], Floats] | None]) -> Floats:
        """(nodes, states): a curve through each series, or the state's mean where there is none."""
        values = np.tile(self.centre, (self.n_nodes, 1))
        for k, stretch in enumerate(self.stretches):
            for state, series in enumerate(stretch.series):
                if (curve := curve_of(series)) is not None:
                    values[self.nodes(k), state] = curve(self.times(k))
        return values

    @cached_property
    def smoothed(self) -> Floats:
        """The automatic smoother's states."""
        return self.on_nodes(lambda series: series.smooth)

    @cached_property
    def timescale(self) -> float:
        """The time in which the fastest variable moves by its own spread."""
        present = np.hstack([self.smoothed, self.controls])
        change = np.sqrt(np.mean(self.change(present) ** 2, axis=0))
        fastest = max(float(np.max(change / self.samples.scale)), 10 / self.counts.max())
        return self.step / min(fastest, 1.0)

    def _place_controls(self) -> None:
        """Put the controls on the nodes, and on earlier ones as far as their past is known."""
        parts = [self._controls_of(k) for k in range(len(self.stretches))]
        n_past = np.array([len(part) for part in parts]) - self.counts
        self.control_values = np.ascontiguousarray(np.concatenate(parts).T)
        self.control_position, self.control_earliest = self.with_past(n_past)
        self.controls = self.control_values.T[self.control_position]

    @cached_property
    def starts_at_rest(self) -> Bools:
        """(stretches, controls): whether a control starts out constant, as in a step test."""
        heads = [stretch.record.u[:_RESTING_ROWS] for stretch in self.stretches]
        return np.array([np.all(head == head[0], axis=0) for head in heads])

    def with_past(self, n_past: Ints) -> tuple[Ints, Ints]:
        """The places of each node and of its stretch's first, with ``n_past`` nodes put before."""
        position = np.arange(self.n_nodes) + np.cumsum(n_past)[self.owner]
        return position, position - self.age - n_past[self.owner]

    def _controls_of(self, k: int) -> Floats:
        stretch, count = self.stretches[k], self.counts[k]
        record = stretch.record
        if record.u.shape[1] == 0:
            return np.empty((count, 0))
        earlier = math.ceil((stretch.start - record.t[0]) / self.step)
        n_past = min(_MOST_LAGS if callable(record.past) else earlier, _MOST_LAGS) + POINTS
        # Averaging with the interpolation's own weights keeps the area and the timing of steps
        # and spikes that fall between nodes, and leaves a smooth control as it is.
        finest = np.median(np.diff(np.unique(record.t)))
        fine = int(np.clip(2 * self.step / finest, 16 if count < 20_000 else 4, 64)) // 2 * 2
        half = POINTS // 2
        offsets = (np.arange(POINTS * fine) + 0.5) / fine
        window = interpolation(offsets + half, 2 * POINTS + 1)[:, [POINTS]].toarray().ravel() / fine
        positions = (np.arange((n_past + count - 1 + POINTS) * fine) + 0.5) / fine - n_past - half
        t = stretch.start + self.step * positions
        values = Signal(record.t, record.u)(t)
        before = t < record.t[0]
        if callable(record.past):
            given = record.past(t[before])[:, self.n_states :]
            values[before] = np.where(np.isfinite(given), given, values[before])
        padded = np.vstack([values[:1], values])
        averaged = signal.upfirdn(window / window.sum(), padded, down=fine, axis=0)
        return averaged[POINTS : POINTS + n_past + count]

    def lag_cells(self, kernel: Kernel) -> int:
        """How many cells of a kernel matter."""
        cap = max(_MOST_LAGS, 2 * kernel.mean / self.step)
        return int(min(reach(kernel, self.tail) / self.step, cap)) + 2

    def resample(self, other: Mesh, values: Floats) -> Floats:
        """Another mesh's trajectory on these nodes, and the smoother's where it has none."""
        result = self.smoothed.copy()
        for k, match in enumerate(self._matches(other)):
            if match is not None:
                t = self.times(k)
                t = t[t <= other.times(match)[-1] + other.step]
                result[self.nodes(k)][: len(t)] = (
                    other.reader(match, t) @ values[other.nodes(match)]
                )
        return result

    def resample_pasts(self, other: Mesh, pasts: tuple[Floats, ...] | None) -> tuple[Floats, ...]:
        """The same for the states before each stretch."""
        ratio = round(other.step / self.step)
        none = np.empty((0, self.n_states))
        return tuple(
            none if pasts is None or match is None else np.repeat(pasts[match], ratio, axis=0)
            for match in self._matches(other)
        )

    def _matches(self, other: Mesh) -> list[int | None]:
        known = {(s.index, s.start): k for k, s in enumerate(other.stretches)}
        return [known.get((stretch.index, stretch.start)) for stretch in self.stretches]

    def at_rows(self, trajectory: Floats) -> tuple[Floats, ...]:
        """A trajectory at each record's own rows; NaN outside the stretches."""
        results = tuple(np.full(record.x.shape, np.nan) for record in self.problem.records)
        for k, stretch in enumerate(self.stretches):
            t = stretch.record.t
            rows = slice(
                np.searchsorted(t, stretch.start), np.searchsorted(t, stretch.end, side="right")
            )
            results[stretch.index][rows] = self.reader(k, t[rows]) @ trajectory[self.nodes(k)]
        return results

"""The even nodes that carry the fitted trajectory, and the data as seen from them."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import signal, sparse

from .._memory.kernels import Kernel, reach
from .._memory.signal import Signal
from .._problem import Problem
from .._typing import Bools, Floats, Ints
from .observations import Observations
from .samples import LEAST_NOISE, Samples, Stretch
from .stencils import POINTS, QUADRATURE, QUADRATURE_POINTS, interpolation

# How many nodes back a kernel's tail is followed. States cost more: they widen the band.
_STATE_LAGS = 500
_CONTROL_LAGS = 5000
_SEARCH_NODES = 5000
_RESTING_ROWS = 8


def search_mesh(problem: Problem, samples: Samples) -> Mesh:
    """The mesh on which models are compared. It covers only the first part of a long record."""
    step = _choose_step(samples, problem)
    return Mesh(problem, samples.leading(_SEARCH_NODES * step), step)


def _choose_step(samples: Samples, problem: Problem) -> float:
    """A node spacing that resolves all that the samples can show."""
    duration, interval = samples.duration, samples.interval
    step = min(samples.detail / 4, duration / 150)
    if any(_is_rough(stretch, step) for stretch in samples.stretches):
        step = max(step / 3, min(step, interval))
    # Nodes between the samples help sparse records, and only slow long ones.
    step = max(step, min(interval, duration * problem.n_states / 900))
    # Keep nodes on evenly spaced samples. The offset stops rounding error from deciding.
    if step >= 0.999 * interval:
        return interval * math.floor(step / interval + 0.01)
    return interval / math.floor(interval / step + 0.51)


def _is_rough(stretch: Stretch, step: float) -> bool:
    """Whether a control changes much from one node to the next."""
    t, u = stretch.record.t, stretch.record.u
    later = np.minimum(np.searchsorted(t, t + step), len(t) - 1)
    return bool(np.any(np.var(u[later] - u, axis=0) > 0.5 * np.var(u, axis=0)))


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

        left = np.flatnonzero(self.age < self.counts[self.owner] - 1)
        within = np.minimum(self.age[left], QUADRATURE_POINTS - 2)
        self.cells = np.column_stack([left, left - within])
        self.quadrature = step * QUADRATURE[within]
        self.integral = self._over_cells(self.quadrature)
        # The gap to the rule of one order less: a bound on the error of the quadrature.
        gap = step * 19 / 720 * np.array([1.0, -4.0, 6.0, -4.0, 1.0])
        self.truncation = self._over_cells(np.tile(gap, (len(left), 1)))

        self.observations = [self._observe(state) for state in range(self.n_states)]
        self.n_samples = np.array([len(seen.y) for seen in self.observations])
        per_node = np.maximum(self.n_samples / self.n_nodes, 1.0)
        self.least_noise = (LEAST_NOISE * self.scale[: self.n_states]) ** 2 * per_node
        relative_noise = samples.noise / self.scale[: self.n_states] / np.sqrt(per_node)
        self.tail = float(np.clip(0.02 * relative_noise.min(), 1e-6, 2e-3))
        self._place_controls()

    def _over_cells(self, weights: Floats) -> sparse.csr_array:
        columns = self.cells[:, 1:] + np.arange(QUADRATURE_POINTS)
        rows = np.arange(len(weights) + 1) * QUADRATURE_POINTS
        return sparse.csr_array(
            (weights.ravel(), columns.ravel(), rows), (len(weights), self.n_nodes)
        )

    def nodes(self, stretch: int) -> slice:
        return slice(self.firsts[stretch], self.firsts[stretch] + self.counts[stretch])

    def times(self, stretch: int) -> Floats:
        return self.stretches[stretch].start + self.step * np.arange(self.counts[stretch])

    def reader(self, stretch: int, t: Floats) -> sparse.csr_array:
        """The matrix that takes a stretch's node values to the given times."""
        positions = (t - self.stretches[stretch].start) / self.step
        return interpolation(positions, self.counts[stretch])

    def _observe(self, state: int) -> Observations:
        series = [stretch.series[state] for stretch in self.stretches]
        blocks = [self.reader(k, one.t[one.trusted]) for k, one in enumerate(series)]
        y = np.concatenate([one.y[one.trusted] for one in series]) - self.centre[state]
        matrix = blocks[0] if len(blocks) == 1 else sparse.block_diag(blocks, format="csr")
        gaps = np.concatenate([np.diff(one.t[one.trusted], prepend=-np.inf) for one in series])
        return Observations(sparse.csr_array(matrix), y, gaps, self.samples.noise_time, self.step)

    @cached_property
    def smoothed(self) -> Floats:
        """The automatic smoother's states, (nodes, states)."""
        values = np.tile(self.centre, (self.n_nodes, 1))
        for k, stretch in enumerate(self.stretches):
            for state, series in enumerate(stretch.series):
                if series.smooth is not None:
                    values[self.nodes(k), state] = series.smooth(self.times(k))
        return values

    @cached_property
    def timescale(self) -> float:
        """The time in which the fastest variable moves by its own spread."""
        present = np.hstack([self.smoothed, self.controls])
        left = self.cells[:, 0]
        change = np.sqrt(np.mean((present[left + 1] - present[left]) ** 2, axis=0))
        fastest = max(float(np.max(change / self.samples.scale)), 10 / self.counts.max())
        return self.step / min(fastest, 1.0)

    def _place_controls(self) -> None:
        """Put the controls on the nodes, and on earlier ones as far as their past is known."""
        parts = [self._controls_of(k) for k in range(len(self.stretches))]
        lead = np.array([len(part) for part in parts]) - self.counts
        self.control_values = np.ascontiguousarray(np.concatenate(parts).T)
        self.control_position, self.control_earliest = self.with_lead(lead)
        self.controls = self.control_values.T[self.control_position]

    @cached_property
    def starts_at_rest(self) -> Bools:
        """(stretches, controls): whether a control starts out constant, as in a step test."""
        heads = [stretch.record.u[:_RESTING_ROWS] for stretch in self.stretches]
        return np.array([np.all(head == head[0], axis=0) for head in heads])

    def with_lead(self, lead: Ints) -> tuple[Ints, Ints]:
        """The places of each node and of its stretch's first, with ``lead`` nodes put before."""
        position = np.arange(self.n_nodes) + np.cumsum(lead)[self.owner]
        return position, position - self.age - lead[self.owner]

    def _controls_of(self, k: int) -> Floats:
        stretch, count = self.stretches[k], self.counts[k]
        record = stretch.record
        if record.u.shape[1] == 0:
            return np.empty((count, 0))
        earlier = math.ceil((stretch.start - record.t[0]) / self.step)
        lead = min(_CONTROL_LAGS if callable(record.past) else earlier, _CONTROL_LAGS) + POINTS
        # Averaging with the interpolation's own weights keeps the area and the timing of steps
        # and spikes that fall between nodes, and leaves a smooth control as it is.
        finest = np.median(np.diff(np.unique(record.t)))
        fine = int(np.clip(2 * self.step / finest, 16 if count < 20_000 else 4, 64)) // 2 * 2
        half = POINTS // 2
        offsets = (np.arange(POINTS * fine) + 0.5) / fine
        window = interpolation(offsets + half, 2 * POINTS + 1)[:, [POINTS]].toarray().ravel() / fine
        positions = (np.arange((lead + count - 1 + POINTS) * fine) + 0.5) / fine - lead - half
        t = stretch.start + self.step * positions
        values = Signal(record.t, record.u)(t)
        before = t < record.t[0]
        if callable(record.past):
            given = record.past(t[before])[:, self.n_states :]
            values[before] = np.where(np.isfinite(given), given, values[before])
        padded = np.vstack([values[:1], values])
        averaged = signal.upfirdn(window / window.sum(), padded, down=fine, axis=0)
        return averaged[POINTS : POINTS + lead + count]

    def lag_cells(self, copy: int, kernel: Kernel) -> int:
        """How many cells of a kernel matter."""
        is_state = self.sources[copy] < self.n_states
        cap = max(_STATE_LAGS if is_state else _CONTROL_LAGS, 2 * kernel.mean / self.step)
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

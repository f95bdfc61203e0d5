"""The plainest rival of an equation: each sample as a linear function of the rows before it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import boxcox, inv_boxcox, logsumexp, softmax

from pysindy_lct._data.record import Record
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.sampling.columns import Column
from pysindy_lct._inference.regression.autoregression import Autoregression, EvenSeries
from pysindy_lct._model.measurements.noise import Counts
from pysindy_lct._util.typing import Floats

# Columns that are not negative may be linear as they are, in their roots or in their logarithms.
_POWERS = (1.0, 0.5, 0.0)
# A series needs so many samples, and only so many of its last rows are used.
_FEWEST_SAMPLES, _MOST_ROWS = 20, 5000
# Steps may be this uneven, as months are.
_UNEVEN = 0.15


@dataclass(frozen=True)
class _Scale:
    """Box and Cox's, of values plus a ``shift``. With their geometric mean it keeps densities."""

    power: float
    shift: float
    mean: float

    @classmethod
    def of(cls, values: Floats, power: float) -> _Scale:
        if power == 1 or values.min() < 0 or values.max() == 0:
            return cls(1.0, 0.0, 1.0)
        shift = 0.0 if values.min() > 0 else float(values[values > 0].min())
        return cls(power, shift, math.exp(np.log(values + shift).mean()))

    def __call__(self, values: Floats) -> Floats:
        if self.power == 1:
            return values
        return np.asarray(self.mean * boxcox((values + self.shift) / self.mean, self.power))

    def undone(self, scaled: Floats) -> Floats:
        if self.power == 1:
            return scaled
        values = np.nan_to_num(inv_boxcox(scaled / self.mean, self.power))
        return np.asarray(np.maximum(self.mean * values - self.shift, 0.0))


class LinearModel:
    """Autoregressions of the measured columns and the controls, on each scale.

    ``deviance`` is -2 log of their evidence for the trusted samples, on the scale of a score.
    """

    def __init__(self, mesh: Mesh, grids: list[tuple[Floats, Floats]]) -> None:
        self.mesh, self._times = mesh, [t for t, _ in grids]
        columns = [mesh.samples.columns[state] for state in mesh.problem.columns]
        whole = np.vstack([values for _, values in grids])
        own = [column[np.isfinite(column)] for column in whole.T]
        self._scales = list(dict.fromkeys(tuple(_Scale.of(v, p) for v in own) for p in _POWERS))
        inputs = [
            _inputs(s.record, t, mesh) for s, t in zip(mesh.segments, self._times, strict=True)
        ]
        self._rows = [
            [_rows(values, scales, u) for (_, values), u in zip(grids, inputs, strict=True)]
            for scales in self._scales
        ]
        least = np.array([column.least for column in columns])
        self._fits = [Autoregression(parts, least) for parts in self._rows]
        used = sum(map(len, own)) / mesh.n_samples.sum()
        logs = np.array([-fit.deviance / used / 2 for fit in self._fits])
        self._weights = softmax(logs)
        shares = sum(np.log(c.whole.shares[c.whole.trusted]).sum() for c in columns)
        self.deviance = 2 * float(shares - logsumexp(logs, b=1 / len(logs)))

    @classmethod
    def of(cls, mesh: Mesh) -> LinearModel | None:
        """None unless the samples are at even steps, of one weight, and not censored."""
        columns = [mesh.samples.columns[state] for state in mesh.problem.columns]
        if any(
            c.whole.censored.any()
            or np.ptp(c.whole.weights) > 0
            or max(one.trusted.sum() for one in c.series) < _FEWEST_SAMPLES
            for c in columns
        ):
            return None
        grids = [_grid(columns, k, mesh.samples.interval) for k in range(len(mesh.segments))]
        if any(grid is None for grid in grids):
            return None
        return cls(mesh, list(filter(None, grids)))

    def draw(
        self, segment: int, record: Record, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The times from a segment's last row to the end of ``record``, and there (times, columns,
        count) draws of the samples, on the states' scale."""
        t = self._times[segment]
        step = np.ptp(t) / (len(t) - 1) if len(t) > 1 else self.mesh.samples.interval
        times = t[-1] + step * np.arange(math.ceil((record.t[-1] - t[-1]) / step - 1e-6) + 2)
        inputs, parts = _inputs(record, times, self.mesh)[1:], []
        counts = np.diff(np.round(count * np.cumsum(self._weights)), prepend=0).astype(int)
        for at in np.flatnonzero(counts):
            past = self._rows[at][segment]
            later = self._fits[at].continued(past, inputs, counts[at], rng)
            paths = np.concatenate([np.repeat(past.values[-1:, :, None], counts[at], 2), later])
            parts.append([one.undone(paths[:, a]) for a, one in enumerate(self._scales[at])])
        columns = (self.mesh.samples.columns[state] for state in self.mesh.problem.columns)
        draws = map(_undithered, columns, np.concatenate(parts, axis=-1))
        return times, np.stack(list(draws), axis=1)


def _grid(columns: list[Column], segment: int, interval: float) -> tuple[Floats, Floats] | None:
    """The times of a segment's rows, and its (rows, columns) values with NaN for those missing."""
    own = [column.series[segment] for column in columns]
    times = np.unique(np.concatenate([one.t for one in own]))
    steps = np.diff(times) / interval
    if len(times) == 0 or np.any(np.abs(steps - np.round(steps)) > _UNEVEN):
        return None
    places = np.r_[0, np.cumsum(np.round(steps))].astype(int)
    values = np.full((places[-1] + 1, len(own)), np.nan)
    for into, column, one in zip(values.T, columns, own, strict=True):
        rows = places[np.searchsorted(times, one.t)]
        if np.any(np.diff(rows) == 0) or not one.trusted.any():
            return None
        into[rows[one.trusted]] = (_dithered(column, one.values) / one.shares)[one.trusted]
    t = np.interp(np.arange(len(values)), places, times)
    return t[-_MOST_ROWS:], values[-_MOST_ROWS:]


def _dithered(column: Column, values: Floats) -> Floats:
    """Counts spread over the unit above them, so that a density cannot pile up on whole numbers."""
    if not isinstance(column.noise, Counts):
        return values
    return values + column.noise.unit * (0.5 + np.random.default_rng(0).random(len(values)))


def _undithered(column: Column, values: Floats) -> Floats:
    return np.maximum(values - column.noise.unit, 0) if isinstance(column.noise, Counts) else values


def _rows(values: Floats, scales: tuple[_Scale, ...], inputs: Floats) -> EvenSeries:
    scaled = np.column_stack([scale(own) for scale, own in zip(scales, values.T, strict=True)])
    seen = np.isfinite(scaled)
    # A missing value is the last one seen, since a later one would give the future away.
    last = np.maximum.accumulate(np.where(seen, np.arange(len(seen))[:, None], seen.argmax(axis=0)))
    return EvenSeries(np.take_along_axis(scaled, last, axis=0), seen, inputs)


def _inputs(record: Record, t: Floats, mesh: Mesh) -> Floats:
    edges = np.r_[t[0] - mesh.samples.interval, t]
    return np.diff(record.drive.integral(edges), axis=0) / np.diff(edges)[:, None]

"""A Bayesian autoregression, averaged over its order and its prior by their evidence.

Each column is regressed on the last rows of all columns and inputs, under Litterman's "Minnesota"
prior: coefficients are shrunk toward white noise or a random walk, and later lags more so.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import logsumexp, softmax

from pysindy_lct._util.typing import Bools, Floats, Ints

# The highest reach one and two years of months.
_ORDERS = (0, 1, 2, 3, 5, 8, 13, 26)
# The prior deviation of a coefficient at the first lag, and the power of the lag that divides it:
# for a smooth oscillation, a short memory, and a season.
_PRIORS = ((2.0, 1.0), (0.5, 1.0), (0.25, 0.0))
# A column has this many coefficients at most, and this many rows for each.
_WIDEST, _ROWS_A_COEFFICIENT = 64, 2.5
# Paths share so many draws of the coefficients.
_DRAWS = 100


class EvenSeries(NamedTuple):
    """One series at even steps. ``values`` is (rows, columns), filled in where it is not ``seen``.

    ``inputs`` is what each input gave since the row before.
    """

    values: Floats
    seen: Bools
    inputs: Floats


class _Fit(NamedTuple):
    """The coefficients are ``mean`` plus the noise's deviation times ``root`` times normals."""

    mean: Floats
    root: Floats
    squares: float
    n_rows: int


class Autoregression:
    """``least`` is the least deviation of each column's noise.

    A series that ``wanders`` has a level of its own, and may be a random walk. Else its mean is 0.

    Attributes
    ----------
    deviance : -2 log of the evidence, without the factors of 2π.
    white : the same for white noise.
    """

    def __init__(self, parts: Sequence[EvenSeries], least: Floats, wanders: bool = True) -> None:
        whole = np.vstack([np.hstack([part.values, part.inputs]) for part in parts])
        seen = np.vstack([part.seen for part in parts])
        ages = np.concatenate([np.arange(len(part.values)) for part in parts])
        self.n_columns, self.width, self._wanders = len(least), whole.shape[1], wanders
        self._centre = whole.mean(axis=0) * wanders
        whole = whole - self._centre
        room = min(_WIDEST, seen.sum(axis=0).min() / _ROWS_A_COEFFICIENT) / self.width
        orders = [order for order in _ORDERS if order <= max(min(room, ages.max() / 2), 1)]
        self.order = orders[-1]
        design = self._lagged(whole, np.arange(len(whole)), ages)
        sizes = self._sizes(whole, ages, least)
        self._fits: list[tuple[Floats, list[_Fit]]] = []
        self.deviance = self.white = 0.0
        for column, own in enumerate(seen.T):
            deviances, fits = self._weigh(
                design[own], whole[own, column], ages[own], column, orders, sizes, least[column]
            )
            # Nothing predicts the first row of a series.
            variance = np.mean(whole[own, column] ** 2) + least[column] ** 2
            firsts = np.sum(whole[own & (ages == 0), column] ** 2 / variance + math.log(variance))
            self.deviance += firsts - 2 * float(logsumexp(-deviances / 2, b=1 / deviances.size))
            self.white += firsts + deviances[0, 0, 0]
            self._fits.append((softmax(-deviances.ravel() / 2), fits))

    def _lagged(self, whole: Floats, rows: Ints, ages: Ints) -> Floats:
        """A 1, and for each lag the columns and the inputs. Before its start a series is held."""
        lags = np.arange(self.order)[:, None] + (np.arange(self.width) < self.n_columns)
        earlier = rows[:, None, None] - np.minimum(lags, ages[:, None, None])
        lagged = whole[earlier, np.arange(self.width)].reshape(len(rows), -1)
        return np.column_stack([np.full(len(rows), 1.0 * self._wanders), lagged])

    def _sizes(self, whole: Floats, ages: Ints, least: Floats) -> Floats:
        """The change of each regressor that, times 1, matters as much as the noise."""
        values = whole[:, : self.n_columns]
        moves = [np.diff(values, k, axis=0)[ages[k:] >= k].std(axis=0) + least for k in range(3)]
        surprise = np.min(moves, axis=0)
        # An input may well cause all of a column's change.
        inputs = whole[:, self.n_columns :].std(axis=0) * np.min(surprise / moves[1])
        return np.r_[surprise, np.where(inputs > 0, inputs, np.inf)]

    def _weigh(
        self,
        design: Floats,
        target: Floats,
        ages: Ints,
        column: int,
        orders: list[int],
        sizes: Floats,
        least: float,
    ) -> tuple[Floats, list[_Fit]]:
        """One column's (orders, priors, centres) deviances, and their fits in a row.

        Each order is compared with the one below, on the rows for which both have all their lags.
        """
        centres = np.zeros((design.shape[1], 1 + self._wanders))
        centres[1 + column, 1:] = 1.0
        both = np.column_stack([design, target[:, None] - design @ centres])
        lags = np.arange(1, self.order + 1)[:, None]
        spreads = [np.r_[1, np.ravel(size / lags**power / sizes)] for size, power in _PRIORS]
        steps, fits, below = np.zeros((len(orders), len(_PRIORS), centres.shape[1])), [], 0
        for at, order in enumerate(orders):
            rows, size = both[ages >= max(order, 1)], 1 + order * self.width
            x, y, count = rows[:, :size], rows[:, design.shape[1] :], len(rows)
            gram, moments, total = x.T @ x, x.T @ y, np.sum(y**2, axis=0)
            for prior, spread in enumerate(each[:size] for each in spreads):
                lower = np.linalg.cholesky(np.eye(size) + spread * gram * spread[:, None])
                root = spread[:, None] * lapack.dtrtri(lower, lower=True)[0].T
                explained = root.T @ moments
                squares = np.maximum(total - np.cumsum(explained**2, axis=0), count * least**2)
                nested = count * (1 + np.log(squares / count))
                nested += 2 * np.cumsum(np.log(lower.diagonal()))[:, None]
                steps[at, prior] = nested[-1] - (nested[below - 1] if below else 0.0)
                means = centres.copy()
                means[:size] += root @ explained
                fits += [
                    _Fit(mean, root, left, count)
                    for mean, left in zip(means.T, squares[-1], strict=True)
                ]
            below = size
        return np.cumsum(steps, axis=0), fits

    def continued(
        self, past: EvenSeries, inputs: Floats, count: int, rng: np.random.Generator
    ) -> Floats:
        """(rows, columns, count): draws of what follows ``past``, under (rows, k) later inputs."""
        n, half = self.n_columns, (count + 1) // 2
        draws = [self._drawn(rng) for _ in range(min(half, _DRAWS))]
        chosen = np.tile(np.arange(half) % len(draws), 2)
        coefficients, deviations = (np.array(part)[chosen] for part in zip(*draws, strict=True))
        before = np.hstack([past.values, past.inputs])[-self.order :] - self._centre
        whole = np.zeros((self.order + len(inputs), self.width, 2 * half))
        whole[: self.order] = np.pad(before, ((self.order - len(before), 0), (0, 0)), "edge")[
            ..., None
        ]
        whole[self.order :, n:] = (inputs - self._centre[n:])[..., None]
        lags = np.arange(self.order)[:, None] + (np.arange(self.width) < n)
        for row in range(self.order, len(whole)):
            lagged = whole[row - lags, np.arange(self.width)].reshape(-1, 2 * half)
            # Shocks come in opposite pairs, which keeps the median of the draws steady.
            shocks = rng.standard_normal((n, half))
            whole[row, :n] = np.einsum("dck,kd->cd", coefficients[:, :, 1:], lagged)
            whole[row, :n] += coefficients[:, :, 0].T + deviations.T * np.hstack([shocks, -shocks])
        return whole[self.order :, :n, :count] + self._centre[:n, None]

    def _drawn(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Coefficients that do not make the series explode, and each column's noise."""
        n, rows, deviations = self.n_columns, [], []
        for weights, fits in self._fits:
            fit = fits[rng.choice(len(fits), p=weights)]
            deviations.append(math.sqrt(fit.squares / rng.chisquare(fit.n_rows)))
            rows.append(fit.mean.copy())
            rows[-1][: len(fit.root)] += (
                deviations[-1] * fit.root @ rng.standard_normal(len(fit.root))
            )
        coefficients = np.array(rows)
        coefficients[:, 0] *= self._wanders
        by_lag = coefficients[:, 1:].reshape(n, self.order, self.width)
        companion = np.eye(n * self.order, k=-n)
        companion[:n] = by_lag[:, :, :n].reshape(n, -1)
        radius = max(np.abs(np.linalg.eigvals(companion)).max(), 1.0)
        by_lag[:, :, :n] /= radius ** np.arange(1, self.order + 1)[:, None]
        coefficients[:, 1:] = by_lag.reshape(n, -1)
        return coefficients, np.array(deviations)

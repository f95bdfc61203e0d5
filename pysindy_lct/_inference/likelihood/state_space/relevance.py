"""Which parameters vary between records, by how much, and with which covariates.

Around a path the likelihood is quadratic in each record's shifts. Each parameter in turn then has
one noisy estimate from each record, and a regression on those settles it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pysindy_lct._model.parameters.effects import Covariates, Effect
from pysindy_lct._util.compilation import compiled
from pysindy_lct._util.typing import Bools, Floats, Ints

# The spreads that are tried. Below the first a parameter is as good as shared.
SPREADS = np.geomspace(2e-3, 6.0, 49)
_NONE_AND_SPREADS = np.append(0.0, SPREADS)
# The typical value follows, but a linear model of it holds only for about this shift.
_TYPICAL_REACH = 1.0
# Rounds end when one gains less deviance than this, or after so many.
_LEAST_GAIN, _MOST_ROUNDS = 0.05, 4


class Penalties(NamedTuple):
    """Those of a spread, and of each covariate."""

    spread: float
    covariates: Floats


class Evidence(NamedTuple):
    """Each record's precision of one parameter's shift, and that times its estimate.

    ``design`` has the covariates' columns.
    """

    precisions: Floats
    gradients: Floats
    design: Floats

    def regress(self, spreads: Floats, columns: Bools) -> tuple[Floats, Floats]:
        """For each spread the deviance, and the slopes of the intercept and of some columns."""
        chosen = columns.nonzero()[0]
        results, system = np.empty((len(spreads), len(chosen) + 2)), np.empty([len(chosen) + 2] * 2)
        _regress(results, system, spreads, *self, chosen)
        return results[:, -1], results[:, :-1]

    def best(self, columns: Bools, penalty: float) -> tuple[float, float]:
        """The least deviance, and its spread. That is 0 unless it earns ``penalty``.

        What follows a covariate always has a spread, or the slope would look surer than it is.
        """
        none, *deviances = self.regress(_NONE_AND_SPREADS, columns)[0].tolist()
        at = int(np.argmin(deviances))
        least, spread = deviances[at], float(SPREADS[at])
        if 0 < at < len(SPREADS) - 1:
            below, above = deviances[at - 1] - least, deviances[at + 1] - least
            move = (below - above) / (2 * (below + above) + 1e-300)
            least -= move * (below - above) / 4
            spread *= (SPREADS[1] / SPREADS[0]) ** move
        kept = least + penalty < none or not penalty or columns.any()
        return (least + penalty, spread) if kept else (none, 0.0)


class Relevance:
    """The deviance of a record is -2 ``gradients`` · shifts + shifts · ``information`` · shifts.

    Attributes
    ----------
    spreads, linked, slopes : for each parameter, as in an `Effect`.
    means : (records, parameters) the expected shifts, with any move of the typical value.
    """

    def __init__(
        self,
        information: Floats,
        gradients: Floats,
        covariates: Covariates,
        penalties: Penalties,
        effects: Sequence[Effect | None],
    ) -> None:
        self.information, self.gradients = map(np.ascontiguousarray, (information, gradients))
        self.covariates, self.penalties = covariates, penalties
        self._design = np.array(covariates.design, order="C")
        self.spreads = np.array([effect.spread if effect else 0.0 for effect in effects])
        self.linked = np.zeros((len(effects), len(covariates.names)), dtype=bool)
        self.slopes = np.zeros((len(effects), len(covariates.owners)))
        for at, effect in enumerate(effects):
            if effect:
                self.linked[at], self.slopes[at] = effect.linked, effect.slopes
        self.means = covariates.design @ self.slopes.T

    @property
    def varies(self) -> Bools:
        return self.spreads > 0

    @property
    def penalty(self) -> float:
        of_covariates = np.sum(self.linked @ self.penalties.covariates)
        return float(self.penalties.spread * np.count_nonzero(self.spreads) + of_covariates)

    def evidence(self, at: int) -> Evidence:
        """For one parameter, with the others' shifts integrated out."""
        found, system = np.empty((2, len(self.gradients))), np.empty([len(self.spreads) + 2] * 2)
        order = np.append(self.spreads.nonzero()[0], at)
        _integrate_others(
            found, system, self.information, self.gradients, self.means, self.spreads, order
        )
        return Evidence(found[0], found[1], self._design)

    def choose(self, afresh: bool) -> None:
        """Settle each parameter in turn. ``afresh``, all first vary, so that none hides another."""
        for _ in range(2 * afresh):
            for at in range(len(self.spreads)):
                self._settle(at, 0.0, covariates=False)
        for _ in range(_MOST_ROUNDS):
            before = self.varies, self.spreads.copy()
            # The least spreads go first, so that the others can take over what they explained.
            for at in np.argsort(
                np.where(self.varies, self.spreads, np.inf), kind="stable"
            ).tolist():
                self._settle(at, self.penalties.spread, covariates=True)
            same = np.array_equal(before[0], self.varies)
            if same and np.allclose(before[1], self.spreads, rtol=_LEAST_GAIN):
                return

    def follow(self) -> None:
        """Let the typical values move to their best, with all else as it is."""
        for at in [*range(len(self.spreads))] * _MOST_ROUNDS:
            self._take(at, self.evidence(at), self.spreads[at], self.linked[at].copy())

    def _settle(self, at: int, penalty: float, covariates: bool) -> None:
        evidence, columns = self.evidence(at), self.covariates.columns

        def scored(linked: Bools) -> tuple[float, float]:
            deviance, spread = evidence.best(columns(linked), penalty)
            return deviance + float(linked @ self.penalties.covariates), spread

        linked = self.linked[at]
        score, spread = scored(linked)
        for flip in np.eye(len(linked), dtype=bool) if covariates and len(linked) else ():
            if (other := scored(linked ^ flip))[0] < score:
                linked, (score, spread) = linked ^ flip, other
        self._take(at, evidence, spread, linked.copy())

    def _take(self, at: int, evidence: Evidence, spread: float, linked: Bools) -> None:
        columns = self.covariates.columns(linked)
        slopes = evidence.regress(np.array([spread]), columns)[1][0]
        self.spreads[at], self.linked[at], self.slopes[at] = spread, linked, 0.0
        self.slopes[at, columns] = slopes[1:]
        self.means[:, at] = slopes[0] + self.covariates.design @ self.slopes[at]


@compiled
def _integrate_others(
    found: Floats,
    system: Floats,
    information: Floats,
    gradients: Floats,
    means: Floats,
    spreads: Floats,
    order: Ints,
) -> None:
    """Each record's precision and gradient of the last parameter in ``order``.

    The shifts of those before it are integrated out, each around its mean.
    """
    at, size = order[-1], len(order)
    for record in range(len(gradients)):
        for row in range(size):
            i = order[row]
            # Shifts are in units of their spreads, so that each has a prior precision of 1.
            own = 1.0 if row == size - 1 else spreads[i] * (i != at)
            for column in range(size):
                j = order[column]
                other = 1.0 if column == size - 1 else spreads[j] * (j != at)
                system[row, column] = own * information[record, i, j] * other
            system[row, row] += row < size - 1
            system[row, size] = own * gradients[record, i]
            for j in range(len(spreads)):
                system[row, size] -= own * information[record, i, j] * means[record, j] * (j != at)
        _eliminate(system, size - 1, size, size + 1)
        found[0, record] = max(system[size - 1, size - 1], 0.0)
        found[1, record] = system[size - 1, size]


@compiled
def _regress(
    results: Floats,
    system: Floats,
    spreads: Floats,
    precisions: Floats,
    gradients: Floats,
    design: Floats,
    chosen: Ints,
) -> None:
    """For each spread s, a row of the intercept, the ``chosen`` slopes and the deviance.

    A record of precision λ and gradient g has the weight 1 / (1 + s² λ) in the normal equations.
    It adds ln(1 + s² λ) − s² g² / (1 + s² λ) to the deviance, from which the slopes then take.
    """
    size = len(chosen) + 1
    for k in range(len(spreads)):
        for i in range(size + 1):
            for j in range(size + 1):
                system[i, j] = 1e-9 * (i == j < size)
        system[0, 0], variance = _TYPICAL_REACH**-2, spreads[k] ** 2
        for record in range(len(precisions)):
            weight = 1 / (1 + variance * precisions[record])
            system[size, size] -= math.log(weight) + variance * weight * gradients[record] ** 2
            for i in range(size):
                own = weight * (design[record, chosen[i - 1]] if i else 1.0)
                system[i, size] = system[size, i] = system[i, size] + own * gradients[record]
                for j in range(size):
                    other = design[record, chosen[j - 1]] if j else 1.0
                    system[i, j] += own * precisions[record] * other
        _eliminate(system, size, size + 1, size + 1)
        for i in range(size + 1):
            results[k, i] = system[i, size] / (system[i, i] if i < size else 1.0)


@compiled
def _eliminate(system: Floats, n_pivots: int, n_rows: int, n_columns: int) -> None:
    """Gauss-Jordan elimination of the first unknowns, whose matrix is positive definite."""
    for k in range(n_pivots):
        for i in range(n_rows):
            factor = system[i, k] / system[k, k]
            for j in range(k + 1, n_columns * (i != k)):
                system[i, j] -= factor * system[k, j]

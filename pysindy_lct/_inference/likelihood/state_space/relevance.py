"""Which parameters vary between records, by how much, and with which covariates.

Around a path the likelihood is quadratic in each record's shifts. Each parameter in turn then has
one noisy estimate from each record, and a regression on those settles it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pysindy_lct._model.parameters.effects import Covariates, Effect
from pysindy_lct._util.typing import Bools, Floats

from .added_columns import direction_gains

# The spreads that are tried. Below the first a parameter is as good as shared.
SPREADS = np.geomspace(2e-3, 6.0, 49)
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

    ``design`` has a column of ones and then the covariates' columns.
    """

    precisions: Floats
    gradients: Floats
    design: Floats

    def regress(self, spreads: Floats, columns: Bools) -> tuple[Floats, Floats]:
        """For each spread the deviance, and the slopes of the intercept and of some columns."""
        design = self.design[:, np.r_[True, columns]]
        widening = 1 + np.outer(spreads**2, self.precisions)
        gradients = self.gradients / widening
        information = (design.T * (self.precisions / widening)[:, None]) @ design
        information += np.diag([_TYPICAL_REACH**-2, *[1e-9] * (design.shape[1] - 1)])
        moments = gradients @ design
        slopes = np.linalg.solve(information, moments[:, :, None])[:, :, 0]
        deviances = -direction_gains(self.precisions, self.gradients, spreads).sum(axis=1)
        return deviances - np.sum(slopes * moments, axis=1), slopes

    def best(self, columns: Bools, penalty: float) -> tuple[float, float]:
        """The least deviance, and its spread. That is 0 unless it earns ``penalty``.

        What follows a covariate always has a spread, or the slope would look surer than it is.
        """
        none, *deviances = self.regress(np.r_[0.0, SPREADS], columns)[0].tolist()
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
        self.information, self.gradients = information, gradients
        self.covariates, self.penalties = covariates, penalties
        self._design = np.column_stack([np.ones(len(gradients)), covariates.design])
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
        means = self.means * (np.arange(len(self.spreads)) != at)
        gradients = self.gradients - np.einsum("rij,rj->ri", self.information, means)
        others = np.flatnonzero(self.spreads * (np.arange(len(self.spreads)) != at))
        spreads = self.spreads[others]
        shared = self.information[:, at, others] * spreads
        scaled = self.information[:, others[:, None], others] * np.outer(spreads, spreads)
        taken = np.linalg.solve(scaled + np.eye(len(others)), shared[:, :, None])[:, :, 0]
        return Evidence(
            np.maximum(self.information[:, at, at] - np.sum(taken * shared, axis=1), 0.0),
            gradients[:, at] - np.sum(taken * gradients[:, others] * spreads, axis=1),
            self._design,
        )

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
        for flip in np.eye(len(linked), dtype=bool) if covariates else ():
            if (other := scored(linked ^ flip))[0] < score:
                linked, (score, spread) = linked ^ flip, other
        self._take(at, evidence, spread, linked.copy())

    def _take(self, at: int, evidence: Evidence, spread: float, linked: Bools) -> None:
        columns = self.covariates.columns(linked)
        slopes = evidence.regress(np.array([spread]), columns)[1][0]
        self.spreads[at], self.linked[at], self.slopes[at] = spread, linked, 0.0
        self.slopes[at, columns] = slopes[1:]
        self.means[:, at] = slopes[0] + self.covariates.design @ self.slopes[at]

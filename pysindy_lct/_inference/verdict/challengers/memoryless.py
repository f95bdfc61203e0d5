"""The search for a challenger that does without the winner's memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import linearise, refine
from pysindy_lct._inference.search.score import Score
from pysindy_lct._inference.search.screening.neighbours import Neighbourhood
from pysindy_lct._inference.search.screening.regression import pace
from pysindy_lct._inference.search.screening.screen import Screen
from pysindy_lct._inference.search.screening.weak_form import WeakForm
from pysindy_lct._util.typing import Bools, Floats

from .challenge import AS_WELL, FAR_BEHIND

# A regression is not followed up if it leaves this many times the squares that the winner does.
_FAR_WORSE = 2.0
# The largest affordable sets that are fitted, and how often the best of them is improved.
_SETS_FITTED, _MOST_IMPROVEMENTS = 2, 2

# The penalty of some terms, with a model's kernels.
Penalty = Callable[[Bools, Model], float]


class Memoryless:
    """The best model without some terms, among those that could afford to beat a winner.

    ``winner`` is on ``mesh``, and has its path. Its own linearisation is no guide to other terms,
    since a false delay often comes with large terms that cancel. So they are picked by a plain
    regression on its path. ``doubted`` marks the terms that read one of the ``copies``.
    """

    def __init__(self, mesh: Mesh, winner: Model, copies: list[int], penalty: Penalty) -> None:
        assert winner.trajectory is not None
        self.mesh, self.winner, self.penalty = mesh, winner, penalty
        self.doubted = np.asarray(mesh.problem.reads[:, copies].any(axis=1))
        self._score = winner.deviance + penalty(winner.support, winner)
        self._fitted = WeakForm(
            mesh, winner.trajectory, pasts=winner.pasts, density=pace(mesh, winner.trajectory)
        )
        self._smoothed = WeakForm(mesh, mesh.smoothed, pasts=winner.pasts)
        # A short delay restates the slope, noise and all, so it leaves less than a true law does.
        path = WeakForm(mesh, winner.trajectory, pasts=winner.pasts)
        noise = (self._smoothed.targets - path.targets) * self._smoothed.precisions
        self._own = np.maximum(self._squares(winner), np.sum(noise**2, axis=0))

    def lead(self, support: Bools, rival: Model, deviance: float) -> float:
        """How far ahead of the winner some terms are, with a model's kernels, at a deviance."""
        return self._score - deviance - self.penalty(support, rival)

    def best(self, barred: Bools) -> tuple[float, Model]:
        """The lead of the best model that was found, and that model."""
        lead, rival, limit = -math.inf, self.winner, self.winner.deviance + FAR_BEHIND
        for start in reversed(list(self._affordable(barred))[-_SETS_FITTED:]):
            if lead > -AS_WELL or np.any(self._squares(start) > _FAR_WORSE * self._own):
                continue
            fitted = refine(self.mesh, self._fitted.with_coefficients(start), give_up_above=limit)
            if (
                fitted.deviance < limit
                and (found := self.lead(fitted.support, fitted, fitted.deviance)) > lead
            ):
                lead, rival = found, fitted
        for _ in range(_MOST_IMPROVEMENTS):
            if not -math.inf < lead <= AS_WELL:
                break
            score = Score(self.mesh)
            near = Neighbourhood(linearise(self.mesh, rival), rival, score)
            loss, support = near.cheapest(score.term_penalty, range(self.mesh.n_states), barred)
            if self.lead(support, rival, rival.deviance + loss) < max(lead + 1, -3 * AS_WELL):
                break
            fitted = refine(self.mesh, near.candidate(support), give_up_above=limit)
            if not (found := self.lead(support, fitted, fitted.deviance)) > lead:
                break
            lead, rival = found, fitted
        return lead, rival

    def _affordable(self, barred: Bools) -> Iterator[Model]:
        """Ever larger sets for the equations that must change, while their penalty allows a tie."""
        winner, problem = self.winner, self.mesh.problem
        changing = np.asarray(winner.support[:, barred].any(axis=1))
        kept = {a: row for a, row in enumerate(winner.support) if not changing[a]}
        screen = Screen(self._fitted, winner.table, kept=kept, barred=barred)
        sweep = screen.sweep_at(winner.point, problem.used_copies(winner.support & ~barred))
        sizes, states = changing.astype(int), np.arange(len(changing))
        while sizes.max() <= screen.largest:
            support = screen.support(sweep.chosen[0, states, sizes])
            if self.lead(support, winner, winner.deviance) < -3 * AS_WELL:
                return
            yield replace(winner, support=support, disturbance=None)
            sizes[np.argmax(np.where(changing, sweep.deviances[0, states, sizes], -np.inf))] += 1

    def _squares(self, model: Model) -> Floats:
        weak = self._smoothed
        residuals = weak.fit(model.table, model.point, model.support)[1]
        return np.sum(residuals**2, axis=0)

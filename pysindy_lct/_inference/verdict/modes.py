"""The sets of terms at about one model's delays, each weighed by the score foreseen for it.

Around a fitted model the likelihood is quadratic in every term of the library. Each equation's
sets are weighed with the other equations' terms as they are.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr, softmax

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import linearise, refine
from pysindy_lct._inference.search.screening.neighbours import Neighbourhood
from pysindy_lct._inference.search.search import Search
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Bools, Floats

# A kernel or a constant may move by about this many trust radii.
_FREE_RADII = 2.0
# Sets that lack the same terms of the model are tried by a fit if together they have this
# probability, so many times in an equation at most.
_WORTH_A_FIT, _MOST_FITS = 0.08, 3
# Such a fit ends when it is this far behind what was foreseen. One that is within the second
# number bears the foresight out.
_REFUTED, _AS_FORESEEN = 15.0, 2.0


class Means(NamedTuple):
    """A mixture of normals for the log of one mean delay."""

    weights: Floats
    centres: Floats
    errors: Floats

    def interval(self) -> Floats:
        """The central 95%."""
        weights, centres, errors = self
        low, high = np.min(centres - 3 * errors), np.max(centres + 3 * errors)

        def beyond(x: float, share: float) -> float:
            return float(weights @ ndtr((x - centres) / errors) / weights.sum() - share)

        tolerance = 1e-6 * (high - low)
        return np.array([brentq(beyond, low, high, (p,), tolerance) for p in (0.025, 0.975)])


class Mode:
    """``inflation`` is by how much correlated residuals overstate the evidence.

    A set that one of the ``others`` has fitted is counted there, and not as foreseen from here.

    Attributes
    ----------
    score : that of all the sets together.
    terms : (states, terms) probabilities.
    unused : for each copy, the probability that no term reads it.
    """

    def __init__(
        self, search: Search, model: Model, inflation: float, others: Sequence[Mode] = ()
    ) -> None:
        self.search, self.model, self.inflation = search, model, inflation
        self._others = [other.model.support for other in others]
        problem = search.problem
        self.copies = problem.copies_in_use(model.support)
        self._parts: dict[int, list[Means]] = {copy: [] for copy in self.copies}
        self.terms = problem.required.astype(float)
        self.unused: Floats = 1.0 * ~problem.used_copies(problem.required)
        self.score = model.deviance / inflation + search.score.penalty(model)
        if not problem.is_open.any():
            return
        linear = linearise(search.mesh, model)
        self._near = Neighbourhood(linear, model, search.score, inflation / _FREE_RADII**2)
        for state in np.flatnonzero((self._near.offered & ~problem.required).any(axis=1)).tolist():
            self._weigh(state)

    def _sets(self, state: int) -> Bools:
        """The model's own terms first, then the best of each size and those with one more."""
        own = self.model.support
        absent = np.flatnonzero((self._near.offered & ~own)[state])
        added = np.repeat(own[None], len(absent), axis=0)
        added[np.arange(len(absent)), state, absent] = True
        sets = np.unique(np.concatenate([self._near.subsets(state, own)[0], added]), axis=0)
        taken = np.array([own, *self._others])[:, None, state]
        return np.concatenate(
            [own[None], sets[~np.all(sets[:, state] == taken, axis=2).any(axis=0)]]
        )

    def _weigh(self, state: int) -> None:
        model, problem, sets = self.model, self.search.problem, self._sets(state)
        squares, moves, errors = map(np.array, zip(*map(self._near.foresee, sets), strict=True))
        penalties = self.search.score.penalties(model.table, sets)
        losses = self._verified(sets, squares - squares[0], penalties)
        logs = -(losses / self.inflation + penalties - penalties[0]) / 2
        weights = softmax(logs)

        self.score -= 2 * float(logsumexp(logs))
        self.terms[state] = weights @ sets[:, state]
        self.unused *= weights @ ~(sets[:, state] @ problem.reads)
        reading, free = sets.any(axis=1) @ problem.reads, model.free.places
        for copy in self.copies:
            coordinate, has = model.table.places[Key(Role.MEAN, copy)], reading[:, copy]
            if coordinate in free and weights[has].sum() > 0:
                place = int(np.searchsorted(free, coordinate))
                centres = model.point[coordinate] + moves[has, place]
                spreads = errors[has, place] * math.sqrt(self.inflation) + 1e-12
                self._parts[copy].append(Means(weights[has] / weights[has].sum(), centres, spreads))

    def _verified(self, sets: Bools, losses: Floats, penalties: Floats) -> Floats:
        """The losses of deviance, corrected by real fits where sets lack the model's own terms.

        Those terms shape the linearisation, so it can badly underrate their loss.
        """
        lacking = (self.model.support & ~sets).reshape(len(sets), -1)
        patterns, groups = np.unique(lacking, axis=0, return_inverse=True)
        untried, groups = patterns.sum(axis=1) > 0, groups.ravel()
        for _ in range(_MOST_FITS):
            weights = softmax(-(losses / self.inflation + penalties) / 2)
            shares = untried * np.bincount(groups, weights)
            if shares.max() < _WORTH_A_FIT:
                break
            group = int(np.argmax(shares))
            untried[group], likeliest = False, np.argmax(weights * (groups == group))
            foreseen = self.model.deviance + losses[likeliest]
            start, limit = self._near.candidate(sets[likeliest]), self.inflation * _REFUTED
            fitted = refine(self.search.mesh, start, give_up_above=foreseen + limit)
            excess = fitted.deviance - foreseen - _AS_FORESEEN * self.inflation
            losses[groups == group] += np.clip(excess, 0.0, 1e3 * self.inflation)
        return losses

    def means(self, copy: int) -> Means:
        """Over the sets of the equation that leaves most doubt."""
        centre = math.log(self.model.kernel(copy).mean)
        fixed = Means(np.ones(1), np.array([centre]), np.array([1e-12]))
        return max(self._parts[copy], key=lambda part: np.ptp(part.interval()), default=fixed)

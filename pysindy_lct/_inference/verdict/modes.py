"""All sets of terms at about one model's delays, each weighed by its evidence.

Around a fitted model the likelihood is quadratic in every term of the library. Each equation's
sets are weighed with the other equations' terms as they are.

The prior is a spike and a slab: a term is absent, or else has a coefficient of about its natural
size. So a term that the record cannot tell from the others keeps its prior chance, where the score
would charge it in full.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import linearise, refine
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._inference.search.screening.neighbours import Neighbourhood
from pysindy_lct._inference.search.search import Search
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.parameters.priors import HIGHEST_PENALISED_DEGREE
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Bools, Floats, Ints

# An equation is expected to have about this many terms, and no term has more than this chance.
_USUAL_TERMS, _HIGHEST_CHANCE = 3.0, 0.5
# Each degree above 1 multiplies a term's odds by this.
_DEGREE_ODDS = 0.5
# A kernel or a constant may move by about this many trust radii.
_FREE_RADII = 2.0
# Beyond this many standard errors, a natural size only costs digits.
_WIDEST_PRIOR = 1e6
# Sets that lack the same terms of the model are tried by a fit if together they have this
# probability, so many times in an equation at most.
_WORTH_A_FIT, _MOST_FITS = 0.08, 3
# Such a fit ends when it is this far behind what was foreseen. One that is within the second
# number bears the foresight out.
_REFUTED, _AS_FORESEEN = 15.0, 2.0
# The population is about this many multiplications over the cube of the number of terms.
_WORK, _POPULATION = 2e6, (50, 600)
# A set this much less likely than the best is dropped in any case.
_NEGLIGIBLE = 1e-7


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


class Supports(NamedTuple):
    """Sets of terms, their probabilities, and in each the mean and variance of the other unknowns.

    ``deviance`` is -2 log of the evidence for them all, on the scale of the squared residuals.
    """

    members: Bools
    weights: Floats
    means: Floats
    variances: Floats
    deviance: float


class Mode:
    """``inflation`` is by how much correlated residuals overstate the evidence.

    Attributes
    ----------
    deviance : -2 log of the evidence for all the sets, on the scale of a score.
    terms : (states, terms) probabilities.
    unused : for each copy, the probability that no term reads it.
    """

    def __init__(self, search: Search, model: Model, inflation: float) -> None:
        self.search, self.model, self.inflation = search, model, inflation
        problem, score = search.problem, search.score
        self.copies = problem.copies_in_use(model.support)
        self._parts: dict[int, list[Means]] = {copy: [] for copy in self.copies}
        self.terms = problem.required.astype(float)
        self.unused: Floats = 1.0 * ~problem.used_copies(problem.required)
        self.deviance = (
            model.deviance / inflation
            + score.penalty(model)
            - float(score.of_terms(model.table, model.support))
        )
        if not problem.is_open.any():
            return
        linear = linearise(search.mesh, model)
        self._near = Neighbourhood(linear, model, score, radius_penalty=0.0)
        self._sizes = _natural_sizes(linear, model)
        for state in np.flatnonzero((self._near.offered & ~problem.required).any(axis=1)).tolist():
            self._weigh(state)

    def _weigh(self, state: int) -> None:
        near, model, problem = self._near, self.model, self.search.problem
        own = ~problem.required[near.offered] & (near.states == state)
        terms, free = near.terms[own], model.free.places
        basis = np.linalg.qr(near.columns[:, np.flatnonzero(model.support[near.offered] & ~own)])[0]
        both = near.columns[:, np.r_[np.flatnonzero(own), near.nonlinear]]
        both = np.column_stack([both, near.target]) / math.sqrt(self.inflation)
        both -= basis @ (basis.T @ both)
        columns, target = both[:, :-1], both[:, -1]
        left = target - columns[:, : len(terms)] @ model.coefficients[state, terms]

        radii = _FREE_RADII * model.table.trust_radii(model.point)[free]
        widest = _WIDEST_PRIOR / (np.linalg.norm(columns, axis=0) + 1e-200)
        scales = np.minimum(np.r_[self._sizes[state, terms], radii], widest)
        degrees = model.table.terms.degrees[terms]
        odds = _DEGREE_ODDS ** (np.clip(degrees, 1, HIGHEST_PENALISED_DEGREE) - 1)
        chances = np.minimum(_USUAL_TERMS * odds / odds.sum(), _HIGHEST_CHANCE)
        found = weigh_supports(columns * scales, target, chances)
        found = self._verified(found, state, terms, columns * scales, target, left @ left)

        self.deviance += found.deviance - left @ left
        self.terms[state, terms] = found.weights @ found.members
        reading = found.members @ problem.reads[terms]
        self.unused *= found.weights @ ~reading
        others = model.support.copy()
        others[state, terms] = False
        reading |= problem.used_copies(others)
        for copy in self.copies:
            coordinate, has = model.table.places[Key(Role.MEAN, copy)], reading[:, copy]
            if coordinate in free and found.weights[has].sum() > 0:
                place = int(np.searchsorted(free, coordinate))
                scale = scales[len(terms) + place]
                centres = model.point[coordinate] + scale * found.means[has, place]
                errors = scale * np.sqrt(found.variances[has, place]) + 1e-12
                self._parts[copy].append(Means(found.weights[has], centres, errors))

    def _verified(
        self, found: Supports, state: int, terms: Ints, columns: Floats, target: Floats, own: float
    ) -> Supports:
        """The weights, corrected by real fits where sets lack the model's own terms.

        Those terms shape the linearisation, so it can badly underrate their loss.
        """
        lacking = self.model.support[state, terms] & ~found.members
        patterns, groups = np.unique(lacking, axis=0, return_inverse=True)
        untried, weights = patterns.sum(axis=1) > 0, found.weights.copy()
        for _ in range(_MOST_FITS):
            shares = untried * np.bincount(groups.ravel(), weights) / weights.sum()
            if shares.max() < _WORTH_A_FIT:
                break
            group = int(np.argmax(shares))
            untried[group], alike = False, groups.ravel() == group
            members = found.members[np.argmax(weights * alike)]
            foreseen = _misfit(columns, target, members) - own
            support = self.model.support.copy()
            support[state, terms] = members
            limit = self.model.deviance + self.inflation * (foreseen + _REFUTED)
            fitted = refine(self.search.mesh, self._near.candidate(support), give_up_above=limit)
            excess = (fitted.deviance - self.model.deviance) / self.inflation - foreseen
            weights[alike] *= math.exp(-np.clip(excess - _AS_FORESEEN, 0.0, 100.0) / 2)
        deviance = found.deviance - 2 * math.log(weights.sum())
        return found._replace(weights=weights / weights.sum(), deviance=deviance)

    def means(self, copy: int, least: float) -> Means:
        """Of sets with ``least`` of the top weight, in the equation that leaves most doubt."""
        options = []
        for part in self._parts[copy]:
            weights = part.weights * (part.weights >= least * part.weights.max())
            options.append(part._replace(weights=weights / weights.sum()))
        centre = math.log(self.model.kernel(copy).mean)
        fixed = Means(np.ones(1), np.array([centre]), np.array([1e-12]))
        return max(options, key=lambda part: np.ptp(part.interval()), default=fixed)


def _misfit(columns: Floats, target: Floats, members: Bools) -> float:
    """The squared residuals of one set, at the mode of its posterior."""
    chosen = columns[:, np.r_[np.flatnonzero(members), len(members) : columns.shape[1]]]
    count = chosen.shape[1]
    mode = np.linalg.lstsq(np.vstack([chosen, np.eye(count)]), np.pad(target, (0, count)))[0]
    return float(np.sum((target - chosen @ mode) ** 2))


def _natural_sizes(linear: Linearisation, model: Model) -> Floats:
    """(states, terms): the coefficient at which a term would be as large as the equation's own."""
    mesh, at = linear.mesh, linear.at
    rows = slice(None, None, 1 + mesh.n_nodes // 1000)
    values = np.nan_to_num(mesh.problem.terms.evaluate(at.inputs[rows], at.constants))
    sizes = np.sqrt(np.mean(values**2, axis=0)) + 1e-150
    own = np.sum((model.coefficients * sizes) ** 2, axis=1) / np.maximum(
        model.support.sum(axis=1), 1
    )
    plain = mesh.scale[: mesh.n_states] / mesh.timescale
    return np.where(own > 0, np.sqrt(own), plain)[:, None] / sizes


def weigh_supports(columns: Floats, target: Floats, chances: Floats) -> Supports:
    """The probability of each set of terms in one linear regression.

    ``columns`` are scaled so that each unknown has a unit prior. The first are the terms. The rest
    are always there, and are not charged for.

    The terms are decided one at a time, over a population of sets. Those not yet decided have the
    Gaussian prior of the same variance, so that no set is dropped for lack of a term yet to come.
    """
    count, width = len(chances), columns.shape[1]
    roots = np.r_[np.sqrt(chances), np.ones(width - count)]
    # With the others first, the diagonal holds what each term adds to them.
    order = np.r_[count:width, :count]
    stacked = np.block(
        [[(columns * roots)[:, order], target[:, None]], [np.eye(width), np.zeros((width, 1))]]
    )
    triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    root = np.linalg.inv(triangle[:-1, :-1])[np.argsort(order)] * roots[:, None]
    means, covariances = (root @ triangle[:-1, -1])[None], (root @ root.T)[None]
    deviance = (
        triangle[-1, -1] ** 2 + 2 * np.log(np.abs(triangle.diagonal()[width - count : -1])).sum()
    )

    members = np.zeros((1, 0), dtype=bool)
    weights: Floats = np.ones(1)
    size = int(np.clip(_WORK / max(count, 1) ** 3, *_POPULATION))
    for chance in chances:
        mean, variance = means[:, 0], np.clip(covariances[:, 0, 0], 1e-300, chance)
        # Each choice is an observation of zero. The slab's has a negative variance.
        spread = np.array([variance, variance - chance / (1 - chance)])
        prior = np.log([[chance * (1 - chance) ** 2], [chance**4 / (1 - chance)]])
        costs = mean**2 / spread + np.log(np.abs(spread)) - prior
        logs = np.log(weights) - costs / 2
        weights = np.exp(logs - logs.max()).ravel()
        deviance -= 2 * (logs.max() + np.log(weights.sum()))
        kept, weights = _thinned(weights / weights.sum(), size)
        chosen, parent = np.divmod(kept, len(mean))
        shared = covariances[parent, 1:, 0]
        gains = shared / spread[chosen, parent, None]
        means = means[parent, 1:] - gains * mean[parent, None]
        covariances = covariances[parent, 1:, 1:] - gains[:, :, None] * shared[:, None, :]
        members = np.column_stack([members[parent], chosen == 1])
    variances = np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0.0)
    return Supports(members, weights, means, variances, float(deviance))


def _thinned(weights: Floats, size: int) -> tuple[Ints, Floats]:
    """At most ``size`` entries: the heavy as they are, and an even sample of the light."""
    order = np.argsort(-weights, kind="stable")
    order = order[weights[order] > _NEGLIGIBLE * weights.max()]
    ranked = weights[order]
    if len(order) > size:
        tails = np.cumsum(ranked[::-1])[::-1]
        heavy = int(np.argmax(ranked[:size] * (size - np.arange(size)) <= tails[:size]))
        share = tails[heavy] / (size - heavy)
        light = np.searchsorted(np.cumsum(ranked[heavy:]), share * (np.arange(size - heavy) + 0.5))
        order = np.r_[order[:heavy], order[heavy + light]]
        ranked = np.r_[ranked[:heavy], np.full(size - heavy, share)]
    return order, ranked / ranked.sum()

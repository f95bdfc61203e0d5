"""How probable each term and delay is, over all the models near the winner and near its rivals.

Around a fitted model the likelihood is quadratic in every term of the library, so all sets of
terms at its delays can be weighed at once. Models with other delays lie on other *hills*, and the
hills are weighed against each other by that same evidence.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from .._likelihood.candidate import Candidate, forced_support
from .._likelihood.linearisation import Linearisation
from .._likelihood.posterior import Posterior
from .._likelihood.refine import linearise
from .._likelihood.space import copies_in_use
from .._search.neighbours import Neighbourhood
from .._search.score import Score
from .._search.search import Search
from .._typing import Bools, Floats, Ints
from .supports import weigh_supports

# A term or a delay with less than this probability is in doubt.
SETTLED = 0.85
# An equation is expected to have about this many terms, and no term has more than this chance.
_USUAL_TERMS, _HIGHEST_CHANCE = 3.0, 0.5
# Each degree above 1 multiplies a term's odds by this.
_DEGREE_ODDS = 0.5
# A kernel or a constant may move by about this many strides.
_FREE_STRIDES = 2.0
# The hills that are weighed besides the winner's, and how far behind it their best may score.
_MOST_HILLS, _HILL_REACH = 3, 20.0
# If the winner's terms are settled, an interval allows only for models with this share of the best
# one's probability. Some far-fetched term can nearly always move a delay.
_PLAUSIBLE = 0.3
# Beyond this many standard errors, a natural size only costs digits.
_WIDEST_PRIOR = 1e6


class _Means(NamedTuple):
    """A mixture of normals for the log of one mean delay."""

    weights: Floats
    centres: Floats
    errors: Floats


@dataclass(frozen=True)
class Odds:
    """``terms`` is (states, terms), and ``copies`` has the chance that each one's source is delayed.

    ``means`` has the 95% interval of the mean of each copy that the winner uses.
    """

    terms: Floats
    copies: Floats
    means: dict[int, tuple[float, float]]


class _Hill:
    """All sets of terms at about one model's delays. Each equation is weighed with the rest fixed."""

    def __init__(self, linear: Linearisation, model: Candidate, score: Score, inflation: float):
        self.model, self.problem = model, linear.mesh.problem
        problem, forced = self.problem, forced_support(self.problem)
        near = Neighbourhood(linear, model, score, stride_price=0.0)
        sizes = _natural_sizes(linear, model)[near.offered]
        self.terms = forced.astype(float)
        self.copies = copies_in_use(problem, model.support)
        reads = problem.terms.uses_input[:, problem.n_present :]
        self.unused = 1.0 * ~(forced @ reads).any(axis=0)
        self.parts: dict[int, list[_Means]] = {copy: [] for copy in self.copies}
        # The terms are priced by their evidence here, and not by the score.
        self.deviance = model.deviance / inflation + score.price(model) - score.term_prices(model)

        free = linear.equations.free
        strides = _FREE_STRIDES * model.space.strides(model.point)[free]
        used, optional = model.support[near.offered], ~forced[near.offered]
        for state in range(len(forced)):
            own = optional & (near.states == state)
            if not own.any():
                continue
            basis = np.linalg.qr(near.columns[:, np.flatnonzero(used & ~own)])[0]
            both = np.column_stack(
                [near.columns[:, np.flatnonzero(own)], near.columns[:, near.nonlinear], near.target]
            )
            both = (both - basis @ (basis.T @ both)) / math.sqrt(inflation)
            columns, target = both[:, :-1], both[:, -1]
            norms = np.linalg.norm(columns, axis=0) + 1e-300
            scales = np.minimum(np.r_[sizes[own], strides], _WIDEST_PRIOR / norms)
            terms = near.terms[own]
            found = weigh_supports(columns * scales, target, _chances(score, terms))
            left = target - columns[:, : own.sum()] @ model.coefficients[state, terms]
            self.deviance += found.deviance - left @ left
            self.terms[state, terms] = found.weights @ found.members
            reading = found.members @ reads[terms]
            self.unused *= found.weights @ ~reading
            for copy in self.copies:
                coordinate = int(np.argmax(model.space.owners == copy))
                elsewhere = np.delete(model.support, state, axis=0) @ reads[:, copy]
                has = reading[:, copy] | elsewhere.any() | (forced[state] @ reads[:, copy])
                if coordinate in free and has.any():
                    place = int(np.searchsorted(free, coordinate))
                    scale = scales[own.sum() + place]
                    self.parts[copy].append(
                        _Means(
                            found.weights[has] / found.weights[has].sum(),
                            model.point[coordinate] + scale * found.means[has, place],
                            scale * np.sqrt(found.variances[has, place]) + 1e-12,
                        )
                    )

    def means(self, copy: int, least: float) -> _Means:
        """Over the sets with ``least`` of the best one's weight, where the mean is most in doubt."""
        centre = math.log(self.model.space.kernel(self.model.point, copy).mean)
        options = []
        for part in self.parts[copy]:
            weights = part.weights * (part.weights >= least * part.weights.max())
            options.append(part._replace(weights=weights / weights.sum()))
        fixed = _Means(np.ones(1), np.array([centre]), np.array([1e-12]))
        return max(options, key=lambda part: np.ptp(_interval(part)), default=fixed)


def weigh_models(search: Search, posterior: Posterior) -> Odds:
    """``posterior`` is that of the search's best model, after its last refinement."""
    problem, ranking, inflation = search.problem, search.ranking, posterior.inflation
    with np.errstate(all="ignore"):
        hills = [_Hill(posterior.linear, posterior.model, search.score, inflation)]
        hills[0].deviance += (search.best.deviance - posterior.model.deviance) / inflation
        for score, model in ranking.ranked()[1:]:
            near = score < ranking.bar + _HILL_REACH * inflation and not model.set_aside
            if (
                near
                and len(hills) <= _MOST_HILLS
                and ranking.is_apart(model, [search.best, *(h.model for h in hills[1:])])
            ):
                hills.append(_Hill(linearise(search.mesh, model), model, search.score, inflation))
    deviances = np.nan_to_num([hill.deviance for hill in hills], nan=np.inf)
    weights = np.exp((deviances.min() - deviances) / 2)
    weights /= weights.sum()
    found = [(hill, weight) for hill, weight in zip(hills, weights, strict=True) if weight > 0]
    terms = np.clip(sum(weight * hill.terms for hill, weight in found), 0, 1)
    same = np.equal.outer(search.mesh.sources, search.mesh.sources)
    never = sum(
        weight * np.prod(np.where(same, hill.unused, 1.0), axis=1) for hill, weight in found
    )

    winner = posterior.model
    least = _PLAUSIBLE * bool(np.all(terms[winner.support] >= SETTLED))
    found = [(hill, weight) for hill, weight in found if weight >= least * weights[0]]
    means = {}
    for copy in copies_in_use(problem, winner.support):
        parts = list(
            _matching(found, same[copy], winner.space.kernel(winner.point, copy).mean, least)
        )
        if sum(part.weights.sum() for part in parts) > 0:
            ends = np.exp(_interval(_Means(*map(np.concatenate, zip(*parts, strict=True)))))
            low, high = np.clip(ends, *winner.space.families[copy].means).tolist()
            means[copy] = low, high
    return Odds(terms, np.clip(1 - never, 0, 1), means)


def _matching(
    hills: list[tuple[_Hill, float]], copies: Bools, mean: float, least: float
) -> Iterator[_Means]:
    """From each hill that uses any of ``copies``, the one whose mean is nearest."""
    for hill, weight in hills:
        kernels = hill.model.space.kernels(hill.model.point)
        if alike := [copy for copy in hill.copies if copies[copy]]:
            nearest = min(alike, key=lambda copy: abs(math.log(kernels[copy].mean / mean)))
            part = hill.means(nearest, least)
            yield part._replace(weights=part.weights * weight * (1 - hill.unused[nearest]))


def _natural_sizes(linear: Linearisation, model: Candidate) -> Floats:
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


def _chances(score: Score, terms: Ints) -> Floats:
    odds = _DEGREE_ODDS ** (score.degrees[terms] - 1)
    return np.minimum(_USUAL_TERMS * odds / odds.sum(), _HIGHEST_CHANCE)


def _interval(means: _Means) -> Floats:
    weights, centres, errors = means
    low, high = np.min(centres - 3 * errors), np.max(centres + 3 * errors)

    def beyond(x: float, share: float) -> float:
        return float(weights @ ndtr((x - centres) / errors) / weights.sum() - share)

    return np.array(
        [
            brentq(beyond, low, high, (share,), rtol=1e-7, xtol=1e-9 * (high - low))
            for share in (0.025, 0.975)
        ]
    )

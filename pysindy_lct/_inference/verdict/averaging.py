"""The posterior: the models near the winner, near its rivals, and its challengers, by their scores.

Models with other delays lie on other modes. A challenger is one more model, which has paid for all
that it fits.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.search.ranking import SAME_MODE, Ranking
from pysindy_lct._inference.search.search import Search
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Bools, Floats

from .challengers.challenge import Challenge
from .modes import Means, Mode

# The verdict vouches for a term or a delay from the first probability on. Below the second, other
# models are real alternatives.
SURE, SETTLED = 0.95, 0.85
# The modes that are weighed besides the winner's, and how far behind it their best may score.
_MOST_MODES, _MODE_REACH = 3, 20.0
# A mode has overlooked a term to which it gives less than this probability.
_UNLIKELY = 0.02


@dataclass(frozen=True)
class Odds:
    """A delay belongs to its terms, so a model is *akin* if it has a delayed term of the winner.

    Attributes
    ----------
    terms : (states, terms) probabilities.
    in_library : the same, without the challengers.
    copies : for each copy, the chance that its source is delayed.
    means : the 95% interval of the mean of each copy in use, over the models that are akin.
    elsewhere : the probability of the others that put it far outside, and their likeliest mean.
    settled : whether the models that are akin agree on the winner's terms.
    """

    terms: Floats
    in_library: Floats
    copies: Floats
    means: dict[int, tuple[float, float]]
    elsewhere: dict[int, tuple[float, float]]
    settled: bool


def weigh_models(
    search: Search, final: Model, inflation: float, challenges: list[Challenge]
) -> Odds:
    """``final`` is the search's best model, after its last refinement."""
    problem = search.problem
    with np.errstate(all="ignore"):
        modes = _modes(search, inflation)
    scores = np.nan_to_num([mode.score for mode in modes], nan=1e300)
    weights, by_mode = softmax(-scores / 2), np.nan_to_num([mode.terms for mode in modes])
    in_library = np.clip(np.tensordot(weights, by_mode, 1), 0, 1)
    same = problem.remembers @ problem.remembers.T
    never = weights @ np.nan_to_num([np.where(same, m.unused, 1.0).prod(axis=1) for m in modes])

    rivals = [(c.lead, c.model.support[:, : len(problem.terms)]) for c in challenges if c.model]
    shares = softmax(np.array([scores[0] - scores.min(), *(lead for lead, _ in rivals)]) / 2)
    terms = np.tensordot(shares, [in_library, *(own for _, own in rivals)], 1)
    delayed = shares @ [1 - never, *(same @ problem.used_copies(own) for _, own in rivals)]

    delayed_terms = problem.terms.in_both_forms(final.support & problem.reads.any(axis=1))
    akin = np.array([np.any(m.model.support & delayed_terms) for m in modes]) | (
        not modes[0].copies
    )
    agreed = np.tensordot(softmax(-scores[akin] / 2), by_mode[akin], 1)
    means, elsewhere = {}, {}
    for copy in modes[0].copies:
        before, after = (model.kernel(copy).mean for model in (search.best, final))
        parts = list(_matching(modes, weights, same[copy], before))
        ours = Means(*map(np.concatenate, zip(*(p for at, p in parts if akin[at]), strict=True)))
        if ours.weights.sum() > 0:
            ends, row = ours.interval(), final.table[Key(Role.MEAN, copy)]
            low, high = np.clip(np.exp(ends) / before * after, row.low, row.high).tolist()
            means[copy] = low, high
            theirs = [(p.weights.sum(), p.centres[p.weights.argmax()]) for _, p in parts]
            if far := [(w, at) for w, at in theirs if abs(at - np.clip(at, *ends)) > SAME_MODE]:
                elsewhere[copy] = float(sum(w for w, _ in far)), math.exp(max(far)[1])
    # A term's two forms have one delay, so that a doubt between them leaves the rest settled.
    for forms in map(list, problem.terms.forms):
        agreed[:, forms] = agreed[:, forms].sum(axis=1, keepdims=True)
    settled = bool(np.all(agreed[final.support] >= SETTLED))
    return Odds(np.clip(terms, 0, 1), in_library, np.clip(delayed, 0, 1), means, elsewhere, settled)


def _modes(search: Search, inflation: float) -> list[Mode]:
    ranking, modes = search.ranking, [Mode(search, search.best, inflation)]
    for score, model in ranking.ranked()[1:]:
        lag = (score - ranking.bar) / inflation
        if lag > _MODE_REACH or model.set_aside or len(modes) > _MOST_MODES:
            continue
        # A close rival whose terms no mode so far thinks likely is beyond their linearisations.
        unforeseen = all(mode.terms[model.support].min(initial=1) < _UNLIKELY for mode in modes)
        close = lag < _MODE_REACH / 4 and not model.includes(search.best)
        if (close and unforeseen) or ranking.is_apart(model, [mode.model for mode in modes]):
            modes.append(Mode(search, model, inflation, modes))
    if other := other_course(ranking):
        modes.append(Mode(search, other, inflation))
    return modes


def other_course(ranking: Ranking) -> Model | None:
    """The best model in which the winner's changes are drifts in place of steps, or the reverse."""
    best = ranking.best

    def forms(model: Model) -> dict[Key, bool]:
        return {key: bool(change.steps) for key, change in model.changes.items()}

    others = [
        model
        for model, score in ranking.scores.items()
        if score < ranking.bar + _MODE_REACH
        and np.array_equal(model.support, best.support)
        and model.changes.keys() == best.changes.keys()
        and forms(model) != forms(best)
    ]
    return min(others, key=ranking.scores.__getitem__, default=None)


def _matching(
    modes: list[Mode], weights: Floats, copies: Bools, mean: float
) -> Iterator[tuple[int, Means]]:
    """From each mode that uses any of ``copies``, the one whose mean is nearest."""
    for at, mode in enumerate(modes):
        kernels = mode.model.parameters.kernels
        if (alike := [copy for copy in mode.copies if copies[copy]]) and (weights[at] or not at):
            nearest = min(alike, key=lambda copy: abs(math.log(kernels[copy].mean / mean)))
            part = mode.means(nearest)
            yield at, part._replace(weights=part.weights * weights[at] * (1 - mode.unused[nearest]))

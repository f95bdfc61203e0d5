"""How probable each term and delay is, over all the models near the winner and near its rivals.

Models with other delays lie on other modes, which are weighed against each other by their evidence.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, softmax

from pysindy_lct._inference.fit import Fit
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.problem import Problem
from pysindy_lct._inference.search.search import Search
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Bools, Floats

from .challengers.contest import Challenge
from .modes import Means, Mode

# A term or a delay with less than this probability is in doubt.
SETTLED = 0.85
# The share of a beaten winner's settled terms that are true, as on spoiled random systems.
_TRUE_IF_INCOMPLETE = 0.65
# The checks which say that the truth may not be among the models that were weighed.
_SIGNS_OF_LACK = {"autoregression", "budget", "hidden_cycle", "kernel_shape", "missing_term"}
_SIGNS_OF_LACK |= {"not_sparse", "smoothed_samples", "unmeasured_state"}
# The modes that are weighed besides the winner's, and how far behind it their best may score.
_MOST_MODES, _MODE_REACH = 3, 20.0
# A mode has overlooked a term to which it gives less than this probability.
_UNLIKELY = 0.02
# If the winner's terms are settled, an interval allows only for models with this share of the best
# one's probability. Some far-fetched term can nearly always move a delay.
_PLAUSIBLE = 0.3
# They are not settled either if more than this many absent terms are expected to belong.
_MOST_ABSENT = 1.0
# Other terms move a delay further than the winner's linearisation foresees. On noisy random systems
# an interval must be about this many times wider to hold the truth.
_UNSETTLED_WIDENING = 2.0


@dataclass(frozen=True)
class Odds:
    """``terms`` is (states, terms). ``copies`` has the chance that each one's source is delayed.

    ``means`` has the 95% interval of the mean of each copy that the winner uses.
    ``in_library`` is ``terms`` if the truth is taken to be in the library.
    """

    terms: Floats
    copies: Floats
    means: dict[int, tuple[float, float]]
    in_library: Floats
    settled: bool


def allowing_for_checks(problem: Problem, fit: Fit) -> Fit:
    """Where the model is known to lack something, any term may only stand in for that."""
    known = fit.uncertainty
    lacking = any(check.serious and check.name in _SIGNS_OF_LACK for check in fit.checks)
    if not lacking or known is None or known.term_probabilities is None:
        return fit
    shares = np.where(problem.required, 1.0, _TRUE_IF_INCOMPLETE)
    chances = shares * known.term_probabilities
    return replace(fit, uncertainty=replace(known, term_probabilities=chances))


def weigh_models(
    search: Search, final: Model, inflation: float, challenges: list[Challenge]
) -> Odds:
    """``final`` is the search's best model, after its last refinement."""
    with np.errstate(all="ignore"):
        modes = _modes(search, inflation)
    weights = softmax(-np.nan_to_num([mode.deviance for mode in modes], nan=1e300) / 2)
    found = [(mode, weight) for mode, weight in zip(modes, weights, strict=True) if weight > 0]
    terms = np.clip(np.sum([weight * mode.terms for mode, weight in found], axis=0), 0, 1)
    same = search.problem.remembers @ search.problem.remembers.T
    never = sum(weight * np.where(same, mode.unused, 1.0).prod(axis=1) for mode, weight in found)

    settled = np.all(terms[final.support] >= SETTLED) and terms[~final.support].sum() < _MOST_ABSENT
    least, widening = (_PLAUSIBLE, 1.0) if settled else (0.0, _UNSETTLED_WIDENING)
    found = [(mode, weight) for mode, weight in found if weight >= least * weights[0]]
    means = {}
    for copy in modes[0].copies:
        before, after = (m.kernel(copy).mean for m in (search.best, final))
        parts = list(_matching(found, same[copy], before, least))
        if sum(part.weights.sum() for part in parts) > 0:
            ends = np.exp(Means(*map(np.concatenate, zip(*parts, strict=True))).interval())
            row = final.table[Key(Role.MEAN, copy)]
            low, high = np.clip((ends / before) ** widening * after, row.low, row.high).tolist()
            means[copy] = low, high
    in_library, delayed = terms, np.clip(1 - np.asarray(never), 0, 1)
    for _, lead, copies in challenges:
        # A challenger takes its share of the evidence from the memory that it does without.
        delayed = delayed * np.where(same[copies].any(axis=0), expit(-lead / 2), 1.0)
        terms = terms * np.where(search.problem.reads[:, copies].any(axis=1), expit(-lead / 2), 1.0)
    return Odds(terms, delayed, means, in_library, bool(settled))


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
            modes.append(Mode(search, model, inflation))
    return modes


def _matching(
    modes: list[tuple[Mode, float]], copies: Bools, mean: float, least: float
) -> Iterator[Means]:
    """From each mode that uses any of ``copies``, the one whose mean is nearest."""
    for mode, weight in modes:
        kernels = mode.model.parameters.kernels
        if alike := [copy for copy in mode.copies if copies[copy]]:
            nearest = min(alike, key=lambda copy: abs(math.log(kernels[copy].mean / mean)))
            part = mode.means(nearest, least)
            yield part._replace(weights=part.weights * weight * (1 - mode.unused[nearest]))

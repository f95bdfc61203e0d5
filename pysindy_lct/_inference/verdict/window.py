"""Probabilities and intervals for a record that bears out no one sparse equation.

The score's prior holds that the truth is a few of the library's terms. Where the terms are not
settled, or something is missing, differences of a few terms' penalty are then no guide. So all
fitted models that trail the winner by less than its own penalty count alike, as in Occam's window.

If something is missing, the truth counts as one more model, with no term known: Laplace's rule of
succession. If the winner only imitates the record, its lead says nothing of the delay at all.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pysindy_lct._inference.fit import Uncertainty
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.posterior import Posterior
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.results import Check
from pysindy_lct._model.unknowns import Role

from .causes import shows_a_lack, shows_an_imitation
from .challengers.challenge import Challenge
from .modes import Means


def over_the_window(
    known: Uncertainty,
    posterior: Posterior,
    ranked: list[tuple[float, Model]],
    penalty: float,
    challenges: list[Challenge],
    checks: list[Check],
) -> Uncertainty:
    """``ranked`` has the models with their scores, the winner first. ``penalty`` is its own."""
    problem, (best, winner) = posterior.mesh.problem, ranked[0]
    rivals = {model: score - best for score, model in ranked[1:] if not model.set_aside}
    models = [winner, *(model for model, lag in rivals.items() if lag < penalty)]
    # A challenger that stands may be the truth, however many models of the library disagree.
    groups = [models, *([one.model] for one in challenges if one.model and one.check)]
    groups += [list(rivals)] * shows_an_imitation(checks)
    intervals = known.intervals.copy()
    for row in (row for row in posterior.free.rows if row.role == Role.MEAN):
        each = [end for group in groups for end in _interval(posterior, row.key, group)]
        ends = [*np.clip(each, row.low, row.high).tolist(), *intervals[row.key]]
        intervals[row.key] = min(ends), max(ends)
    assert known.delay_probabilities is not None
    # No term is surer than the memory that it reads, which a challenger may have refuted.
    ceiling = np.where(problem.reads, known.delay_probabilities, 1.0).min(axis=1, initial=1.0)
    counts = np.sum([model.support for model in models], axis=0)
    terms = np.minimum(counts / (len(models) + shows_a_lack(checks)), ceiling)
    assert known.term_probabilities is not None
    terms[winner.support] = np.minimum(terms, known.term_probabilities)[winner.support]
    return replace(
        known, intervals=intervals, term_probabilities=np.maximum(terms, problem.required)
    )


def _interval(posterior: Posterior, key: Key, models: list[Model]) -> list[float]:
    """Over the models that have that memory, each with its nearest mean and the winner's error."""
    problem, own = posterior.mesh.problem, math.log(posterior.model.parameters[key])
    same, centres = problem.remembers @ problem.remembers[key.of], []
    for model in models:
        used = np.flatnonzero(problem.used_copies(model.support[:, : len(problem.terms)]) & same)
        if logs := [math.log(model.parameters[Key(Role.MEAN, copy)]) for copy in used.tolist()]:
            centres.append(min(logs, key=lambda at: abs(at - own)))
    if not centres:
        return []
    ones = np.ones(len(centres))
    means = Means(ones, np.array(centres), ones * min(posterior.standard_error(key), 1.0))
    return list(np.exp(means.interval()))

"""Probabilities and intervals for a record that bears out no one sparse equation.

The score's prior holds that the truth is a few of the library's terms. Where the terms are not
settled, or something is missing, differences of a few terms' penalty are then no guide. So all
fitted models that trail the winner by less than its own penalty count alike, as in Occam's window.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pysindy_lct._inference.fit import Uncertainty
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.posterior import Posterior
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.unknowns import Role

from .modes import Means


def over_the_window(
    known: Uncertainty, posterior: Posterior, ranked: list[tuple[float, Model]], penalty: float
) -> Uncertainty:
    """``ranked`` has the models with their scores, the winner first. ``penalty`` is its own."""
    problem, (best, winner) = posterior.mesh.problem, ranked[0]
    models = [winner, *(m for score, m in ranked[1:] if score < best + penalty and not m.set_aside)]
    same, intervals = problem.remembers @ problem.remembers.T, known.intervals.copy()
    for row in posterior.free.rows:
        if row.role == Role.MEAN:
            own = math.log(posterior.model.parameters[row.key])
            each = (problem.used_copies(model.support) & same[row.key.of] for model in models)
            logs = [
                [
                    math.log(model.parameters[Key(Role.MEAN, copy)])
                    for copy in np.flatnonzero(used).tolist()
                ]
                for model, used in zip(models, each, strict=True)
            ]
            centres = np.array([min(one, key=lambda at: abs(at - own)) for one in logs if one])
            ones = np.ones(len(centres))
            means = Means(ones, centres, ones * min(posterior.standard_error(row.key), 1.0))
            low, high = np.clip(np.exp(means.interval()), row.low, row.high).tolist()
            intervals[row.key] = min(low, intervals[row.key][0]), max(high, intervals[row.key][1])
    assert known.delay_probabilities is not None
    # No term is surer than the memory that it reads, which a challenger may have refuted.
    ceiling = np.where(problem.reads, known.delay_probabilities, 1.0).min(axis=1, initial=1.0)
    terms = np.minimum(np.mean([model.support for model in models], axis=0), ceiling)
    assert known.term_probabilities is not None
    terms[winner.support] = np.minimum(terms, known.term_probabilities)[winner.support]
    return replace(
        known, intervals=intervals, term_probabilities=np.maximum(terms, problem.required)
    )

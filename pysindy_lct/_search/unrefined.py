"""Choose a model from the regression alone, for ``refine=False``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._likelihood.candidate import Candidate, distinct
from .._likelihood.rounding import round_orders
from .screen import Screen
from .vetting import vetted
from .weak_form import WeakForm

# The regression's errors are far from independent, so a term pays several times its price.
_STRICTNESS = 4.0


def rank_unrefined(screen: Screen) -> list[tuple[float, Candidate]]:
    """The shortlist, polished and scored: the best that does not blow up, then the rest."""
    weak, problem = screen.weak, screen.problem
    everything = np.ones(len(screen.space.families), dtype=bool)
    for candidate in screen.shortlist(6):
        screen.assess(weak.polish(screen.space, candidate.point, candidate.support, 20), everything)

    def score(model: Candidate) -> float:
        size = model.support.sum() + len(model.space.free(problem, model.support))
        return model.deviance + _STRICTNESS * weak.price * float(size)

    polished = sorted((_regress(weak, candidate) for candidate in screen.shortlist(12)), key=score)
    # With no fitted path, any of these may lean on a disturbance.
    ranked = [replace(model, disturbed=(True,) * problem.n_states) for model in distinct(problem, polished)]
    for index, model in enumerate(ranked):
        ranked[index] = vetted(weak.mesh, model)
        if not ranked[index].set_aside:
            ranked.insert(0, ranked.pop(index))
            break
    scored = [(score(model), model) for model in ranked]
    scored[0] = (
        scored[0][0],
        round_orders(problem, ranked[0], lambda model: _regress(weak, model)),
    )
    return scored


def _regress(weak: WeakForm, candidate: Candidate) -> Candidate:
    point = weak.polish(candidate.space, candidate.point, candidate.support, 20)
    coefficients, deviance = weak.assess(candidate.space, point, candidate.support)
    return replace(candidate, coefficients=coefficients, point=point, deviance=deviance)

"""Choose a model from the regression alone, for ``refine=False``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .candidate import Candidate, same_model
from .replay import blows_up
from .rounding import round_orders
from .screen import Screen
from .space import used_copies
from .weak_form import WeakForm

# The regression's errors are far from independent, so a term must earn several times the BIC's price.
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

    ranked: list[Candidate] = []
    for model in sorted(
        (_regress(weak, candidate) for candidate in screen.shortlist(12)), key=score
    ):
        if not any(same_model(problem, model, other) for other in ranked):
            # With no fitted path, any of these may lean on a disturbance.
            ranked.append(replace(model, stochastic=True))
    for index, model in enumerate(ranked):
        ranked[index] = replace(model, blows_up=blows_up(weak.mesh, model))
        if not ranked[index].blows_up:
            ranked.insert(0, ranked.pop(index))
            break
    scored = [(score(model), model) for model in ranked]
    scored[0] = (
        scored[0][0],
        round_orders(problem, ranked[0], lambda model: _regress(weak, model)),
    )
    return scored


def _regress(weak: WeakForm, candidate: Candidate) -> Candidate:
    space, support = candidate.space, candidate.support
    point = weak.polish(space, candidate.point, support, 20)
    coefficients, residuals = weak.fit(space, point, support)
    deviance = float(weak.deviance(np.sum(residuals**2, axis=0)).sum())
    uses = weak.terms.uses_input
    for copy in np.flatnonzero(used_copies(weak.problem, support)).tolist():
        state = weak.mesh.sources[copy]
        if state < len(support) and support[state].sum() > 1:
            read = uses[support[state]].any(axis=0)
            if read[state] and read[weak.problem.n_present + copy]:
                kernel = space.kernel(point, copy)
                deviance += weak.echo(copy, kernel.mean, weak.delayed(copy, kernel))
    return replace(candidate, coefficients=coefficients, point=point, deviance=deviance)

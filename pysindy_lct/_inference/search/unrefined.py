"""Choose a model from the regression alone, for ``refine=False``."""

from __future__ import annotations

from dataclasses import replace

from pysindy_lct._inference.likelihood.model import Model, distinct
from pysindy_lct._inference.likelihood.rounding import round_orders

from .guards import guarded
from .screening.regression import Regression
from .screening.screen import Screen

# Each copy is swept at most this often, with the others at their best.
_MOST_ROUNDS = 3
# The peaks of each sweep that are polished.
_PEAKS = 3
# No likelihood will finish the work, so the polishing goes on to the end.
_POLISHING_STEPS = 20


def rank_unrefined(screen: Screen) -> list[tuple[float, Model]]:
    """The screen's picks, polished and scored: the best that does not blow up, then the rest."""
    weak, problem = screen.regression, screen.problem

    def score(model: Model) -> float:
        size = model.support.sum() + len(model.free.places)
        return model.deviance + weak.penalties[-1] * float(size)

    on = screen.required
    point = screen.with_constants(screen.table.centre(), on)
    models = [_regress(weak, pick.candidate) for pick in screen.at(point, on)]
    for _ in range(_MOST_ROUNDS):
        before = min(map(score, models))
        picks = [
            pick
            for copy in screen.worth_sweeping(point, on)
            for pick in screen.peaks(point, on, copy, _PEAKS)
        ]
        found = distinct(problem, (pick.candidate for pick in picks))
        models += [_regress(weak, candidate) for candidate in found]
        best = min(models, key=score)
        if score(best) > before - weak.penalties[0]:
            break
        on = problem.used_copies(best.support)
        point = screen.with_constants(best.point, on)
        models += [_regress(weak, pick.candidate) for pick in screen.at(point, on)]

    # With no fitted path, any of these may lean on process noise.
    disturbed = (True,) * problem.n_states
    ranked = [replace(m, disturbed=disturbed) for m in distinct(problem, sorted(models, key=score))]
    for index, model in enumerate(ranked):
        ranked[index] = guarded(weak.mesh, model)
        if not ranked[index].set_aside:
            ranked.insert(0, ranked.pop(index))
            break
    winner = round_orders(problem, ranked[0], lambda model: _regress(weak, model))
    return [(score(ranked[0]), winner), *((score(model), model) for model in ranked[1:])]


def _regress(weak: Regression, candidate: Model) -> Model:
    model = weak.polished(candidate, _POLISHING_STEPS)
    return replace(model, deviance=weak.assess(model))

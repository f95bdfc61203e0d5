"""The move that doubts what is remembered, by way of models with every term that could go with it.

A screen judges other terms by the slopes of the best model, which mislead if its memory only
imitates the true one. A model that contains the truth has the true slopes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import linearise, refine
from pysindy_lct._inference.search.screening.neighbours import Neighbourhood
from pysindy_lct._inference.search.screening.screen import FLOWS_SWEPT, Screen
from pysindy_lct._inference.search.screening.weak_form import WeakForm
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.tasks import REACH, Task, Turn
from pysindy_lct._util.typing import Floats

# The flows that are tried, the likeliest first, and the variables in place of a flow.
_MOST_FLOWS, _MOST_VARIABLES = 6, 2
# They are tried again when the score has improved by this much.
_WORTH_ANOTHER_TRY = 60.0


def try_other_memories(search: Search, model: Model, task: Task) -> Iterator[Task]:
    """Where there are too many flows to sweep them all."""
    stale = search.score(model) < search.swept_at.get("memories", math.inf) - _WORTH_ANOTHER_TRY
    if model is search.best and stale and len(search.problem.terms.delayed_flows) > FLOWS_SWEPT:
        yield Task(partial(_full_models, search, model), None, Turn.SECOND_SWEEP, model)


def _full_models(search: Search, model: Model) -> Iterator[Task]:
    problem = search.problem
    search.swept_at["memories"] = search.score(model)
    delayed = np.asarray((model.support @ problem.reads).any(axis=1))
    changing = (delayed | model.disturbed | (not delayed.any())) & problem.is_open
    assert model.trajectory is not None
    weak = WeakForm(search.mesh, model.trajectory, pasts=model.pasts)
    kept = {state: row for state, row in enumerate(model.support) if not changing[state]}
    screen = Screen(weak, search.table, kept=kept)
    for rank, (copy, point) in enumerate(_likeliest(screen, model)):
        others = ~screen.required & (np.arange(len(problem.copies)) != copy)
        every = (problem.open & ~problem.reads[:, others].any(axis=1)) | problem.required
        start = Model(
            np.where(changing[:, None], every, model.support),
            model.coefficients,
            search.table,
            point,
        )
        yield Task(
            partial(_pruned, search, model.with_terms_of(weak.with_coefficients(start))),
            handicap=Turn.SECOND_SWEEP + rank / _MOST_FLOWS,
        )
    search.budget.spend(weak.take_work())


def _likeliest(screen: Screen, model: Model) -> list[tuple[int, Floats]]:
    """Copies that the model lacks, each with the point at which a rough sweep likes it best."""
    problem, on = screen.problem, screen.required
    used, point = problem.used_copies(model.support), screen.table.point(model.parameters)
    has_flow = used[problem.n_variable_copies :].any()
    copies = [j for j in screen.offered(on) if not used[j] and (has_flow or problem.flow_of(j))]
    best = {copy: screen.rough_best(point, on, copy) for copy in copies}
    ranked = sorted((j for j in copies if best[j][0] < math.inf), key=lambda j: best[j][0])
    flows, variables = ([j for j in ranked if bool(problem.flow_of(j)) == k] for k in (True, False))
    return [
        (j, best[j][1]) for j in ranked if j in flows[:_MOST_FLOWS] + variables[:_MOST_VARIABLES]
    ]


def _pruned(search: Search, start: Model) -> Iterator[Task]:
    """Fit a full model, and propose its best terms if it fits at least as well as the best."""
    full = refine(search.mesh, start, give_up_above=search.best.deviance + REACH)
    search.budget.spend(full.work)
    if not full.deviance < search.best.deviance + REACH:
        return
    near = Neighbourhood(linearise(search.mesh, full), full, search.score)
    for penalty in (search.score.term_penalty / 3, search.score.term_penalty):
        support = near.cheapest(penalty, range(search.mesh.n_states))[1]
        yield Task(near.candidate(support), search.ranking.bar, Turn.TRADE, climbing=True)
    search.budget.spend(near.work + near.linear.work)

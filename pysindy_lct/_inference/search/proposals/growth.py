"""Grow a model by many terms at once. The proposals of terms then prune it.

A score test judges other terms by the Jacobian of the present ones, which misleads if those only
imitate the truth. A model that contains the truth has the true Jacobian.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pysindy_lct._inference.components.terms import Neighbourhood
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import linearise
from pysindy_lct._inference.search.screening.screen import Screen
from pysindy_lct._inference.search.screening.weak_form import WeakForm
from pysindy_lct._inference.search.search import FAR, Search, Start

# The penalty of a term in a generous model: a little more than it would gain by chance.
_GENEROUS_PENALTY = 3.0
# The copies that are each tried with all their terms.
_MOST_COPIES = 6


def more_terms(search: Search) -> Iterator[Start]:
    """Terms to spare in each equation that is not exact, so that it may become so."""
    for model in search.untried(more_terms) if search.problem.is_open.any() else ():
        if model.leaves_structure:
            near = Neighbourhood(linearise(search.mesh, model), model, search.score)
            inexact = np.flatnonzero([one or not model.stochastic for one in model.disturbed])
            yield _grown(search, near.candidate(near.cheapest(_GENEROUS_PENALTY, inexact.tolist())))
            search.budget.spend(near.work + near.linear.work)


def all_terms(search: Search) -> Iterator[Start]:
    """Each likely copy alone, with every term of the library that can go with it."""
    problem, model = search.problem, search.ranking.leader
    if not (model and problem.is_open.any() and search.is_due(all_terms, FAR)):
        return
    delayed = np.asarray((model.support @ problem.reads).any(axis=1))
    changing = (delayed | model.disturbed | (not delayed.any())) & problem.is_open
    assert model.trajectory is not None
    weak = WeakForm(search.mesh, model.trajectory, pasts=model.pasts)
    kept = {state: row for state, row in enumerate(model.support) if not changing[state]}
    screen = Screen(weak, search.table, kept=kept)
    point, used = search.table.point(model.parameters), problem.used_copies(model.support)
    best = {
        copy: (-math.inf, point) if used[copy] else screen.rough_best(point, screen.required, copy)
        for copy in screen.offered(screen.required)
    }
    likely = sorted((copy for copy in best if best[copy][0] < math.inf), key=lambda j: best[j][0])
    for copy in likely[:_MOST_COPIES]:
        others = ~screen.required & (np.arange(len(problem.copies)) != copy)
        every = (problem.open & ~problem.reads[:, others].any(axis=1)) | problem.required
        support = np.where(changing[:, None], every, model.support)
        start = Model(support, model.coefficients, search.table, best[copy][1])
        yield _grown(search, model.with_terms_of(weak.with_coefficients(start)))
    search.budget.spend(weak.take_work())


def _grown(search: Search, start: Model) -> Start:
    search.grown.add(start.support.tobytes())
    return Start(start)

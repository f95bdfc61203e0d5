"""The move that changes the delays: every kernel of every copy, with the terms that suit it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._likelihood.candidate import Candidate
from .._likelihood.refine import linearise
from .._likelihood.space import used_copies
from .screen import Pick, Screen
from .search import REACH, Search
from .tasks import Task
from .whitened import Whitened

# The peaks that are polished: for a copy alone, and beside the model's others.
_PEAKS_ALONE, _PEAKS_BESIDE = 3, 2
# A pick may be this much better than is foreseen, once its other parameters are free to follow.
_PICK_GAIN = 15.0
# A sweep is worth repeating when the best score has improved by this much.
_WORTH_ANOTHER_SWEEP = 30.0


def change_delays(search: Search, model: Candidate, task: Task) -> Iterator[Task]:
    """Sweep the kernels around the best model, unless that was done for one nearly as good.

    The first sweep weighs a change as that model would. In case its Jacobian is far from the true
    one, a second leaves room for that error.
    """
    if model is search.best and len(model.point):
        for trusting in (True, False):
            if search.score(model) < search.swept_at[trusting] - _WORTH_ANOTHER_SWEEP:
                move = partial(_sweep, search, model, trusting)
                first = trusting != model.stochastic
                yield Task(move, handicap=-0.5 if first else REACH / 4, only_for=model, fallback=not first)


def _sweep(search: Search, model: Candidate, trusting: bool) -> Iterator[Task]:
    search.swept_at[trusting] = search.score(model)
    regression, used = whitened(search, model, trusting), used_copies(search.problem, model.support)
    limit = search.score.price(model) + REACH + _PICK_GAIN
    screen = Screen(regression, search.space, limit)
    point = screen.with_constants(model.point if model.space is search.space else screen.centre(), used)
    picks = screen.at(point, screen.required)
    # Spare copies can imitate the terms of a plainer model, which no small move then reaches.
    for copy in screen.unlike_copies(screen.required):
        picks += screen.peaks(point, screen.required, copy, _PEAKS_ALONE)
    for copy in screen.unlike_copies(used):
        others = used & (np.arange(len(used)) != copy)
        if (others & ~screen.required).any():
            gamma = search.space.families[copy]
            space, point = model.space.with_family(model.point, copy, gamma, gamma.box().mean(axis=0))
            space = search.space if space == search.space else space
            picks += Screen(regression, space, limit).peaks(point, others, copy, _PEAKS_BESIDE)
    return foreseen(search, model, regression, picks, trusting)


def whitened(search: Search, model: Candidate, trusting: bool = True) -> Whitened:
    mesh, linear = search.mesh, linearise(search.mesh, model)
    if not trusting:
        # Slopes that are wrong by one in a timescale turn the path's error into a disturbance.
        error = linear.posterior[1].mean(axis=0) + linear.noise * linear.columns.shape[1] / mesh.n_samples.sum()
        disturbance = model.disturbance + error * mesh.step / mesh.timescale
        search.budget.spend(linear.work)
        linear = linearise(mesh, replace(model, disturbance=disturbance))
    regression = Whitened(linear, model, search.score.term_price)
    regression.work += linear.work
    return regression


def foreseen(search: Search, model: Candidate, regression: Whitened, picks: list[Pick], trusting: bool = True) -> Iterator[Task]:
    """A task for each pick that stands a chance against ``model``."""
    for pick in picks:
        candidate = replace(model.with_terms_of(pick.candidate), disturbance=model.disturbance if trusting else None)
        score = model.deviance + pick.deviance + search.score.price(candidate)
        if score - _PICK_GAIN < search.bar + search.reach and search.is_new(candidate):
            handicap = -_PICK_GAIN if score > search.bar else 0.0
            yield Task(regression.with_coefficients(candidate), score, handicap, generous=True, fallback=not trusting)
    search.budget.spend(regression.work)

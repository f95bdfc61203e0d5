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
_PEAKS_ALONE, _PEAKS_BESIDE = 3, 1
# A pick may be this much better than is foreseen, once its other parameters are free to follow.
_PICK_GAIN = 15.0
# A sweep is worth repeating when the best score has improved by this much.
_WORTH_ANOTHER_SWEEP = 30.0


def change_delays(search: Search, model: Candidate, task: Task) -> Iterator[Task]:
    """Sweep the kernels around the best model, unless that was done for one nearly as good."""
    if model is search.best and len(model.point):
        if search.score(model) < search.swept_at - _WORTH_ANOTHER_SWEEP:
            yield Task(partial(_sweep, search, model), handicap=-0.5, only_for=model)


def _sweep(search: Search, model: Candidate) -> Iterator[Task]:
    search.swept_at = search.score(model)
    regression, used = whitened(search, model), used_copies(search.problem, model.support)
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
    return foreseen(search, model, regression, picks)


def whitened(search: Search, model: Candidate) -> Whitened:
    linear = linearise(search.mesh, model)
    regression = Whitened(linear, model, search.score.term_price)
    regression.work += linear.work
    return regression


def foreseen(search: Search, model: Candidate, regression: Whitened, picks: list[Pick]) -> Iterator[Task]:
    """A task for each pick that stands a chance against ``model``."""
    for pick in picks:
        candidate = replace(model.with_terms_of(pick.candidate), disturbance=model.disturbance)
        score = model.deviance + pick.deviance + search.score.price(candidate)
        if score - _PICK_GAIN < search.bar + search.reach and search.is_new(candidate):
            # The first to win is swept in its turn, so the others can wait for its neighbours.
            handicap = -_PICK_GAIN if score > search.bar else 0.0
            yield Task(regression.with_coefficients(candidate), score, handicap, generous=True)
    search.budget.spend(regression.work)

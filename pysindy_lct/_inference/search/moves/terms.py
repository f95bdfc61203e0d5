"""The move that changes the terms, at the delays that a model has."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import attainable, linearise
from pysindy_lct._inference.search.screening.neighbours import Neighbourhood
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.tasks import REACH, Need, Task

# The neighbours of a model may be better than it by about this much, though it has lost.
_NEIGHBOURS_GAIN = 15.0
# A climb on another mode is expected to gain this much, and hardly ever this many times more.
CLIMB_GAIN, _FAR_BEHIND = 60.0, 12.0
# The neighbours that are tried on such a climb.
_CLIMBERS = 2
# The most neighbours of one model that are queued.
_MOST_NEIGHBOURS = 12


def change_terms(search: Search, model: Model, task: Task) -> Iterator[Task]:
    """Add, drop and swap terms, among those that need no further copy.

    Each set of delays is a mode of its own, so its best model is followed however far behind.
    """
    if not search.problem.is_open.any():
        return
    score, move = search.score(model), partial(_neighbours, search, model)
    if model is search.best:
        yield Task(move, score, -_NEIGHBOURS_GAIN)
    elif model.mimics_slope:
        return
    elif task.climbing and search.ranking.leads_its_hill(model):
        # Its terms will be judged on a better path, so what was foreseen for it may yet come true.
        promise = math.inf if task.foreseen is None else task.foreseen + CLIMB_GAIN / 2
        yield climb(search, move, min(score, promise))
    # One equation that lacks a term needs a disturbance, and gains much when it is rid of it.
    elif task.climbing and _is_rougher_and_plainer(search, model):
        yield climb(search, move, score)
    # A model that only adds to the best one's terms leads straight back to it.
    elif not model.includes(search.best):
        yield Task(move, score, -_NEIGHBOURS_GAIN / 2, need=Need.IF_PATIENT)


def _is_rougher_and_plainer(search: Search, model: Model) -> bool:
    best = search.best
    close = search.score(model) < search.ranking.bar + CLIMB_GAIN / 2
    plainer = np.any(model.support > best.support) and model.support.sum() < best.support.sum()
    return bool(close and plainer and model.stochastic and not best.stochastic)


def climb(search: Search, action: Model | Callable[[], Iterable[Task]], score: float) -> Task:
    lag = (score - search.ranking.bar) / CLIMB_GAIN
    need = Need.ALWAYS if lag < 1 else Need.IF_UNEXPLAINED if lag < _FAR_BEHIND else Need.IF_PATIENT
    return Task(action, handicap=REACH / 2 * math.tanh(lag / _FAR_BEHIND), need=need, climbing=True)


def _neighbours(search: Search, model: Model) -> Iterator[Task]:
    score, best = search.score(model), search.best
    leads = search.ranking.leads_its_hill(model)
    if behind := score > search.ranking.bar + CLIMB_GAIN:
        # A poor model's own path has left the samples, and is no place to judge other terms.
        shared: tuple[str, ...] = ("trajectory", "noise", "disturbance", "disturbed", "growth")
        shared += ("noise_times", "white_shares")
        model = replace(model, **{name: getattr(best, name) for name in shared})
    linear = linearise(search.mesh, model)
    if behind:
        score = search.score.penalty(model) + linear.deviance - attainable(linear)
    near = Neighbourhood(linear, model, search.score)
    found = [
        one
        for one in near.neighbours()[:_MOST_NEIGHBOURS]
        if search.ranking.is_new(replace(model, support=one.support), score + one.change)
    ]
    if model is search.best and model.leaves_structure:
        yield Task(near.candidate(near.generous()), score, only_for=model, climbing=True)
    search.budget.spend(near.work + near.linear.work)
    for rank, (change, support) in enumerate(found):
        if score + change < search.ranking.bar + search.reach:
            yield search.in_turn(near.candidate(support), score + change, rank)
        elif leads and change < 0 and rank < _CLIMBERS:
            yield climb(search, near.candidate(support), score + change)

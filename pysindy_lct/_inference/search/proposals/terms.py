"""Add, drop and swap terms by a score test, at the delays that a model has."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from pysindy_lct._inference.components.terms import Neighbour, Neighbourhood, related_copies
from pysindy_lct._inference.likelihood.model import Model, distinct
from pysindy_lct._inference.likelihood.refine import attainable, linearise
from pysindy_lct._inference.search.search import FAR, MENDABLE, REACH, Search, Start

# The neighbours of one model that are fitted in a round: to improve it, and as its rivals.
_IMPROVEMENTS, _RIVALS = 2, 10


def better_terms(search: Search) -> Iterator[Start]:
    """The neighbours that promise most, of each model in the beam."""
    if not search.problem.is_open.any():
        return
    for model in search.untried(better_terms, search.ranking.beam()):
        is_open = search.is_patched(search.best) and search.bar < search.rival
        reach = MENDABLE if is_open else FAR
        if _lag(search, model) > 3 * reach:
            continue
        near, score, neighbours = _tested(search, model, 0.0)
        limit = search.score(model) - _lag(search, model) + reach
        better = [one for one in neighbours if score + one.change < limit]
        # The test predicts an addition well and a swap badly, so the best addition is always tried.
        added = [one for one in better if (one.support >= model.support).all()]
        for change, support in (
            *better[: _IMPROVEMENTS if model is search.best else 1],
            *added[:1],
        ):
            yield Start(near.candidate(support), score + change)


def related_memories(search: Search) -> Iterator[Start]:
    """Terms that delay a flow in place of its variables, or the reverse, by the same kernel."""
    problem = search.problem
    for model in search.untried(related_memories) if problem.is_open.any() else ():
        key = related_memories, model.support.tobytes()
        if related_copies(problem, model) and search.is_due(key):
            near, score, neighbours = _tested(search, model, FAR / 2, related=True)
            used, size = problem.used_copies(model.support), model.support.sum()
            # Copies at one kernel are nearly alike, so the test overrates any crowd of them.
            others = [
                one
                for one in neighbours
                if np.sum(problem.used_copies(one.support) > used) == 1
                and one.support.sum() <= size + 1
            ]
            for change, support in others[: _IMPROVEMENTS + 1]:
                yield Start(replace(near.candidate(support), process_noise=None), score + change)


def rivals_of_best(search: Search) -> Iterator[Start]:
    """All the neighbours that could carry any probability."""
    for model in search.untried(rivals_of_best) if search.problem.is_open.any() else ():
        yield from _within_reach(search, model, _RIVALS)


def pruned_models(search: Search) -> Iterator[Start]:
    """The same around each grown model that fits as well as the best.

    An added term that nearly pays for itself counts as growth, since it may displace another.
    """
    for model in search.ranking.ordered() if search.problem.is_open.any() else ():
        extends = model.includes(search.best) and not search.best.includes(model)
        is_grown = extends and search.ranking.scores[model] < search.bar + REACH / 2
        is_grown |= model.support.tobytes() in search.grown
        if is_grown and _lag(search, model) < 2 * REACH and search.untried(rivals_of_best, [model]):
            near, score, neighbours = _tested(search, model, math.inf)
            for change, support in neighbours[:_IMPROVEMENTS]:
                yield Start(near.candidate(support), score + change)


def rivals_of_others(search: Search) -> Iterator[Start]:
    """The same around the closest rival that has not had its turn."""
    for model in distinct(
        search.problem, search.ranking.ordered() * bool(search.problem.is_open.any())
    ):
        # A model that only adds to the best one leads straight back to it.
        is_close = search.score(model) < search.bar + REACH and not model.includes(search.best)
        if (
            is_close
            and search.untried(rivals_of_best, [model])
            and (starts := _within_reach(search, model, 2 * _IMPROVEMENTS))
        ):
            return iter(starts)
    return iter(())


def _lag(search: Search, model: Model) -> float:
    return model.deviance - search.deviance_to_match(model)


def _within_reach(search: Search, model: Model, count: int) -> list[Start]:
    near, score, neighbours = _tested(search, model, search.bar + REACH - search.score(model))
    return [
        Start(near.candidate(support), score + change) for change, support in neighbours[:count]
    ]


def _tested(
    search: Search, model: Model, most: float, related: bool = False
) -> tuple[Neighbourhood, float, list[Neighbour]]:
    """The test at a model, the score that it counts from, and new neighbours, best first.

    None of them is predicted to raise that score by the ``most`` or more.
    """
    score, best = search.score(model), search.best
    if behind := model is not best and _lag(search, model) > FAR:
        # A poor model's own path has left the samples, and is no place to judge other terms.
        shared: tuple[str, ...] = ("trajectory", "noise", "process_noise", "disturbed", "growth")
        shared += ("noise_times", "white_shares", "smooth_errors")
        model = replace(model, **{name: getattr(best, name) for name in shared})
    linear = linearise(search.mesh, model)
    if behind:
        score = search.score.penalty(model) + linear.deviance - attainable(linear)
    near = Neighbourhood(linear, model, search.score, related)
    neighbours = [
        one
        for one in islice(near.neighbours(), 3 * _RIVALS)
        if one.change < most
        and search.ranking.is_new(replace(model, support=one.support), score + one.change)
    ]
    search.budget.spend(near.work + linear.work)
    return near, score, neighbours

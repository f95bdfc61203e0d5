"""The strategy of the search: which candidates are tried, and in what order."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .candidate import Candidate, distinct
from .families import Mixture
from .intervals import Posterior
from .ranges import split_grid
from .refine import work
from .screen import Screen
from .search import Search
from .space import used_copies
from .weak_form import WeakForm

_SHORTLIST = 10
# Models this close to the best are walked from too: their neighbours may be better still.
_WORTH_A_WALK = 30.0
_MOST_COMPONENTS = 5
# The arithmetic of one factorisation, below which a candidate is simply tried.
_CHEAP = 1e7
_PATIENCE = 1e8


def explore(search: Search, screen: Screen) -> None:
    """Fill ``search`` with the screen's shortlist and everything worth trying from there."""
    _try_shortlist(search, screen.weak, [screen.without_delay(), *screen.shortlist(_SHORTLIST)])
    _walk_leaders(search, 3)
    _test_growth(search)
    best = search.best()
    if best.stochastic and len(best.point) and best.trajectory is not None:
        # A missing term or a wrong delay looks like a disturbance. Look again, from the better path.
        again = Screen(WeakForm(search.mesh, best.trajectory), best.space)
        again.run(search.runner, best.point)
        fresh = [
            replace(c, trajectory=best.trajectory, growth=best.growth)
            for c in again.shortlist(_SHORTLIST)
        ]
        _try_shortlist(search, screen.weak, list(filter(search.is_new, fresh)))
        _walk_leaders(search, 2)
    search.test_past()
    _walk_leaders(search, 2)
    if search.problem.kernel == "mixture":
        _grow_mixtures(search, screen.weak)
    _allow_for_correlation(search)


def _try_shortlist(search: Search, weak: WeakForm, candidates: list[Candidate]) -> None:
    """Refine every cheap candidate, and those with a long memory while they stand a chance."""

    def price(model: Candidate) -> float:
        return search.price(model.space, model.support)

    foreseen = partial(regression_score, search, weak)
    costly = [c for c in candidates if work(search.mesh, c) > _CHEAP]
    search.refine_all(c for c in candidates if c not in costly)
    if costly and search.models:
        _walk_leaders(search, 1)
    failures = 0
    for candidate in sorted(costly, key=foreseen):
        best = search.best() if search.models else None
        if best is not None:
            # Once the equations hold exactly, only a model as plain can do better.
            needless = not best.stochastic and price(candidate) > price(best) + weak.price
            behind = foreseen(candidate) > foreseen(best) + weak.price
            if needless or behind or failures * work(search.mesh, candidate) > _PATIENCE:
                continue
        search.refine_all([candidate])
        _walk_leaders(search, 1)
        failures += search.best() is best


def regression_score(search: Search, weak: WeakForm, model: Candidate) -> float:
    """A cheap stand-in for the score that refining would give."""
    deviance = weak.assess(model.space, model.point, model.support)[1]
    return deviance + search.price(model.space, model.support)


def _walk_leaders(search: Search, count: int) -> None:
    for _ in range(count):
        best = search.score(search.best())
        starts = [
            model
            for model in search.ranked()
            if search.score(model) < best + _WORTH_A_WALK and not model.set_aside
        ]
        # A model that only adds terms to a better one leads straight back to it.
        starts = [
            model
            for rank, model in enumerate(starts)
            if not search.was_walked(model)
            and not any(
                other.support.any() and np.all(model.support >= other.support)
                for other in starts[:rank]
            )
        ]
        if starts:
            search.walk(starts[0])


def _test_growth(search: Search) -> None:
    """See whether the disturbance grows with the state, as that of a population does."""
    if try_growth(search):
        growth = search.best().growth
        search.refine_all(replace(model, growth=growth) for model in search.ranked()[1:8])
        _walk_leaders(search, 2)


def try_growth(search: Search) -> bool:
    """Refit the best model with a disturbance that grows, and say whether that is better."""
    best = search.best()
    if best.stochastic:
        # Chance births and deaths grow as the root of a population; a changing rate, as all of it.
        search.refine_all(replace(best, growth=growth) for growth in (0.5, 1.0))
    return search.best().growth > 0


def _allow_for_correlation(search: Search) -> None:
    """If the residuals are correlated, raise the price of each parameter and choose again."""
    search.inflation = Posterior(search.mesh, search.best()).inflation
    if search.inflation > 1:
        search.walk(search.best())


def _grow_mixtures(search: Search, weak: WeakForm) -> None:
    """Split one component after another, for as long as the score improves."""
    for size in range(2, _MOST_COMPONENTS + 1):
        before = search.score(search.best())
        for copy in range(len(search.problem.copies)):
            best = search.best()
            if used_copies(search.problem, best.support)[copy] or (size == 2 and best.stochastic):
                # The best single gamma may sit on one peak, between two, or on neither.
                seeds = _unlike(search, copy)[:3] if size == 2 else [best]
                splits = [split for seed in seeds for split in _splits(weak, seed, copy)]
                splits.sort(key=partial(regression_score, search, weak))
                search.refine_all(distinct(search.problem, splits)[:2])
                _walk_leaders(search, 1)
        if search.score(search.best()) >= before:
            break
    search.test_past(margin=15.0)


def _unlike(search: Search, copy: int) -> list[Candidate]:
    """The best models that use a copy, no two with its mean within half as much again."""
    found: dict[float, Candidate] = {}
    for model in search.ranked():
        if used_copies(search.problem, model.support)[copy]:
            mean = model.space.kernel(model.point, copy).mean
            if all(not 1 / 1.5 < mean / other < 1.5 for other in found):
                found[mean] = model
    return list(found.values())


def _splits(weak: WeakForm, seed: Candidate, copy: int) -> list[Candidate]:
    """The most promising models in which one copy's kernel has one more component."""
    kernel = seed.space.kernel(seed.point, copy)
    family = Mixture(seed.space.families[copy].means, len(kernel.components) + 1)
    grid = split_grid(family, kernel)
    space, point = seed.space.with_family(seed.point, copy, family, grid[0])
    screen = Screen(weak, space)
    on = used_copies(weak.problem, seed.support)
    on[copy] = True
    point = screen.sweep(point, on, copy, grid, [])
    found = [
        screen.candidate(seed.support, weak.polish(space, point, seed.support, 12)),
        *screen.shortlist(4),
    ]
    return [
        replace(
            c,
            hold_unknown=seed.hold_unknown,
            growth=seed.growth,
            trajectory=seed.trajectory,
            noise=seed.noise,
        )
        for c in found
        if used_copies(weak.problem, c.support)[copy]
    ]

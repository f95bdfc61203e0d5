"""Grow mixture kernels, one component at a time."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .._likelihood.candidate import Candidate
from .._likelihood.families import Mixture
from .._likelihood.space import used_copies
from .._typing import Bools, Floats
from .ranges import pair_grid, split_grid
from .screen import Screen
from .search import Search
from .weak_form import WeakForm

_MOST_COMPONENTS = 5
# A mixture this far behind the best may yet overtake it with one more component.
_WITHIN_REACH = 100.0
_SETS_OF_TERMS = 3


def grow_mixtures(search: Search, weak: WeakForm) -> None:
    """Add components to each copy's kernel for as long as the score improves."""
    for copy in range(len(search.problem.copies)):
        best = search.best()
        if not (used_copies(search.problem, best.support)[copy] or best.stochastic):
            continue
        _try(search, weak, _pairs(search, weak, copy))
        previous = math.inf
        for size in range(2, _MOST_COMPONENTS):
            bar = min(previous, search.score(search.best()) + _WITHIN_REACH)
            line = [
                m
                for m in search.ranked()
                if _size(search, m, copy) == size and search.score(m) < bar
            ]
            if not line:
                break
            previous = search.score(line[0])
            seeds = _by_terms(line)[:2]
            _try(search, weak, [_split(weak, seed, copy) for seed in seeds])
    search.test_past(margin=10.0)


def _size(search: Search, model: Candidate, copy: int) -> int:
    used = used_copies(search.problem, model.support)[copy]
    return len(model.space.kernel(model.point, copy).components) if used else 0


def _by_terms(models: list[Candidate]) -> list[Candidate]:
    """The first model of each set of terms, without those that only add to an earlier set."""
    kept: list[Candidate] = []
    for model in models:
        if not any(np.all(model.support >= other.support) for other in kept):
            kept.append(model)
    return kept


def _try(search: Search, weak: WeakForm, candidates: list[Candidate]) -> None:
    candidates = sorted(candidates, key=partial(search.regression_score, weak))
    search.refine_all(
        _by_terms(candidates)[:_SETS_OF_TERMS], bar=search.score(search.best()) + _WITHIN_REACH
    )
    search.walk_leaders(1)


def _pairs(search: Search, weak: WeakForm, copy: int) -> list[Candidate]:
    """Two-component models from a screen of their own.

    The best single gamma is no guide: it may sit on one peak or between two, or lean on other
    terms to make up for its shape. So the other copies are tried both in and out.
    """
    best = search.best()
    family = Mixture(best.space.families[copy].means, 2)
    grid = pair_grid(family, weak.mesh.timescale)
    alone = np.arange(len(search.problem.copies)) == copy
    together = alone | used_copies(search.problem, best.support)
    found = []
    for on in [alone] if np.array_equal(alone, together) else [alone, together]:
        screen = _sweep(weak, best, copy, family, grid, on)
        found += [c for c in screen.shortlist(6) if used_copies(search.problem, c.support)[copy]]
    if used_copies(search.problem, best.support)[copy]:
        found.append(_split(weak, best, copy))
    return [replace(c, growth=best.growth) for c in found]


def _split(weak: WeakForm, seed: Candidate, copy: int) -> Candidate:
    """The same terms, with the component split whose splitting helps the regression most."""
    kernel = seed.space.kernel(seed.point, copy)
    family = Mixture(seed.space.families[copy].means, len(kernel.components) + 1)
    placed = [
        seed.space.with_family(seed.point, copy, family, part)
        for part in split_grid(family, kernel)
    ]
    space = placed[0][0]
    points = sorted(
        (point for _, point in placed), key=lambda p: weak.assess(space, p, seed.support)[1]
    )
    polished = [weak.polish(space, point, seed.support, 12) for point in points[:3]]
    point = min(polished, key=lambda p: weak.assess(space, p, seed.support)[1])
    coefficients = weak.fit(space, point, seed.support)[0]
    return replace(seed, space=space, point=point, coefficients=coefficients, noise=None)


def _sweep(
    weak: WeakForm, base: Candidate, copy: int, family: Mixture, grid: Floats, on: Bools
) -> Screen:
    space, point = base.space.with_family(base.point, copy, family, grid[0])
    screen = Screen(weak, space)
    screen.sweep(point, on, copy, grid, [])
    return screen

"""The move that grows mixture kernels, one component at a time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.starts.ranges import even_splits, pair_grid, split_grid
from pysindy_lct._inference.search.tasks import Task, Turn
from pysindy_lct._inference.space import copies_in_use
from pysindy_lct._model.families import Mixture
from pysindy_lct._util.typing import Floats

from .delays import Sweeps

# Each component costs a fit of its own, and five already draw any smooth kernel.
_MOST_COMPONENTS = 5
# The pairs and the splits that are polished.
_PEAKS, _POLISHED = 2, 2
# Polishing a mixture takes more steps than a gamma kernel, for it has more coordinates.
_POLISHING_STEPS = 12


def grow_kernel(search: Search, model: Model, task: Task) -> Iterator[Task]:
    """With ``kernel="mixture"``: split a component, or seek a pair where there was one gamma."""
    if search.problem.kernel != "mixture" or model is not search.best:
        return
    used = copies_in_use(search.problem, model.support)
    for copy in range(len(search.problem.copies)):
        size = len(model.space.kernel(model.point, copy).components)
        if size == 1 and (copy in used or model.stochastic):
            yield Task(partial(_pairs, search, model, copy), handicap=Turn.MIXTURE, only_for=model)
        if copy in used and size < _MOST_COMPONENTS:
            yield Task(partial(_split, search, model, copy), handicap=Turn.MIXTURE, only_for=model)


def _pairs(search: Search, model: Model, copy: int) -> Iterator[Task]:
    """Two-component models from a screen of their own.

    The best single gamma is no guide: it may sit on one peak or between two, or lean on other
    terms to make up for its shape. So the other copies are tried both in and out.
    """
    sweeps, family = Sweeps(search, model), Mixture(model.space.families[copy].means, 2)
    grid = pair_grid(family, search.mesh.timescale)
    space, point = model.space.with_family(model.point, copy, family, grid[0])
    screen = sweeps.screen(space, sweeps.delayed)
    picks = screen.peaks(point, screen.required, copy, _PEAKS, grid)
    if np.delete(sweeps.used, copy).any():
        picks += screen.peaks(point, sweeps.used, copy, _PEAKS, grid)
    return sweeps.tasks(picks)


def _split(search: Search, model: Model, copy: int) -> Iterator[Task]:
    """The same terms, with the component split whose splitting helps the regression most."""
    weak = Sweeps(search, model).regression
    kernel = model.space.kernel(model.point, copy)
    family = Mixture(model.space.families[copy].means, len(kernel.components) + 1)
    space = model.space.with_family(model.point, copy, family, family.box()[0])[0]

    def placed(parts: Floats) -> list[Floats]:
        return [model.space.with_family(model.point, copy, family, part)[1] for part in parts]

    def misfit(point: Floats) -> float:
        return weak.assess(space, point, model.support)[1]

    points = sorted(placed(split_grid(family, kernel)), key=misfit)[:_POLISHED]
    points += placed(even_splits(family, kernel))
    point = min(
        (weak.polish(space, p, model.support, _POLISHING_STEPS)[0] for p in points), key=misfit
    )
    coefficients = weak.fit(space, point, model.support)[0]
    search.budget.spend(weak.take_work())
    yield Task(model.with_terms_of(Model(model.support, coefficients, space, point)), climbing=True)

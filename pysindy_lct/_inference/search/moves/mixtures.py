"""The move that grows mixture kernels, one component at a time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.search.screening.grids import even_splits, pair_grid, split_grid
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.tasks import Task, Turn
from pysindy_lct._model.parameters.families import Mixture
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.unknowns import Role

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
    used = search.problem.copies_in_use(model.support)
    for copy in range(len(search.problem.copies)):
        size = len(model.kernel(copy).components)
        if size == 1 and (copy in used or model.stochastic):
            yield Task(partial(_pairs, search, model, copy), handicap=Turn.MIXTURE, only_for=model)
        if copy in used and size < _MOST_COMPONENTS:
            yield Task(partial(_split, search, model, copy), handicap=Turn.MIXTURE, only_for=model)


def _pairs(search: Search, model: Model, copy: int) -> Iterator[Task]:
    """Two-component models from a screen of their own.

    The best single gamma is no guide: it may sit on one peak or between two, or lean on other
    terms to make up for its shape. So the other copies are tried both in and out.
    """
    sweeps, start = Sweeps(search, model), model.with_family(copy, Mixture(2))
    grid = pair_grid(model.table[Key(Role.MEAN, copy)], search.mesh.timescale)
    screen, point = sweeps.screen(start.table, sweeps.delayed), start.point
    picks = screen.peaks(point, screen.required, copy, _PEAKS, grid)
    if np.delete(sweeps.used, copy).any():
        picks += screen.peaks(point, sweeps.used, copy, _PEAKS, grid)
    return sweeps.tasks(picks)


def _split(search: Search, model: Model, copy: int) -> Iterator[Task]:
    """The same terms, with the component split whose splitting helps the regression most."""
    weak = Sweeps(search, model).regression
    kernel = model.kernel(copy)
    family = Mixture(len(kernel.components) + 1)

    def misfit(other: Model) -> float:
        return weak.assess(other.table, other.point, other.support)

    splits = [model.with_family(copy, family, values) for values in split_grid(kernel)]
    splits = sorted(splits, key=misfit)[:_POLISHED]
    splits += [model.with_family(copy, family, values) for values in even_splits(kernel)]
    best = min((weak.polished(split, _POLISHING_STEPS) for split in splits), key=misfit)
    search.budget.spend(weak.take_work())
    yield Task(model.with_terms_of(best), climbing=True)

"""The move that tests whether the mesh is fine enough, and its rule stable."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import attainable, linearise, refine
from pysindy_lct._inference.likelihood.resolution import (
    SEARCH_NODES,
    carried,
    halved,
    is_too_stiff,
    stiffened,
)
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.tasks import REACH, Task, Turn

# The longest first mesh is still tested, and can be halved once.
_MOST_NODES_TO_HALVE = 1.5 * SEARCH_NODES
# A change of deviance below this could hardly alter the choice of terms.
_MESH_MATTERS = 6.0


def change_mesh(search: Search, model: Model, task: Task) -> Iterator[Task]:
    """Halve the step under the best model: at once if it feels the mesh's error, else last."""
    if model is search.best and is_too_stiff(search.mesh, model):
        yield Task(partial(_stiffen, search, model), None, Turn.COARSE_MESH, model)
    elif model is search.best and search.mesh.n_nodes < _MOST_NODES_TO_HALVE:
        urgent = model.mesh_error > REACH
        yield Task(
            partial(_halve, search, model),
            handicap=Turn.COARSE_MESH if urgent else Turn.LAST,
            only_for=model,
        )


def _stiffen(search: Search, model: Model) -> list[Task]:
    mesh = stiffened(search.mesh)
    refitted = refine(mesh, carried(model, search.mesh, mesh))
    search.budget.spend(refitted.work)
    return search.move_to(mesh, refitted) if math.isfinite(refitted.deviance) else []


def _halve(search: Search, model: Model) -> list[Task]:
    """Move to the finer mesh if the fit changes there. A false term can cancel the mesh's error,
    so it is not enough that the deviance stays: the parameters must stay too."""
    finer = halved(search.mesh)
    start = carried(model, search.mesh, finer)
    if not model.stochastic:
        linear = linearise(finer, start)
        shift = attainable(linear)
        search.budget.spend(linear.work)
        if shift + abs(linear.deviance - shift - model.deviance) < _MESH_MATTERS:
            return []
    refitted = refine(finer, start)
    search.budget.spend(refitted.work)
    # Between the samples of a disturbed system there is little more to resolve.
    same = refitted.disturbed == model.disturbed and abs(refitted.deviance - model.deviance) < REACH
    # A disturbance takes up any error of the mesh, so a fit that is far worse has run away.
    lost = refitted.deviance > model.deviance + finer.n_samples.sum()
    if (model.stochastic and (same or lost)) or not math.isfinite(refitted.deviance):
        return []
    return search.move_to(finer, refitted)

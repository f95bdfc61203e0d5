"""The move that lays a disturbance to constants that vary."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import refine
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.tasks import Task, Turn

from .terms import climb


def blame_differences(search: Search, model: Model, task: Task) -> Iterator[Task]:
    """A disturbance or correlated errors can take up what varies, which then does not pay."""
    if not model.is_rough:
        return
    move = partial(_as_exact, search, model)
    if model is search.best and (search.problem.may_differ or model.changes):
        yield Task(move, None, Turn.NOISE, model)
    elif model.changes and not search.changes_were_idle and search.ranking.leads_its_hill(model):
        yield climb(search, move, search.score(model))


def _as_exact(search: Search, model: Model) -> list[Task]:
    mesh, trial = (
        search.mesh,
        ("exact", model.support.tobytes(), model.held_past, model.assumptions[-1]),
    )
    # A better model with a change may have been found while this one waited.
    if trial in search.tried or not (model is search.best or search.ranking.leads_its_hill(model)):
        return []
    search.tried.add(trial)
    start = replace(
        model,
        disturbance=np.zeros(mesh.n_states),
        growth=None,
        noise_times=(),
        white_shares=(),
        effects=model.changes,
    )
    # Its first step says little of where it ends, so it is not given up early.
    fitted = refine(mesh, start)
    search.budget.spend(fitted.work)
    return (
        search.enter(fitted, Task(fitted, climbing=bool(fitted.changes)))
        if math.isfinite(fitted.deviance)
        else []
    )

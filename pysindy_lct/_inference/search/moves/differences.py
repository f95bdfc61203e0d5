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


def blame_differences(search: Search, model: Model, task: Task) -> Iterator[Task]:
    """A disturbance or correlated errors can take up what varies, which then does not pay."""
    differing = search.problem.may_differ and (model.stochastic or model.noise_times)
    if model is search.best and (differing or (model.changes and model.noise_times)):
        yield Task(partial(_as_exact, search, model), None, Turn.NOISE, model)


def _as_exact(search: Search, model: Model) -> list[Task]:
    mesh, trial = (
        search.mesh,
        ("exact", model.support.tobytes(), model.held_past, model.assumptions[-1]),
    )
    if trial in search.tried:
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
    return search.enter(fitted, Task(fitted)) if math.isfinite(fitted.deviance) else []

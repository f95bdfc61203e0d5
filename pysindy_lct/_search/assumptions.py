"""The move that changes what a model assumes of the past, the disturbance and the noise."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._likelihood.candidate import Candidate
from .._likelihood.past import has_choice
from .._likelihood.space import used_copies
from .search import Search
from .starts import FIRST_CORRELATION
from .tasks import Task, Turn

# Rivals are tried with the assumptions of the best, if they could gain this much from them.
_RIVALS, _RIVALS_GAIN = 7, 15.0
# Chance births and deaths grow as the root of a population; a changing rate, as all of it.
_GROWTHS = (0.0, 0.5, 1.0)
# Each step along the ladder of correlated noise multiplies its time by this, within these bounds
# in samples.
_NOISE_TIME_RATIO, _NOISE_TIMES = 2.0, (0.8, 80.0)


def change_assumptions(search: Search, model: Candidate, task: Task) -> Iterator[Task]:
    """Try the best model with another past, disturbance or noise, and its rivals with what wins."""
    if model is not search.best:
        return
    for other in _other_assumptions(search, model):
        yield Task(
            other,
            handicap=Turn.ASSUMPTIONS,
            only_for=model,
            climbing=other.held_past > model.held_past,
        )
    assumed = {name: getattr(model, name) for name in ("held_past", "growth", "noise_time")}
    for score, other in search.ranking.ranked()[1 : 1 + _RIVALS]:
        if any(getattr(other, name) != value for name, value in assumed.items()):
            yield Task(replace(other, **assumed), score, -_RIVALS_GAIN)


def _other_assumptions(search: Search, model: Candidate) -> Iterator[Candidate]:
    mesh = search.mesh
    if has_choice(mesh) and used_copies(search.problem, model.support).any():
        yield replace(model, held_past=not model.held_past)
    if model.stochastic:
        yield from (replace(model, growth=power) for power in _GROWTHS)
    interval = mesh.samples.interval
    if model.noise_time:
        for time in (model.noise_time * _NOISE_TIME_RATIO, model.noise_time / _NOISE_TIME_RATIO):
            if time < _NOISE_TIMES[1] * interval:
                yield replace(model, noise_time=time * (time > _NOISE_TIMES[0] * interval))
    elif model.leaves_structure:
        assert model.noise is not None
        noise = np.maximum(model.noise, mesh.samples.noise**2) / (1 - FIRST_CORRELATION)
        yield replace(model, noise_time=-interval / math.log(FIRST_CORRELATION), noise=noise)

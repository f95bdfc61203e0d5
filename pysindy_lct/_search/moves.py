"""The moves: what is worth trying, once a model has been fitted."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._likelihood.candidate import Candidate
from .._likelihood.newton import newton_step
from .._likelihood.past import has_choice
from .._likelihood.refine import linearise, refine
from .._likelihood.resolution import SEARCH_NODES, carried, halved
from .._likelihood.space import used_copies
from .neighbours import Neighbourhood
from .search import REACH, Search, leaves_structure
from .starts import FIRST_CORRELATION
from .tasks import Need, Task

# The neighbours of a model may be better than it by about this much, though it has lost.
_NEIGHBOURS_GAIN = 15.0
# Those of a fresh start, with terms to spare, may be better by this much.
_START_GAIN = 60.0
# The most neighbours of one model that are queued.
_MOST_NEIGHBOURS, _ALWAYS_TRIED = 12, 4
# Chance births and deaths grow as the root of a population; a changing rate, as all of it.
_GROWTHS = (0.0, 0.5, 1.0)
# Each step along the ladder of correlated noise multiplies its time by this, within these bounds
# in samples.
_NOISE_TIME_RATIO, _NOISE_TIMES = 2.0, (0.8, 80.0)
# A change of deviance below this could hardly alter the choice of terms.
_MESH_MATTERS = 6.0


def change_terms(search: Search, model: Candidate, task: Task) -> Iterator[Task]:
    """Add, drop and swap terms, among those that need no further copy."""
    score, best = search.score(model), search.best
    if model is best:
        yield Task(partial(_neighbours, search, model, False), score, -_NEIGHBOURS_GAIN)
    elif task.generous and not model.mimics_slope:
        near = score < search.bar + _START_GAIN
        handicap = REACH * math.tanh((score - search.bar) / _START_GAIN / 10) / 2
        yield Task(partial(_neighbours, search, model, True), handicap=handicap, need=Need.ALWAYS if near else Need.IF_PATIENT)
    # A model that only adds to the best one's terms leads straight back to it.
    elif not (model.mimics_slope or np.all(model.support >= best.support)):
        yield Task(partial(_neighbours, search, model, False), score, -_NEIGHBOURS_GAIN / 2, need=Need.IF_PATIENT)


def _neighbours(search: Search, model: Candidate, generous: bool) -> Iterator[Task]:
    score = search.score(model)
    near = Neighbourhood(linearise(search.mesh, model), model, search.score)
    found = near.neighbours()[:_MOST_NEIGHBOURS]
    spare = near.generous() if model is search.best and leaves_structure(model) else None
    search.budget.spend(near.work + near.linear.work)
    for rank, (change, support) in enumerate(found):
        if rank == 0 and generous and change < -REACH and score + 2 * change < search.bar + 3 * REACH:
            # A fresh start is followed for as long as it gains fast enough to catch up.
            yield Task(near.candidate(support), generous=True, need=Need.IF_UNEXPLAINED if score + change > search.bar + REACH else Need.ALWAYS)
        elif score + change < search.bar + search.reach:
            # If the first neighbour wins, the others are better foreseen from there.
            foreseen = change if rank == 0 else max(change, 0.01 * change)
            yield Task(near.candidate(support), score + foreseen, need=Need.ALWAYS if rank < _ALWAYS_TRIED else Need.IF_PATIENT)
    if spare is not None:
        yield Task(near.candidate(spare), score, only_for=model, generous=True)


def change_assumptions(search: Search, model: Candidate, task: Task) -> Iterator[Task]:
    """Try the best model with another past, disturbance or noise, and its rivals with what wins."""
    if model is not search.best:
        return
    for other in _other_assumptions(search, model):
        yield Task(other, handicap=-1.0, only_for=model)
    assumed = {name: getattr(model, name) for name in ("held_past", "growth", "noise_time")}
    rivals = [(score, other) for score, other in search.ranked()[1:8]]
    for score, other in rivals:
        if any(getattr(other, name) != value for name, value in assumed.items()):
            yield Task(replace(other, **assumed), score, -_NEIGHBOURS_GAIN)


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
    elif leaves_structure(model):
        assert model.noise is not None
        noise = np.maximum(model.noise, mesh.samples.noise**2) / (1 - FIRST_CORRELATION)
        yield replace(model, noise_time=-interval / math.log(FIRST_CORRELATION), noise=noise)


def change_mesh(search: Search, model: Candidate, task: Task) -> Iterator[Task]:
    """Halve the step under the best model: at once if it feels the mesh's error, else last."""
    if model is search.best and search.mesh.n_nodes < 1.5 * SEARCH_NODES:
        urgent = model.mesh_error > REACH
        yield Task(partial(_halve, search, model), handicap=-2.0 if urgent else REACH, only_for=model)


def _halve(search: Search, model: Candidate) -> list[Task]:
    """Move to the finer mesh if the fit changes there. A false term can cancel the mesh's error,
    so it is not enough that the deviance stays: the parameters must stay too."""
    finer = halved(search.mesh)
    start = carried(model, search.mesh, finer)
    if not model.stochastic:
        linear = linearise(finer, start)
        shift = newton_step(linear, np.zeros(linear.columns.shape[1]), 0.0)[1]
        search.budget.spend(linear.work)
        if shift + abs(linear.deviance - shift - model.deviance) < _MESH_MATTERS:
            return []
    refitted = refine(finer, start)
    search.budget.spend(refitted.work)
    # Between the samples of a disturbed system there is little more to resolve.
    same = refitted.disturbed == model.disturbed and abs(refitted.deviance - model.deviance) < REACH
    if (model.stochastic and same) or not math.isfinite(refitted.deviance):
        return []
    return search.move_to(finer, refitted)

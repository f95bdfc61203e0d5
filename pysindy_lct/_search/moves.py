"""The moves: what is worth trying, once a model has been fitted."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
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
# A climb on another hill is expected to gain this much, and hardly ever this many times more.
_CLIMB_GAIN, _FAR_BEHIND = 60.0, 12.0
# The neighbours that are tried on such a climb.
_CLIMBERS = 2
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
    """Add, drop and swap terms, among those that need no further copy.

    Each set of delays is a hill of its own, so its best model is followed however far behind.
    """
    score, move = search.score(model), partial(_neighbours, search, model)
    if model is search.best:
        yield Task(move, score, -_NEIGHBOURS_GAIN)
    elif model.mimics_slope:
        return
    elif task.climbing and score <= search.best_with_delays_of(model):
        yield _climb(search, move, score)
    # A model that only adds to the best one's terms leads straight back to it.
    elif not np.all(model.support >= search.best.support):
        yield Task(move, score, -_NEIGHBOURS_GAIN / 2, need=Need.IF_PATIENT)


def _climb(search: Search, action: Candidate | Callable[[], Iterable[Task]], score: float) -> Task:
    lag = (score - search.bar) / _CLIMB_GAIN
    need = Need.ALWAYS if lag < 1 else Need.IF_UNEXPLAINED if lag < _FAR_BEHIND else Need.IF_PATIENT
    return Task(action, handicap=REACH / 2 * math.tanh(lag / _FAR_BEHIND), need=need, climbing=True)


def _neighbours(search: Search, model: Candidate) -> Iterator[Task]:
    score = search.score(model)
    near = Neighbourhood(linearise(search.mesh, model), model, search.score)
    found = [one for one in near.neighbours()[:_MOST_NEIGHBOURS] if search.is_new(replace(model, support=one.support))]
    if model is search.best and leaves_structure(model):
        yield Task(near.candidate(near.generous()), score, only_for=model, climbing=True)
    search.budget.spend(near.work + near.linear.work)
    leads = score <= search.best_with_delays_of(model)
    for rank, (change, support) in enumerate(found):
        if score + change < search.bar + search.reach:
            # If the first neighbour wins, the others are better foreseen from there.
            lag = score + change - search.bar
            foreseen = search.bar + (lag if rank == 0 else max(lag, 0.01 * lag))
            need = Need.ALWAYS if rank < _ALWAYS_TRIED else Need.IF_PATIENT
            yield Task(near.candidate(support), foreseen, need=need, climbing=True)
        elif leads and change < 0 and rank < _CLIMBERS:
            yield _climb(search, near.candidate(support), score + change)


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

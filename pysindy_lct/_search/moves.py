"""The moves: what is worth trying, once a model has been fitted."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import LinAlgError

from .._likelihood.candidate import Candidate
from .._likelihood.past import has_choice
from .._likelihood.refine import linearise, refine
from .._likelihood.resolution import MESH_TOLERANCE, SEARCH_NODES, carried, halved, is_resolved
from .._likelihood.space import used_copies
from .neighbours import Neighbourhood
from .screen import Screen
from .search import REACH, Search, leaves_structure
from .starts import FIRST_CORRELATION
from .tasks import Task
from .weak_form import WeakForm

# The neighbours of a model may be better than it by about this much, though it has lost.
_NEIGHBOURS_GAIN = 15.0
# The most neighbours of one model that are queued.
_MOST_NEIGHBOURS = 12
# The candidates taken from a screen of the best model's own path.
_SHORTLIST = 6
# Chance births and deaths grow as the root of a population; a changing rate, as all of it.
_GROWTHS = (0.0, 0.5, 1.0)
# Each step along the ladder of correlated noise multiplies its time by this, within these bounds
# in samples.
_NOISE_TIME_RATIO, _NOISE_TIMES = 2.0, (0.8, 80.0)


def change_terms(search: Search, model: Candidate, task: Task, new_delays: bool = True) -> Iterator[Task]:
    """Add, drop and swap terms. A generous model is judged as if its spare terms were gone."""
    price = search.score.price(model)
    if task.generous:
        price = min(price, search.score.price(search.best))
    if not model.mimics_slope:
        move = partial(_neighbours, search, model, new_delays)
        yield Task(move, model.deviance + price, -_NEIGHBOURS_GAIN)


def _neighbours(search: Search, model: Candidate, new_delays: bool) -> Iterator[Task]:
    problem, score = search.problem, search.score(model)
    offered = problem.lower < problem.upper
    if not new_delays:
        unused = problem.n_present + np.flatnonzero(~used_copies(problem, model.support))
        offered &= ~problem.terms.uses_input[:, unused].any(axis=1)
    try:
        near = Neighbourhood(linearise(search.mesh, model), model, search.score, offered)
        found = near.neighbours()[:_MOST_NEIGHBOURS]
        generous = near.generous() if model is search.best and leaves_structure(model) else None
    except LinAlgError:
        return
    search.budget.spend(near.work + near.linear.work)
    for rank, (change, support) in enumerate(found):
        if score + change < search.bar + search.reach:
            # Once the first of a model's neighbours has won, its own neighbours are better foreseen.
            yield Task(near.candidate(support), score + (change if rank == 0 else max(change, 0.01 * change)))
    if generous is not None:
        yield Task(near.candidate(generous), score, only_for=model, generous=True)


def change_delays(search: Search, model: Candidate, task: Task) -> Iterator[Task]:
    """Screen the best model's own path, which is far smoother than the record.

    If its equations are disturbed, that finds a missing term or a better delay. If they are exact,
    it finds the other models that trace the same path, which are its true rivals.
    """
    if model is search.best and len(model.point):
        yield Task(partial(_screen_path, search, model), handicap=REACH / 4, only_for=model)


def _screen_path(search: Search, model: Candidate) -> Iterator[Task]:
    assert model.trajectory is not None
    weak = WeakForm(search.mesh, model.trajectory, pasts=model.pasts)
    screen = Screen(weak, search.space)
    screen.run(model.point if model.space is search.space else None)
    found = screen.shortlist(_SHORTLIST, None if model.stochastic else int(model.support.sum()))
    search.budget.spend(weak.work)
    for rank, one in enumerate(found):
        yield Task(model.with_terms_of(one), handicap=REACH * rank / len(found), generous=True)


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
    if model.stochastic or model.growth:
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
        urgent = model.mesh_error > MESH_TOLERANCE
        yield Task(partial(_halve, search, model), handicap=-2.0 if urgent else REACH, only_for=model)


def _halve(search: Search, model: Candidate) -> list[Task]:
    mesh = search.mesh
    if is_resolved(mesh, model):
        return []
    finer = halved(mesh)
    refitted = refine(finer, carried(model, mesh, finer))
    search.budget.spend(refitted.work)
    if MESH_TOLERANCE < abs(refitted.deviance - model.deviance) < math.inf:
        return search.move_to(finer, refitted)
    return []

"""The move that lets a parameter change in time, or another in its place, or in another way."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import attainable, linearise
from pysindy_lct._inference.likelihood.state_space.drift import change_penalty
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._inference.search.screening.changes import ChangeScreen, changing_terms
from pysindy_lct._inference.search.screening.neighbours import Neighbourhood
from pysindy_lct._inference.search.screening.whitened import believed, disturbance_freedom
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.tasks import REACH, Need, Task, Turn
from pysindy_lct._inference.search.vetting import halving_gain
from pysindy_lct._model.parameters.parameter import Key

from .terms import CLIMB_GAIN, climb

# A search lets so many parameters change at most. With more, any record can be drawn.
_MOST_CHANGING = 2
# The most proposals of one model that are queued.
_MOST_PROPOSALS = 4
# A change with other terms may do this much better than its rough shape foresees.
_UNFORESEEN = 30.0


def change_in_time(search: Search, model: Model, task: Task) -> Iterator[Task]:
    """Test the best model, and any other that leaves structure and has no terms to spare.

    False terms and a false delay can hide a change, so it is often a loser that needs one.
    """
    if not _may_change(search, model):
        return
    best = search.best
    move = partial(_proposals, search, model)
    if model is best:
        yield _timed(search, Task(move, None, Turn.CHANGE))
    elif _is_troubled(model) and not model.mimics_slope:
        plainer = model.support.sum() <= best.support.sum()
        if plainer or search.ranking.leads_its_hill(model):
            yield _timed(search, Task(move, None, Turn.RIVAL_CHANGE, need=Need.IF_UNEXPLAINED))


def change_with_terms(search: Search, model: Model, task: Task) -> Iterator[Task]:
    """Try other terms for the best model, together with a change."""
    is_open = search.problem.varying is None and search.problem.open.any()
    if model is search.best and is_open and _is_troubled(model) and _may_change(search, model):
        move = partial(_with_other_terms, search, model)
        yield _timed(search, Task(move, None, Turn.CHANGING_TERMS, model))


def _timed(search: Search, task: Task) -> Task:
    """Once changes have only followed the noise, just the last best model is tested again."""
    if not (search.best.stochastic and search.changes_were_idle):
        return task
    need = Need.ALWAYS if task.handicap == Turn.CHANGE else Need.IF_PATIENT
    return replace(task, handicap=Turn.LAST, only_for=search.best, need=need)


def _least_gain(search: Search, linear: Linearisation, model: Model) -> float:
    """Once slight changes have only followed the noise, a further one must do more than they."""
    is_idle = search.changes_were_idle and model.stochastic
    return halving_gain(linear, model) if is_idle else -math.inf


def _may_change(search: Search, model: Model) -> bool:
    """A library can draw one pass through the states in too many ways for a change to show."""
    mesh, problem = search.mesh, search.problem
    shows = mesh.samples.may_show_change and (mesh.recurs or not problem.open.any())
    allowed = any(map(problem.may_change, model.free.rows))
    return allowed and (shows or problem.varying is not None)


def _is_troubled(model: Model) -> bool:
    return bool(model.is_rough or model.correlated or model.changes)


def _could_win(search: Search, rival: Model) -> bool:
    """If the best model explains the record, a change can only take the place of its patches."""
    best, penalty = search.best, search.score.penalty
    is_core = penalty(rival) < penalty(best) and np.sum(rival.support > best.support) <= 1
    return _is_troubled(best) or bool(is_core)


def _with_other_terms(search: Search, model: Model) -> Iterator[Task]:
    """One change in place of all that it has, with the terms that suit that one.

    False terms that make up for a change must go as it comes, and its own term may be missing.
    """
    mesh, steady = search.mesh, model.with_changes({})
    linear = own = linearise(mesh, steady)
    near = Neighbourhood(linear, steady, search.score)
    if model.changes:
        search.budget.spend((own := linearise(mesh, model)).work)
    base = search.score(model) - own.deviance + attainable(own)
    base += linear.deviance - float(linear.residual @ linear.residual)
    steps = [time for change in model.changes.values() for time in change.steps]
    found = []
    for key, change, beside in changing_terms(near, steps):
        difference, support = beside.best_with(*key[1:])
        # The size of a change costs about as much as any other parameter.
        cost = change_penalty(own.equations, change) + search.score.unknown_penalty
        other = beside.candidate(support).with_changes({key: change})
        found.append((base + beside.misfit + difference + cost, other))
        search.budget.spend(near.work / len(support))
    search.budget.spend(linear.work)
    limit = search.score(model) - _least_gain(search, own, model)
    found = [pair for pair in found if pair[0] < limit and search.ranking.is_new(*pair[::-1])]
    found.sort(key=lambda pair: pair[0])
    for rank, (score, other) in enumerate(found[:_MOST_PROPOSALS]):
        yield search.in_turn(other, score, rank, _UNFORESEEN)


def _proposals(search: Search, model: Model) -> Iterator[Task]:
    trial = "changes", model.support.tobytes(), frozenset(model.changes)
    if model is not search.best and (trial in search.tried or not _could_win(search, model)):
        return
    search.tried.add(trial)
    score, found = search.score(model), list[tuple[float, Model]]()
    own = ChangeScreen(linearise(search.mesh, model))
    # What shrinks if a change explains the record: the disturbance, or else the noise.
    freedom = disturbance_freedom(own.linear, model).sum() or float(search.mesh.n_samples.sum())

    def foresee(other: Model, loss: float, cost: float) -> None:
        found.append((float(believed(np.array(loss), freedom)) + cost, other))

    leads = search.ranking.leads_its_hill(model) and score < search.ranking.bar + CLIMB_GAIN
    for base, only in [(model, None), *(_lessened(search, model) if leads else ())]:
        screen = own if base is model else ChangeScreen(linearise(search.mesh, base))
        loss = float(screen.deviance - own.deviance)
        if base is not model and (only is None or only in base.changes):
            foresee(base, loss, 0.0)
        is_full = search.problem.varying is None and len(base.changes) >= _MOST_CHANGING
        for row in filter(search.problem.may_change, base.free.rows):
            allowed = only in (None, row.key) and (row.key in base.changes or not is_full)
            for change, gain, cost in screen.options(row) if allowed else ():
                foresee(base.with_changes(base.changes | {row.key: change}), loss - gain, cost)
        search.budget.spend(screen.linear.work)

    limit = -_least_gain(search, own.linear, model)
    found = [(d, m) for d, m in found if d < limit and search.ranking.is_new(m, score + d)]
    found.sort(key=lambda pair: pair[0])
    for rank, (difference, other) in enumerate(found[:_MOST_PROPOSALS]):
        if score + difference < search.ranking.bar + search.reach:
            yield search.in_turn(other, score + difference, rank)
        elif difference < -REACH and not rank and score + 2 * difference < search.ranking.bar:
            yield climb(search, other, score + difference)


def _lessened(search: Search, model: Model) -> Iterator[tuple[Model, Key | None]]:
    """The model without each change, or one of its steps, and the one key that may then change."""
    for key, change in model.changes.items():
        if change.dated:
            continue
        others = {other: one for other, one in model.changes.items() if other != key}
        yield model.with_changes(others), None if search.problem.varying is None else key
        for step in range(len(change.steps) * (len(change.steps) > 1)):
            yield model.without_step(key, step), key

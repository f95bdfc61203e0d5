"""How a search opens: with screens of the library, and with guesses at what no screen sweeps."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.discretisation.unmeasured import spreads, with_guesses
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import refine
from pysindy_lct._inference.likelihood.resolution import carried, is_too_stiff, stiffened
from pysindy_lct._inference.search.budget import Budget
from pysindy_lct._inference.search.fitter import Fitter
from pysindy_lct._inference.search.given_parts import first_regression
from pysindy_lct._inference.search.screening.weak_form import WeakForm
from pysindy_lct._inference.search.search import Move, Search
from pysindy_lct._inference.search.tasks import REACH, Need, Task, Turn
from pysindy_lct._model.parameters.table import ParameterTable
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Floats

from .guessing import Guesses, Round
from .magnitudes import read_magnitudes
from .ranges import default_table
from .smoothings import screened, screens

# The rounds of guesses: their e-folds around each magnitude, and whether signs may turn. The first
# that gives a path sets the scales, and the others wait until they are wanted.
_ROUNDS = ((1.4, False), (1.4, False), (2.5, False), (1.5, True), (2.5, True))
# A record that turns more often than this is too hard to shoot at from its start.
_MOST_TURNS = 4
# The modes of a round that may be fitted. One that lags by less than this on rough paths always is.
_MOST_MODES, _CLOSE_GUESS = 4, 8.0
# A round that improves the score by this much is followed by another.
_WORTH_ANOTHER_ROUND = 1.0
# An unmeasured state gets a new scale if its path is off by this factor, so many times at most.
_WRONG_SCALE, _MOST_RESCALINGS = 5.0, 3
# The library is screened again on the best path when the score has improved by this much.
_WORTH_ANOTHER_SCREEN = 60.0


def open_search(
    mesh: Mesh, moves: Sequence[Move], budget: Budget, fitter: Fitter, differentiation: Any
) -> tuple[Search, list[Task]]:
    """A search, and its first tasks."""
    problem, table, rounds = mesh.problem, default_table(mesh), list[Round]()
    models: list[tuple[float, Model]] = []
    closed = problem.required.any(axis=1) & ~problem.is_open
    shared = [table.rows[at].is_free for at in table.having(Role.CONSTANT, Role.INITIAL)]
    if closed.any() or any(shared) or not (problem.open.any() and problem.is_measured.all()):
        sizes = read_magnitudes(mesh).states
        mesh, models, rounds = _first_guesses(mesh, table, sizes, budget)
        moves = (change_scales, screen_path, *moves)
    search = Search(mesh, table, moves, budget, fitter)
    search.first_point = models[0][1].point if models else search.first_point
    tasks = list(_fits(models, first=True))
    if rounds:
        tasks.append(Task(partial(_guessed, search, sizes, rounds), None, Turn.OTHER_SCREENS))
    hidden = not mesh.is_measured[: mesh.n_dynamic].all()
    if models and hidden and problem.varying is None and mesh.samples.may_show_change:
        tasks.append(Task(partial(_guessed_with_changes, search, sizes), None, Turn.NOISE))
    return search, tasks + screens(search, first_regression(mesh, differentiation, "held"))


def _guessed_with_changes(search: Search, sizes: Floats) -> Iterator[Task]:
    """An unmeasured state follows the constants. If one changes, no fixed ones lead it right."""
    best, table = search.ranking.leader, search.table
    for row in (table.rows[at] for at in table.having(Role.CONSTANT)):
        if row.is_free and (best is None or best.leaves_structure):
            how = _rounds(search.mesh)[0]._replace(changing=row.key)
            guesses = Guesses(search.mesh, table, sizes, how)
            yield from _fits(guesses.best(1), first=True)
            search.budget.spend(guesses.work)


def _first_guesses(
    mesh: Mesh, table: ParameterTable, sizes: Floats, budget: Budget
) -> tuple[Mesh, list[tuple[float, Model]], list[Round]]:
    """Guess until a path gives the unmeasured states their scales. Some rounds may remain."""
    scale = mesh.samples.scale.copy()
    scale[: mesh.n_states][~mesh.is_measured] = sizes[~mesh.is_measured]
    mesh = mesh.with_samples(replace(mesh.samples, scale=scale))
    rounds = _rounds(mesh)
    for used, how in enumerate(rounds, 1):
        guesses = Guesses(mesh, table, sizes, how)
        models = guesses.best(_MOST_MODES)
        budget.spend(guesses.work)
        if models:
            assert models[0][1].trajectory is not None
            samples = with_guesses(mesh, models[0][1].trajectory)
            mesh = mesh.with_samples(samples)
            if any(is_too_stiff(mesh, model) for _, model in models):
                mesh, old = stiffened(mesh), mesh
                models = [(lag, carried(model, old, mesh)) for lag, model in models]
            return mesh, models, rounds[used:]
    raise ValueError(
        "The known model overflows or is undefined on this record, for every constant that was "
        "tried. Check its formulas and its fixed numbers against the units of the data."
    )


def _rounds(mesh: Mesh) -> list[Round]:
    """Every other round clamps the measured states: from the first on, if they oscillate."""
    middle = mesh.smoothed - np.median(mesh.smoothed, axis=0)
    far = np.abs(middle) > 0.5 * mesh.scale[: mesh.n_states]
    turns = max(
        np.count_nonzero(np.diff(np.sign(x[own]))) for x, own in zip(middle.T, far.T, strict=True)
    )
    oscillates = turns > _MOST_TURNS * len(mesh.segments)
    return [Round(k % 2 != oscillates, *how, seed=k) for k, how in enumerate(_ROUNDS)]


def _guessed(
    search: Search, sizes: Floats, rounds: list[Round], to_beat: float = math.inf
) -> Iterator[Task]:
    """The next round, unless the last one found nothing better and the record is explained."""
    best = search.ranking.leader
    if best and search.ranking.bar > to_beat and not (best.leaves_structure or best.changes):
        return
    guesses = Guesses(search.mesh, search.table, sizes, rounds[0])
    yield from _fits(guesses.best(_MOST_MODES), first=False)
    search.budget.spend(guesses.work)
    if rounds[1:]:
        later = partial(
            _guessed, search, sizes, rounds[1:], search.ranking.bar - _WORTH_ANOTHER_ROUND
        )
        yield Task(later, None, Turn.OTHER_SCREENS, need=Need.IF_UNEXPLAINED)


def _fits(models: list[tuple[float, Model]], first: bool) -> Iterator[Task]:
    for rank, (lag, model) in enumerate(models):
        need = Need.ALWAYS if lag < _CLOSE_GUESS else Need.IF_UNEXPLAINED
        handicap = Turn.FIRST_FITS if first and not rank else REACH * rank / (4 * _MOST_MODES)
        yield Task(model, handicap=handicap, need=need, climbing=True)


def screen_path(search: Search, model: Model, task: Task) -> Iterator[Task]:
    """Screen the library on the best path, which is all there is of an unmeasured state."""
    stale = search.score(model) < search.swept_at.get("path", math.inf) - _WORTH_ANOTHER_SCREEN
    if model is search.best and search.problem.is_open.any() and stale:
        need = Need.IF_UNEXPLAINED if "path" in search.swept_at else Need.ALWAYS
        yield Task(partial(_screened_on, search, model), None, Turn.PATH, model, need)


def _screened_on(search: Search, model: Model) -> Iterator[Task]:
    assert model.trajectory is not None
    search.swept_at["path"] = search.score(model)
    weak = WeakForm(search.mesh, model.trajectory)
    point = search.table.point(model.parameters)
    return screened(
        search, weak, point=point, held_past=True, trajectory=model.trajectory, noise=model.noise
    )


def change_scales(search: Search, model: Model, task: Task) -> Iterator[Task]:
    """Give the unmeasured states the scales of the best path, if the first guess was far off."""
    mesh = search.mesh
    assert model.trajectory is not None
    if model is search.best and search.rescalings < _MOST_RESCALINGS:
        ratios = (spreads(model.trajectory) / mesh.scale[: mesh.n_states])[~mesh.is_measured]
        if np.any(np.abs(np.log(ratios[ratios > 0])) > math.log(_WRONG_SCALE)):
            yield Task(partial(_rescaled, search, model), None, Turn.COARSE_MESH, model)


def _rescaled(search: Search, model: Model) -> list[Task]:
    assert (
        model.trajectory is not None and model.noise is not None and model.disturbance is not None
    )
    search.rescalings += 1
    mesh = search.mesh.with_samples(with_guesses(search.mesh, model.trajectory))
    noise = np.where(mesh.is_measured, model.noise, 0.0)
    fitted = refine(
        mesh, replace(model, noise=noise, disturbance=model.disturbance * model.disturbed)
    )
    search.budget.spend(fitted.work)
    return search.move_to(mesh, fitted) if math.isfinite(fitted.deviance) else []

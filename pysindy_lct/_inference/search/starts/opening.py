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

# The rounds of guesses, each with when it is wanted. The first that gives a path sets the scales.
_ROUNDS = (
    (Round(True, 1.2, False, 0), Need.ALWAYS),
    (Round(False, 1.2, False, 1), Need.IF_UNEXPLAINED),
    (Round(True, 1.5, True, 2), Need.IF_UNEXPLAINED),
    (Round(True, 2.5, False, 3), Need.IF_UNEXPLAINED),
    (Round(False, 2.5, True, 4), Need.IF_UNEXPLAINED),
)
# When each guess of a round is fitted.
_NEEDS = (Need.ALWAYS, Need.ALWAYS, Need.IF_UNEXPLAINED, Need.IF_UNEXPLAINED)
# Fewer samples than this cannot show that a fit leaves structure, so a second round is always run.
_FEW_SAMPLES = 30
# An unmeasured state gets a new scale if its path is off by this factor, so many times at most.
_WRONG_SCALE, _MOST_RESCALINGS = 5.0, 3
# The library is screened again on the best path when the score has improved by this much.
_WORTH_ANOTHER_SCREEN = 60.0


def open_search(
    mesh: Mesh, moves: Sequence[Move], budget: Budget, fitter: Fitter, differentiation: Any
) -> tuple[Search, list[Task]]:
    """A search, and its first tasks."""
    problem, table, guessing = mesh.problem, default_table(mesh), []
    models: list[Model] = []
    closed = problem.required.any(axis=1) & ~problem.is_open
    shared = [table.rows[at].is_free for at in table.having(Role.CONSTANT, Role.INITIAL)]
    if closed.any() or any(shared) or not (problem.open.any() and problem.is_measured.all()):
        sizes = read_magnitudes(mesh).states
        mesh, models, rounds = _first_guesses(mesh, table, sizes, budget)
        guessing = [(partial(_guessed, sizes=sizes, how=how), need) for how, need in rounds]
        moves = (change_scales, screen_path, *moves)
    search = Search(mesh, table, moves, budget, fitter)
    search.first_point = models[0].point if models else search.first_point
    tasks, few = list(_fits(models, first=True)), mesh.n_samples.sum() < _FEW_SAMPLES
    for rank, (guess, need) in enumerate(guessing):
        need = Need.ALWAYS if few and rank < 2 else need
        tasks.append(Task(partial(guess, search), handicap=Turn.OTHER_SCREENS, need=need))
    return search, tasks + screens(search, first_regression(mesh, differentiation, "held"))


def _first_guesses(
    mesh: Mesh, table: ParameterTable, sizes: Floats, budget: Budget
) -> tuple[Mesh, list[Model], Sequence[tuple[Round, Need]]]:
    """Guess until a path gives the unmeasured states their scales. Some rounds may remain."""
    scale = mesh.samples.scale.copy()
    scale[: mesh.n_states][~mesh.is_measured] = sizes[~mesh.is_measured]
    mesh = Mesh(mesh.problem, replace(mesh.samples, scale=scale), mesh.step)
    for used, (how, _) in enumerate(_ROUNDS, 1):
        guesses = Guesses(mesh, table, sizes, how)
        models = guesses.best(len(_NEEDS))
        budget.spend(guesses.work)
        if models:
            assert models[0].trajectory is not None
            samples = with_guesses(mesh, models[0].trajectory)
            return Mesh(mesh.problem, samples, mesh.step), models, _ROUNDS[used:]
    raise ValueError(
        "The known model overflows or is undefined on this record, for every constant that was "
        "tried. Check its formulas and its fixed numbers against the units of the data."
    )


def _guessed(search: Search, sizes: Floats, how: Round) -> Iterator[Task]:
    guesses = Guesses(search.mesh, search.table, sizes, how)
    models = guesses.best(len(_NEEDS))
    search.budget.spend(guesses.work)
    return _fits(models, first=False)


def _fits(models: list[Model], first: bool) -> Iterator[Task]:
    for rank, (model, need) in enumerate(zip(models, _NEEDS, strict=False)):
        handicap = Turn.FIRST_FITS if first and not rank else REACH * rank / (4 * len(_NEEDS))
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
    mesh = Mesh(search.problem, with_guesses(search.mesh, model.trajectory), search.mesh.step)
    noise = np.where(mesh.is_measured, model.noise, 0.0)
    fitted = refine(
        mesh, replace(model, noise=noise, disturbance=model.disturbance * model.disturbed)
    )
    search.budget.spend(fitted.work)
    return search.move_to(mesh, fitted) if math.isfinite(fitted.deviance) else []

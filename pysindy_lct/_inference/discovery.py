"""The ways into discovery."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np

from pysindy_lct._data.record import originals
from pysindy_lct._model.parameters.values import Values
from pysindy_lct._model.results import Check
from pysindy_lct._util.parallel import one_blas_thread, progress_bar, workers

from .fit import Fit
from .likelihood.discretisation.mesh import Mesh
from .likelihood.model import Model
from .likelihood.resolution import search_mesh
from .likelihood.sampling.samples import read_samples
from .problem import Problem
from .regression.optimizers import check_only_chooses
from .search.budget import Budget
from .search.fitter import Fitter
from .search.given_parts import ask_optimizer, first_regression
from .search.moves.assumptions import change_assumptions
from .search.moves.changes import change_in_time, change_with_terms
from .search.moves.delays import change_delays
from .search.moves.differences import blame_differences
from .search.moves.emptying import empty_starts
from .search.moves.halving import change_mesh
from .search.moves.memories import try_other_memories
from .search.moves.mixtures import grow_kernel
from .search.moves.noises import change_noise
from .search.moves.terms import change_terms
from .search.moves.trades import trade_kernels
from .search.resting import with_or_without_rest
from .search.screening.screen import Screen
from .search.search import Search
from .search.starts.opening import open_search
from .search.starts.ranges import default_table
from .search.tasks import Task
from .search.unrefined import rank_unrefined
from .search.vetting import vetted
from .verdict.checks.model import model_checks, repeat_checks
from .verdict.checks.rivals import optimizer_checks, rival_checks
from .verdict.conclusion import conclude, listed

_SAME_TERMS = (
    blame_differences,
    change_in_time,
    change_assumptions,
    change_noise,
    change_mesh,
    empty_starts,
)
_ALL_MOVES = (
    change_terms,
    change_delays,
    trade_kernels,
    try_other_memories,
    grow_kernel,
    change_with_terms,
    *_SAME_TERMS,
)


def _each_record_once(fit_to: Callable[..., Fit]) -> Callable[..., Fit]:
    """Leave exact copies of a record out of a fit: they would pass its noise off as evidence."""

    @wraps(fit_to)
    def fit_once(problem: Problem, *args: Any, **options: Any) -> Fit:
        kept, places = np.unique(originals(problem.records), return_inverse=True)
        fit = fit_to(problem.with_records(kept.tolist()), *args, **options)
        return replace(
            fit,
            trajectories=tuple(fit.trajectories[place] for place in places),
            outliers=tuple(fit.outliers[place] for place in places if fit.outliers),
            residuals=tuple(fit.residuals[place] for place in places if fit.residuals),
            variations={
                key: replace(one, values=one.values[:, places])
                for key, one in fit.variations.items()
            },
            changes={
                key: replace(one, values=tuple(one.values[place] for place in places))
                for key, one in fit.changes.items()
            },
            by_record=tuple(fit.by_record[place] for place in places if fit.by_record),
            solution=fit.solution and replace(fit.solution, places=tuple(places.tolist())),
            checks=(*fit.checks, *repeat_checks(len(places) - len(kept))),
        )

    return fit_once


@_each_record_once
def discover(
    problem: Problem,
    *,
    optimizer: Any,
    differentiation: Any,
    refine: bool,
    effort: float,
    n_jobs: int | None,
    verbose: bool,
    early: Sequence[Check] = (),
) -> Fit:
    """Find the terms, the kernels and the constants. ``early`` has the checks of the data alone."""
    if problem.kernel == "mixture" and not refine:
        raise ValueError('kernel="mixture" is fitted to the raw samples, so it needs refine=True.')
    if refine:
        check_only_chooses(optimizer)
    with _running(n_jobs, verbose) as bar:
        samples = read_samples(problem)
        mesh = search_mesh(problem, samples)
        if not refine:
            screen = Screen(first_regression(mesh, differentiation, None), default_table(mesh))
            return _unrefined(screen, optimizer, differentiation)
        fitter = Fitter()

        def searched(mesh: Mesh) -> Search:
            budget = Budget(mesh, effort, bar)
            search, tasks = open_search(mesh, _ALL_MOVES, budget, fitter, differentiation)
            search.run(tasks)
            return search

        search, samples = with_or_without_rest(mesh, samples, searched)
        if optimizer is None:
            return conclude(search, samples, choose_terms=True, early=early)
        start, optimizer = ask_optimizer(search.mesh, search.best, optimizer, differentiation)
        asked = search.afresh(search.mesh, _SAME_TERMS)
        asked.run([Task(replace(start, disturbance=None))])
        checks = tuple(optimizer_checks(asked.score(asked.best) - search.score(search.best)))
        fit = conclude(asked, samples, choose_terms=False, early=early)
        return replace(fit, checks=(*checks, *fit.checks), optimizer=optimizer)


@_each_record_once
def polish(
    problem: Problem,
    parameters: Values,
    *,
    choose_terms: bool,
    effort: float,
    n_jobs: int | None,
    verbose: bool,
) -> Fit:
    """Refine from ``parameters``. What ``problem`` does not fix may move; terms only if asked."""
    with _running(n_jobs, verbose) as bar:
        samples = read_samples(problem)
        mesh = search_mesh(problem, samples)
        table = default_table(mesh)
        support = (parameters.coefficients != 0) | problem.required
        start = Model(support, parameters.coefficients, table, table.point(parameters))
        # Terms that only made up for the coarseness of a grid are no longer needed.
        moves = [*[change_terms] * choose_terms, *_SAME_TERMS]
        search = Search(mesh, table, moves, Budget(mesh, effort, bar), Fitter())
        search.run([Task(start)])
        return conclude(search, samples, choose_terms=choose_terms)


@contextmanager
def _running(n_jobs: int | None, verbose: bool) -> Iterator[Any]:
    """A progress bar or None. BLAS has one thread meanwhile, so that all machines agree."""
    bar = (
        progress_bar(None, "Searching", 1, layout="{desc} |{bar}| {elapsed}")
        if verbose
        else nullcontext()
    )
    with one_blas_thread(), workers(n_jobs), bar as shown:
        yield shown


def _unrefined(screen: Screen, optimizer: Any, differentiation: Any) -> Fit:
    mesh, path = screen.mesh, screen.regression.trajectory
    ranked = rank_unrefined(screen)
    model, checks = ranked[0][1], list(rival_checks(ranked))
    if optimizer is not None:
        (model, optimizer), checks = ask_optimizer(mesh, model, optimizer, differentiation), []
        model = vetted(mesh, replace(model, blows_up=None))
    return Fit(
        parameters=model.parameters,
        rivals=listed(ranked, model),
        trajectories=mesh.at_rows(lambda k, t: mesh.reader(k, t) @ path[mesh.nodes(k)]),
        checks=(*model_checks(mesh, model), *checks),
        optimizer=optimizer,
    )

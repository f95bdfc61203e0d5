"""The ways into discovery."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import wraps
from typing import Any, Literal

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ._likelihood.candidate import Candidate, forced_support
from ._likelihood.mesh import Mesh
from ._likelihood.resolution import search_mesh
from ._likelihood.samples import read_samples
from ._parallel import one_blas_thread
from ._problem import Problem
from ._progress import progress_bar
from ._records.repeats import originals
from ._regression.derivatives import differentiate
from ._regression.fit import fit_regression
from ._regression.optimizers import check_only_chooses
from ._regression.solve import regress
from ._results import Fit, Parameters
from ._search.assumptions import change_assumptions
from ._search.budget import Budget
from ._search.delays import change_delays
from ._search.fitter import Fitter
from ._search.halving import change_mesh
from ._search.mixtures import grow_kernel
from ._search.noises import change_noise
from ._search.ranges import default_space, point_of
from ._search.screen import Screen
from ._search.search import Search
from ._search.starts import starts
from ._search.stated import change_scales, open_stated, screen_path
from ._search.tasks import Task
from ._search.terms import change_terms
from ._search.trades import trade_kernels
from ._search.unrefined import rank_unrefined
from ._search.vetting import vetted
from ._search.weak_form import WeakForm
from ._typing import Floats
from ._verdict.checks import model_checks, repeat_checks
from ._verdict.conclusion import conclude, listed
from ._verdict.rivals import optimizer_checks, rival_checks

_SAME_TERMS = (change_assumptions, change_noise, change_mesh)
_ALL_MOVES = (change_terms, change_delays, trade_kernels, grow_kernel, *_SAME_TERMS)
_STATED_MOVES = (change_scales, screen_path, *_ALL_MOVES)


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
) -> Fit:
    """Find the terms, the kernels and the constants."""
    if problem.kernel == "mixture" and not refine:
        raise ValueError('kernel="mixture" is fitted to the raw samples, so it needs refine=True.')
    if refine:
        check_only_chooses(optimizer)
    with _running(verbose) as bar:
        samples = read_samples(problem)
        mesh = search_mesh(problem, samples)
        if problem.is_stated:
            opening = open_stated(mesh)
            budget = Budget(mesh, effort, bar)
            search = Search(opening.mesh, opening.space, _STATED_MOVES, budget, Fitter(n_jobs))
            search.run(opening.tasks(search))
            return conclude(search, samples, choose_terms=True)
        space, weak = (
            default_space(mesh),
            _weak_form(mesh, differentiation, "held" if refine else None),
        )
        if not refine:
            return _unrefined(Screen(weak, space), optimizer, differentiation)
        search = Search(mesh, space, _ALL_MOVES, Budget(mesh, effort, bar), Fitter(n_jobs))
        search.run(starts(search, weak))
        if optimizer is None:
            return conclude(search, samples, choose_terms=True)
        start, optimizer = _ask_optimizer(search.mesh, search.best, optimizer, differentiation)
        asked = search.afresh(search.mesh, _SAME_TERMS)
        asked.run([Task(replace(start, disturbance=None))])
        checks = tuple(optimizer_checks(asked.score(asked.best) - search.score(search.best)))
        fit = conclude(asked, samples, choose_terms=False)
        return replace(fit, checks=(*checks, *fit.checks), optimizer=optimizer)


@_each_record_once
def polish(
    problem: Problem,
    parameters: Parameters,
    *,
    choose_terms: bool,
    effort: float,
    n_jobs: int | None,
    verbose: bool,
) -> Fit:
    """Refine from ``parameters``. What ``problem`` does not fix may move; terms only if asked."""
    with _running(verbose) as bar:
        samples = read_samples(problem)
        mesh = search_mesh(problem, samples)
        space = default_space(mesh)
        support = (parameters.coefficients != 0) | forced_support(problem)
        start = Candidate(support, parameters.coefficients, space, point_of(space, parameters))
        # Terms that only made up for the coarseness of a grid are no longer needed.
        moves = [*[change_terms] * choose_terms, *_SAME_TERMS]
        search = Search(mesh, space, moves, Budget(mesh, effort, bar), Fitter(n_jobs))
        search.run([Task(start)])
        return conclude(search, samples, choose_terms=choose_terms)


@contextmanager
def _running(verbose: bool) -> Iterator[Any]:
    """A progress bar or None. BLAS has one thread meanwhile, so that all machines agree."""
    bar = (
        progress_bar(None, "Searching", 1, layout="{desc} |{bar}| {elapsed}")
        if verbose
        else nullcontext()
    )
    with one_blas_thread(), bar as shown:
        yield shown


def _has_derivative(problem: Problem, differentiation: Any) -> bool:
    return differentiation is not None or problem.records[0].x_dot is not None


def _weak_form(mesh: Mesh, differentiation: Any, pasts: Literal["held"] | None) -> WeakForm:
    """The regression on the user's own smoothing and derivative if there is one, else on ours."""
    if not _has_derivative(mesh.problem, differentiation):
        return WeakForm(mesh, mesh.smoothed, pasts=pasts)
    states, rates = np.empty((2, mesh.n_nodes, mesh.n_states))
    for k, stretch in enumerate(mesh.stretches):
        given = differentiate(stretch.record, differentiation, drop_edges=False)
        for target, values in ((states, given.x), (rates, given.x_dot)):
            for state, column in enumerate(values.T):
                target[mesh.nodes(k), state] = _on_nodes(mesh.times(k), mesh.step, given.t, column)
    return WeakForm(mesh, states, rates, pasts)


def _on_nodes(nodes: Floats, step: float, t: Floats, values: Floats) -> Floats:
    """The mean over each node's cell, so that a noisy derivative is averaged and not sampled."""
    t, values = t[np.isfinite(values)], values[np.isfinite(values)]
    if len(t) < 2:
        raise ValueError(
            "The differentiation method gave no finite derivative for one of the states."
        )
    if np.median(np.diff(t)) > step / 2:
        return np.interp(nodes, t, values)
    area = cumulative_trapezoid(values, t, initial=0)
    low, high = np.clip(nodes - step / 2, t[0], t[-2]), np.clip(nodes + step / 2, t[1], t[-1])
    means = (np.interp(high, t, area) - np.interp(low, t, area)) / np.maximum(
        high - low, 1e-9 * step
    )
    # Averaging over a cell adds a twenty-fourth of the second difference to a smooth series.
    means[1:-1] -= np.diff(means, 2) / 24
    return means


def _ask_optimizer(
    mesh: Mesh, found: Candidate, optimizer: Any, differentiation: Any
) -> tuple[Candidate, Any]:
    """The terms that the user's optimizer chooses at the kernels found, and its fitted copy."""
    problem = mesh.problem
    if _has_derivative(problem, differentiation):
        fit = fit_regression(problem, optimizer, differentiation, found.parameters)
        coefficients, optimizer = fit.parameters.coefficients, fit.optimizer
    else:
        weak = WeakForm(
            mesh, mesh.smoothed if found.trajectory is None else found.trajectory, pasts=found.pasts
        )
        everything = np.ones(len(problem.terms), dtype=bool)
        theta = weak.columns(
            weak.inputs(found.space, found.point), found.parameters.constants, everything
        )
        # The windows together weigh what the rows of the records would. A threshold on normalised
        # columns, or a penalty, then means what it does in PySINDy.
        rows = weak.precisions.min(axis=1, keepdims=True)
        n_rows = sum(np.isfinite(record.x).any(axis=1).sum() for record in problem.records)
        rows = rows * np.sqrt(n_rows / np.sum((rows[:, 0] * weak.average.sum(axis=1)) ** 2))
        coefficients, optimizer = regress(
            optimizer, theta * rows, weak.targets * rows, problem.lower, problem.upper
        )
    support = (coefficients != 0) | forced_support(problem)
    return replace(found, support=support, coefficients=coefficients), optimizer


def _unrefined(screen: Screen, optimizer: Any, differentiation: Any) -> Fit:
    mesh, path = screen.mesh, screen.regression.trajectory
    ranked = rank_unrefined(screen)
    model, checks = ranked[0][1], list(rival_checks(ranked))
    if optimizer is not None:
        (model, optimizer), checks = _ask_optimizer(mesh, model, optimizer, differentiation), []
        model = vetted(mesh, replace(model, blows_up=None))
    return Fit(
        parameters=model.parameters,
        rivals=listed(ranked, model),
        trajectories=mesh.at_rows(lambda k, t: mesh.reader(k, t) @ path[mesh.nodes(k)]),
        checks=(*model_checks(mesh, model), *checks),
        optimizer=optimizer,
    )

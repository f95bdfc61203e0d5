"""The ways into discovery."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ._likelihood.candidate import Candidate, forced_support
from ._likelihood.mesh import Mesh, search_mesh
from ._likelihood.samples import read_samples
from ._problem import Problem
from ._regression.derivatives import differentiate
from ._regression.fit import fit_regression
from ._regression.solve import regress
from ._results import Fit, Parameters
from ._search.exploration import explore, try_growth
from ._search.noise_memory import tune_noise_time
from ._search.ranges import default_space, point_of
from ._search.running import Runner, running
from ._search.screen import Screen
from ._search.search import Search
from ._search.unrefined import rank_unrefined
from ._search.vetting import vetted
from ._search.weak_form import WeakForm
from ._typing import Floats
from ._verdict.checks import model_checks, rival_checks
from ._verdict.conclusion import conclude


def discover(
    problem: Problem,
    *,
    optimizer: Any,
    differentiation: Any,
    refine: bool,
    n_jobs: int | None,
    verbose: bool,
) -> Fit:
    """Find the terms, the kernels and the constants."""
    if problem.kernel == "mixture" and not refine:
        raise ValueError('kernel="mixture" is fitted to the raw samples, so it needs refine=True.')
    with running(n_jobs, verbose) as runner:
        samples = read_samples(problem)
        mesh = search_mesh(problem, samples)
        screen = Screen(_weak_form(mesh, differentiation), default_space(mesh))
        if not refine:
            screen.run(runner)
            return _unrefined(screen, optimizer, differentiation)
        search = explore(runner, screen)
        mesh = search.mesh
        if optimizer is None:
            return conclude(search, samples, choose_terms=True)
        start = _ask_optimizer(mesh, search.best(), optimizer, differentiation)
        return conclude(_search_from(mesh, start, runner), samples, choose_terms=False)


def polish(
    problem: Problem,
    parameters: Parameters,
    *,
    choose_terms: bool,
    n_jobs: int | None,
    verbose: bool,
) -> Fit:
    """Refine from ``parameters``. What ``problem`` does not fix may move; terms only if asked."""
    with running(n_jobs, verbose) as runner:
        samples = read_samples(problem)
        mesh = search_mesh(problem, samples)
        space = default_space(mesh)
        support = (parameters.coefficients != 0) | forced_support(problem)
        start = Candidate(support, parameters.coefficients, space, point_of(space, parameters))
        search = _search_from(mesh, start, runner)
        if choose_terms:
            # Terms that only made up for the coarseness of a grid are no longer needed.
            search.walk(search.best(), new_delays=False)
        return conclude(search, samples, choose_terms=choose_terms)


def _search_from(mesh: Mesh, start: Candidate, runner: Runner) -> Search:
    search = Search(mesh, runner)
    search.refine_all([start])
    try_growth(search)
    search = tune_noise_time(search) or search
    search.test_past()
    return search


def _has_derivative(problem: Problem, differentiation: Any) -> bool:
    return differentiation is not None or problem.records[0].x_dot is not None


def _weak_form(mesh: Mesh, differentiation: Any) -> WeakForm:
    """The regression on the user's own smoothing and derivative if there is one, else on ours."""
    if not _has_derivative(mesh.problem, differentiation):
        return WeakForm(mesh, mesh.smoothed)
    states, rates = np.empty((2, mesh.n_nodes, mesh.n_states))
    for k, stretch in enumerate(mesh.stretches):
        given = differentiate(stretch.record, differentiation, drop_edges=False)
        for target, values in ((states, given.x), (rates, given.x_dot)):
            for state, column in enumerate(values.T):
                target[mesh.nodes(k), state] = _on_nodes(mesh.times(k), mesh.step, given.t, column)
    return WeakForm(mesh, states, rates)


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


def _ask_optimizer(mesh: Mesh, found: Candidate, optimizer: Any, differentiation: Any) -> Candidate:
    """Let the user's optimizer choose the terms, at the delays and constants that were found."""
    problem = mesh.problem
    if _has_derivative(problem, differentiation):
        fit = fit_regression(problem, optimizer, differentiation, found.parameters)
        coefficients = fit.parameters.coefficients
    else:
        weak = WeakForm(
            mesh, mesh.smoothed if found.trajectory is None else found.trajectory, pasts=found.pasts
        )
        everything = np.ones(len(problem.terms), dtype=bool)
        theta = weak.columns(
            weak.inputs(found.space, found.point), found.parameters.constants, everything
        )
        # As averages, the rows are of the size that the optimizer's threshold is meant for.
        width = weak.average.sum(axis=1).max()
        coefficients = regress(
            optimizer, theta / width, weak.targets / width, problem.lower, problem.upper
        )
    return replace(
        found, support=(coefficients != 0) | forced_support(problem), coefficients=coefficients
    )


def _unrefined(screen: Screen, optimizer: Any, differentiation: Any) -> Fit:
    mesh = screen.mesh
    ranked = rank_unrefined(screen)
    model, checks = ranked[0][1], list(rival_checks(ranked))
    if optimizer is not None:
        model, checks = _ask_optimizer(mesh, model, optimizer, differentiation), []
        model = vetted(mesh, replace(model, blows_up=None))
    rivals = [(math.inf if m.set_aside else score, m.parameters) for score, m in ranked[1:]]
    return Fit(
        parameters=model.parameters,
        rivals=((ranked[0][0], model.parameters), *sorted(rivals, key=lambda pair: pair[0])),
        trajectories=mesh.at_rows(screen.weak.trajectory),
        checks=(*model_checks(mesh, model), *checks),
    )

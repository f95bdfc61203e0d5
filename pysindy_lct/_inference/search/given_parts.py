"""Where a user's own derivative and optimizer take part in the search."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from scipy.integrate import cumulative_trapezoid

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.problem import Problem
from pysindy_lct._inference.regression.design import differentiate
from pysindy_lct._inference.regression.fit import fit_regression
from pysindy_lct._inference.regression.optimizers import regress
from pysindy_lct._pysindy.parts import fresh_copy
from pysindy_lct._util.typing import Floats

from .screening.weak_form import WeakForm


def _has_derivative(problem: Problem, differentiation: Any) -> bool:
    return differentiation is not None or problem.records[0].x_dot is not None


def first_regression(mesh: Mesh, differentiation: Any, pasts: Literal["held"] | None) -> WeakForm:
    """The regression on the user's own smoothing and derivative if there is one, else on ours."""
    if not _has_derivative(mesh.problem, differentiation):
        return WeakForm(mesh, mesh.smoothed, pasts=pasts)
    states, rates = np.empty((2, mesh.n_nodes, mesh.n_states))
    for k, segment in enumerate(mesh.segments):
        given = differentiate(segment.record, differentiation, drop_edges=False)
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


def ask_optimizer(
    mesh: Mesh, found: Model, optimizer: Any, differentiation: Any
) -> tuple[Model, Any]:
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
            weak.inputs(found.table, found.point), found.parameters.constants, everything
        )
        # The windows together weigh what the rows of the records would. A threshold on normalised
        # columns, or a penalty, then means what it does in PySINDy.
        rows = weak.precisions.min(axis=1, keepdims=True)
        n_rows = sum(np.isfinite(record.x).any(axis=1).sum() for record in problem.records)
        rows = rows * np.sqrt(n_rows / np.sum((rows[:, 0] * weak.average.sum(axis=1)) ** 2))
        if getattr(optimizer, "fit_intercept", False):
            # On weighted rows, only the library's own constant term can stand for an intercept.
            optimizer = fresh_copy(optimizer).set_params(fit_intercept=False)
        coefficients, optimizer = regress(
            optimizer, theta * rows, weak.targets * rows, problem.lower, problem.upper
        )
    support = (coefficients != 0) | problem.required
    return replace(found, support=support, coefficients=coefficients), optimizer

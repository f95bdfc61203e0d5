"""Sparse coefficients from any optimizer, within bounds."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from pysindy_lct._pysindy.copying import fresh_copy
from pysindy_lct._util.typing import Bools, Floats

from .optimizers import check_fits_table, members_coefficients
from .selection import select_terms


class Solved(NamedTuple):
    """The (states, terms) coefficients, and the fitted copy of the optimizer if there was one."""

    coefficients: Floats
    optimizer: Any = None


def regress(optimizer: Any, theta: Floats, targets: Floats, lower: Floats, upper: Floats) -> Solved:
    """With no optimizer, terms are chosen with no threshold."""
    if optimizer is None:
        return Solved(select_terms(theta, targets, lower, upper))
    bounded = has_bounds(lower, upper)
    check_fits_table(optimizer, lower.shape, bool(bounded.any()))
    if not bounded.any():
        return _run(optimizer, theta, targets)

    # Each run sees a part of the table, so the copy that is kept holds only their sum.
    whole, fixed = fresh_copy(optimizer), np.where(lower == upper, lower, 0.0)
    coefficients = np.zeros(lower.shape)
    runs: list[tuple[Any, Solved]] = []
    if not bounded.all():
        runs.append((np.s_[:, ~bounded], _run(optimizer, theta, targets[:, ~bounded])))
        coefficients[~bounded] = runs[0][1].coefficients
    for state in np.flatnonzero(bounded):
        bounds = lower[state], upper[state]
        coefficients[state], offered, run = _within_bounds(
            optimizer, theta, targets[:, state], *bounds
        )
        runs += [(np.s_[:, state : state + 1, offered], run)] if run else []
    whole.coef_, whole.ind_ = coefficients.copy(), coefficients != 0
    if members_coefficients(whole) is not None:
        members = np.tile(fixed, (whole.n_models, 1, 1))
        for places, run in runs:
            members[places] = members_coefficients(run.optimizer)
        whole.coef_list = list(members)
    return Solved(coefficients, whole)


def has_bounds(lower: Floats, upper: Floats) -> Bools:
    """For each state, whether its equation has any constraint."""
    return np.any(np.isfinite(lower) | np.isfinite(upper), axis=1)


def _run(optimizer: Any, theta: Floats, targets: Floats) -> Solved:
    optimizer = fresh_copy(optimizer)
    optimizer.fit(theta, targets)
    coefficients = np.atleast_2d(np.array(optimizer.coef_, dtype=float))
    name, expected = type(optimizer).__name__, (targets.shape[1], theta.shape[1])
    if coefficients.shape != expected:
        raise ValueError(
            f"{name} gave coefficients of shape {coefficients.shape}, but the states and terms "
            f"need {expected}. Use an optimizer that fits one row for each state."
        )
    if not np.isfinite(coefficients).all():
        raise ValueError(f"{name} gave coefficients that are not finite. Try another optimizer.")
    return Solved(coefficients, optimizer)


def _within_bounds(
    optimizer: Any, theta: Floats, target: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Bools, Solved | None]:
    """The optimizer chooses among the free terms, and bounded least squares has the last word.

    Also returns the terms on offer in the optimizer's last run, and that run.
    """
    fixed = np.where(lower == upper, lower, 0.0)
    target = target - theta @ fixed
    offered = lower < upper
    required = offered & ((lower > 0) | (upper < 0))
    while True:
        free = np.zeros(len(lower))
        run = _run(optimizer, theta[:, offered], target[:, None]) if offered.any() else None
        if run:
            free[offered] = run.coefficients[0]
        wrong_sign = offered & (((free < 0) & (lower == 0)) | ((free > 0) & (upper == 0)))
        if not wrong_sign.any():
            break
        # Without its largest offender, the optimizer may find another term to do the work.
        offered[np.argmax(wrong_sign * np.abs(free) * _norms(theta))] = False
    chosen = required | (free != 0)
    if np.any(chosen & ((free < lower) | (free > upper))):
        free[chosen] = _bounded_fit(theta[:, chosen], target, lower[chosen], upper[chosen])
    return fixed + free, offered, run


def _bounded_fit(theta: Floats, target: Floats, lower: Floats, upper: Floats) -> Floats:
    norms, size = _norms(theta), float(np.linalg.norm(target)) or 1.0
    scale = norms / size
    fit = lsq_linear(theta / norms, target / size, (lower * scale, upper * scale), method="bvls")
    return np.clip(fit.x / scale, lower, upper)


def _norms(theta: Floats) -> Floats:
    norms = np.linalg.norm(theta, axis=0)
    return np.where(norms > 0, norms, 1.0)

"""Sparse coefficients from any optimizer, within bounds."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from .._parts.copying import fresh_copy
from .._typing import Bools, Floats
from .selection import select_terms


def regress(optimizer: Any, theta: Floats, targets: Floats, lower: Floats, upper: Floats) -> Floats:
    """Coefficients (states, terms). With no optimizer, terms are chosen with no threshold."""
    if optimizer is None:
        return select_terms(theta, targets, lower, upper)
    if isinstance(optimizer, type) or not hasattr(optimizer, "fit"):
        raise TypeError(
            f"optimizer must be a PySINDy optimizer, such as STLSQ(), but got {optimizer!r}."
        )
    coefficients = np.zeros(lower.shape)
    bounded = has_bounds(lower, upper)
    if not bounded.all():
        coefficients[~bounded] = _run(optimizer, theta, targets[:, ~bounded])
    for state in np.flatnonzero(bounded):
        bounds = lower[state], upper[state]
        coefficients[state] = _within_bounds(optimizer, theta, targets[:, state], *bounds)
    return coefficients


def has_bounds(lower: Floats, upper: Floats) -> Bools:
    """For each state, whether its equation has any constraint."""
    return np.any(np.isfinite(lower) | np.isfinite(upper), axis=1)


def _run(optimizer: Any, theta: Floats, targets: Floats) -> Floats:
    optimizer = fresh_copy(optimizer)
    optimizer.fit(theta, targets)
    coefficients = np.atleast_2d(np.asarray(optimizer.coef_, dtype=float))
    name, expected = type(optimizer).__name__, (targets.shape[1], theta.shape[1])
    if coefficients.shape != expected:
        raise ValueError(
            f"{name} gave coefficients of shape {coefficients.shape}, but the states and terms "
            f"need {expected}. Use an optimizer that fits one row for each state."
        )
    if not np.isfinite(coefficients).all():
        raise ValueError(f"{name} gave coefficients that are not finite. Try another optimizer.")
    return coefficients


def _within_bounds(
    optimizer: Any, theta: Floats, target: Floats, lower: Floats, upper: Floats
) -> Floats:
    """The optimizer chooses among the free terms, and bounded least squares has the last word."""
    fixed = np.where(lower == upper, lower, 0.0)
    target = target - theta @ fixed
    offered = lower < upper
    required = offered & ((lower > 0) | (upper < 0))
    while True:
        free = np.zeros(len(lower))
        if offered.any():
            free[offered] = _run(optimizer, theta[:, offered], target[:, None])[0]
        wrong_sign = offered & (((free < 0) & (lower == 0)) | ((free > 0) & (upper == 0)))
        if not wrong_sign.any():
            break
        # Without its largest offender, the optimizer may find another term to do the work.
        offered[np.argmax(wrong_sign * np.abs(free) * _norms(theta))] = False
    chosen = required | (free != 0)
    if np.any(chosen & ((free < lower) | (free > upper))):
        free[chosen] = _bounded_fit(theta[:, chosen], target, lower[chosen], upper[chosen])
    return fixed + free


def _bounded_fit(theta: Floats, target: Floats, lower: Floats, upper: Floats) -> Floats:
    norms, size = _norms(theta), float(np.linalg.norm(target)) or 1.0
    scale = norms / size
    fit = lsq_linear(theta / norms, target / size, (lower * scale, upper * scale), method="bvls")
    return np.clip(fit.x / scale, lower, upper)


def _norms(theta: Floats) -> Floats:
    norms = np.linalg.norm(theta, axis=0)
    return np.where(norms > 0, norms, 1.0)

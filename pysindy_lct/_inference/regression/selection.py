"""Least squares on chosen terms, and a choice of terms that needs no threshold."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import lsq_linear

from pysindy_lct._util.typing import Bools, Floats

from .subsets import best_subsets

# The subsets of each size that are grown into the next.
_BEAM = 10
# A regression on estimated derivatives cannot be trusted below this share of their square.
LEAST_MISFIT = 1e-5


def required(lower: Floats, upper: Floats) -> Bools:
    """Where the bounds do not let a coefficient be zero."""
    return (lower > 0) | (upper < 0)


def fit_support(
    theta: Floats, target: Floats, support: Bools, lower: Floats, upper: Floats
) -> Floats:
    """Least squares on the chosen terms, within the bounds."""
    fixed = lower == upper
    coefficients = np.where(fixed, lower, 0.0)
    given = coefficients != 0
    rest = target - theta[:, given] @ coefficients[given]
    free = support & ~fixed
    if not free.any():
        return coefficients
    columns = theta[:, free]
    norms = np.sqrt(np.einsum("rk,rk->k", columns, columns))
    norms[norms == 0] = 1.0
    low, high = lower[free] * norms, upper[free] * norms
    solution = np.linalg.lstsq(columns / norms, rest, rcond=1e-10)[0]
    if ((solution < low) | (solution > high)).any():
        size = np.linalg.norm(rest) or 1.0
        bounds = (low / size, high / size)
        solution = size * lsq_linear(columns / norms, rest / size, bounds, method="bvls").x
    coefficients[free] = np.clip(solution / norms, lower[free], upper[free])
    return coefficients


def select_terms(theta: Floats, targets: Floats, lower: Floats, upper: Floats) -> Floats:
    """Sparse regression with no threshold: the subset with the least extended BIC.

    Errors of estimated derivatives are correlated, so the rows are counted as the number of
    independent ones that the residual's autocorrelation leaves.
    """
    theta = np.where(np.isfinite(theta).all(axis=0), theta, 0.0)
    gram = theta.T @ theta
    equations = zip(targets.T, lower, upper, strict=True)
    return np.array([_select(theta, gram, *equation) for equation in equations])


def _select(theta: Floats, gram: Floats, target: Floats, lower: Floats, upper: Floats) -> Floats:
    n_rows, n_terms = theta.shape
    largest = max(min(n_terms, n_rows // 3, 16), 1)
    rest = target - theta @ np.where(lower == upper, lower, 0.0)
    gains, chosen = best_subsets(
        gram, theta.T @ rest, lower.copy(), upper.copy(), largest, 1, _BEAM
    )
    total = float(rest @ rest)
    misfit = np.maximum(total - gains[:, 0], 0) + LEAST_MISFIT * total + 1e-300

    def solve(size: np.integer) -> Floats:
        support = required(lower, upper)
        support[chosen[size, 0, :size]] = True
        return fit_support(theta, target, support, lower, upper)

    independent = _independent_rows(target - theta @ solve(np.argmin(misfit)))
    penalty = math.log(independent) + 2 * math.log(n_terms + 1)
    return solve(np.argmin(independent * np.log(misfit) + penalty * np.arange(largest + 1)))


def _independent_rows(residual: Floats) -> float:
    n = len(residual)
    power = np.abs(np.fft.rfft(residual, 2 * n)) ** 2
    covariance = np.fft.irfft(power)[: max(n // 4, 2)]
    if covariance[0] <= 0:
        return float(n)
    # Bartlett's formula, which also counts a residual that oscillates as correlated.
    length = 1 + 2 * np.sum((covariance[1:] / covariance[0]) ** 2)
    return max(n / length, min(n, 20))

"""One safeguarded Gauss-Newton step in the path and the parameters together."""

from __future__ import annotations

import numpy as np
from scipy.linalg import LinAlgError

from .._typing import Floats
from .linearisation import Linearisation
from .residuals import Evaluation


def newton_step(
    linear: Linearisation, tilt: Floats, damping: float
) -> tuple[Evaluation, float, float]:
    """Where the step lands, the decrease that it promised, and the next damping.

    ``tilt`` is half the gradient of the part of the deviance that is not a sum of squares.
    """
    equations, at = linear.equations, linear.at
    information, gradient, moves = linear.eliminate(linear.columns[0])
    gradient = gradient + tilt
    vector = equations.vector(at)
    strides = equations.space.strides(at.point)[equations.free]
    before = linear.misfit(at)
    room = (equations.lower - vector, equations.upper - vector)
    promised = -float(moves[:, -1] @ linear.path_gradient(at)[:, 0])
    if not (np.isfinite(information).all() and np.isfinite(gradient).all()):
        raise LinAlgError("The model overflows.")

    for attempt in range(5):
        share = 1.0 if attempt < 2 else 0.3 ** (attempt - 1)
        change = share * _trusted_step(information, gradient, room, strides, damping)
        if attempt == 0:
            promised -= float(change @ (2 * gradient + information @ change))
        path = at.path + (moves @ np.r_[change, share]).reshape(at.path.shape)
        coefficients, point = equations.unpack(
            at, np.clip(vector + change, equations.lower, equations.upper)
        )
        bar = before - 2 * float(tilt @ change)
        trial = _settle(linear, equations.evaluate(path, coefficients, point), bar - 0.7 * promised)
        if linear.misfit(trial) <= bar + 1e-6:
            return trial, promised, damping / 4 if attempt == 0 else damping
        damping = max(10 * damping, 4.0)
    return at, 0.0, damping


def _settle(linear: Linearisation, trial: Evaluation, goal: float) -> Evaluation:
    """Pull a path back onto the equations, whose curvature a straight step ignores."""
    misfit = linear.misfit(trial)
    for _ in range(3):
        if misfit <= goal or misfit == np.inf:
            break
        path = trial.path - linear.solve(linear.path_gradient(trial)).reshape(trial.path.shape)
        better = linear.equations.evaluate(path, trial.coefficients, trial.point)
        improved = linear.misfit(better)
        if not improved < misfit:
            break
        trial, misfit, gain = better, improved, misfit - improved
        if gain < 0.1 * (misfit - goal) or gain < 0.01:
            break
    return trial


def _trusted_step(
    information: Floats,
    gradient: Floats,
    room: tuple[Floats, Floats],
    strides: Floats,
    damping: float,
) -> Floats:
    """The Newton step within the bounds, damped until no coordinate exceeds its stride."""
    nonlinear = np.arange(len(gradient) - len(strides), len(gradient))
    damping = max(damping, 1e-3)
    for _ in range(40):
        damped = information.copy()
        damped[nonlinear, nonlinear] += damping / strides**2
        change = bounded_step(damped, gradient, *room)
        if np.all(np.abs(change[nonlinear]) <= strides):
            break
        damping = max(4 * damping, 0.1)
    return change


def bounded_step(matrix: Floats, gradient: Floats, lower: Floats, upper: Floats) -> Floats:
    """Newton's step, with parameters that would leave their bounds pinned one at a time."""
    size = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    scaled = matrix / size / size[:, None] + 1e-11 * np.eye(len(size))
    pull, low, high = gradient / size, lower * size, upper * size
    change, free = np.zeros(len(size)), np.ones(len(size), dtype=bool)
    while free.any():
        right = pull[free] + scaled[free][:, ~free] @ change[~free]
        change[free] = -np.linalg.solve(scaled[free][:, free], right)
        excess = np.maximum(low - change, change - high)
        worst = int(np.argmax(excess))
        if not excess[worst] > 0:
            break
        change[worst], free[worst] = np.clip(change[worst], low[worst], high[worst]), False
    return change / size

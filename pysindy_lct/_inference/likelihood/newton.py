"""The Gauss-Newton step in the parameters, within their bounds and trust radii."""

from __future__ import annotations

import numpy as np
from scipy.linalg import LinAlgError

from pysindy_lct._util.typing import Floats

from .state_space.linearisation import Linearisation

# Levenberg's damping of a nonlinear coordinate, in deviance for one trust radius. Even the least keeps
# a coordinate that the data say nothing of in its place.
_LEAST_DAMPING, _FIRST_DAMPING = 1e-3, 0.1


def newton_step(
    linear: Linearisation, other_gradient: Floats, damping: float
) -> tuple[Floats, float]:
    """The change of the parameters, and the decrease of the deviance that it promises.

    ``other_gradient`` is half that of the part of the deviance that is not a sum of squares.
    """
    equations, at = linear.equations, linear.at
    information = linear.columns.T @ linear.columns
    gradient = linear.columns.T @ linear.residual + other_gradient
    if not (np.isfinite(information).all() and np.isfinite(gradient).all()):
        raise LinAlgError("The model overflows.")
    vector = equations.vector(at)
    room = (equations.lower - vector, equations.upper - vector)
    radii = equations.space.trust_radii(at.point)[equations.free]
    change = trusted_step(information, gradient, room, radii, damping)
    return change, -float(change @ (2 * gradient + information @ change))


def attainable(linear: Linearisation) -> float:
    """The decrease of the squares that one step promises."""
    return newton_step(linear, np.zeros(linear.columns.shape[1]), 0.0)[1]


def trusted_step(
    information: Floats,
    gradient: Floats,
    room: tuple[Floats, Floats],
    radii: Floats,
    damping: float,
) -> Floats:
    """The Newton step within the bounds, damped until no coordinate exceeds its trust radius."""
    nonlinear = np.arange(len(gradient) - len(radii), len(gradient))
    damping = max(damping, _LEAST_DAMPING)
    for _ in range(40):
        damped = information.copy()
        damped[nonlinear, nonlinear] += damping / radii**2
        change = bounded_step(damped, gradient, *room)
        if np.all(np.abs(change[nonlinear]) <= radii):
            break
        damping = max(4 * damping, _FIRST_DAMPING)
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

"""The Gauss-Newton step in the parameters, within their bounds and trust radii."""

from __future__ import annotations

import numpy as np
from scipy.linalg import LinAlgError

from pysindy_lct._inference.least_squares import trusted_steps
from pysindy_lct._util.typing import Floats

from .state_space.linearisation import Linearisation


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
    free = equations.free
    room, radii = free.room(at.coefficients, at.point), free.trust_radii(at.point)
    change = trusted_steps(information[None], gradient[None], room[:, None], radii[None], damping)[
        0
    ]
    return change, -float(change @ (2 * gradient + information @ change))


def attainable(linear: Linearisation) -> float:
    """The decrease of the squares that one step promises."""
    return newton_step(linear, np.zeros(linear.columns.shape[1]), 0.0)[1]

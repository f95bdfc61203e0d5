"""How a predicted change of deviance is corrected for the process noise that will follow it."""

from __future__ import annotations

import math

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._util.typing import Floats

# A loss is predicted with the Jacobian of the old terms, so only this share of it is believed.
_BELIEVED_SHARE = 0.5
# One change is predicted to leave at least this share of the process noise.
_LEAST_SHARE_LEFT = 0.05


def process_noise_freedom(linear: Linearisation, model: Model) -> Floats:
    """The degrees of freedom that each equation's process noise takes; 0 if it has none."""
    if not model.stochastic:
        return np.zeros(len(model.disturbed))
    return np.maximum(linear.freedom[1], 1.0) * model.disturbed


def believed(losses: Floats, freedom: Floats | float) -> Floats:
    """Changes of deviance at fixed variances, as they will be once a variance has been refitted.

    If the squares of ν degrees of freedom change by d, so does their variance: ν ln(1 + d/ν).
    """
    left = 1 + np.minimum(losses, 0) / np.maximum(freedom, 1e-300 + 1e-9 * np.abs(losses))
    gains = np.minimum(losses, freedom * np.log(np.maximum(left, _LEAST_SHARE_LEFT)))
    return np.where(losses > 0, _BELIEVED_SHARE * losses, gains)


def needed_loss(change: float, freedom: float) -> float:
    """The loss that is `believed` to be this change: the inverse of that function."""
    return change / _BELIEVED_SHARE if change > 0 else freedom * math.expm1(change / freedom)

"""The evidence for a component that is tested at a fitted model, and is never fitted itself."""

from __future__ import annotations

import math

from pysindy_lct._inference.likelihood.state_space.added_columns import (
    column_gains,
    mean_gain,
    triangle,
)
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._util.typing import Floats


def evidence_for(
    linear: Linearisation,
    columns: Floats,
    sizes: Floats,
    inflation: float,
    other_gradient: Floats | float = 0.0,
) -> float:
    """Twice the log Bayes factor for whitened ``columns``, with the model's parameters following.

    The prior of their weights is normal, and its scale is any of ``sizes`` with equal probability.
    ``other_gradient`` is half that of the part of the deviance that is no sum of squares.
    """
    known = linear.columns.shape[1]
    left = triangle(linear.columns, columns, linear.residual)[known:, known:] / math.sqrt(inflation)
    gradient = left[:, -1] @ left[:, :-1] + other_gradient / inflation
    return mean_gain(column_gains(left[:, :-1], gradient, sizes))

"""What any way of fitting hands back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pysindy_lct._model.measurements.gauge import Scatter
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.parameters.table import Values
from pysindy_lct._model.results import Check
from pysindy_lct._util.typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """95% intervals of the free parameters, and seeded draws of them all for bands.

    ``start_draws`` is (draws, states): the first record's first state that goes with each draw.
    ``noise`` is that of each state's samples, and ``process_noise`` the deviation of its dynamics
    per root unit time. The probabilities are (states, terms) and (copies,).
    """

    intervals: dict[Key, tuple[float, float]]
    draws: tuple[Values, ...]
    start_draws: Floats
    noise: tuple[Scatter, ...]
    process_noise: Floats
    term_probabilities: Floats | None = None
    delay_probabilities: Floats | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """The outcome of any way of fitting.

    Attributes
    ----------
    rivals : each model tried with its score (a BIC, so lower is better), the winner first.
    trajectories : for each record, the fitted or smoothed states at its rows; NaN before its start.
    outliers : for each record, the (row, state) pairs of the samples that were set aside.
    residuals : for each record, each sample's residual in standard deviations of its own noise.
    origin : the time and state at which the first record starts, if not at its first sample.
    solution : the likelihood's own `Solution`, if the fit was refined.
    optimizer : the fitted copy of the user's.
    """

    parameters: Values
    rivals: tuple[tuple[float, Values], ...]
    trajectories: tuple[Floats, ...]
    uncertainty: Uncertainty | None = None
    checks: tuple[Check, ...] = ()
    outliers: tuple[Ints, ...] = ()
    residuals: tuple[Floats, ...] = ()
    origin: tuple[float, Floats] | None = None
    solution: Any = None
    optimizer: Any = None

"""The forecast that goes with a fitted record, for figures."""

from __future__ import annotations

import numpy as np

from .._memory.signal import Signal
from .._records.driving import pulsed_controls
from .._records.history import after_record_past
from .._records.scenario import Scenario, read_scenario
from .._typing import Floats
from .fitted import Fitted
from .forecast import Band, replay_error, simulate, simulate_band

_N_TIMES = 400
_LONGEST_REPLAY = 10_000
_CLOSE = 0.02


def outlook(fitted: Fitted, record: int, share: float) -> tuple[Floats, Band]:
    """Times and a band that continue the fitted trajectory for a share of its length.

    With controls, whose future is unknown, they cover the end of the record instead. The limits
    of a fit with no uncertainty are the estimate itself.
    """
    data, trajectory = fitted.problem.records[record], fitted.fit.trajectories[record]
    known = np.isfinite(trajectory).all(axis=1)
    past = Signal(data.t[known], trajectory[known])
    first, last = past.knots[[0, -1]]
    length = share * (last - first)
    controls = None
    if data.u.size:
        controls = after_record_past(data.drive, data)
        t = np.linspace(max(first, last - length), last, _N_TIMES)
    else:
        t = np.linspace(last, last + length, _N_TIMES)
    pulsed = pulsed_controls(data.kinds, data.signals)
    if pulsed:
        # A state may jump at a pulse, so between two rows its interpolant is no place to start.
        t = np.linspace(past.knots[past.knots <= t[0]][-1], last, _N_TIMES)
    scenario = Scenario(float(t[0]), past(t[:1])[0], t, controls, past, pulsed=pulsed)
    if record == 0 and controls is None and len(data.t) <= _LONGEST_REPLAY:
        # Only a run from the start carries the uncertainty of the states into the forecast.
        replay = read_scenario(fitted.dataset, fitted.origin, None, t, None, None)
        if replay_error(fitted, replay) < _CLOSE:
            scenario = replay
    if fitted.fit.uncertainty is None or not fitted.fit.uncertainty.draws:
        states = simulate(fitted, scenario)
        return t, Band(states, states, states)
    return t, simulate_band(fitted, scenario, 0.95)

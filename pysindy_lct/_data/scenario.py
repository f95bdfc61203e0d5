"""The arguments of ``simulate`` and ``forecast``, of a fitted model or of a `DelayEquation`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from pysindy_lct._model.kernels.signal import Signal, side_by_side, splice
from pysindy_lct._util.typing import Floats, TimeFunction

from .controls.driving import join_each
from .controls.probing import follow_between_rows
from .dataset import Data
from .drives import read_drive, read_function, read_rows, replayed_drive
from .filling import states_at
from .inputs.clock import is_step, read_stamps
from .inputs.frames import as_pandas
from .inputs.tables import read_row
from .layout import Layout, missing_controls
from .record import Past, Record
from .stages.assembly import warn_of_unused_controls
from .stages.history import (
    ConstantPast,
    PastRows,
    SampledPast,
    check_leads_up_to,
    read_past,
    read_samples,
)

# A history that ends within this share of its length from the start reaches it.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Scenario:
    """One simulation, which runs from ``x0`` at ``start`` and reports at the times ``t``.

    ``past`` gives the states before the start, and ``controls`` the controls at any time.
    ``index`` labels the result, if that is to be a frame. ``x0_is`` tells how sure the start is.
    ``pulsed`` lists the controls that hold a pulse. ``rtol`` is None for the default.
    """

    start: float
    x0: Floats
    t: Floats
    controls: TimeFunction | None
    past: TimeFunction | None
    index: Any = None
    x0_is: Literal["exact", "measured", "fitted"] = "exact"
    pulsed: tuple[int, ...] = ()
    rtol: float | None = None


def read_scenario(
    dataset: Data, origin: tuple[float, Floats], x0: Any, t: Any, u: Any, history: Any
) -> Scenario:
    """With no ``x0``, start where ``history`` ends, or else at the time and state ``origin``."""
    layout, (u, history) = dataset.layout, map(as_pandas, (u, history))
    times, index = read_output_times(t, layout)
    if u is not None and not layout.controls:
        warn_of_unused_controls()
        u = None
    if x0 is None and not _is_given(history):
        return _replay(dataset, origin, times, u, index)
    if u is None and layout.controls:
        raise missing_controls(layout)
    return replace(read_run(layout, x0, times, u, history), index=index)


def read_output_times(t: Any, layout: Layout) -> tuple[Floats, Any]:
    """The times at which to report, and the index of the result if that is to be a frame."""
    if is_step(t):
        raise ValueError("t must be a flat array of the times at which to report, not a step.")
    return layout.read_times(t, "t"), read_stamps(t, "t") if layout.framed else None


def read_run(
    layout: Layout, x0: Any, times: Floats, u: Any, history: Any, recent: float | None = None
) -> Scenario:
    """A run from ``x0``, or else from where ``history`` ends. For ``recent``, see `read_past`."""
    start, state = float(times[0]), np.full(layout.n_states, np.nan)
    if x0 is not None:
        state = _read_state(x0, layout)
    samples, past, curve = None, None, None
    if _is_given(history) and not callable(history):
        samples = read_samples(history, layout)
    if samples is not None and not layout.fitted:
        start, state, curve = _after_exact_samples(samples, start, state, layout)
    elif _is_given(history):
        if x0 is None and samples is not None:
            start, state = _last_state(samples, start, layout)
        ends = np.array([start, max(times[-1], np.nextafter(start, np.inf))])
        opening = Record(ends, np.tile(state, (2, 1)), np.zeros((2, len(layout.controls))))
        past = read_past(history, layout, opening, recent)
        if x0 is None and samples is None and callable(past):
            state = past(ends[:1])[0, : layout.n_states]
    if np.isnan(state).any():
        raise ValueError("x0 is required, unless history gives every state.")
    states = curve or _states_before(past, start, state)
    controls, pulsed = (None, ()) if u is None else read_drive(u, times, samples, past, layout)
    x0_is: Any = "measured" if x0 is None and samples is not None else "exact"
    return Scenario(start, state, times, controls, states, None, x0_is, pulsed)


def read_future(dataset: Data, record: Record, t: Any, u: Any) -> tuple[Floats, Any, list[Signal]]:
    """A forecast's times, the index of its result, and the controls over the record and after."""
    layout, u = dataset.layout, as_pandas(u)
    (times, index), signals = read_output_times(t, layout), list(record.signals)
    if u is not None and not layout.controls:
        warn_of_unused_controls()
    elif callable(u):
        ends = np.unique(np.append(times, min(record.t[-1], times[0])))
        function = read_function(u, ends, layout)
        later = follow_between_rows(function, ends, function(ends)) if len(ends) > 1 else signals
        signals = [splice(ends[0], *pair) for pair in zip(signals, later, strict=True)]
    elif u is not None:
        signals = join_each(record.kinds, signals, read_rows(u, times, layout))
    elif layout.controls and times[-1] > record.t[-1]:
        raise missing_controls(layout)
    return times, index, signals


def _replay(
    dataset: Data, origin: tuple[float, Floats], times: Floats, u: Any, index: Any
) -> Scenario:
    """From the start of the first record, with its own past and, if need be, its controls."""
    layout, record = dataset.layout, dataset.whole[0]
    start, state = origin
    if times[0] < start:
        first, begins = layout.clock.to_stamps(np.array([times[0], start]))
        raise ValueError(
            f"With x0=None the simulation starts where the fitted states do, at {begins}, but t "
            f"starts at {first}. Leave out the earlier times, or pass x0."
        )
    controls, pulsed = replayed_drive(u, times, record, layout) if layout.controls else (None, ())
    past = _states_before(record.past, start, state)
    return Scenario(start, state, times, controls, past, index, "fitted", pulsed)


def _is_given(history: Any) -> bool:
    return not (history is None or (isinstance(history, str) and history == "first"))


def _read_state(x0: Any, layout: Layout) -> Floats:
    table = read_row(x0, "x0", layout.fitted)
    if table.labels is None and table.width != layout.n_states:
        raise ValueError(
            f"x0 has {table.width} values, but needs one for each state. Without names, x0 needs "
            f"one value for each of {list(layout.names[: layout.n_states])}, in that order."
        )
    state = layout.values(table, layout.states)[0]
    if np.isnan(state).any():
        name = layout.names[int(np.argmax(np.isnan(state)))]
        raise ValueError(
            f"x0 is missing (NaN) for {name!r}. Start from a row in which every state was "
            "measured, or pass x0=None."
        )
    return state


def _last_state(samples: PastRows, until: float, layout: Layout) -> tuple[float, Floats]:
    rows = samples.t <= until
    t, x = samples.t[rows], samples.values[rows, : layout.n_states]
    known = np.isfinite(x)
    if not known.any(axis=0).all():
        raise ValueError(
            "history does not give every state before the first time in t, so x0 is required."
        )
    start = t[known.any(axis=1)][-1:]
    return float(start[0]), states_at(t, x, start)[0]


def _after_exact_samples(
    samples: PastRows, start: float, state: Floats, layout: Layout
) -> tuple[float, Floats, Signal | None]:
    """The start, its state if that is NaN, and the curve through all the samples of the states.

    Unlike in measurements, a repeated time is a step, and rows after the start shape the curve.
    """
    check_leads_up_to(samples, start, layout)
    x = samples.values[:, : layout.n_states]
    columns = [(samples.t[known], x[known, at]) for at, known in enumerate(np.isfinite(x).T)]

    def reaches(t: Floats) -> bool:
        return len(t) > 0 and start - t[-1] <= _ROUNDING * (start - t[0])

    if np.isnan(state).any() and not all(reaches(t) for t, _ in columns):
        start, state = _last_state(samples, start, layout)
    curves = [
        Signal(t, values) if reaches(t) else Signal(np.r_[t, start], np.r_[values, present])
        for (t, values), present in zip(columns, state, strict=True)
    ]
    if not curves:
        return start, state, None
    curve = side_by_side(curves)
    return start, np.where(np.isnan(state), curve(start)[0], state), curve


def _states_before(past: Past, start: float, state: Floats) -> TimeFunction | None:
    if not callable(past):
        return None

    def states(times: Floats) -> Floats:
        known = past(times)[:, : len(state)]
        return np.where(np.isnan(known), state, known)

    # The simulator reads a signal piece by piece, where it would have to probe a function.
    if isinstance(past, SampledPast | ConstantPast):
        knots = past.knots(len(state)) if isinstance(past, SampledPast) else np.array([start])
        return Signal(knots, states(knots)) if len(knots) else None
    return states

"""The arguments of ``simulate`` and ``forecast``, as the numerics take them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from pysindy_lct._model.kernels.signal import Signal, splice
from pysindy_lct._util.typing import Floats, TimeFunction

from .controls.driving import (
    Drive,
    after_past,
    drive_of,
    drive_of_function,
    join_each,
    read_earlier,
    read_signals,
    signals_for_run,
    steady_signals,
)
from .controls.probing import follow_between_rows
from .dataset import Data
from .filling import states_at
from .inputs.clock import is_step, read_stamps
from .inputs.frames import as_pandas
from .inputs.functions import UserFunction
from .inputs.sequences import is_sequence
from .inputs.tables import Table, counts_rows, read_row, read_table
from .layout import Layout, missing_controls
from .record import Past, Record
from .stages.assembly import warn_of_unused_controls
from .stages.history import (
    PastRows,
    SampledPast,
    after_record_past,
    earlier_controls,
    read_past,
    read_samples,
)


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
    if is_step(t):
        raise ValueError("t must be the times at which to simulate, not a step.")
    stamps = read_stamps(t, "t")
    times = layout.clock.to_floats(stamps, "t")
    index = stamps if layout.framed else None
    if isinstance(history, str) and history == "first":
        history = None
    if u is not None and not layout.controls:
        warn_of_unused_controls()
        u = None
    if x0 is None and history is None:
        return _replay(dataset, origin, times, u, index)
    if u is None and layout.controls:
        raise missing_controls(layout)

    samples = None if history is None or callable(history) else read_samples(history, layout)
    start, state = float(times[0]), np.full(layout.n_states, np.nan)
    if x0 is not None:
        state = _read_state(x0, layout)
    elif samples is not None:
        start, state = _last_state(samples, start, layout)
    ends = np.array([start, max(times[-1], np.nextafter(start, np.inf))])
    opening = Record(ends, np.tile(state, (2, 1)), np.zeros((2, len(layout.controls))))
    past = read_past(history, layout, opening)
    if callable(past):
        state = np.where(np.isnan(state), past(ends[:1])[0, : layout.n_states], state)
    if np.isnan(state).any():
        raise ValueError("history does not give every state, so x0 is required.")
    controls, pulsed = (None, ()) if u is None else _drive(u, times, samples, past, layout)
    x0_is: Any = "measured" if x0 is None and samples is not None else "exact"
    return Scenario(
        start, state, times, controls, _states_before(past, state), index, x0_is, pulsed
    )


def read_future(dataset: Data, record: Record, t: Any, u: Any) -> tuple[Floats, Any, list[Signal]]:
    """A forecast's times, the index of its result, and the controls over the record and after."""
    layout, u = dataset.layout, as_pandas(u)
    if is_step(t):
        raise ValueError("t must be the times to forecast, not a step.")
    stamps = read_stamps(t, "t")
    times, signals = layout.clock.to_floats(stamps, "t"), list(record.signals)
    if u is not None and not layout.controls:
        warn_of_unused_controls()
    elif callable(u):
        ends = np.unique(np.append(times, min(record.t[-1], times[0])))
        function = _function(u, ends, layout)
        later = follow_between_rows(function, ends, function(ends)) if len(ends) > 1 else signals
        signals = [splice(ends[0], *pair) for pair in zip(signals, later, strict=True)]
    elif u is not None:
        signals = join_each(record.kinds, signals, _signals(u, times, layout))
    elif layout.controls and times[-1] > record.t[-1]:
        raise missing_controls(layout)
    return times, stamps if layout.framed else None, signals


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
    controls, pulsed = _replayed_drive(u, times, record, layout) if layout.controls else (None, ())
    past = _states_before(record.past, state)
    return Scenario(start, state, times, controls, past, index, "fitted", pulsed)


def _read_state(x0: Any, layout: Layout) -> Floats:
    table = read_row(x0, "x0")
    if table.labels is None and table.width != layout.n_states:
        raise ValueError(
            f"x0 has {table.width} values, but needs one for each state: "
            f"{list(layout.names[: layout.n_states])}."
        )
    columns = layout.locate(table, layout.states)
    state = table.floats([columns[variable] for variable in layout.states])[0]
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


def _states_before(past: Past, state: Floats) -> TimeFunction | None:
    if not callable(past):
        return None

    def states(times: Floats) -> Floats:
        known = past(times)[:, : len(state)]
        return np.where(np.isnan(known), state, known)

    if isinstance(past, SampledPast):
        # The simulator reads a signal piece by piece, where it would have to probe a function.
        knots = past.knots(len(state))
        return Signal(knots, states(knots)) if len(knots) else None
    return states


def _drive(u: Any, times: Floats, samples: PastRows | None, past: Past, layout: Layout) -> Drive:
    """The controls at any time: ``u``, and before it what the history knows, else held."""
    first = float(times[0])
    if callable(u):
        earlier: list[Signal | None] = [None] * len(layout.kinds)
        if samples is not None:
            earlier = earlier_controls(samples, first, layout)
        drive = drive_of_function(layout.kinds, earlier, _function(u, times, layout), times)
    else:
        signals = _signals(u, times, layout)
        first = min(first, *(signal.knots[0] for signal in signals))
        if samples is not None:
            signals = _after_samples(samples, signals, layout)
        drive = drive_of(layout.kinds, signals)
    if samples is None and callable(past):
        return drive._replace(controls=after_past(drive.controls, first, past, layout.n_states))
    return drive


def _replayed_drive(u: Any, times: Floats, record: Record, layout: Layout) -> Drive:
    """The record's own controls, until those of ``u`` begin."""
    drive = drive_of(record.kinds, record.signals)
    # These are other doses in place of the record's, so none of those goes on.
    earlier = [
        splice(times[0], signal, Signal(times[:1], [0.0])) if kind.impulsive else signal
        for kind, signal in zip(record.kinds, record.signals, strict=True)
    ]
    if callable(u):
        drive = drive_of_function(record.kinds, earlier, _function(u, times, layout), times)
    elif u is not None:
        signals = _signals(u, times, layout)
        drive = drive_of(record.kinds, join_each(record.kinds, earlier, signals))
    elif times[-1] > record.t[-1]:
        raise missing_controls(layout)
    return drive._replace(controls=after_record_past(drive.controls, record))


def _function(u: Any, times: Floats, layout: Layout) -> UserFunction:
    function = UserFunction(u, layout.clock, times[0], times[-1], "u")
    layout.locate(read_table(function(times[:1]), "u(t)"), layout.controls)
    return function


def _signals(u: Any, times: Floats, layout: Layout) -> list[Signal]:
    kinds, names = layout.kinds, layout.control_names
    constants = _constants(u, len(kinds))
    t, table = _control_table(u, times, layout) if constants is None else (times[:1], constants)
    if len(t) != len(table):
        raise ValueError(
            f"u has {len(table)} rows, but t has {len(t)} times. "
            "Pass one row for each time, or a function of time."
        )
    columns = layout.locate(table, layout.controls)
    rows = table.floats([columns[control] for control in layout.controls])
    if constants is None:
        return signals_for_run(kinds, names, t, rows, times, layout.clock)
    return steady_signals(kinds, names, rows[0], times[0])


def _constants(u: Any, n_controls: int) -> Table | None:
    """The one row of ``u``, if it gives a number for each control."""
    if isinstance(u, Real):
        return read_table([u], "u")
    if isinstance(u, Mapping) and all(isinstance(value, Real) for value in u.values()):
        return read_table({name: [u[name]] for name in u}, "u")
    is_row = isinstance(u, list | tuple | np.ndarray) and is_sequence(u) and len(u) == n_controls
    if is_row and all(isinstance(value, Real) for value in u):
        return read_table([list(u)], "u")
    return None


def _control_table(u: Any, times: Floats, layout: Layout) -> tuple[Floats, Table]:
    """The rows of ``u`` in any other form, and the times that they belong to."""
    is_pair = isinstance(u, tuple) and len(u) == 2 and all(map(is_sequence, u))
    # A short list of doses has the same shape as two rows.
    all_pulses = all(kind.impulsive for kind in layout.kinds)
    if is_pair and (all_pulses or (len(times), len(u[0])) != (2, len(layout.controls))):
        t = layout.clock.to_floats(read_stamps(u[0], "u's t"), "u")
        return t, read_table(u[1], "u")
    table = read_table(u, "u")
    has_times = layout.clock.dated or layout.timed_by_index
    by_position = len(table) == len(times) and (counts_rows(table.index) or not has_times)
    if by_position or not layout.accepts_index(table.index):
        return times, table
    return layout.clock.to_floats(read_stamps(table.index, "The index of u"), "u"), table


def _after_samples(samples: PastRows, signals: list[Signal], layout: Layout) -> list[Signal]:
    """Each control after the rows of the history that come before its own."""
    joined = []
    for variable, kind, signal in zip(layout.controls, layout.kinds, signals, strict=True):
        rows = samples.t <= signal.knots[0]
        t, values, name = samples.t[rows], samples.values[rows, variable], layout.names[variable]
        if kind.steps or np.isnan(values).all():
            earlier = read_earlier([kind], [name], t, values[:, None])
            joined += join_each([kind], earlier, [signal])
        else:
            # One curve through both, as if the rows had come together.
            own_t, own = signal.rows()
            joined += read_signals(
                [kind], [name], np.r_[t, own_t], np.vstack([values[:, None], own])
            )
    return joined

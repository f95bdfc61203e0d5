"""The arguments of ``simulate``, as the simulator takes them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from .._memory.signal import Signal, switch
from .._typing import Floats, TimeFunction
from .assembly import warn_of_unused_controls
from .clock import is_step, read_stamps
from .dataset import Dataset
from .filling import fill_controls, states_at
from .functions import UserFunction
from .history import SampledPast, Samples, read_past, read_samples
from .layout import Layout, missing_controls
from .record import Past, Record
from .sequences import is_sequence
from .tables import Table, counts_rows, read_row, read_table


@dataclass(frozen=True, eq=False)
class Scenario:
    """One simulation, which runs from ``x0`` at ``start`` and reports at the times ``t``.

    ``past`` gives the states before the start, and ``controls`` the controls at any time.
    ``index`` labels the result, if that is to be a frame. ``x0_is`` tells how sure the start is.
    """

    start: float
    x0: Floats
    t: Floats
    controls: TimeFunction | None
    past: TimeFunction | None
    index: Any = None
    x0_is: Literal["exact", "measured", "fitted"] = "exact"


def read_scenario(
    dataset: Dataset, fitted_start: Floats, x0: Any, t: Any, u: Any, history: Any
) -> Scenario:
    """With no ``x0``, start where ``history`` ends, or else where the first record starts."""
    layout = dataset.layout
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
        return _replay(dataset, fitted_start, times, u, index)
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
    controls = None if u is None else _controls(u, times, samples, past, layout)
    x0_is: Any = "measured" if x0 is None and samples is not None else "exact"
    return Scenario(start, state, times, controls, _states_before(past, state), index, x0_is)


def _replay(dataset: Dataset, state: Floats, times: Floats, u: Any, index: Any) -> Scenario:
    """From the start of the first record, with its own past and, if need be, its controls."""
    layout, record = dataset.layout, dataset.whole[0]
    start = float(record.t[record.start])
    if times[0] < start:
        first, begins = layout.clock.to_stamps(np.array([times[0], start]))
        raise ValueError(
            f"With x0=None the simulation starts where the fitted states do, at {begins}, but t "
            f"starts at {first}. Leave out the earlier times, or pass x0."
        )
    controls: TimeFunction | None = None
    if u is not None:
        samples = Samples(record.t, np.hstack([record.x, record.u]))
        controls = _controls(u, times, samples, None, layout)
    elif layout.controls:
        if times[-1] > record.t[-1]:
            raise missing_controls(layout)
        controls = Signal(record.t, record.u)
    if controls is not None and callable(record.past):
        controls = _with_past(controls, float(record.t[0]), record.past, layout)
    past = _states_before(record.past, state)
    return Scenario(start, state, times, controls, past, index, x0_is="fitted")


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


def _last_state(samples: Samples, until: float, layout: Layout) -> tuple[float, Floats]:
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


def _controls(
    u: Any, times: Floats, earlier: Samples | None, past: Past, layout: Layout
) -> TimeFunction:
    """The controls at any time: ``u``, and before it what the history knows, else held."""
    controls: TimeFunction
    if callable(u):
        first, controls = float(times[0]), _control_function(u, times, layout)
        if earlier is not None:
            before = _joined(earlier, times[:1], controls(times[:1]), layout)
            return switch(first, before, controls)
    else:
        t, values = _control_samples(u, times, layout)
        if earlier is not None:
            return _joined(earlier, t, values, layout)
        first, controls = float(t[0]), Signal(t, values)
    return _with_past(controls, first, past, layout) if callable(past) else controls


def _control_function(u: Any, times: Floats, layout: Layout) -> TimeFunction:
    function = UserFunction(u, layout.clock, times[0], times[-1], "u")
    layout.locate(read_table(function(times[:1]), "u(t)"), layout.controls)
    return lambda when: function(np.clip(when, times[0], times[-1]))


def _control_samples(u: Any, times: Floats, layout: Layout) -> tuple[Floats, Floats]:
    t, table = _control_table(u, times, layout)
    slack = 1e-9 * (times[-1] - times[0])
    if t[0] > times[0] + slack or t[-1] < times[-1] - slack:
        ends = layout.clock.to_stamps(np.array([t[0], t[-1], times[0], times[-1]]))
        raise ValueError(
            f"u runs from {ends[0]} to {ends[1]}, but t from {ends[2]} to {ends[3]}. "
            "Give the controls for the whole simulation."
        )
    if len(t) != len(table):
        raise ValueError(
            f"u has {len(table)} rows, but t has {len(t)} times. "
            "Pass one row for each time, or a function of time."
        )
    columns = layout.locate(table, layout.controls)
    values = table.floats([columns[control] for control in layout.controls])
    fill_controls(t, values, layout.names[layout.n_states :])
    return t, values


def _control_table(u: Any, times: Floats, layout: Layout) -> tuple[Floats, Table]:
    """The rows of ``u`` in any of its forms, and the times that they belong to."""
    n_controls = len(layout.controls)
    if isinstance(u, Real):
        return times, read_table(np.full(len(times), u), "u")
    if isinstance(u, Mapping) and all(isinstance(value, Real) for value in u.values()):
        return times, read_table({name: np.full(len(times), u[name]) for name in u}, "u")
    is_row = isinstance(u, list | tuple | np.ndarray) and is_sequence(u) and len(u) == n_controls
    if is_row and all(isinstance(value, Real) for value in u):
        return times, read_table(np.tile(u, (len(times), 1)), "u")
    is_pair = isinstance(u, tuple) and len(u) == 2 and all(map(is_sequence, u))
    if is_pair and (len(times), len(u[0])) != (2, n_controls):
        t = layout.clock.to_floats(read_stamps(u[0], "u's t"), "u")
        return t, read_table(u[1], "u")
    table = read_table(u, "u")
    has_times = layout.clock.dated or layout.timed_by_index
    by_position = len(table) == len(times) and (counts_rows(table.index) or not has_times)
    if by_position or not layout.accepts_index(table.index):
        return times, table
    return layout.clock.to_floats(read_stamps(table.index, "The index of u"), "u"), table


def _joined(earlier: Samples, t: Floats, values: Floats, layout: Layout) -> Signal:
    """One signal through the earlier rows and then these, so that the simulator sees its steps."""
    rows = earlier.t <= t[0]
    before = earlier.values[rows, layout.n_states :]
    unknown = np.isnan(before).all(axis=0)
    before[:, unknown] = values[0, unknown]
    t, values = np.concatenate([earlier.t[rows], t]), np.vstack([before, values])
    fill_controls(t, values, layout.names[layout.n_states :])
    return Signal(t, values)


def _with_past(
    controls: TimeFunction, first: float, past: TimeFunction, layout: Layout
) -> TimeFunction:
    if np.isnan(past(np.array([first]))[0, layout.n_states :]).all():
        return controls

    def before(times: Floats) -> Floats:
        known = past(times)[:, layout.n_states :]
        return np.where(np.isnan(known), controls(times), known)

    return switch(first, before, controls)

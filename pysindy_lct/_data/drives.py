"""Every form of a simulation's ``u``, as controls that follow on from their past."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pysindy_lct._model.kernels.signal import Signal, splice
from pysindy_lct._util.typing import Floats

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
from .inputs.frames import as_pandas
from .inputs.functions import UserFunction
from .inputs.sequences import is_sequence
from .inputs.tables import Table, counts_rows, is_named_row, is_pandas, read_row, read_table
from .layout import Layout, missing_controls
from .pairs import read_pair
from .record import Past, Record
from .stages.history import PastRows, after_record_past, earlier_controls


def read_drive(
    u: Any, times: Floats, samples: PastRows | None, past: Past, layout: Layout
) -> Drive:
    """The controls at any time: ``u``, and before it what the history knows, else held.

    An exact history counts up to the start, and for more than any earlier rows of ``u``.
    """
    first = float(times[0])
    if callable(u):
        earlier = _before_function(samples, first, layout)
        drive = drive_of_function(layout.kinds, earlier, read_function(u, times, layout), times)
    else:
        signals = read_rows(u, times, layout)
        if layout.fitted:
            first = min(first, *(signal.knots[0] for signal in signals))
        if samples is not None:
            signals = _after_samples(samples, signals, first, layout)
        drive = drive_of(layout.kinds, signals)
    if samples is None and callable(past):
        return drive._replace(controls=after_past(drive.controls, first, past, layout.n_states))
    return drive


def replayed_drive(u: Any, times: Floats, record: Record, layout: Layout) -> Drive:
    """The record's own controls, until those of ``u`` begin."""
    drive = drive_of(record.kinds, record.signals)
    # These are other doses in place of the record's, so none of those goes on.
    earlier = [
        splice(times[0], signal, Signal(times[:1], [0.0])) if kind.impulsive else signal
        for kind, signal in zip(record.kinds, record.signals, strict=True)
    ]
    if callable(u):
        drive = drive_of_function(record.kinds, earlier, read_function(u, times, layout), times)
    elif u is not None:
        signals = read_rows(u, times, layout)
        drive = drive_of(record.kinds, join_each(record.kinds, earlier, signals))
    elif times[-1] > record.t[-1]:
        raise missing_controls(layout)
    return drive._replace(controls=after_record_past(drive.controls, record))


def read_function(u: Any, times: Floats, layout: Layout) -> UserFunction:
    """A function of time that gives every control."""
    function = UserFunction(u, layout.clock, times[0], times[-1], "u")
    layout.locate(read_table(function(times[:1]), "u(t)", layout.fitted), layout.controls)
    return function


def read_rows(u: Any, times: Floats, layout: Layout) -> list[Signal]:
    """Each control through a run, from constants, a row for each time, or rows at their own."""
    kinds, names = layout.kinds, layout.control_names
    if _is_constant(u, layout):
        row = layout.values(read_row(u, "u", layout.fitted), layout.controls)[0]
        return steady_signals(kinds, names, row, times[0])
    t, table = _control_table(u, times, layout)
    rows = layout.values(table, layout.controls)
    return signals_for_run(kinds, names, t, rows, times, layout.clock)


def _is_constant(u: Any, layout: Layout) -> bool:
    if isinstance(u, Mapping):
        return not any(is_sequence(as_pandas(value)) for value in u.values())
    if is_pandas(u):
        return is_named_row(u) and all(name in u.index for name in layout.control_names)
    one_each = is_sequence(u) and len(u) == len(layout.controls) and not any(map(is_sequence, u))
    return one_each or not is_sequence(u)


def _control_table(u: Any, times: Floats, layout: Layout) -> tuple[Floats, Table]:
    """The rows of ``u``, and the times that they belong to."""
    if _is_pair(u, len(times), layout):
        return read_pair(u, layout, "u")
    table = read_table(u, "u", layout.fitted)
    has_times = layout.clock.dated or layout.timed_by_index
    by_position = len(table) == len(times) and (counts_rows(table.index) or not has_times)
    if not by_position and layout.accepts_index(table.index):
        return layout.read_times(table.index, "The index of u"), table
    if len(table) != len(times):
        raise ValueError(
            f"u has {len(table)} rows for {len(times)} times. "
            "Pass one row for each time, or a function of time."
        )
    return times, table


def _is_pair(u: Any, n_times: int, layout: Layout) -> bool:
    if not (isinstance(u, tuple) and len(u) == 2 and is_sequence(u[0])):
        return False
    # A short list of doses has the same shape as two rows.
    all_pulses = all(kind.impulsive for kind in layout.kinds)
    two_rows = n_times == 2 and len(u[0]) == len(layout.controls) and np.ndim(u[1]) == 1
    return all_pulses or not two_rows


def _before_function(samples: PastRows | None, start: float, layout: Layout) -> list[Signal | None]:
    """Each control in the history. In an exact one, a smooth control is held up to the start."""
    if samples is None:
        return [None] * len(layout.kinds)
    if layout.fitted:
        return earlier_controls(samples, start, layout)
    return [
        signal if signal is None or kind.steps else splice(start, signal, signal)
        for kind, signal in zip(
            layout.kinds, earlier_controls(samples, math.inf, layout), strict=True
        )
    ]


def _after_samples(
    samples: PastRows, signals: list[Signal], start: float, layout: Layout
) -> list[Signal]:
    """Each control after the rows of the history."""
    joined = []
    for variable, kind, signal in zip(layout.controls, layout.kinds, signals, strict=True):
        rows = samples.t <= (signal.knots[0] if layout.fitted else math.inf)
        t, values, name = samples.t[rows], samples.values[rows, variable], layout.names[variable]
        if kind.steps or np.isnan(values).all():
            earlier = read_earlier([kind], [name], t, values[:, None])
            joined += join_each([kind], earlier, [signal])
        elif not layout.fitted:
            joined.append(
                splice(start, read_signals([kind], [name], t, values[:, None])[0], signal)
            )
        else:
            # One curve through both, as if the rows had come together.
            own_t, own = signal.rows()
            joined += read_signals(
                [kind], [name], np.r_[t, own_t], np.vstack([values[:, None], own])
            )
    return joined

"""The arguments of ``fit``, ``predict`` and ``score``, as validated records."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._limits import MAX_VARIABLES, MIN_SAMPLES
from .._typing import Floats
from .._warn import warn
from .clock import Clock, choose_clock
from .filling import fill_controls, measured
from .functions import UserFunction
from .history import history_of_each, read_past
from .layout import Layout, name_variables
from .record import Record
from .splitting import Source, split_records
from .tables import Table, read_table


@dataclass(frozen=True, eq=False)
class Dataset:
    """The data of a fit.

    ``whole`` has every row that was given. ``records`` are views of it that end at the last
    measured state, since later rows say nothing of the dynamics. ``several`` tells whether the
    records came as a list.
    """

    records: tuple[Record, ...]
    whole: tuple[Record, ...]
    layout: Layout
    several: bool

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.layout.names[: self.layout.n_states]

    @property
    def control_names(self) -> tuple[str, ...]:
        return self.layout.names[self.layout.n_states :]

    @property
    def time_unit(self) -> str | None:
        return self.layout.clock.unit_name


def read_dataset(
    x: Any,
    t: Any = None,
    x_dot: Any = None,
    u: Any = None,
    feature_names: Any = None,
    *,
    controls: Any = None,
    history: Any = None,
    time_unit: Any = None,
) -> Dataset:
    """Check and copy the data of a fit."""
    sources, several = split_records(x, t, x_dot, u)
    all_stamps = [source.stamps() for source in sources]
    clock = choose_clock(all_stamps, time_unit)
    times = [clock.to_floats(stamps, "t") for stamps in all_stamps]
    inputs = [_control_table(*pair, clock) for pair in zip(sources, times, strict=True)]
    layout = _layout_of(sources[0], all_stamps[0], inputs[0], clock, controls, feature_names)

    whole = []
    histories = history_of_each(history, len(sources), several)
    for source, rows, table, past in zip(sources, times, inputs, histories, strict=True):
        _check_same_variables(source, table, layout)
        record = _record(source, rows, table, layout)
        check_enough_samples(record, source.x.what, layout)
        whole.append(replace(record, past=read_past(past, layout, record)))
    return Dataset(tuple(map(_trimmed, whole)), tuple(whole), layout, several)


def read_record(source: Source, t: Floats, layout: Layout) -> Record:
    """New data for a fitted model, with no past yet."""
    if source.u is not None and not layout.controls:
        warn_of_unused_controls()
        source = replace(source, u=None)
    return _record(source, t, _control_table(source, t, layout.clock), layout)


def check_enough_samples(record: Record, what: str, layout: Layout) -> None:
    """Refuse a record that is too short to show how its states change."""
    for name, column in zip(layout.names, record.x.T, strict=False):
        count = len(measured(record.t, column)[0])
        if count < MIN_SAMPLES:
            raise ValueError(
                f"{what} has too few rows: {name!r} is measured at {count} distinct times, and at "
                f"least {MIN_SAMPLES} are needed. Pass a longer record, with one row for each "
                "time; a list of arrays counts as several records."
            )


def _control_table(source: Source, t: Floats, clock: Clock) -> Table | None:
    if source.u is None:
        return None
    if callable(source.u):
        return read_table(UserFunction(source.u, clock, t[0], t[-1], "u")(t), "u(t)")
    return source.beside_x(source.u, "u")


def _layout_of(
    source: Source, stamps: Any, u: Table | None, clock: Clock, controls: Any, feature_names: Any
) -> Layout:
    names, labels, order, n_states = name_variables(source.x, u, controls, feature_names)
    if len(names) > MAX_VARIABLES:
        raise ValueError(
            f"There are {len(names)} states and controls, past the limit of {MAX_VARIABLES}. "
            "Keep fewer columns."
        )
    framed = source.x.index is not None
    by_index = source.t is None or (framed and source.x.index.equals(stamps))
    return Layout(names, labels, order, n_states, source.x.width, clock, framed, by_index)


def _check_same_variables(source: Source, u: Table | None, layout: Layout) -> None:
    found = source.x.width, 0 if u is None else u.width
    expected = layout.n_columns, len(layout.names) - layout.n_columns
    for name, width, first in zip("xu", found, expected, strict=True):
        if width != first:
            raise ValueError(
                f"{name}{source.suffix} has {width} columns, but {name}[0] has {first}. "
                "Every record must hold the same variables."
            )


def _record(source: Source, t: Floats, u_table: Table | None, layout: Layout) -> Record:
    in_x = layout.locate(source.x, layout.states)
    x = source.x.floats([in_x[state] for state in layout.states])
    for name, column in zip(layout.names, x.T, strict=False):
        if np.isnan(column).all():
            raise ValueError(
                f"Column {name!r} of {source.x.what} has only missing values. Drop the column."
            )

    u = np.empty((len(t), len(layout.controls)))
    lacking = [control for control in layout.controls if control not in in_x]
    in_u: dict[int, int] = {}
    if u_table is not None:
        in_u = layout.locate(u_table, lacking or layout.controls)
    elif lacking:
        raise missing_controls(layout)
    for slot, control in enumerate(layout.controls):
        table, at = (u_table, in_u) if u_table and control in in_u else (source.x, in_x)
        u[:, slot] = table.floats([at[control]])[:, 0]
    fill_controls(t, u, layout.names[layout.n_states :])
    return Record(t, x, u, None if source.x_dot is None else _derivatives(source, layout))


def missing_controls(layout: Layout) -> TypeError:
    """The error for a call without controls, of the type that PySINDy raises."""
    names = list(layout.names[layout.n_states :])
    return TypeError(f"The model was fitted with the controls {names}, so u is required.")


def warn_of_unused_controls() -> None:
    """Warn, as PySINDy does, of controls that the model has no use for."""
    warn("u is ignored, because the model was fitted without controls. Pass any times as t=.")


def _derivatives(source: Source, layout: Layout) -> Floats:
    table = source.beside_x(source.x_dot, "x_dot")
    if not {*layout.labels, *layout.names} & set(table.labels or ()):
        # Derivatives often go by names of their own, such as dN.
        table = replace(table, labels=None)
    columns = layout.locate(table, layout.states)
    x_dot = table.floats([columns[state] for state in layout.states])
    if not np.isfinite(x_dot).all(axis=1).any():
        raise ValueError(f"{table.what} has no complete row. Leave it out to have it estimated.")
    return x_dot


def _trimmed(record: Record) -> Record:
    end = len(record.t) - int(np.argmax(np.isfinite(record.x[::-1]).any(axis=1)))
    x_dot = None if record.x_dot is None else record.x_dot[:end]
    return Record(record.t[:end], record.x[:end], record.u[:end], x_dot, record.past)

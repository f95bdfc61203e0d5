"""Controls as functions of time, by their kinds: the part that fits and simulations share."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pysindy_lct._data.inputs.functions import UserFunction
from pysindy_lct._model.kernels.signal import Signal, Switch, side_by_side
from pysindy_lct._util.typing import Floats, TimeFunction
from pysindy_lct._util.warn import warn

from .kinds import ControlKind
from .probing import follow_for_run


class Drive(NamedTuple):
    """All the controls of a simulation at any time, and which of them hold a pulse."""

    controls: TimeFunction
    pulsed: tuple[int, ...]


def read_signals(
    kinds: Sequence[ControlKind],
    names: Sequence[str],
    t: Floats,
    rows: Floats,
    times: Floats | None = None,
) -> list[Signal]:
    """A signal for each column of ``rows``, with a warning that counts the values guessed.

    Pulses are also brief beside the step of ``times``, since a list of doses may be sparse.
    """
    counts = {}
    for kind, name, missing in zip(kinds, names, np.isnan(rows).T, strict=True):
        if missing.all() and not kind.impulsive:
            raise ValueError(f"The control {name!r} has only missing values. Drop its column.")
        if missing.any() and kind.interpolates:
            counts[name] = int(missing.sum())
    if counts:
        each = ", ".join(f"{count} of {name!r}" for name, count in counts.items())
        warn(f"Interpolated {sum(counts.values())} missing control values: {each}.")
    signals = []
    for kind, column, name in zip(kinds, rows.T, names, strict=True):
        at, values = t, column
        if kind.impulsive and times is not None:
            places = np.searchsorted(t, times)
            at, values = np.insert(t, places, times), np.insert(column, places, 0.0)
        signals.append(kind.signal(at, values, name))
    return signals


def read_earlier(
    kinds: Sequence[ControlKind], names: Sequence[str], t: Floats, rows: Floats
) -> list[Signal | None]:
    """The same for the rows of a history, with None for a control of which it says nothing."""
    signals: list[Signal | None] = []
    for kind, column, name in zip(kinds, rows.T, names, strict=True):
        known = ~np.isnan(column)
        # The length of an interval rests on the row before it, even if that has no amount.
        keep = t <= t[known].max(initial=-np.inf) if kind.amounts else known
        lone_total = kind.amounts and not kind.impulsive and len(np.unique(t[keep])) < 2
        silent = lone_total or not known.any()
        signals.append(None if silent else kind.signal(t[keep], column[keep], name))
    return signals


def join_each(
    kinds: Sequence[ControlKind], earlier: Sequence[Signal | None], signals: Sequence[Signal]
) -> list[Signal]:
    """Each control after its past, if it has one."""
    return [
        signal if before is None else kind.join(before, signal)
        for kind, before, signal in zip(kinds, earlier, signals, strict=True)
    ]


def steady_signals(
    kinds: Sequence[ControlKind], names: Sequence[str], values: Floats, time: float
) -> list[Signal]:
    """Constant controls, which take over from any past at this time."""
    columns = zip(kinds, values, names, strict=True)
    return [kind.steady(value, time, name) for kind, value, name in columns]


def pulsed_controls(kinds: Sequence[ControlKind], signals: Sequence[Signal]) -> tuple[int, ...]:
    """Those that are pulses, and hold at least one."""
    return tuple(at for at, kind in enumerate(kinds) if kind.impulsive and signals[at].cubics.any())


def drive_of(kinds: Sequence[ControlKind], signals: Sequence[Signal]) -> Drive:
    """The controls as one signal."""
    return Drive(side_by_side(signals), pulsed_controls(kinds, signals))


def drive_of_function(
    kinds: Sequence[ControlKind],
    earlier: Sequence[Signal | None],
    function: UserFunction,
    times: Floats,
) -> Drive:
    """A function, which is the rate itself for every kind, after the past of each control."""
    opening = np.where([kind.impulsive for kind in kinds], 0.0, function(times[:1])[0])
    held = [Signal(times[:1], [value]) for value in opening]
    before = join_each(kinds, earlier, held)
    drive = drive_of(kinds, before)
    if times[-1] == times[0]:
        return drive
    # A pulse in the last row of the past ends a moment after the function begins.
    when = max(float(signal.knots[-1]) for signal in before)
    return Drive(Switch(when, drive.controls, follow_for_run(function, times)), drive.pulsed)


def after_past(
    controls: TimeFunction, first: float, past: TimeFunction, n_states: int
) -> TimeFunction:
    """Before the time ``first``, the controls as far as a past of every variable knows them."""
    if np.isnan(past(np.array([first]))[0, n_states:]).all():
        return controls
    return Switch(first, partial(_known_or_held, past, n_states, controls), controls)


def _known_or_held(
    past: TimeFunction, n_states: int, controls: TimeFunction, times: Floats
) -> Floats:
    known = past(times)[:, n_states:]
    return np.where(np.isnan(known), controls(times), known)

"""Controls as functions of time, by their kinds: the part that fits and simulations share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._memory.signal import Signal
from .._typing import Floats
from .._warn import warn
from .control_kinds import ControlKind


def read_signals(
    kinds: Sequence[ControlKind], names: Sequence[str], t: Floats, rows: Floats
) -> list[Signal]:
    """A signal for each column of ``rows``, with a warning that counts the values guessed."""
    counts = {}
    for kind, name, missing in zip(kinds, names, np.isnan(rows).T, strict=True):
        if missing.all() and not kind.impulsive:
            raise ValueError(f"The control {name!r} has only missing values. Drop its column.")
        if missing.any() and kind.interpolates:
            counts[name] = int(missing.sum())
    if counts:
        each = ", ".join(f"{count} of {name!r}" for name, count in counts.items())
        warn(f"Interpolated {sum(counts.values())} missing control values: {each}.")
    columns = zip(kinds, rows.T, names, strict=True)
    return [kind.signal(t, column, name) for kind, column, name in columns]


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

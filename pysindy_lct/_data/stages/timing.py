"""Read each record's ``x``, and give its rows their times, on one clock."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pysindy_lct._data.inputs.clock import (
    Clock,
    choose_clock,
    is_step,
    read_stamps,
    stamps_from_step,
)
from pysindy_lct._data.inputs.codes import check_not_coded_dates
from pysindy_lct._data.inputs.tables import Table, counts_rows, is_left_of_row_numbers, read_table
from pysindy_lct._util.typing import Floats
from pysindy_lct._util.warn import warn

from .splitting import Given


@dataclass(frozen=True, eq=False)
class Timed:
    """One record's ``x``, and the time of each row. ``by_index``: whether those are its index."""

    given: Given
    x: Table
    t: Floats
    clock: Clock
    by_index: bool


def time_records(records: Sequence[Given], time_unit: Any) -> list[Timed]:
    """The records of a fit, on the clock that suits them all."""
    tables = [read_x(given) for given in records]
    all_stamps = [stamps_of(given, x) for given, x in zip(records, tables, strict=True)]
    for given, stamps in zip(records, all_stamps, strict=True):
        if not is_step(given.t):
            check_not_coded_dates(stamps)
    clock = choose_clock(all_stamps, time_unit)
    timed = []
    for given, x, stamps in zip(records, tables, all_stamps, strict=True):
        by_index = given.t is None or (x.index is not None and x.index.equals(stamps))
        timed.append(Timed(given, x, clock.to_floats(stamps, "t"), clock, by_index))
    return timed


def read_x(given: Given) -> Table:
    """The table whose rows all else must follow."""
    return read_table(given.x, f"x{given.suffix}")


def stamps_of(given: Given, x: Table) -> Any:
    """The time of each row, from ``t`` or else from the index."""
    if given.t is None:
        return _stamps_from_index(x)
    what = f"t{given.suffix}"
    if is_step(given.t):
        return stamps_from_step(given.t, len(x), what)
    stamps = read_stamps(given.t, what)
    if len(stamps) != len(x):
        flipped = " Transpose x, whose rows must be times." * (len(stamps) == x.width)
        raise ValueError(
            f"{what} has {len(stamps)} times, but {x.what} has {len(x)} rows. "
            f"Pass one time for each row, or the step as one number.{flipped}"
        )
    return stamps


def _stamps_from_index(x: Table) -> Any:
    if x.index is None:
        raise ValueError(
            "t is required: pass the step or the sample times, or give x as a pandas object "
            "with a time index."
        )
    stamps = read_stamps(x.index, f"The index of {x.what}")
    if counts_rows(x.index) or is_left_of_row_numbers(stamps):
        warn(
            f"{x.what} has no time index, so its row numbers serve as times. "
            "Pass t, or call set_index, if the step is not 1."
        )
    return stamps

"""Read a table whose rows must be those of ``x``."""

from __future__ import annotations

from typing import Any

from .clock import is_dated
from .tables import Table, counts_rows, read_table


def read_beside(x: Table, t: Any, data: Any, what: str) -> Table:
    """``t`` is as the user gave it: with none, an index of bare numbers holds times too."""
    table = read_table(data, what)
    if len(table) != len(x):
        raise ValueError(
            f"{table.what} has {len(table)} rows, but {x.what} has {len(x)}. Give "
            "both the same rows: join them on their times, with NaN where a value is missing."
        )
    both_timed = _has_times(x.index, t) and _has_times(table.index, t)
    if both_timed and not _same_times(x.index, table.index):
        raise ValueError(
            f"{table.what} and {x.what} have different indexes. Join them on their "
            "times first, as with pandas.concat([x, u], axis=1, sort=True)."
        )
    return table


def _has_times(index: Any, t: Any) -> bool:
    if index is None or counts_rows(index):
        return False
    return t is None or is_dated(index)


def _same_times(first: Any, second: Any) -> bool:
    try:
        return bool((first == second).all())
    except (TypeError, ValueError):
        return False

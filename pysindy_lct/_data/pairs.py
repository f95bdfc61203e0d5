"""Samples at their own times, given as a pair ``(t, values)``."""

from __future__ import annotations

from typing import Any

from pysindy_lct._util.typing import Floats

from .inputs.tables import Table, is_named_row, is_pandas, read_row, read_table
from .layout import Layout


def read_pair(pair: Any, layout: Layout, what: str) -> tuple[Floats, Table]:
    """The times on the model's clock, and a row for each. One time may come with a flat row."""
    t, rows = layout.read_times(pair[0], f"{what}'s t"), pair[1]
    is_row = len(t) == 1 and (is_named_row(rows) or not is_pandas(rows))
    table = (read_row if is_row else read_table)(rows, what, layout.fitted)
    if len(t) != len(table):
        raise ValueError(
            f"{what} has {len(t)} times, but {len(table)} rows. "
            "Pass a pair with one time for each row."
        )
    return t, table

"""Read a record's ``x_dot``, with its columns in the order of the states."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pysindy_lct._data.inputs.rows import read_beside
from pysindy_lct._data.layout import Layout
from pysindy_lct._data.record import Record

from .timing import Timed


def add_derivatives(record: Record, timed: Timed, layout: Layout) -> Record:
    """The record with the derivatives that the user gave, if any."""
    given = timed.given
    if given.x_dot is None:
        return record
    table = read_beside(timed.x, given.t, given.x_dot, f"x_dot{given.suffix}")
    if not {*layout.labels, *layout.names} & set(table.labels or ()):
        # Derivatives often go by names of their own, such as dN.
        table = replace(table, labels=None)
    x_dot = layout.values(table, layout.states)
    if not np.isfinite(x_dot).all(axis=1).any():
        raise ValueError(f"{table.what} has no complete row. Leave it out to have it estimated.")
    return replace(record, x_dot=x_dot)

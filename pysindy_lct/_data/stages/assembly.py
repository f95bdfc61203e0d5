"""Copy the columns that a layout names out of a record's tables, as plain floats."""

from __future__ import annotations

import numpy as np

from pysindy_lct._data.controls.driving import read_signals
from pysindy_lct._data.controls.kinds import SMOOTH
from pysindy_lct._data.layout import Layout
from pysindy_lct._data.record import Record
from pysindy_lct._util.warn import warn

from .controls import Driven


def assemble_record(tables: Driven, layout: Layout) -> Record:
    """A record with no derivatives or past yet."""
    x = layout.values(tables.x, layout.states)
    for name, column in zip(layout.names, x.T, strict=False):
        if np.isnan(column).all():
            raise ValueError(
                f"Column {name!r} of {tables.x.what} has only missing values. Drop the column."
            )
    places = tables.locate_controls(layout)
    u = np.empty((len(tables.t), len(places)))
    followed = {}
    for slot, (table, column) in enumerate(places):
        u[:, slot] = table.floats([column])[:, 0]
        if tables.is_function(table):
            followed[slot] = tables.between[column]
    kinds = [SMOOTH if slot in followed else kind for slot, kind in enumerate(layout.kinds)]
    signals = read_signals(kinds, layout.control_names, tables.t, u)
    for slot, kind in enumerate(kinds):
        u[:, slot] = kind.at_rows(signals[slot], tables.t, u[:, slot])
        signals[slot] = followed.get(slot, signals[slot])
    return Record(tables.t, x, u, kinds=layout.kinds, signals=(*signals,), followed=(*followed,))


def warn_of_unused_controls() -> None:
    """Warn, as PySINDy does, of controls that the model has no use for."""
    warn("u is ignored, because the model was fitted without controls. Pass any times as t=.")

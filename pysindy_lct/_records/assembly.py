"""Copy the columns that a layout names out of a record's tables, as plain floats."""

from __future__ import annotations

import numpy as np

from .._typing import Floats
from .._warn import warn
from .controls import Driven
from .filling import fill_controls
from .layout import Layout
from .record import Record


def assemble_record(tables: Driven, layout: Layout) -> Record:
    """A record with no derivatives or past yet."""
    in_x = layout.locate(tables.x, layout.states)
    x = tables.x.floats([in_x[state] for state in layout.states])
    for name, column in zip(layout.names, x.T, strict=False):
        if np.isnan(column).all():
            raise ValueError(
                f"Column {name!r} of {tables.x.what} has only missing values. Drop the column."
            )
    return Record(tables.t, x, _controls(tables, in_x, layout))


def _controls(tables: Driven, in_x: dict[int, int], layout: Layout) -> Floats:
    """Each control from ``u`` if it is there, and else from its column of ``x``."""
    u = np.empty((len(tables.t), len(layout.controls)))
    lacking = [control for control in layout.controls if control not in in_x]
    in_u: dict[int, int] = {}
    if tables.u is not None:
        in_u = layout.locate(tables.u, lacking or layout.controls)
    elif lacking:
        raise missing_controls(layout)
    for slot, control in enumerate(layout.controls):
        table, at = (tables.u, in_u) if tables.u and control in in_u else (tables.x, in_x)
        u[:, slot] = table.floats([at[control]])[:, 0]
    fill_controls(tables.t, u, layout.names[layout.n_states :])
    return u


def missing_controls(layout: Layout) -> TypeError:
    """The error for a call without controls, of the type that PySINDy raises."""
    names = list(layout.names[layout.n_states :])
    return TypeError(f"The model was fitted with the controls {names}, so u is required.")


def warn_of_unused_controls() -> None:
    """Warn, as PySINDy does, of controls that the model has no use for."""
    warn("u is ignored, because the model was fitted without controls. Pass any times as t=.")

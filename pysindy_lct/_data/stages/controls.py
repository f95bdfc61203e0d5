"""Read a record's ``u`` as a table with a row for each time."""

from __future__ import annotations

from dataclasses import dataclass

from pysindy_lct._data.controls.probing import follow_between_rows
from pysindy_lct._data.inputs.functions import UserFunction
from pysindy_lct._data.inputs.rows import read_beside
from pysindy_lct._data.inputs.tables import Table, read_table
from pysindy_lct._data.layout import Layout, missing_controls
from pysindy_lct._model.kernels.signal import Signal

from .timing import Timed


@dataclass(frozen=True, eq=False)
class Driven(Timed):
    """A timed record, with the table of its ``u`` if it has one.

    If ``u`` is a function, ``between`` follows each of its columns between the rows.
    """

    u: Table | None
    between: tuple[Signal, ...] = ()

    def locate_controls(self, layout: Layout) -> list[tuple[Table, int]]:
        """Each control's table and column: in ``u`` if it is there, and else in ``x``."""
        in_x = layout.locate(self.x, layout.states)
        lacking = [control for control in layout.controls if control not in in_x]
        if self.u is None and lacking:
            raise missing_controls(layout)
        places = {variable: (self.x, column) for variable, column in in_x.items()}
        if self.u is not None:
            in_u = layout.locate(self.u, lacking or layout.controls)
            places |= {variable: (self.u, column) for variable, column in in_u.items()}
        return [places[control] for control in layout.controls]

    def is_function(self, table: Table) -> bool:
        """Whether a table holds only the values of a function at the rows."""
        return table is self.u and bool(self.between)


def add_controls(timed: Timed) -> Driven:
    """A function is sampled at the rows and followed between. All else must have those rows."""
    given, x, t = timed.given, timed.x, timed.t
    u = None
    between: tuple[Signal, ...] = ()
    if callable(given.u):
        function = UserFunction(given.u, timed.clock, t[0], t[-1], "u")
        u = read_table(function(t), "u(t)")
        between = tuple(follow_between_rows(function, t, u.floats(range(u.width))))
    elif given.u is not None:
        u = read_beside(x, given.t, given.u, f"u{given.suffix}")
    return Driven(given, x, t, timed.clock, timed.by_index, u, between)

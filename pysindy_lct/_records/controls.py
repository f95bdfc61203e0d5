"""Read a record's ``u`` as a table with a row for each time."""

from __future__ import annotations

from dataclasses import dataclass

from .functions import UserFunction
from .rows import read_beside
from .tables import Table, read_table
from .timing import Timed


@dataclass(frozen=True, eq=False)
class Driven(Timed):
    """A timed record, with the table of its ``u`` if it has one."""

    u: Table | None


def add_controls(timed: Timed) -> Driven:
    """A function is sampled at the rows, and anything else must have them already."""
    given, x, t = timed.given, timed.x, timed.t
    u = None
    if callable(given.u):
        u = read_table(UserFunction(given.u, timed.clock, t[0], t[-1], "u")(t), "u(t)")
    elif given.u is not None:
        u = read_beside(x, given.t, given.u, f"u{given.suffix}")
    return Driven(given, x, t, timed.clock, timed.by_index, u)

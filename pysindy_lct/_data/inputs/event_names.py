"""The columns of an event table, which NONMEM calls data items."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from .tables import Table

REQUIRED = ("ID", "TIME", "DV", "AMT")
ITEMS = (*REQUIRED, "EVID", "MDV", "RATE", "DUR", "ADDL", "II", "SS", "CMT", "DVID", "CENS")


def item_name(label: Any) -> str:
    """A label without its letter case, its padding, or the mark that hides a header from NONMEM."""
    return str(label).lstrip("#@ ").strip().upper()


def is_dosing_column(label: str | None, labels: Sequence[str | None]) -> bool:
    """Whether this is a column of doses, in a table with the names that `read_events` gives."""
    has_samples = any(re.fullmatch(r"DV(_.*)?", other or "") for other in labels)
    return has_samples and bool(re.fullmatch(r"(dose|rate)(_.*)?", label or ""))


def check_not_events(table: Table) -> None:
    """Refuse a raw event table. Two such names may be chance, or a table prepared by hand."""
    names = set(map(item_name, table.labels or ()))
    found = [name for name in (*REQUIRED, "EVID", "MDV") if name in names]
    if len(found) > 2 and names & {"AMT", "EVID", "MDV"}:
        raise ValueError(
            f"{table.what} has the columns {', '.join(found)} of a raw event table, which are not "
            "states. Convert it with table = pysindy_lct.read_events(source), and fit "
            "table.groupby('ID'). If it is no event table, rename those columns."
        )

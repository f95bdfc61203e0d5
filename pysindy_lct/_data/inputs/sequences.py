"""Arguments that may hold one value or several."""

from __future__ import annotations

from typing import Any


def is_sequence(data: Any) -> bool:
    """Whether this holds several values in order."""
    return isinstance(data, list | tuple | range) or getattr(data, "ndim", 0) > 0


def as_keys(keys: Any) -> list[Any]:
    """Names or indices as a list, given one or several."""
    return list(keys) if is_sequence(keys) else [keys]


def one_each(values: Any, count: int, what: str) -> list[Any]:
    """A list that must have one entry for each record."""
    if not isinstance(values, list | tuple) or len(values) != count:
        found = f"{len(values)} entries" if isinstance(values, list | tuple) else "no list"
        raise ValueError(
            f"x holds {count} records, so {what} must be a list with one entry for each, "
            f"but got {found}."
        )
    return list(values)

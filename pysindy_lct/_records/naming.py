"""Name the variables of a fit, and tell its states from its controls."""

from __future__ import annotations

from typing import Any

from .._limits import MAX_VARIABLES
from .controls import Driven
from .layout import Layout, find_column
from .sequences import as_keys
from .tables import Table, check_distinct


def choose_layout(first: Driven, controls: Any, feature_names: Any) -> Layout:
    """The layout of a fit, which its first record sets."""
    x = first.x
    names, labels, order, n_states = _name_variables(x, first.u, controls, feature_names)
    if len(names) > MAX_VARIABLES:
        raise ValueError(
            f"There are {len(names)} states and controls, past the limit of {MAX_VARIABLES}. "
            "Keep fewer columns."
        )
    framed = x.index is not None
    return Layout(names, labels, order, n_states, x.width, first.clock, framed, first.by_index)


def check_same_variables(tables: Driven, layout: Layout) -> None:
    """Refuse a record of a fit that has more or fewer columns than the first."""
    found = tables.x.width, 0 if tables.u is None else tables.u.width
    expected = layout.n_columns, len(layout.names) - layout.n_columns
    for name, width, first in zip("xu", found, expected, strict=True):
        if width != first:
            raise ValueError(
                f"{name}{tables.given.suffix} has {width} columns, but {name}[0] has {first}. "
                "Every record must hold the same variables."
            )


def _name_variables(
    x: Table, u: Table | None, controls: Any, feature_names: Any
) -> tuple[tuple[str, ...], tuple[str | None, ...], tuple[int, ...], int]:
    """The ``names``, ``labels``, ``order`` and ``n_states`` of a layout, from the first record."""
    labels: list[str | None] = []
    for table in (x,) if u is None else (x, u):
        labels += table.labels or [None] * table.width
    given = _given_names(labels, x.width, feature_names)

    keys = [] if controls is None else as_keys(controls)
    inputs = [find_column(key, given[: x.width], labels[: x.width], "controls") for key in keys]
    if len(set(inputs)) < len(inputs):
        raise ValueError(f"controls names a column twice: {keys}. List each once.")
    states = [column for column in range(x.width) if column not in inputs]
    if not states:
        raise ValueError("controls takes every column of x. Leave at least one as a state.")
    columns = [*states, *inputs, *range(x.width, len(labels))]

    defaults = [f"x{i}" for i in range(len(states))]
    defaults += [f"u{i}" for i in range(len(columns) - len(states))]
    names = tuple(given[at] or default for at, default in zip(columns, defaults, strict=True))
    check_distinct(names, "The states and controls")
    order = tuple(columns.index(column) for column in range(len(columns)))
    return names, tuple(labels[column] for column in columns), order, len(states)


def _given_names(labels: list[str | None], n_columns: int, feature_names: Any) -> list[str | None]:
    if feature_names is None:
        return labels
    names = as_keys(feature_names)
    if len(names) not in (n_columns, len(labels)):
        raise ValueError(
            f"feature_names has {len(names)} names, but there are {len(labels)} variables. "
            "Name each column of x, then each column of u."
        )
    return [*map(str, names), *labels[len(names) :]]

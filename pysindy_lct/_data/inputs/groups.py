"""A pandas ``groupby`` as records. What tells the groups apart is no variable, and no time."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from .sequences import is_sequence


def records_of(groups: Any) -> list[Any]:
    """The rows of each group, without the columns and the index levels that are its key."""
    found = [(label, rows) for label, rows in groups if len(rows)]
    if not found:
        return []
    labels, records = zip(*found, strict=True)
    if records[0].ndim == 2:
        # A list holds several keys, or else it is one key with a value for each row.
        several = isinstance(groups.keys, list) and isinstance(labels[0], tuple)
        columns = []
        for at, key in enumerate(groups.keys if several else [groups.keys]):
            values = [label[at] for label in labels] if several else labels
            columns += _columns_of(key, values, records)
        records = tuple(rows.drop(columns=columns, errors="ignore") for rows in records)
    levels = _constant_levels(records)[: records[0].index.nlevels - 1]
    return [rows.droplevel(levels) for rows in records]


def _columns_of(key: Any, values: Sequence[Any], records: Sequence[Any]) -> list[Any]:
    """The columns, if any, that are this key. It has these values in the groups."""
    first = records[0]
    if key is None or (isinstance(key, pd.Grouper) and key.key is None):
        # The key is in the index, which may have left a copy among the columns.
        names = [first.index.names[level] for level in _constant_levels(records)]
        return [name for name in names if name in first.columns]
    if isinstance(key, Hashable) and not isinstance(key, pd.Grouper):
        return [key]
    # A key made from a column, such as x > 0, has its name, so the values must agree too.
    name = key.key if isinstance(key, pd.Grouper) else getattr(key, "name", None)
    unnamed = name is None and is_sequence(key)
    for at, column in enumerate(first.columns):
        pairs = zip(records, values, strict=True)
        if (unnamed or column == name) and all(_holds(rows.iloc[:, at], v) for rows, v in pairs):
            return [column]
    return []


def _holds(column: Any, value: Any) -> bool:
    """Whether each row has this value, which may have been turned into text."""
    if column.nunique(dropna=False) > 1:
        return False
    own = column.iloc[0]
    missing = [pd.isna(each) is True for each in (own, value)]
    if any(missing):
        return all(missing)
    return str(own) == str(value) or bool(own == value)


def _constant_levels(records: Sequence[Any]) -> list[int]:
    """The levels of the index that have one value in each group."""
    return [
        level
        for level in range(records[0].index.nlevels)
        if all(len(rows.index.unique(level)) == 1 for rows in records)
    ]

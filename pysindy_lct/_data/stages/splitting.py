"""Tell one record from several, and pair each with its times, derivatives and controls."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pysindy_lct._data.inputs.frames import as_pandas
from pysindy_lct._data.inputs.sequences import is_sequence, one_each


@dataclass(frozen=True, eq=False)
class Given:
    """One record's arguments, as given. ``suffix`` tells it from the others in messages."""

    x: Any
    t: Any
    x_dot: Any
    u: Any
    suffix: str


def split_records(x: Any, t: Any, x_dot: Any, u: Any) -> tuple[list[Given], bool]:
    """Each record's arguments, and whether they came as a list."""
    x, t, x_dot, u = map(as_pandas, (x, t, x_dot, u))
    if not _holds_several(x, t):
        return [Given(x, t, x_dot, u, "")], False
    count = len(x)
    own_times = _lists_times(t) or (isinstance(t, list | tuple) and len(t) == count)
    times = one_each(t, count, "t") if own_times else [t] * count
    slopes = [None] * count if x_dot is None else one_each(x_dot, count, "x_dot")
    inputs = [u] * count if u is None or callable(u) else one_each(u, count, "u")
    return [Given(x[i], times[i], slopes[i], inputs[i], f"[{i}]") for i in range(count)], True


def _holds_several(x: Any, t: Any) -> bool:
    """A list of arrays or frames is several records; a nested plain list of rows is one."""
    if not isinstance(x, list | tuple) or not x or not all(map(is_sequence, x)):
        return False
    first = x[0]
    if getattr(first, "ndim", 1) > 1 or (len(first) > 0 and is_sequence(next(iter(first)))):
        return True
    if _lists_times(t) and len(t[0]) == len(first) > 1:
        return True
    if isinstance(first, list | tuple):
        return False
    # Flat arrays are rows, as list(array) gives, only if there is a time for each.
    has_time_each = is_sequence(t) and not _lists_times(t) and len(t) == len(x) != len(first)
    return not (has_time_each and len(x) > len(first))


def _lists_times(t: Any) -> bool:
    return isinstance(t, list | tuple) and len(t) > 0 and is_sequence(t[0])

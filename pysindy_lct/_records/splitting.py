"""Tell one record from several, and pair each with its times, derivatives and controls."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._warn import warn
from .clock import is_dated, is_step, read_stamps, stamps_from_step
from .sequences import is_sequence, one_each
from .tables import Table, counts_rows, read_table


@dataclass(frozen=True, eq=False)
class Source:
    """One record's arguments, as given. ``suffix`` tells it from the others in messages."""

    x: Table
    t: Any
    x_dot: Any
    u: Any
    suffix: str

    def stamps(self) -> Any:
        """The time of each row, from ``t`` or else from the index."""
        if self.t is None:
            return self._stamps_from_index()
        what = f"t{self.suffix}"
        if is_step(self.t):
            return stamps_from_step(self.t, len(self.x), what)
        stamps = read_stamps(self.t, what)
        if len(stamps) != len(self.x):
            flipped = " Transpose x, whose rows must be times." * (len(stamps) == self.x.width)
            raise ValueError(
                f"{what} has {len(stamps)} times, but {self.x.what} has {len(self.x)} rows. "
                f"Pass one time for each row, or the step as one number.{flipped}"
            )
        return stamps

    def _stamps_from_index(self) -> Any:
        if self.x.index is None:
            raise ValueError(
                "t is required: pass the step or the sample times, or give x as a pandas object "
                "with a time index."
            )
        if counts_rows(self.x.index):
            warn(
                f"{self.x.what} has no time index, so its row numbers serve as times. "
                "Pass t, or call set_index, if the step is not 1."
            )
        return read_stamps(self.x.index, f"The index of {self.x.what}")

    def beside_x(self, data: Any, name: str) -> Table:
        """A table whose rows must be those of ``x``."""
        table = read_table(data, f"{name}{self.suffix}")
        if len(table) != len(self.x):
            raise ValueError(
                f"{table.what} has {len(table)} rows, but {self.x.what} has {len(self.x)}. Give "
                "both the same rows: join them on their times, with NaN where a value is missing."
            )
        both_timed = self._has_times(self.x.index) and self._has_times(table.index)
        if both_timed and not _same_times(self.x.index, table.index):
            raise ValueError(
                f"{table.what} and {self.x.what} have different indexes. Join them on their "
                "times first, as with pandas.concat([x, u], axis=1, sort=True)."
            )
        return table

    def _has_times(self, index: Any) -> bool:
        if index is None or counts_rows(index):
            return False
        return self.t is None or is_dated(index)


def _same_times(first: Any, second: Any) -> bool:
    try:
        return bool((first == second).all())
    except (TypeError, ValueError):
        return False


def holds_several(x: Any, t: Any) -> bool:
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


def split_records(x: Any, t: Any, x_dot: Any, u: Any) -> tuple[list[Source], bool]:
    """Each record's arguments, and whether they came as a list."""
    if not holds_several(x, t):
        return [Source(read_table(x, "x"), t, x_dot, u, "")], False
    count = len(x)
    own_times = _lists_times(t) or (isinstance(t, list | tuple) and len(t) == count)
    times = one_each(t, count, "t") if own_times else [t] * count
    slopes = [None] * count if x_dot is None else one_each(x_dot, count, "x_dot")
    inputs = [u] * count if u is None or callable(u) else one_each(u, count, "u")
    sources = [
        Source(read_table(x[i], f"x[{i}]"), times[i], slopes[i], inputs[i], f"[{i}]")
        for i in range(count)
    ]
    return sources, True

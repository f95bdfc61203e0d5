"""The times and the past of each trajectory, for a library that PySINDy tells neither."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pysindy_lct._data.inputs.clock import Clock, is_dated, is_step, read_stamps, stamps_from_step
from pysindy_lct._data.inputs.frames import as_pandas
from pysindy_lct._data.inputs.functions import UserFunction
from pysindy_lct._data.inputs.sequences import is_sequence
from pysindy_lct._data.inputs.tables import is_pandas, read_table
from pysindy_lct._model.kernels.signal import Signal
from pysindy_lct._util.limits import MIN_SAMPLES
from pysindy_lct._util.typing import Floats

Past = Callable[[Floats], Floats] | None

# Times that differ by less than this share of a step are the same.
_SLACK = 1e-3


class Timeline:
    """The ``t`` and ``history`` of a library, each given once or for every trajectory.

    Sums and products of libraries hand over one trajectory at a time, with no word of which. It
    is recognised by its length or, where that is not enough, by the values that it had in fit.
    """

    def __init__(self, t: Any, history: Any) -> None:
        t, history = as_pandas(t), as_pandas(history)
        # A list of numbers too short to be a record holds one step for each trajectory.
        several = isinstance(t, list | tuple) and (
            0 < len(t) < MIN_SAMPLES or any(map(is_sequence, t))
        )
        times = [_read_times(each) for each in (t if several else [t])]
        pasts = history if isinstance(history, list) else [history]
        if len(times) != len(pasts) and min(len(times), len(pasts)) != 1:
            raise ValueError(f"t is for {len(times)} trajectories, but history for {len(pasts)}.")
        count = max(len(times), len(pasts))
        self._times = times * (count // len(times))
        self._histories = pasts * (count // len(pasts))
        self._seen: dict[bytes, set[int]] = {}

    def remember(self, xs: Sequence[Floats]) -> None:
        """Note which trajectory each of the arrays given to fit is."""
        count = len(self._times)
        if count > 1 and len(xs) != count:
            raise ValueError(
                f"The library has times for {count} trajectories, but x holds {len(xs)}."
            )
        if count > 1:
            for index, x in enumerate(xs):
                self.remember_one(x, index)

    def remember_one(self, x: Floats, index: int) -> None:
        """Note that these values, or any of their columns, belong to one trajectory."""
        for column in x.T:
            self._seen.setdefault(_digest(column), set()).add(index)

    def place(self, xs: Sequence[Floats]) -> list[tuple[Floats, Past]]:
        """The times and the past of each array."""
        in_order = len(xs) == len(self._times) and all(map(self._fits, range(len(xs)), xs))
        placed = []
        for position, x in enumerate(xs):
            index = self._recognise(x, position if in_order else None)
            t = self._times_of(index, len(x))
            placed.append((t, _read_past(self._histories[index], t)))
        return placed

    def agreeing(self, t: Any, n_rows: int) -> list[int]:
        """The trajectories whose steps are those of ``t``. There must be one."""
        steps = (
            np.diff(np.asarray(t, dtype=float).ravel()) if np.ndim(t) else np.full(n_rows - 1, t)
        )
        found = []
        for index, own in enumerate(self._times):
            if np.ndim(own) == 0 or len(own) == n_rows:
                own_steps = np.diff(self._times_of(index, n_rows))
                if np.allclose(steps, own_steps, _SLACK, 0):
                    found.append(index)
        if not found:
            raise ValueError(
                f"The t given to SINDy ({n_rows} times, with a step of {np.median(steps):g}) does "
                "not match the t of LCTFeatureLibrary. Give both the same times."
            )
        return found

    def _fits(self, index: int, x: Floats) -> bool:
        return np.ndim(self._times[index]) == 0 or len(self._times[index]) == len(x)

    def _times_of(self, index: int, n_rows: int) -> Floats:
        t = self._times[index]
        return t * np.arange(n_rows) if np.ndim(t) == 0 else t

    def _recognise(self, x: Floats, position: int | None) -> int:
        options = {index for index in range(len(self._times)) if self._fits(index, x)}
        if not options:
            raise ValueError(
                f"x has {len(x)} rows, but the t of LCTFeatureLibrary has "
                f"{' or '.join(str(len(t)) for t in self._times)} times. For evenly spaced "
                "records of any length, pass the step as t."
            )
        if len(options) > 1:
            options = (
                options.intersection(*(self._seen.get(_digest(c), ()) for c in x.T)) or options
            )
        if position in options:
            return position
        first, *others = sorted(options)
        if all(self._alike(first, other, len(x)) for other in others):
            return first
        raise ValueError(
            f"Several trajectories have {len(x)} rows but different times or pasts, and the "
            "library cannot tell which this is. Use DistributedDelaySINDy, whose predict takes t."
        )

    def _alike(self, first: int, second: int, n_rows: int) -> bool:
        a, b = self._times_of(first, n_rows), self._times_of(second, n_rows)
        if all(isinstance(self._histories[index], str) for index in (first, second)):
            return np.allclose(np.diff(a), np.diff(b), 1e-9, 0)
        return self._histories[first] is self._histories[second] and np.array_equal(a, b)


def _digest(column: Floats) -> bytes:
    return hashlib.blake2b(column.tobytes(), digest_size=16).digest()


def _read_times(t: Any) -> Any:
    """A step as a float, or times as an array."""
    stamps = stamps_from_step(t, 2, "t") if is_step(t) else read_stamps(t, "t")
    if is_dated(stamps):
        raise ValueError("PySINDy needs times as numbers. For dates, use DistributedDelaySINDy.")
    return float(stamps[1]) if is_step(t) else np.array(stamps, dtype=float)


def _read_past(history: Any, t: Floats) -> Past:
    if isinstance(history, str) and history == "first":
        return None
    if callable(history):
        return UserFunction(history, Clock("numbers", None), 2 * t[0] - t[1], t[0], "history")
    if is_pandas(history):
        history = (history.index, history)
    if not (isinstance(history, tuple) and len(history) == 2):
        raise ValueError(
            f"history must be 'first', a function of time, a (t, x) pair or a pandas object, but "
            f"got {history!r:.40}. For an unknown past, use DistributedDelaySINDy."
        )
    table = read_table(history[1], "history")
    values = table.floats(range(table.width))
    times = _read_times(history[0])
    if np.shape(times) != (len(values),) or not np.isfinite(values).all():
        raise ValueError("history needs one time for each of its rows, and no missing values.")
    if times[0] > t[0]:
        raise ValueError(
            f"history begins at {times[0]:g}, after the record does at {t[0]:g}. "
            "It must hold earlier times, on the same clock."
        )
    return Signal(times, values)

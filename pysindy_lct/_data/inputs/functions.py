"""A user's function of time, made to take many times at once."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from pysindy_lct._util.typing import Floats

from .clock import Clock


class _NoTime:
    """A time with no value, which serves only for idioms such as ``0 * t`` and ``len(t)``."""

    def __mul__(self, factor: Any) -> float:
        return 0.0 if factor == 0 else NotImplemented

    __rmul__ = __mul__

    def __len__(self) -> int:
        return 1

    def __eq__(self, other: object) -> bool:
        raise TypeError


class UserFunction:
    """Maps (k,) times to a finite (k, width) array.

    As in PySINDy, the user's function takes one time, here a date if the data had dates. It is
    given whole arrays only if a trial between the times ``first`` and ``last`` shows that it
    then returns the same values.
    """

    def __init__(
        self, function: Callable[[Any], Any], clock: Clock, first: float, last: float, what: str
    ) -> None:
        self._function, self._clock, self._what = function, clock, what
        self._time_axis: int | None = None
        trial = np.linspace(first, last, 5)
        try:
            expected = self._one_by_one(trial)
        except (TypeError, IndexError, AttributeError) as error:
            # It may have been written for arrays alone.
            try:
                expected = np.array([np.ravel(self._call(each)) for each in trial[:, np.newaxis]])
            except Exception:
                raise error from None
            self._time_axis = 0
        self.width: int = expected.shape[1]
        if self.width == len(trial):
            # A square result would not show which axis is time.
            trial, expected = trial[1:], expected[1:]
        for axis in (0, 1):
            if self._agrees(trial, axis, expected):
                self._time_axis = axis
                break

    @property
    def takes_arrays(self) -> bool:
        return self._time_axis is not None

    def ignores_time(self) -> bool:
        """Whether the function is plainly a constant, since it works without knowing the time."""
        try:
            self._function(_NoTime())
        except Exception:
            return False
        return True

    def __call__(self, times: Floats) -> Floats:
        if len(times) == 0:
            return np.empty((0, self.width))
        if self._time_axis is None:
            values = self._one_by_one(times)
        else:
            values = self._at_once(times, self._time_axis)
        bad = ~np.isfinite(values).all(axis=1)
        if bad.any():
            when = self._clock.to_stamps(times[bad])[-1]
            raise ValueError(
                f"{self._what} gave NaN or infinity at time {when}. It must return finite numbers "
                "at every time that the model needs."
            )
        return values

    def _call(self, times: Floats) -> Floats:
        return np.array(self._function(self._clock.to_stamps(times.copy())), dtype=float)

    def _one_by_one(self, times: Floats) -> Floats:
        rows = list(map(self._function, self._clock.to_stamps(times)))
        with suppress(TypeError, ValueError):
            return np.array(rows, dtype=float).reshape(len(times), -1)
        rows = list(map(np.ravel, rows))
        try:
            return np.array(rows, dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{self._what} must return one number for each variable, but gave {rows[0]!r:.60}."
            ) from error

    def _at_once(self, times: Floats, time_axis: int) -> Floats:
        values = self._call(times)
        return (values.T if time_axis else values).reshape(len(times), self.width)

    def _agrees(self, trial: Floats, time_axis: int, expected: Floats) -> bool:
        try:
            shape = self._call(trial).shape
            values = self._at_once(trial, time_axis)
        except Exception:
            # A function of one number can fail on an array in any way at all.
            return False
        return shape[time_axis] == len(trial) and np.allclose(values, expected, 1e-12, 0)

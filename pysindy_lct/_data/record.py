"""One validated trajectory, in plain floats, and whether it repeats another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from pysindy_lct._model.kernels.signal import Signal, side_by_side
from pysindy_lct._util.limits import MIN_SAMPLES
from pysindy_lct._util.typing import Floats

from .controls.kinds import ControlKind

# A function maps k times to a (k, states + controls) array. It is defined at every time up to
# the record's start, and holds NaN in the columns of which it knows nothing.
Past = Callable[[Floats], Floats] | Literal["first"] | None


@dataclass(frozen=True, eq=False)
class Readings:
    """(rows, states) ``values`` as the user gave them, each with a weight and an interval."""

    values: Floats
    weights: Floats
    widths: Floats

    def __getitem__(self, rows: slice) -> Readings:
        return Readings(self.values[rows], self.weights[rows], self.widths[rows])


@dataclass(frozen=True, eq=False)
class Record:
    """Samples of the states and controls. The arrays are private copies.

    Attributes
    ----------
    t : (n,) times, never decreasing. A repeated time is a replicate, or a step in a control.
    x : (n, states), NaN where a state was not measured. Leading rows with no state at all
        carry the controls' past.
    u : (n, controls) values at the rows, with no NaN: the rate for totals, and 0 for pulses.
    x_dot : (n, states) derivatives, if the user gave them.
    past : what came before: unknown, held at the first value, or a function of time.
    kinds : how each control acts between its rows.
    signals : each control at any time, with as much of its past as was given in samples.
    followed : the controls that were given as a function, which their rows do not define.
    given : the `readings`, unless they are ``x`` itself, of instants and of one weight.
    late : the rows that follow a pulse of their own time, and by how much.
    steady : if it opens at steady state, the interval at which its first rows have always repeated.
    """

    t: Floats
    x: Floats
    u: Floats
    x_dot: Floats | None = None
    past: Past = None
    kinds: tuple[ControlKind, ...] = ()
    signals: tuple[Signal, ...] = ()
    followed: tuple[int, ...] = ()
    given: Readings | None = None
    late: tuple[tuple[int, float], ...] = ()
    steady: float = 0.0

    @property
    def moments(self) -> Floats:
        """The times, in which a row that follows a pulse lies just past that pulse's box."""
        t = self.t.copy() if self.late else self.t
        for row, delay in self.late:
            t[row : row + 1] += delay
        return t

    @property
    def start(self) -> int:
        """The first row in which a state was measured."""
        return int(np.argmax(np.isfinite(self.x).any(axis=1)))

    @property
    def readings(self) -> Readings:
        """The values as they were measured. ``x`` approximates the states from them."""
        plain = (np.broadcast_to(value, self.x.shape) for value in (1.0, 0.0))
        return self.given or Readings(self.x, *plain)

    @cached_property
    def drive(self) -> Signal:
        """All the controls at any time. A past that is a function or a constant is not in it."""
        return side_by_side([Signal(self.t[:1], self.u[:1, :0]), *self.signals])


def originals(records: Sequence[Record]) -> list[int]:
    """For each record, the first with the same values, controls, steps and past.

    A record that repeats an earlier one holds no further evidence, but short ones agree by chance.
    """
    seen: dict[tuple[object, ...], list[int]] = {}
    found = []
    for index, record in enumerate(records):
        alike = seen.setdefault(
            (record.x.tobytes(), record.u.tobytes(), record.past, record.steady), []
        )
        same = (other for other in alike if _same_course(record, records[other]))
        found.append(next(same, index))
        if found[-1] == index and np.isfinite(record.x).sum() >= MIN_SAMPLES:
            alike.append(index)
    return found


def _same_course(one: Record, other: Record) -> bool:
    if not _same_steps(one, other):
        return False
    amounts = _amounts(one)
    return bool((np.abs(amounts - _amounts(other)) <= 1e-6 * np.abs(amounts).max(axis=0)).all())


def _amounts(record: Record) -> Floats:
    """The integral of each control from each row to the next, which includes any pulses."""
    return np.diff(record.drive.integral(record.t), axis=0)


def _same_steps(one: Record, other: Record) -> bool:
    # A given past is a function of the record's own times, so those must agree too.
    shift = 0.0 if callable(one.past) else one.t[0] - other.t[0]
    return np.allclose(one.t - shift, other.t, rtol=0, atol=1e-9 * np.ptp(other.t))

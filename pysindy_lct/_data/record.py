"""One validated trajectory, in plain floats."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from pysindy_lct._model.kernels.signal import Signal, side_by_side
from pysindy_lct._util.typing import Floats

from .controls.kinds import SMOOTH, ControlKind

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
    kinds : how each control acts between its rows. By default, smoothly.
    signals : each control at any time, with as much of its past as was given in samples.
        Without them, ``u`` is read as rows of those kinds.
    followed : the controls that were given as a function, which their rows do not define.
    given : the `readings`, unless they are ``x`` itself, of instants and of one weight.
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

    def __post_init__(self) -> None:
        if not self.kinds:
            object.__setattr__(self, "kinds", (SMOOTH,) * self.u.shape[1])
        if self.kinds and not self.signals:
            u, signals = self.u.astype(float), []
            for slot, kind in enumerate(self.kinds):
                signals.append(kind.signal(self.t, u[:, slot], f"u{slot}"))
                u[:, slot] = kind.at_rows(signals[-1], self.t, u[:, slot])
            object.__setattr__(self, "u", u)
            object.__setattr__(self, "signals", tuple(signals))

    @property
    def start(self) -> int:
        """The first row in which a state was measured."""
        return int(np.argmax(np.isfinite(self.x).any(axis=1)))

    @property
    def readings(self) -> Readings:
        """What the instrument gave, of which ``x`` is the nearest that a state can be."""
        plain = (np.broadcast_to(value, self.x.shape) for value in (1.0, 0.0))
        return self.given or Readings(self.x, *plain)

    @cached_property
    def drive(self) -> Signal:
        """All the controls at any time. A past that is a function or a constant is not in it."""
        return side_by_side([Signal(self.t[:1], self.u[:1, :0]), *self.signals])

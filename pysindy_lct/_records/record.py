"""One validated trajectory, in plain floats."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._typing import Floats

# A function maps k times to a (k, states + controls) array. It is defined at every time up to
# the record's start, and holds NaN in the columns of which it knows nothing.
Past = Callable[[Floats], Floats] | Literal["first"] | None


@dataclass(frozen=True, eq=False)
class Record:
    """Samples of the states and controls. The arrays are private copies.

    Attributes
    ----------
    t : (n,) times, never decreasing. A repeated time is a replicate, or a step in a control.
    x : (n, states), NaN where a state was not measured. Leading rows with no state at all
        carry the controls' past.
    u : (n, controls), with no NaN.
    x_dot : (n, states) derivatives, if the user gave them.
    past : what came before: unknown, held at the first value, or a function of time.
    """

    t: Floats
    x: Floats
    u: Floats
    x_dot: Floats | None = None
    past: Past = None

    @property
    def start(self) -> int:
        """The first row in which a state was measured."""
        return int(np.argmax(np.isfinite(self.x).any(axis=1)))

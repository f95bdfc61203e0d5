"""One row of the table of parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Floats

from .priors import Prior
from .transforms import Plain, Transform

# A linear model of a logarithm's effect holds while it moves by this much.
LOG_RADIUS = 0.5
DIFFERENCE_STEP = 1e-6

# For each role, how a message names a parameter, and the setting that bounds it.
_WORDS = {
    Role.COEFFICIENT: ("The coefficient of {name} for {owner}", "its constraint"),
    Role.MEAN: ("The mean delay of {owner}", "mean_delay"),
    Role.SHAPE: ("The {name} of {owner}", "chain_length"),
    Role.INNER: ("{name} of {owner}", "{name}"),
    Role.CONSTANT: ("The constant {name}", "{name}"),
    Role.INITIAL: ("Initial {name}", "{name}"),
}


class Key(NamedTuple):
    """``of`` counts the states, the copies or the constants.

    ``part`` is a coefficient's term, or counts a kernel's shapes. Shape 0 is the chain length.
    """

    role: Role
    of: int
    part: int = 0


@dataclass(frozen=True)
class Parameter:
    """``low`` and ``high`` bound its value, and fix it if they are equal.

    ``owner`` names the state, copy or term that it belongs to. ``guesses`` are values to try first.
    One that is ``shared`` is never taken to differ between records.
    """

    key: Key
    owner: str
    name: str
    low: float = -math.inf
    high: float = math.inf
    transform: Transform = field(default_factory=Plain)
    prior: Prior = field(default_factory=Prior)
    guesses: tuple[float, ...] = ()
    shared: bool = False

    @property
    def role(self) -> Role:
        return self.key.role

    @property
    def is_free(self) -> bool:
        return self.low < self.high

    @property
    def label(self) -> str:
        return _WORDS[self.role][0].format(owner=self.owner, name=self.name)

    @property
    def title(self) -> str | tuple[str, str]:
        """Its key in ``varying``."""
        if self.role in (Role.COEFFICIENT, Role.INNER):
            return self.owner, self.name
        return self.owner if self.role == Role.MEAN else self.name

    @property
    def words(self) -> str:
        """That key as text."""
        if self.role == Role.COEFFICIENT:
            return f"{self.name} in ({self.owner})'"
        return f"{self.name} in {self.owner}" if self.role == Role.INNER else str(self.title)

    @property
    def setting(self) -> str:
        return _WORDS[self.role][1].format(name=self.name)

    @property
    def guess(self) -> float:
        return self.guesses[len(self.guesses) // 2]

    @property
    def box(self) -> list[float]:
        """The bounds of its coordinate."""
        return sorted(float(self.transform.coordinate(end)) for end in (self.low, self.high))

    def value(self, coordinate: float) -> float:
        # Clipping returns a fixed value exactly, which a transform and its inverse do not.
        return min(max(float(self.transform.value(coordinate)), self.low), self.high)

    def values(self, coordinates: Floats) -> Floats:
        return np.minimum(np.maximum(self.transform.value(coordinates), self.low), self.high)

    def coordinate(self, value: Any) -> Any:
        """That of the nearest value within the bounds, or of each in an array."""
        return self.transform.coordinate(np.clip(value, self.low, self.high))

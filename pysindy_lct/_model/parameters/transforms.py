"""From a parameter's value to the coordinate in which it is optimised and is nearly normal."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np


class Transform(Protocol):
    def coordinate(self, value: Any) -> Any:
        """Of one value, or of an array."""

    def value(self, coordinate: float) -> float: ...


@dataclass(frozen=True)
class Plain:
    """A multiple of ``unit``."""

    unit: float = 1.0

    def coordinate(self, value: Any) -> Any:
        return value / self.unit

    def value(self, coordinate: float) -> float:
        return coordinate * self.unit


@dataclass(frozen=True)
class Logarithm:
    def coordinate(self, value: Any) -> Any:
        return np.log(value)

    def value(self, coordinate: float) -> float:
        return math.exp(coordinate)


@dataclass(frozen=True)
class Reciprocal:
    """So that an infinite value, such as a discrete delay's shape, is the ordinary point 0."""

    def coordinate(self, value: Any) -> Any:
        return 1 / value

    def value(self, coordinate: float) -> float:
        return math.inf if coordinate <= 1e-12 else 1 / coordinate


@dataclass(frozen=True)
class Asinh:
    """Plain within ``unit`` of zero, and a logarithm of either sign beyond."""

    unit: float

    def coordinate(self, value: Any) -> Any:
        return np.arcsinh(value / self.unit)

    def value(self, coordinate: float) -> float:
        return self.unit * math.sinh(coordinate)

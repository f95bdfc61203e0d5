"""From a parameter's value to the coordinate in which it is optimised and is nearly normal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np


class Transform(Protocol):
    """Each way takes one number, or an array."""

    def coordinate(self, value: Any) -> Any: ...

    def value(self, coordinate: Any) -> Any: ...


@dataclass(frozen=True)
class Plain:
    """A multiple of ``unit``."""

    unit: float = 1.0

    def coordinate(self, value: Any) -> Any:
        return value / self.unit

    def value(self, coordinate: Any) -> Any:
        return coordinate * self.unit


@dataclass(frozen=True)
class Logarithm:
    def coordinate(self, value: Any) -> Any:
        return np.log(value)

    def value(self, coordinate: Any) -> Any:
        return np.exp(coordinate)


@dataclass(frozen=True)
class Reciprocal:
    """So that an infinite value, such as a discrete delay's shape, is the ordinary point 0."""

    def coordinate(self, value: Any) -> Any:
        return 1 / value

    def value(self, coordinate: Any) -> Any:
        if isinstance(coordinate, np.ndarray):
            return np.array(list(map(self.value, coordinate)))
        return np.inf if coordinate <= 1e-12 else 1 / coordinate


@dataclass(frozen=True)
class Asinh:
    """Plain within ``unit`` of zero, and a logarithm of either sign beyond."""

    unit: float

    def coordinate(self, value: Any) -> Any:
        return np.arcsinh(value / self.unit)

    def value(self, coordinate: Any) -> Any:
        return self.unit * np.sinh(coordinate)

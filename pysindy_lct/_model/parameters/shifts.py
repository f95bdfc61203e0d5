"""A parameter's departure from its typical value, whether between records or in time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pysindy_lct._model.unknowns import Role

from .parameter import Parameter
from .priors import RatherPositive

# A linear model of a shift holds while it moves by this much; of a mean's, by the second.
_RADIUS, _MEAN_RADIUS = 0.6, 0.35


class Places(NamedTuple):
    """Some ``times`` in some ``records``, at which a step is drawn out over ``width``."""

    records: Any
    times: Any
    width: float = 0.0

    def only(self, index: Any) -> Places:
        return Places(self.records[index], self.times[index], self.width)


@dataclass(frozen=True, eq=False)
class Shifting:
    """A value is the typical one plus ``unit`` times its shift.

    With a unit of 0, it is the typical one times the exponential of its shift.
    """

    unit: float

    def at(self, places: Places) -> Any:
        """The shifts there."""
        raise NotImplementedError

    def value(self, typical: Any, shifts: Any) -> Any:
        return typical + self.unit * shifts if self.unit else typical * np.exp(shifts)

    def shift(self, typical: float, value: float) -> float:
        """The inverse of `value`; 0 where there is none."""
        if self.unit:
            return (value - typical) / self.unit
        return math.log(value / typical) if value * typical > 0 else 0.0


def unit_of(row: Parameter) -> float:
    """That of its shifts. Only a constant whose sign was left open on purpose may cross zero."""
    is_open = row.low < 0 < row.high and not isinstance(row.prior, RatherPositive)
    return float(getattr(row.transform, "unit", 0)) * (is_open and row.role != Role.COEFFICIENT)


def scale_of(row: Parameter, coordinate: float) -> float:
    """The change of its coordinate for a unit shift."""
    if row.role == Role.COEFFICIENT:
        return coordinate
    value, step = row.value(coordinate), 1e-6
    moved = value + step * (unit_of(row) or value)
    return float(row.transform.coordinate(moved) - row.transform.coordinate(value)) / step


def radius_of(row: Parameter) -> float:
    """The trust radius of its shifts."""
    return math.inf if unit_of(row) else _MEAN_RADIUS if row.role == Role.MEAN else _RADIUS

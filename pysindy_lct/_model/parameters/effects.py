"""How the records depart from the typical one: at random, and with their covariates."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Bools, Floats

from .parameter import Key, Parameter
from .priors import RatherPositive
from .table import ParameterTable, Values


@dataclass(frozen=True, eq=False)
class Covariates:
    """``design`` is (records, columns), and is 0 for a record at the median.

    Each column belongs to the covariate ``owners`` of the ``names``. It is that of one of its
    ``levels`` if it is text, and else has None there.
    """

    design: Floats
    names: tuple[str, ...] = ()
    owners: tuple[int, ...] = ()
    levels: tuple[str | None, ...] = ()
    values: tuple[tuple[Any, ...], ...] = ()

    def columns(self, linked: Bools) -> Bools:
        """Those of the covariates that are marked."""
        return linked[list(self.owners)]


@dataclass(frozen=True, eq=False)
class Effect:
    """How one parameter differs between records.

    Attributes
    ----------
    unit : a record's value is the typical one plus so many times its shift. With 0, it is the
        typical one times the exponential of its shift.
    shifts : for each record, its likeliest.
    spread : the standard deviation of the shifts, beyond what the covariates explain.
    linked, slopes : the covariates that act on it, and the effect of each column of their design.
    """

    unit: float
    shifts: Floats
    spread: float
    linked: Bools
    slopes: Floats

    def value(self, typical: Any, shifts: Any) -> Any:
        return typical + self.unit * shifts if self.unit else typical * np.exp(shifts)

    def shift(self, typical: float, value: float) -> float:
        """The inverse of `value`; 0 where there is none."""
        if self.unit:
            return (value - typical) / self.unit
        return math.log(value / typical) if value * typical > 0 else 0.0


Effects = Mapping[Key, Effect]


def unit_of(row: Parameter) -> float:
    """That of its `Effect`. Only a constant whose sign was left open on purpose may cross zero."""
    is_open = row.low < 0 < row.high and not isinstance(row.prior, RatherPositive)
    return float(getattr(row.transform, "unit", 0)) * (is_open and row.role != Role.COEFFICIENT)


def own_constants(effects: Effects, typical: Floats, records: Any) -> Any:
    """The constants of one record, or of many: each that varies is then an array."""
    own = [(key.of, effect) for key, effect in effects.items() if key.role in _CONSTANTS]
    if not own:
        return typical
    constants = list(typical)
    for at, effect in own:
        constants[at] = effect.value(typical[at], effect.shifts[records])
    return constants


def own_values(
    table: ParameterTable,
    coefficients: Floats,
    point: Floats,
    effects: Effects,
    shifts: Iterable[float],
) -> Values:
    """The numbers of a record that has these ``shifts``, one for each of the effects."""
    typical = table.values(coefficients.copy(), point)
    kernels = list(typical.kernels)
    for (key, effect), shift in zip(effects.items(), shifts, strict=True):
        if key.role == Role.MEAN:
            kernels[key.of] = table.kernel(point, key.of, math.exp(shift))
        elif key.role == Role.COEFFICIENT:
            typical.coefficients[key[1:]] *= math.exp(shift)
        else:
            typical.constants[key.of] = effect.value(typical[key], shift)
    return replace(typical, kernels=tuple(kernels))


_CONSTANTS = (Role.CONSTANT, Role.INNER)

"""How the records depart from the typical one: at random, and with their covariates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Bools, Floats

from .changes import Change
from .parameter import Key
from .shifts import Places, Shifting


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
class Effect(Shifting):
    """How one parameter differs between records.

    Attributes
    ----------
    shifts : for each record, its likeliest.
    spread : the standard deviation of the shifts, beyond what the covariates explain.
    linked, slopes : the covariates that act on it, and the effect of each column of their design.
    """

    shifts: Floats
    spread: float
    linked: Bools
    slopes: Floats

    def at(self, places: Places) -> Any:
        return self.shifts[places.records]


# For each parameter that varies, its `Effect` or its `Change`.
Effects = Mapping[Key, Shifting]


def differences_in(effects: Effects) -> dict[Key, Effect]:
    return {key: effect for key, effect in effects.items() if isinstance(effect, Effect)}


def changes_in(effects: Effects) -> dict[Key, Change]:
    return {key: effect for key, effect in effects.items() if isinstance(effect, Change)}


def own_constants(effects: Effects, typical: Floats, places: Places) -> Any:
    """The constants at one place, or at many: each that varies is then an array."""
    own = [(key.of, effect) for key, effect in effects.items() if key.role in _CONSTANTS]
    if not own:
        return typical
    constants = list(typical)
    for at, effect in own:
        constants[at] = effect.value(typical[at], effect.at(places))
    return constants


_CONSTANTS = (Role.CONSTANT, Role.INNER)

"""The numbers of one model, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from pysindy_lct._model.kernels.kernels import Kernel, stretched
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Floats

from .changes import Change
from .parameter import Key
from .shifts import Shifting

_LARGEST_SHIFT = 50.0


@dataclass(frozen=True, eq=False)
class Values:
    """``coefficients`` is (states, terms).

    There is one kernel for each delayed copy on offer and one value for each constant of the terms,
    whether the model uses them or not. Those that have ``changes`` in time are as these end.
    """

    coefficients: Floats
    kernels: tuple[Kernel, ...]
    constants: Floats
    changes: Mapping[Key, Change] = field(default_factory=dict)

    def __getitem__(self, key: Key) -> float:
        if key.role == Role.COEFFICIENT:
            return float(self.coefficients[key.of, key.part])
        if key.role.of_kernel:
            kernel = self.kernels[key.of]
            return kernel.mean if key.role == Role.MEAN else kernel.chain_length
        return float(self.constants[key.of])

    def shifted(self, effects: Mapping[Key, Shifting], shifts: Iterable[float]) -> Values:
        """With one shift for each of the effects."""
        coefficients, constants = self.coefficients.copy(), self.constants.copy()
        kernels = list(self.kernels)
        for (key, effect), shift in zip(effects.items(), shifts, strict=True):
            # A draw of a shift that the record leaves open can be of any size.
            factor = math.exp(min(max(shift, -_LARGEST_SHIFT), _LARGEST_SHIFT))
            if key.role == Role.MEAN:
                kernels[key.of] = stretched(kernels[key.of], factor)
            elif key.role == Role.COEFFICIENT:
                coefficients[key[1:]] *= factor
            else:
                constants[key.of] = effect.value(self[key], shift)
        return replace(self, coefficients=coefficients, kernels=tuple(kernels), constants=constants)

    def at(self, time: float) -> Values:
        """As they are at a time, and held so."""
        shifts = (change.since_end(time) for change in self.changes.values())
        return replace(self.shifted(self.changes, shifts), changes={})

"""What a user's optimizer asks beyond a choice of terms, and what it leaves behind."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pysindy as ps

from pysindy_lct._util.typing import Floats

# These exist only where cvxpy is installed, so they go by name.
_STABILISING = {"TrappingSR3", "StableLinearSR3"}
# Settings that have an entry for each coefficient, term or state, or that point to some.
_BY_POSITION = ("initial_guess", "reg_weight_lam", "sparse_ind", "group_sparsity")


def check_only_chooses(optimizer: Any) -> None:
    """Refuse to refine the coefficients of an optimizer that holds them to conditions."""
    for part in _members(optimizer):
        if _has_conditions(part):
            raise ValueError(
                f"{type(part).__name__} holds the coefficients to conditions that the fit to the "
                "raw samples would drop. State fixed values and signs as constraints, such as "
                "constraints={'x': {'x': -1}}, with a plain optimizer or none; or set refine=False."
            )


def check_fits_table(optimizer: Any, shape: tuple[int, ...], bounded: bool) -> None:
    """Refuse settings by position, unless the optimizer will see the table that they are for."""
    for part in _members(optimizer):
        name, matrix = type(part).__name__, getattr(part, "constraint_lhs", None)
        positional = _has_conditions(part) or any(
            np.ndim(getattr(part, setting, 0)) for setting in _BY_POSITION
        )
        if positional and bounded:
            raise ValueError(
                f"{name} has settings that go by a term's position, but constraints takes some "
                "terms away from it. State all that you know in constraints, and use a plain "
                "optimizer or none."
            )
        if matrix is not None and np.size(matrix) and np.shape(matrix)[-1] != np.prod(shape):
            raise ValueError(
                f"The constraint_lhs of {name} has {np.shape(matrix)[-1]} columns, but there are "
                f"{np.prod(shape)} coefficients: {shape[1]} terms, the delayed ones included, for "
                "each state. The setting constraints names each term instead."
            )


def members_coefficients(optimizer: Any) -> Floats | None:
    """An ensemble's (models, states, terms)."""
    return np.array(optimizer.coef_list) if isinstance(optimizer, ps.EnsembleOptimizer) else None


def _members(optimizer: Any) -> Iterator[Any]:
    yield optimizer
    if isinstance(optimizer, ps.EnsembleOptimizer):
        yield from _members(optimizer.opt)


def _has_conditions(part: Any) -> bool:
    stabilises = not _STABILISING.isdisjoint(kind.__name__ for kind in type(part).__mro__)
    return stabilises or getattr(part, "constraint_lhs", None) is not None

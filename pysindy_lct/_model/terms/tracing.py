"""Stand-ins for numbers, which record the arithmetic that a function does on them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .expression import OPERATIONS, Expression

ONE = Expression("number", value=1.0)

# A loop that reuses its own result makes a tree that doubles at every turn.
_MOST_NODES = 200

_NAMES = {ufunc: name for name, ufunc in OPERATIONS.items()} | {
    np.fabs: "abs",
    np.float_power: "power",
}
_REWRITES: dict[np.ufunc, Callable[..., Any]] = {
    np.positive: lambda x: x,
    np.square: lambda x: x**2,
    np.reciprocal: lambda x: 1 / x,
    np.exp2: lambda x: 2**x,
    np.log2: lambda x: np.log(x) / np.log(2),
    np.log10: lambda x: np.log(x) / np.log(10),
    np.log1p: lambda x: np.log(1 + x),
    np.expm1: lambda x: np.exp(x) - 1,
}


def product(left: Expression, right: Expression) -> Expression:
    """The product of two trees, without factors of one."""
    if ONE in (left, right):
        return right if left == ONE else left
    return Expression("multiply", (left, right))


class Tracer(NDArrayOperatorsMixin):
    """An expression that acts as a number. What it cannot record, such as a branch, raises."""

    def __init__(self, expression: Expression, size: int = 1) -> None:
        if size > _MOST_NODES:
            raise TypeError("The expression is too large to trace.")
        self.expression = expression
        self.size = size

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        # An in-place operator names its left side as ``out``, and then rebinds it to the result.
        if method != "__call__" or set(options) - {"out"}:
            return NotImplemented
        if ufunc in _REWRITES:
            return _REWRITES[ufunc](*operands)
        if ufunc not in _NAMES:
            return NotImplemented
        tracers = [as_tracer(operand) for operand in operands]
        args = tuple(tracer.expression for tracer in tracers)
        node = product(*args) if ufunc is np.multiply else Expression(_NAMES[ufunc], args)
        return Tracer(node, 1 + sum(tracer.size for tracer in tracers))

    def __getattr__(self, name: str) -> Any:
        # On an array of objects, np.sin calls each element's ``sin``.
        ufunc = getattr(np, name, None) if not name.startswith("_") else None
        if not isinstance(ufunc, np.ufunc):
            raise AttributeError(name)
        return partial(ufunc, self)

    def __bool__(self) -> NoReturn:
        raise TypeError("A branch cannot be traced.")


def as_tracer(value: Any) -> Tracer:
    """A tracer as it is, and a plain number as a leaf."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Tracer):
        return value
    if isinstance(value, Real):
        return Tracer(Expression("number", value=float(value)))
    raise TypeError(f"A {type(value).__name__} cannot be traced.")

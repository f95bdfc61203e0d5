"""Exact derivatives of expressions, so that stability does not hang on a difference step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pysindy_lct._model.terms.expression import OPERATIONS, Expression
from pysindy_lct._util.typing import Floats

# For each operation, its derivative with respect to each of its arguments.
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda a, b: (1, 1),
    "subtract": lambda a, b: (1, -1),
    "multiply": lambda a, b: (b, a),
    "divide": lambda a, b: (1 / b, -a / b**2),
    "power": lambda a, b: (np.where(b == 0, 0, b * a ** (b - 1)), a**b * np.log(a + (a == 0))),
    "maximum": lambda a, b: (a >= b, a < b),
    "minimum": lambda a, b: (a <= b, a > b),
    "negative": lambda a: (-1,),
    # At 0 this is the slope on the side where concentrations and populations live.
    "abs": lambda a: (np.where(a < 0, -1, 1),),
    "sign": lambda a: (np.where(a == 0, np.inf, 0),),
    "sqrt": lambda a: (0.5 / np.sqrt(a),),
    "exp": lambda a: (np.exp(a),),
    "log": lambda a: (1 / a,),
    "sin": lambda a: (np.cos(a),),
    "cos": lambda a: (-np.sin(a),),
    "tan": lambda a: (np.cos(a) ** -2,),
    "arctan": lambda a: (1 / (1 + a**2),),
    "sinh": lambda a: (np.cosh(a),),
    "cosh": lambda a: (np.sinh(a),),
    "tanh": lambda a: (np.cosh(a) ** -2,),
}


def value_and_gradient(
    node: Expression, inputs: Floats, constants: Floats
) -> tuple[Floats, Floats]:
    """The value at (..., inputs), and its (..., inputs) gradient."""
    gradient = np.zeros(inputs.shape)
    if node.op == "input":
        gradient[..., node.value] = 1
        return inputs[..., node.value], gradient
    if node.op == "named":
        return value_and_gradient(node.args[0], inputs, constants)
    if not node.args:
        return np.full(inputs.shape[:-1], node.evaluate([], list(constants)), float), gradient
    pairs = [value_and_gradient(arg, inputs, constants) for arg in node.args]
    values = [value for value, _ in pairs]
    with np.errstate(all="ignore"):
        if node.op == "opaque":
            value, partials = node.value(*values), _differences(node.value, values)
        else:
            value, partials = OPERATIONS[node.op](*values), _PARTIALS[node.op](*values)
        for partial, (_, inner) in zip(partials, pairs, strict=True):
            gradient += np.where(inner == 0, 0, np.asarray(partial)[..., None] * inner)
    return value, gradient


def _differences(function: Callable[..., Any], values: list[Floats]) -> tuple[Floats, ...]:
    partials = []
    for index, value in enumerate(values):
        step = 1e-6 * np.where(value == 0, 1e-2, np.abs(value))
        above, below = (
            function(*values[:index], value + shift, *values[index + 1 :])
            for shift in (step, -step)
        )
        partials.append((above - below) / (2 * step))
    return tuple(partials)

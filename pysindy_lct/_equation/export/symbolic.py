"""Equations as sympy objects. They are built node by node, so no name is ever parsed."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from pysindy_lct._equation.system import System
from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._model.terms.expression import Expression

_OPERATORS: dict[str, Any] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
}
_SYMPY_NAMES = {"maximum": "Max", "minimum": "Min", "abs": "Abs", "arctan": "atan"}
# sympy computes with whole numbers exactly, which a large power would make endless.
_LARGEST_WHOLE = 100


def right_sides(system: System) -> dict[Any, Any]:
    """Each state's symbol, and its derivative in terms of the symbols of all inputs."""
    symbols = [sympy.Symbol(name) for name in system.input_names]
    return dict(zip(symbols, _derivatives(system, symbols, {}), strict=False))


def integral_equations(system: System) -> list[Any]:
    """The equations in functions of time, then the definition of each flow and delayed copy."""
    t, lag = sympy.Symbol("t"), sympy.Symbol("s", positive=True)
    now = [sympy.Function(name)(t) for name in system.input_names]
    if system.timed:
        now[system.n_present - 1] = t
    flows = {flow.name: sympy.Function(flow.name)(t) for flow in system.flows}
    rates = zip(now, _derivatives(system, now, flows), strict=False)
    equations = [sympy.Eq(state.diff(t), rate, evaluate=False) for state, rate in rates]
    for flow in system.flows:
        formula = _converted(flow.definition, system, now, flows)
        equations.append(sympy.Eq(flows[flow.name], formula, evaluate=False))
    for copy, delay in zip(now[system.n_present :], system.delays, strict=True):
        source = sympy.Function(delay.variable)
        if math.isinf(delay.chain_length):
            memory = source(t - delay.mean)
        else:
            weighted = _density(delay.kernel, lag) * source(t - lag)
            memory = sympy.Integral(weighted, (lag, 0, sympy.oo))
        equations.append(sympy.Eq(copy, memory, evaluate=False))
    return equations


def _derivatives(system: System, inputs: Sequence[Any], flows: Mapping[str, Any]) -> list[Any]:
    system.require_symbolic("written in sympy")
    terms = [_converted(term.expression, system, inputs, flows) for term in system.terms]
    return [
        sympy.Add(*(_number(value) * term for value, term in zip(row, terms, strict=True) if value))
        for row in system.parameters.coefficients.tolist()
    ]


def _converted(
    tree: Expression, system: System, inputs: Sequence[Any], flows: Mapping[str, Any]
) -> Any:
    """The tree in sympy. A flow is written out, unless ``flows`` has something to stand for it."""
    constants = [value for _, value in system.constants]

    def convert(node: Expression) -> Any:
        if node.op == "input":
            return inputs[node.value]
        if node.op == "named":
            return flows[node.value] if node.value in flows else convert(node.args[0])
        if not node.indices("input"):
            with np.errstate(all="ignore"):
                return _number(float(node.evaluate([], constants)))
        function = _OPERATORS.get(node.op) or getattr(sympy, _SYMPY_NAMES.get(node.op, node.op))
        args = [convert(arg) for arg in node.args]
        if node.op == "power":
            # Left alone, sympy turns (z / K)^n into a tiny number times a huge one.
            return sympy.Pow(*args, evaluate=args[0].is_Symbol)
        return function(*args)

    return convert(tree)


def _number(value: float) -> Any:
    is_whole = abs(value) <= _LARGEST_WHOLE and value.is_integer()
    return sympy.Integer(int(value)) if is_whole else sympy.Float(value)


def _density(kernel: Kernel, lag: Any) -> Any:
    total = sympy.Integer(0)
    for weight, mean, shape in kernel.components:
        rate, order = _number(shape / mean), _number(shape)
        height = _number(weight) * rate**order / sympy.gamma(order)
        total += height * lag ** (order - 1) * sympy.exp(-rate * lag)
    return total

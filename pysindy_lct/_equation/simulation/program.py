"""A right-hand side as a list of instructions, which one compiled interpreter runs.

Every model shares the interpreter, so nothing is compiled per model and no source is generated.
Each register holds one quantity at all the nodes of a step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from pysindy_lct._model.kernels.quadrature import N_NODES
from pysindy_lct._model.terms.expression import OPERATIONS, Expression
from pysindy_lct._model.terms.term_set import TermSet
from pysindy_lct._util.compilation import inlined
from pysindy_lct._util.typing import Floats, Ints

_CODES = {name: code for code, name in enumerate(OPERATIONS)}
_ADD, _SUBTRACT, _MULTIPLY = _CODES["add"], _CODES["subtract"], _CODES["multiply"]
_DIVIDE, _POWER, _NEGATIVE = _CODES["divide"], _CODES["power"], _CODES["negative"]
_MAXIMUM, _MINIMUM, _ABS = _CODES["maximum"], _CODES["minimum"], _CODES["abs"]
_SIGN, _SQRT, _EXP, _LOG = _CODES["sign"], _CODES["sqrt"], _CODES["exp"], _CODES["log"]
_SIN, _COS, _TAN, _ARCTAN = _CODES["sin"], _CODES["cos"], _CODES["tan"], _CODES["arctan"]
_SINH, _COSH, _TANH = _CODES["sinh"], _CODES["cosh"], _CODES["tanh"]


class Compiled(NamedTuple):
    """Rows of (operation, result, left, right), each term's register, and their coefficients."""

    instructions: Ints
    terms: Ints
    coefficients: Floats


# With a term that has no symbolic form, the model is a Python function of the registers instead.
Machine = Compiled | Callable[[Floats], Floats]


class Program:
    """The chosen terms and flows of a library. After the inputs' ``registers`` come the constants.

    Its rates are those of the states, followed by the values of the flows.
    """

    def __init__(
        self, terms: TermSet, chosen: Sequence[int], flows: Sequence[int], registers: Sequence[int]
    ) -> None:
        self._chosen = np.array(chosen, dtype=np.int64)
        self._inputs = list(registers)
        self._first_constant = max(registers, default=-1) + 1
        self._start_values = [0.0] * (self._first_constant + len(terms.constants))
        self._rows: list[tuple[int, int, int, int]] = []
        self._register_of: dict[Expression, int] = {}
        self._numbers = set(range(self._first_constant, len(self._start_values)))
        self._exponents: set[int] = set()

        expressions = [terms.expressions[term] for term in chosen]
        expressions += [terms.flows[flow].expression for flow in flows]
        self.expressions, self._n_flows = expressions, len(flows)
        self.is_compiled = all(node.op != "opaque" for e in expressions for node in e.walk())
        results = [self._emit(e) for e in expressions] if self.is_compiled else []
        self._results = np.array(results, dtype=np.int64)
        self._instructions = np.array(self._rows, dtype=np.int64).reshape(-1, 4)
        self._registers = np.repeat(np.array(self._start_values)[:, None], N_NODES, axis=1)

    def _emit(self, node: Expression) -> int:
        if node.op == "input":
            return self._inputs[node.value]
        if node.op == "constant":
            return self._first_constant + node.value
        if node.op == "named":
            return self._emit(node.args[0])
        if node not in self._register_of:
            operands = [self._emit(arg) for arg in node.args]
            register = self._register_of[node] = len(self._start_values)
            self._start_values.append(0.0 if operands else float(node.value))
            if operands:
                self._rows.append((_CODES[node.op], register, operands[0], operands[-1]))
            else:
                self._numbers.add(register)
            if node.op == "power":
                leaves = (leaf for leaf in node.args[1].walk() if not leaf.args)
                self._exponents.update(map(self._emit, leaves))
        return self._register_of[node]

    def inexact(self, given: range) -> Ints:
        """The registers ``given`` and those of the numbers, where a slight change does no harm.

        That leaves out exponents, since a negative base has only whole powers.
        """
        return np.array(sorted(self._numbers.union(given) - self._exponents), dtype=np.int64)

    def load(self, coefficients: Floats, constants: Floats) -> tuple[Machine, Floats]:
        """The model with these numbers, and fresh registers for it."""
        weights = np.ascontiguousarray(coefficients.take(self._chosen, axis=1), dtype=float)
        registers = self._registers.copy()
        registers.T[:, self._first_constant : self._first_constant + len(constants)] = constants
        if self.is_compiled:
            table = _with_flows(weights, self._n_flows) if self._n_flows else weights
            return Compiled(self._instructions, self._results, table), registers

        def model(registers: Floats) -> Floats:
            inputs, numbers = list(registers[self._inputs]), list(constants)
            values = np.empty((len(self.expressions), N_NODES))
            for row, expression in enumerate(self.expressions):
                values[row] = expression.evaluate(inputs, numbers)
            return np.vstack([weights @ values[: len(self._chosen)], values[len(self._chosen) :]])

        return model, registers


def _with_flows(weights: Floats, n_flows: int) -> Floats:
    """Each flow is one more term, which is the whole of one more rate."""
    n_states, n_terms = weights.shape
    table = np.zeros((n_states + n_flows, n_terms + n_flows))
    table[:n_states, :n_terms], table[n_states:, n_terms:] = weights, np.eye(n_flows)
    return table


def fill_rates(model: Any, registers: Floats, rates: Floats) -> None:
    """Set the (states and flows, nodes) ``rates`` from the inputs in ``registers``."""
    if callable(model):
        rates[:] = model(registers)
    else:  # numba is switched off, as it is for a debugger.
        _interpret(model, registers, rates)


@overload(fill_rates, jit_options={"error_model": "numpy", "forceinline": True})
def _compiled_fill_rates(model, registers, rates):  # type: ignore[no-untyped-def]
    return _interpret if isinstance(model, types.BaseNamedTuple) else None


def _interpret(model, registers, rates):  # type: ignore[no-untyped-def]
    instructions, terms, coefficients = model
    for row in range(len(instructions)):
        operation, result = instructions[row, 0], instructions[row, 1]
        left, right = instructions[row, 2], instructions[row, 3]
        # Choosing the operation at each node would cost more than the cheap ones themselves.
        if operation == _MULTIPLY:
            _apply_at_nodes(_MULTIPLY, registers, result, left, right)
        elif operation == _ADD:
            _apply_at_nodes(_ADD, registers, result, left, right)
        elif operation == _DIVIDE:
            _apply_at_nodes(_DIVIDE, registers, result, left, right)
        elif operation == _ABS:
            _apply_at_nodes(_ABS, registers, result, left, right)
        else:
            _apply_at_nodes(operation, registers, result, left, right)
    for state in range(len(rates)):
        for i in range(N_NODES):
            rates[state, i] = 0.0
        for term in range(len(terms)):
            coefficient, register = coefficients[state, term], terms[term]
            if coefficient != 0:
                for i in range(N_NODES):
                    rates[state, i] += coefficient * registers[register, i]


@inlined
def _apply_at_nodes(operation: int, registers: Floats, result: int, left: int, right: int) -> None:
    for i in range(N_NODES):
        registers[result, i] = _apply(operation, registers[left, i], registers[right, i])


@inlined
def _apply(operation: int, a: float, b: float) -> float:
    if operation == _MULTIPLY:
        return a * b
    if operation == _ADD:
        return a + b
    if operation == _SUBTRACT:
        return a - b
    if operation == _DIVIDE:
        return a / b
    if operation == _POWER:
        if 1 <= b < 16 and b == int(b):
            return _small_power(a, int(b))
        return a**b
    if operation == _NEGATIVE:
        return -a
    if operation == _MAXIMUM:
        return a if a > b or a != a else b
    if operation == _MINIMUM:
        return a if a < b or a != a else b
    if operation == _ABS:
        return abs(a)
    if operation == _SIGN:
        return 1.0 if a > 0 else -1.0 if a < 0 else a
    if operation == _SQRT:
        return math.sqrt(a)
    if operation == _EXP:
        return math.exp(a)
    if operation == _LOG:
        return math.log(a)
    if operation == _SIN:
        return math.sin(a)
    if operation == _COS:
        return math.cos(a)
    if operation == _TAN:
        return math.tan(a)
    if operation == _ARCTAN:
        return math.atan(a)
    if operation == _SINH:
        return math.sinh(a)
    if operation == _COSH:
        return math.cosh(a)
    return math.tanh(a) if operation == _TANH else math.nan


@inlined
def _small_power(base: float, exponent: int) -> float:
    """By repeated squaring, for exponents below 16."""
    product = 1.0
    for bit in range(4):
        if exponent >> bit & 1:
            product *= base
        base *= base
    return product

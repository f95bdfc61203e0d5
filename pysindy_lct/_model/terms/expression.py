"""Expression trees over numbered inputs and constants."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pysindy_lct._util.typing import Floats

OPERATIONS: dict[str, np.ufunc] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "power": np.power,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "negative": np.negative,
    "abs": np.abs,
    "sign": np.sign,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "arctan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
}


@dataclass(frozen=True)
class Expression:
    """A node of a tree.

    ``op`` is a key of ``OPERATIONS``, or one of five special kinds:

    - ``"number"``: ``value`` is the number.
    - ``"input"`` and ``"constant"``: ``value`` is an index.
    - ``"named"``: its one argument, unchanged. ``value`` is the name of the flow that it is.
    - ``"opaque"``: a term with no symbolic form. ``value`` is a picklable function that takes
      one array for each of ``args``, all of one shape, and returns an array of that shape.
    """

    op: str
    args: tuple[Expression, ...] = ()
    value: Any = None

    def evaluate(
        self,
        inputs: Sequence[Any],
        constants: Sequence[Any] | Floats,
        flows: dict[str, Any] | None = None,
    ) -> Any:
        """The value, for inputs and constants that broadcast against each other.

        ``flows`` keeps the value of each flow, so that trees which share one compute it once.
        """
        if self.op == "input":
            return inputs[self.value]
        if self.op == "number":
            return self.value
        if self.op == "constant":
            return constants[self.value]
        flows = {} if flows is None else flows
        if self.op == "named":
            if self.value not in flows:
                flows[self.value] = self.args[0].evaluate(inputs, constants, flows)
            return flows[self.value]
        values = [arg.evaluate(inputs, constants, flows) for arg in self.args]
        if self.op == "opaque":
            return self.value(*np.broadcast_arrays(*values))
        return OPERATIONS[self.op](*values)

    def walk(self) -> Iterator[Expression]:
        """Every node, children before their parent."""
        for arg in self.args:
            yield from arg.walk()
        yield self

    def indices(self, kind: str) -> tuple[int, ...]:
        """The sorted indices of the ``"input"`` or ``"constant"`` leaves."""
        return tuple(sorted(index for op, index in self._leaves if op == kind))

    @cached_property
    def _leaves(self) -> frozenset[tuple[str, int]]:
        own = [(self.op, self.value)] * (self.op in ("input", "constant"))
        return frozenset(own).union(*(arg._leaves for arg in self.args))

    @cached_property
    def height(self) -> int:
        """The number of nodes above the deepest leaf."""
        return max((arg.height + 1 for arg in self.args), default=0)

    @cached_property
    def size(self) -> int:
        """The number of nodes that `walk` yields. A shared branch is counted without a walk."""
        return 1 + sum(arg.size for arg in self.args)

    @property
    def degree(self) -> float:
        """The degree in the inputs. A function other than a power has its argument's degree."""
        degrees = [arg.degree for arg in self.args]
        if self.op == "multiply":
            return sum(degrees)
        if self.op == "power" and self.args[1].op == "number":
            return degrees[0] * abs(self.args[1].value)
        return max(degrees, default=float(self.op == "input"))

    def map_leaves(self, change: Callable[[Expression], Expression]) -> Expression:
        """The same tree with each leaf replaced."""
        if not self.args:
            return change(self)
        return Expression(self.op, tuple(arg.map_leaves(change) for arg in self.args), self.value)


def defined_values(tree: Expression, inputs: Sequence[Any], constants: Any) -> Floats:
    """A tree's values, with 0 outside its domain, where noise can push a variable."""
    with np.errstate(all="ignore"):
        values = tree.evaluate(inputs, constants)
        return np.where(np.abs(values) < 1e100, values, 0.0)


def variable(index: int) -> Expression:
    """The leaf that is one input."""
    return Expression("input", value=index)


def number(value: float) -> Expression:
    return Expression("number", value=float(value))


def bears_impulses(node: Expression, inputs: Collection[int]) -> bool:
    """Whether these inputs enter only times a number.

    An impulse has an area but no height, so it has no square. Nor has its product with a state,
    which may jump at that very instant.
    """
    if node.op == "input" or set(inputs).isdisjoint(node.indices("input")):
        return True
    varying = [arg for arg in node.args if arg.indices("input")]
    is_linear = (
        node.op in ("add", "subtract", "negative", "named")
        or (node.op == "multiply" and len(varying) == 1)
        or (node.op == "divide" and not node.args[1].indices("input"))
        or (node.op == "power" and node.args[1] == Expression("number", value=1))
    )
    return is_linear and all(bears_impulses(arg, inputs) for arg in varying)

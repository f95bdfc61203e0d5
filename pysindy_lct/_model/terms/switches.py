"""A switch has no slope in the constant that moves it, so a fit spreads it over a short while."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import reduce

from pysindy_lct._util.typing import Floats

from .expression import Expression, number, variable
from .term_set import TermSet

# A ramp of this many cells is the narrowest whose area does not depend on where the nodes fall.
_RAMP = 0.7


def softened(terms: TermSet, free: Collection[int], moves: Floats) -> TermSet:
    """With a tanh for each ``sign`` of a ``free`` constant. The inputs make ``moves`` a cell."""

    def soften(node: Expression) -> Expression:
        if not any(at in free for at in node.indices("constant")) or not node.args:
            return node
        node = replace(node, args=tuple(map(soften, node.args)))
        if node.op != "sign":
            return node
        (inner,) = node.args
        changes = [
            Expression(
                "abs", (Expression("subtract", (_moved(inner, at, _RAMP * moves[at]), inner)),)
            )
            for at in inner.indices("input")
        ]
        width = reduce(lambda a, b: Expression("add", (a, b)), changes, number(1e-300))
        return Expression("tanh", (Expression("divide", (inner, width)),))

    trees = (*terms.expressions, *(flow.expression for flow in terms.delayed_flows))
    if not any(node.op == "sign" for tree in trees for node in tree.walk()):
        return terms
    flows = (replace(flow, expression=soften(flow.expression)) for flow in terms.delayed_flows)
    return replace(terms, expressions=(*map(soften, terms.expressions),), delayed_flows=(*flows,))


def _moved(tree: Expression, index: int, change: float) -> Expression:
    """The tree with one input moved. Its flows lose their names, for they have other values."""
    if tree == variable(index):
        return Expression("add", (tree, number(change)))
    args = tuple(_moved(arg, index, change) for arg in tree.args)
    return args[0] if tree.op == "named" else replace(tree, args=args)

"""Which terms have a meaning when an input is a train of impulses."""

from __future__ import annotations

from collections.abc import Collection

from .expression import Expression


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

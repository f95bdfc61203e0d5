"""A formula as a sum of terms, each with its coefficient."""

from __future__ import annotations

from collections.abc import Iterator

from .expression import Expression
from .tracing import ONE


def summands(expression: Expression) -> Iterator[tuple[float, Expression]]:
    """The number in each summand, and the rest of it. A flow stays whole, under its name."""
    return _summands(expression, 1.0)


def _summands(node: Expression, sign: float) -> Iterator[tuple[float, Expression]]:
    if node.op in ("add", "subtract"):
        yield from _summands(node.args[0], sign)
        yield from _summands(node.args[1], sign if node.op == "add" else -sign)
    else:
        coefficient, rest = _factor(node)
        yield sign * coefficient, rest


def _factor(node: Expression) -> tuple[float, Expression]:
    """A product as its numbers, and the rest."""
    if node.op == "number":
        return node.value, ONE
    if node.op == "negative":
        coefficient, rest = _factor(node.args[0])
        return -coefficient, rest
    if node.op not in ("multiply", "divide"):
        return 1.0, node
    (a, left), (b, right) = map(_factor, node.args)
    if node.op == "divide" and b == 0:
        raise ValueError("An equation divides by zero.")
    coefficient = a * b if node.op == "multiply" else a / b
    if right == ONE:
        return coefficient, left
    if left == ONE and node.op == "multiply":
        return coefficient, right
    return coefficient, Expression(node.op, (left, right))

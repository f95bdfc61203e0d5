"""Write an expression tree as a plain formula."""

from __future__ import annotations

import re
from collections.abc import Sequence

from .expression import Expression
from .parsing import QUOTED_NAME

# How tightly each form binds.
SUM, PRODUCT, SIGNED, POWER, ATOM = range(5)
_INFIX = {"add": (" + ", SUM), "subtract": (" - ", SUM), "divide": ("/", PRODUCT)}


def formula_text(
    expression: Expression,
    input_names: Sequence[str],
    constant_names: Sequence[str],
    product: str = "*",
) -> str:
    """The formula, with flows by name. With the default ``product``, it is read back exactly."""
    infix = _INFIX | {"multiply": (product, PRODUCT)}

    def write(node: Expression, needed: int) -> str:
        text, binding = form(node)
        return text if binding >= needed else f"({text})"

    def form(node: Expression) -> tuple[str, int]:
        if node.op == "number":
            text = repr(float(node.value)).removesuffix(".0")
            return text, SIGNED if text.startswith("-") else ATOM
        if node.op in ("input", "constant"):
            names = input_names if node.op == "input" else constant_names
            return _quoted(names[node.value]), ATOM
        if node.op == "named":
            return _quoted(node.value), ATOM
        if node.op == "negative":
            return "-" + write(node.args[0], POWER), SIGNED
        if node.op == "power":
            return f"{write(node.args[0], ATOM)}^{write(node.args[1], ATOM)}", POWER
        if node.op in infix:
            sign, binding = infix[node.op]
            right = write(node.args[1], PRODUCT if binding == SUM else POWER)
            # With no sign between them, a factor would seem to belong to the divisor before it.
            divided = sign == " " and node.args[0].op == "divide"
            return write(node.args[0], ATOM if divided else binding) + sign + right, binding
        return f"{node.op}({', '.join(write(arg, SUM) for arg in node.args)})", ATOM

    return write(expression, SUM)


def as_factor(name: str, term: Expression) -> str:
    """A term's name, in brackets if it is a sum that a coefficient or a sign would split."""
    outside, count = re.sub(QUOTED_NAME, "q", name), 1
    while count:
        outside, count = re.subn(r"\([^()]*\)", "q", outside)
    is_sum = term.op in ("add", "subtract", "opaque") and re.search(r"\S\s*[-+]", outside)
    return f"({name})" if is_sum else name


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"(?!\d)\w+", name) else "`" + name.replace("`", "``") + "`"

"""The flow form of a term, with the kernel outside the function: ∫K f(x) in place of f(∫K x)."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

from .expression import Expression, bears_impulses, variable
from .term_set import DelayedFlow, TermSet, renumbered
from .tracing import ONE, product
from .writing import formula_text

_MEMORIES = ("variables", "flows")


def read_memory(memory: Any) -> str | None:
    if not (memory is None or (isinstance(memory, str) and memory in _MEMORIES)):
        raise ValueError(f"memory must be one of {_MEMORIES} or None, but got {memory!r:.40}.")
    return memory


def with_flow_forms(
    terms: TermSet,
    count: int,
    sources: Sequence[int],
    allowed: Callable[[str, tuple[int, ...]], bool],
) -> TermSet:
    """The terms, and after them the flow form of each of the first ``count`` that has one.

    The last inputs are copies of ``sources``. ``allowed`` is asked about each flow's name and the
    copies that it would stand for.
    """
    first = len(terms.input_names) - len(sources)
    places = [*range(first), *sources]
    inputs, names, trees = list(terms.input_names), list(terms.names), list(terms.expressions)
    constants, forms = list(terms.constants), []
    flows: dict[Expression, DelayedFlow] = {}
    seen: Counter[str] = Counter()
    for term, tree in enumerate(terms.expressions[:count]):
        if (parts := _split(tree, first)) is None:
            continue
        present, delayed = parts
        parents = tuple(at - first for at in delayed.indices("input"))
        before, name = _names(terms, term, parts, places, first)
        if delayed not in flows:
            if len({sources[j] for j in parents}) < len(parents) or not allowed(name, parents):
                continue
            seen[name] += 1
            copy = f"{_bracketed(name)}_tau{seen[name] if seen[name] > 1 else ''}"
            twins = delayed.indices("constant")
            moved = dict(
                zip(twins, range(len(constants), len(constants) + len(twins)), strict=True)
            )
            renumbering = [moved.get(at, at) for at in range(len(terms.constants))]
            flow = renumbered(delayed, input=places, constant=renumbering)
            labels = _distinct([terms.constants[at].name for at in twins])
            constants += [
                replace(terms.constants[at], owner=copy, name=label, expression=flow)
                for at, label in zip(twins, labels, strict=True)
            ]
            taken = {*inputs, *(one.name for one in terms.flows)}
            taken |= {one.name for one in flows.values() if one.expression != flow}
            flows[delayed] = DelayedFlow(_unused(name, taken), flow, parents, twins)
            inputs.append(_unused(copy, set(inputs)))
        index = len(terms.input_names) + list(flows).index(delayed)
        forms.append((term, len(names)))
        names.append(" ".join([*before, inputs[index]]))
        trees.append(product(present, variable(index)))
    return replace(
        terms,
        input_names=tuple(inputs),
        names=tuple(names),
        expressions=tuple(trees),
        constants=tuple(constants),
        delayed_flows=tuple(flows.values()),
        forms=tuple(forms),
    )


def _split(tree: Expression, first: int) -> tuple[Expression, Expression] | None:
    """A term as its factor in the present values and its factor in the copies.

    None if it is no such product, or if that factor is linear, so that the forms are the same.
    """
    present, delayed = list[Expression](), list[Expression]()
    for factor in _factors(tree):
        reads = factor.indices("input")
        if reads and reads[0] < first <= reads[-1]:
            return None
        (delayed if reads and reads[0] >= first else present).append(factor)
    if not present:
        delayed = [tree]
    outside, inside = (reduce(product, factors, ONE) for factors in (present, delayed))
    if not outside.indices("input"):
        outside, inside = ONE, tree
    return (
        None
        if not delayed or bears_impulses(inside, inside.indices("input"))
        else (outside, inside)
    )


def _factors(tree: Expression) -> Iterator[Expression]:
    if tree.op == "multiply":
        for arg in tree.args:
            yield from _factors(arg)
    elif tree.op == "divide" and tree.args[0] != ONE:
        yield from _factors(tree.args[0])
        yield Expression("divide", (ONE, tree.args[1]))
    else:
        yield tree


def _names(
    terms: TermSet, term: int, parts: tuple[Expression, Expression], places: list[int], first: int
) -> tuple[list[str], str]:
    """The words of the present factor, and the flow's name: the library's own where possible."""
    inputs, present, delayed = terms.input_names, *parts
    copies = {inputs[at]: inputs[places[at]] for at in delayed.indices("input")}
    copy = "|".join(map(re.escape, sorted(copies, key=len, reverse=True)))
    name, before = terms.names[term], []
    if present != ONE:
        words = _words(name, [inputs[at] for at in terms.expressions[term].indices("input")])
        before = [word for word in words if not re.search(copy, word)]
        name = " ".join(word for word in words if re.search(copy, word))
    if re.search(copy, name) and bool(before) == (present != ONE):
        return before, re.sub(copy, lambda match: copies[match[0]], name)
    labels = [constant.name for constant in terms.constants]
    outside, inside = (
        formula_text(renumbered(p, input=places), inputs, labels, " ") for p in parts
    )
    is_sum = present.op in ("add", "subtract")
    return [f"({outside})" if is_sum else outside] * (present != ONE), inside


def _words(name: str, inputs: list[str]) -> list[str]:
    """Split at the spaces that are in no bracket and in no input's name."""
    words, depth = [""], 0
    whole = "|".join(map(re.escape, sorted(inputs, key=len, reverse=True)))
    for piece in re.findall(f"{whole}|.", name, flags=re.DOTALL):
        depth += (piece == "(") - (piece == ")")
        if piece == " " and not depth:
            words.append("")
        else:
            words[-1] += piece
    # The words of a sum or a ratio are no factors.
    return [] if {"+", "-", "*", "/"} & set(words) else words


def _bracketed(name: str) -> str:
    """One call, such as ``hill(P)``, needs no further brackets."""
    inner, count = name, 1
    while count:
        inner, count = re.subn(r"\([^()]*\)", "\0", inner)
    return name if re.fullmatch(r"\w*\x00", inner) else f"({name})"


def _unused(name: str, taken: set[str]) -> str:
    options = (name, *(f"{name} #{k}" for k in range(2, len(taken) + 3)))
    return next(option for option in options if option not in taken)


def _distinct(names: list[str]) -> list[str]:
    """A product of two Hill terms has K and K2."""
    counts = [names[: at + 1].count(name) for at, name in enumerate(names)]
    return [
        f"{name}{count if count > 1 else ''}" for name, count in zip(names, counts, strict=True)
    ]

"""Read named formulas that may use each other."""

from __future__ import annotations

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

from .expression import Expression
from .parsing import names_in, parse_expression
from .tracing import ONE


def read_flows(texts: Mapping[str, str], leaves: Mapping[str, Expression]) -> dict[str, Expression]:
    """Each flow's complete tree, under a node that holds its name, in the order given."""
    for name, text in texts.items():
        if not isinstance(name, str):
            raise TypeError(f"Names must be text, but got {name!r:.40}.")
        if name in leaves:
            raise used_twice(name)
        if not isinstance(text, str):
            raise TypeError(
                f"The flow {name!r} must be a formula, such as '0.5 * x', but got {text!r:.40}."
            )
    # Flows that are not read yet are listed too, since a misspelt name may be one of them.
    known = {**leaves, **dict.fromkeys(texts, ONE)}
    for name in _in_order(texts):
        known[name] = Expression("named", (parse_expression(texts[name], known),), name)
    return {name: known[name] for name in texts}


def used_twice(name: str) -> ValueError:
    """The error for a name that has two meanings."""
    return ValueError(
        f"The name {name!r} is used twice. Each state, control, flow, delayed copy and constant "
        "needs its own."
    )


def _in_order(texts: Mapping[str, str]) -> list[str]:
    """Each flow after those that it uses."""
    uses = {name: [n for n in names_in(text) if n in texts] for name, text in texts.items()}
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        cycle = [repr(name) for name in reversed(error.args[1])]
    if len(cycle) == 2:
        raise ValueError(f"The flow {cycle[0]} is defined by itself. Write it in other names.")
    raise ValueError(
        f"These flows define each other: {cycle[0]} uses {', which uses '.join(cycle[1:])}. "
        "Write one of them without the others."
    )

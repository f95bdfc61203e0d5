"""Named formulas: how they use each other, and what the copies that delay them rest on."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from .expression import Expression
from .parsing import names_in, parse_expression
from .term_set import TermSet
from .tracing import ONE

# The work of a simulation grows as the square of this.
MAX_NESTING = 100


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


class Dependencies:
    """Copy j delays the input ``sources[j]``, or from ``n_present`` on, a flow.

    Attributes
    ----------
    flow_inputs : the inputs that each flow reads.
    feeds : for each copy, by its index among the inputs, the inputs that its source reads.
    order : those indices, each after the copies that feed it.
    nesting : for each of them, how many delayed flows lie in a row up to it.
    """

    def __init__(self, terms: TermSet, sources: Sequence[int]) -> None:
        self.n_present = len(terms.input_names) - len(sources)
        self.flow_inputs = [flow.expression.indices("input") for flow in terms.flows]
        self._sources = tuple(sources)
        self.feeds = {
            copy: (source,)
            if source < self.n_present
            else self.flow_inputs[source - self.n_present]
            for copy, source in enumerate(sources, self.n_present)
        }
        self.order = self._in_order(terms)
        self.nesting: dict[int, int] = {}
        for copy in self.order:
            before = max((self.nesting.get(feed, 0) for feed in self.feeds[copy]), default=0)
            self.nesting[copy] = before + (self.flow_of(copy) is not None)
            if self.nesting[copy] > MAX_NESTING:
                raise ValueError(
                    f"{terms.input_names[copy]!r} ends a chain of more than {MAX_NESTING} delayed "
                    "flows. Use fewer, each with a longer chain length."
                )

    def source_of(self, copy: int) -> int:
        """The source of the copy that is this input."""
        return self._sources[copy - self.n_present]

    def flow_of(self, copy: int) -> int | None:
        """The flow that this copy delays, or None if it delays a present input."""
        flow = self.source_of(copy) - self.n_present
        return flow if flow >= 0 else None

    def behind(self, inputs: Iterable[int]) -> frozenset[int]:
        """These inputs, and all that feed them through any number of delays."""
        found = set(inputs)
        for copy in reversed(self.order):
            if copy in found:
                found.update(self.feeds[copy])
        return frozenset(found)

    def _in_order(self, terms: TermSet) -> list[int]:
        graph = {
            copy: [feed for feed in feeds if feed >= self.n_present]
            for copy, feeds in self.feeds.items()
        }
        try:
            return list(TopologicalSorter(graph).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
        links = ", and ".join(
            f"{terms.flows[self.source_of(copy) - self.n_present].name!r} reads "
            f"{terms.input_names[feed]!r}"
            for copy, feed in pairwise(cycle)
        )
        raise ValueError(
            f"A flow cannot depend on its own past, which nothing would give before the start: "
            f"{links}. Let the loop pass through a state."
        )

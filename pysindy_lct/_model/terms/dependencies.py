"""What each delayed copy rests on, when copies delay flows and flows read copies."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from .term_set import TermSet

# The work of a simulation grows as the square of this.
MAX_NESTING = 100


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

"""Which copies and flows a run needs, where it keeps them, and how far back it reads them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._model.kernels.quadrature import density_of
from pysindy_lct._model.terms.flows import Dependencies

# A delayed copy, as its register, the column of its source, and its kernel.
Tap = tuple[int, int, Kernel]


class Wiring:
    """All that lies behind the inputs ``read``.

    The columns of the history are the present inputs, then the delayed flows. The registers are
    those columns, then the copies.

    Attributes
    ----------
    inputs : the inputs that are needed.
    copies : those of them that are copies, each after the copies that feed it.
    flows : the flows that those delay, in the same order.
    registers : the register of each input.
    nesting : the most delayed flows in a row.
    """

    def __init__(self, links: Dependencies, read: Iterable[int]) -> None:
        self.links, self.n_present = links, links.n_present
        self._read = frozenset(read)
        self.inputs = links.behind(self._read)
        self.copies = [copy for copy in links.order if copy in self.inputs]
        delayed = dict.fromkeys(map(links.flow_of, self.copies))
        self.flows = [flow for flow in delayed if flow is not None]
        self.n_columns = self.n_present + len(self.flows)
        self.registers = [
            *range(self.n_present),
            *range(self.n_columns, self.n_columns + len(links.order)),
        ]
        self.nesting = max((links.nesting[copy] for copy in self.copies), default=0)

    def column_of(self, read: int) -> int:
        """The column of a present input, or the one that a copy delays."""
        source = read if read < self.n_present else self.links.source_of(read)
        flow = source - self.n_present
        return source if flow < 0 else self.n_present + self.flows.index(flow)

    def inputs_of(self, column: int) -> tuple[int, ...]:
        """The inputs that the flow in this column reads."""
        return self.links.flow_inputs[self.flows[column - self.n_present]]

    def taps(self, kernels: Sequence[Kernel], inputs: Iterable[int]) -> tuple[Tap, ...]:
        """The taps of those of the ``inputs`` that are copies."""
        return tuple(
            (self.registers[copy], self.column_of(copy), kernels[copy - self.n_present])
            for copy in inputs
            if copy >= self.n_present
        )

    def reaches(self, kernels: Sequence[Kernel]) -> list[float]:
        """How long before the start each column must be known. Lags add up along a chain."""
        reaches = [0.0] * self.n_columns

        def extend(inputs: Iterable[int], lead: float) -> None:
            for read in inputs:
                column, reach = self.column_of(read), lead
                if read >= self.n_present:
                    reach += density_of(kernels[read - self.n_present]).far
                reaches[column] = max(reaches[column], reach)

        extend(self._read, 0.0)
        for column in reversed(range(self.n_present, self.n_columns)):
            extend(self.inputs_of(column), reaches[column])
        return reaches

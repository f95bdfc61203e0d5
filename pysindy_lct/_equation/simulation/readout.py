"""The flows at the times of a finished run. Each is its formula, at the inputs of that instant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pysindy_lct._model.kernels.convolution import integrals_at
from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._model.kernels.pieces import Sampled, interpolation_matrix, make_pieces, split
from pysindy_lct._model.kernels.quadrature import NODES, density_of
from pysindy_lct._model.terms.term_set import TermSet
from pysindy_lct._util.typing import Floats, TimeFunction

from .wiring import Wiring

# A time less a delay is rounded by no more than this many units in its last place.
_ROUNDING = 4


@dataclass
class Readout:
    """A run that reached ``states`` at ``times``, through a ``history`` that counts from the first.

    A control that steps has its new value at that very time, unless it is one of the ``amounts``.
    """

    terms: TermSet
    wiring: Wiring
    kernels: Sequence[Kernel]
    constants: Floats
    times: Floats
    states: Floats
    history: Sampled
    controls: TimeFunction | None
    amounts: Sequence[int]
    _known: dict[tuple[int, float], Floats] = field(default_factory=dict)

    def flows(self) -> Floats:
        """The (times, flows) values. Outside its domain a flow is NaN."""
        values = np.empty((len(self.times), len(self.terms.flows)))
        for flow in range(len(self.terms.flows)):
            values[:, flow] = self._flow(flow, 0.0)
        return values

    def _flow(self, flow: int, lag: float) -> Floats:
        inputs: list[Any] = [None] * len(self.terms.input_names)
        for read in self.wiring.links.flow_inputs[flow]:
            inputs[read] = self._input(read, lag)
        with np.errstate(all="ignore"):
            values = self.terms.flows[flow].expression.evaluate(inputs, list(self.constants))
        return np.broadcast_to(values, self.times.shape)

    def _input(self, read: int, lag: float) -> Floats:
        """An input, ``lag`` before each of the times."""
        if (read, lag) not in self._known:
            reader = self._present if read < self.wiring.n_present else self._copy
            self._known[read, lag] = reader(read, lag)
        return self._known[read, lag]

    def _present(self, read: int, lag: float) -> Floats:
        n_states = self.states.shape[1]
        if read < n_states:
            return self._earlier_state(read, lag) if lag else self.states[:, read]
        if self.controls is None or read == self.wiring.n_present - self.terms.timed:
            return self.times - lag
        times, slot = self.times - lag, read - n_states
        if slot in self.amounts:
            times = times - self._rounding(lag)
        elif lag:
            times = times + self._rounding(lag)
        return np.reshape(self.controls(times), (len(times), -1))[:, slot]

    def _earlier_state(self, state: int, lag: float) -> Floats:
        edges, values = self.history
        elapsed = self.times - self.times[0] - lag
        # A state may jump at the start, from the end of its past.
        elapsed[np.abs(elapsed) <= self._rounding(lag)] = 0.0
        piece = np.clip(np.searchsorted(edges, elapsed, side="right") - 1, 0, len(values) - 1)
        positions = np.clip((elapsed - edges[piece]) / np.diff(edges)[piece], 0, 1)
        nodes = values[piece, state]
        # Counted from the first node, so that a constant is exact.
        change = interpolation_matrix(NODES, positions) * (nodes - nodes[:, :1])
        return nodes[:, 0] + change.sum(axis=1)

    def _copy(self, copy: int, lag: float) -> Floats:
        links = self.wiring.links
        density = density_of(self.kernels[copy - links.n_present])
        if density.smooth == 0:
            flow = links.flow_of(copy)
            if flow is None:
                return self._input(links.source_of(copy), lag + density.near)
            return self._flow(flow, lag + density.near)
        edges, values = self.history[0], self.history[1][:, [self.wiring.column_of(copy)]]
        elapsed = self.times - self.times[0] - lag
        finer = np.union1d(edges, elapsed)
        delayed = integrals_at(elapsed, make_pieces(finer, split(edges, values, finer)), density)
        # Rounding must not take an average of amounts below 0, where powers fail.
        return np.maximum(delayed, 0.0) if values.min() >= 0 else delayed

    def _rounding(self, lag: float) -> Floats:
        return _ROUNDING * np.spacing(np.abs(self.times) + lag)

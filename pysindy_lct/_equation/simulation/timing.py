"""The time as an input, cut into pieces at whatever the formulas make of it.

A solver at rest takes ever longer steps, and would leap over a brief event such as
``exp(-(t - 50)^2)``. So each part of a formula that holds the time alone is probed beforehand.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from pysindy_lct._model.kernels.pieces import Sampled, follow
from pysindy_lct._model.kernels.quadrature import NODES
from pysindy_lct._model.terms.expression import Expression
from pysindy_lct._util.typing import Floats

_MIN_PIECES = 64
_PROBES_PER_OUTPUT, _MIN_PROBES, _MAX_PROBES = 16, 2**14, 2**20


class Timing:
    """The input ``time`` of these expressions, for times that count from ``origin``."""

    def __init__(
        self, expressions: Iterable[Expression], time: int, constants: Floats, origin: float
    ) -> None:
        self._time, self._constants, self._origin = time, list(constants), origin
        parts = (part for expression in expressions for part in self._parts(expression))
        self._functions = list(dict.fromkeys(parts))

    def sample(self, low: float, high: float, n_outputs: int = 0) -> Sampled:
        """The time from ``low`` to ``high``, probed the more closely the more outputs there are."""
        count = min(max(_PROBES_PER_OUTPUT * n_outputs, _MIN_PROBES), _MAX_PROBES)
        probes = low + (high - low) * (np.arange(count) + 0.5) / count
        even = np.linspace(low, high, _MIN_PIECES + 1)
        found = [self._edges(function, even, probes) for function in self._functions]
        edges = np.unique(np.concatenate([even, *found]))
        nodes = edges[:-1, None] + np.diff(edges)[:, None] * NODES
        return edges, self._origin + nodes[:, None, :]

    def _parts(self, node: Expression) -> Iterator[Expression]:
        """The largest branches that are functions of the time alone."""
        inputs = node.indices("input")
        if inputs == (self._time,) and node.args:
            yield node
        elif self._time in inputs:
            for arg in node.args:
                yield from self._parts(arg)

    def _edges(self, function: Expression, even: Floats, probes: Floats) -> Floats:
        def values(times: Floats) -> Floats:
            with np.errstate(all="ignore"):
                found = function.evaluate([times] * (self._time + 1), self._constants)
            # Whether a value that is not finite matters is for the solver to find.
            return np.nan_to_num(found, posinf=0.0, neginf=0.0)[:, None]

        seen = values(self._origin + probes)
        peak = np.abs(seen).max() or 1.0

        def lifted(times: Floats) -> Floats:
            """Clear of 0, so that a tail is not followed down to the smallest number."""
            return 2 + values(times) / peak

        # A function that is too rough to follow is left to the solver, which says so.
        with suppress(ValueError):
            return follow(lifted, self._origin, even, probes, 2 + seen / peak).edges
        return even

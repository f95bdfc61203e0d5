"""A function of time as polynomials that agree with it at many probes, narrow pulses and all."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysindy_lct._util.typing import Floats, TimeFunction

from .pieces import interpolation_matrix, sample_function
from .quadrature import NODES
from .signal import Signal

# Shares of a column's largest value: what a probe may differ by, and what a cubic may.
_PROBE_TOLERANCE = _CUBIC_TOLERANCE = 1e-7
_MOST_ROUNDS = 8
_SLIVER = 2.0**-35
_TO_POWERS = np.linalg.inv(np.vander(2 * NODES - 1))
_CUBIC_NODES = np.array([0, 0.25, 0.75, 1])
_TO_CUBIC = np.linalg.inv(np.vander(_CUBIC_NODES, increasing=True))
_THROUGH_CUBIC = interpolation_matrix(_CUBIC_NODES, NODES) @ interpolation_matrix(
    NODES, _CUBIC_NODES
)


@dataclass(frozen=True, eq=False)
class Followed:
    """A function, and its (pieces, columns, nodes) ``values`` between ``edges`` after ``origin``.

    ``agrees`` tells whether those pieces meet every probe.
    """

    function: TimeFunction
    origin: float
    edges: Floats
    values: Floats
    agrees: bool

    def __call__(self, times: Floats) -> Floats:
        return self.function(np.clip(times, *(self.origin + self.edges[[0, -1]])))

    def signals(self) -> list[Signal]:
        """Each column as cubics, which no longer need the function."""
        ends = self.function(self.origin + self.edges[[0, -1]])
        return [self._signal(self.values[:, at], *ends[:, [at]]) for at in range(ends.shape[1])]

    def _signal(self, values: Floats, first: Floats, last: Floats) -> Signal:
        # Counted from the first node, so that a constant is exact.
        base, change = values[:, 0], values - values[:, :1]
        misfit = np.abs(change @ _THROUGH_CUBIC.T - change).max(axis=1)
        allowed = _CUBIC_TOLERANCE * (np.abs(values).max() or 1.0)
        counts = np.maximum(np.ceil((misfit / allowed) ** 0.25), 1).astype(int)
        # The polynomial of the sliver that holds a jump means nothing.
        rounding = 64 * np.spacing(abs(self.origin) + np.abs(self.edges[1:]))
        sliver = np.diff(self.edges) <= np.maximum(_SLIVER * np.ptp(self.edges), rounding)
        sliver &= counts > 1
        counts[sliver], change[sliver] = 1, 0.0

        piece = np.repeat(np.arange(len(counts)), counts)
        part = np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]
        positions = (part[:, None] + _CUBIC_NODES) / counts[piece, None]
        samples = np.einsum("pcn,pn->pc", interpolation_matrix(NODES, positions), change[piece])
        cubics = _TO_CUBIC @ samples.T
        cubics[0] += base[piece]
        starts = self.edges[piece] + np.diff(self.edges)[piece] * positions[:, 0]
        knots = self.origin + np.append(starts, self.edges[-1])
        wide = np.diff(knots) > 0
        return Signal.of_cubics(knots[np.append(wide, True)], cubics[:, wide, None], first, last)


def follow(
    function: TimeFunction, origin: float, edges: Floats, probes: Floats, seen: Floats
) -> Followed:
    """Start from ``edges``, and add one wherever the values ``seen`` at ``probes`` are missed.

    Both are times after ``origin``, in order. The pieces beside such an edge cannot lose sight
    of what is there, since each is tested just inside its ends.
    """
    rounding = 32 * np.spacing(abs(origin) + np.abs(edges).max()) * len(probes) / np.ptp(edges)
    allowed = _PROBE_TOLERANCE * np.abs(seen).max(axis=0) + rounding * np.ptp(seen, axis=0)
    allowed[allowed == 0] = np.inf
    for _ in range(_MOST_ROUNDS):
        fine, values = sample_function(function, origin, edges, "u")
        errors = (np.abs(_evaluate(fine, values, probes) - seen) / allowed).max(axis=1)
        missed = np.flatnonzero(errors > 1)
        if not len(missed):
            break
        runs = np.split(missed, np.flatnonzero(np.diff(missed) > 1) + 1)
        marks = [(run[0] - 1, run[np.argmax(errors[run])], run[-1] + 1) for run in runs]
        edges = np.union1d(edges, probes[np.clip(marks, 0, len(probes) - 1)])
    return Followed(function, origin, *_without_idle_edges(fine, values), agrees=not len(missed))


def _evaluate(edges: Floats, values: Floats, times: Floats) -> Floats:
    """The (times, columns) values of pieces, at times in order that lie inside them."""
    counts = np.diff(np.searchsorted(times, edges))
    middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    position = (times - np.repeat(middles, counts)) / np.repeat(halves, counts)
    total = np.zeros((values.shape[1], len(times)))
    for coefficients in (values @ _TO_POWERS.T).T:
        total *= position
        total += np.repeat(coefficients, counts, axis=1)
    return total.T


def _without_idle_edges(edges: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Closing in on a jump leaves dozens of pieces at one level, each a step to the simulator."""
    level = values[:-1, :, :1]
    same = ((values[:-1] == level) & (values[1:] == level)).all(axis=(1, 2))
    return edges[np.r_[True, ~same, True]], values[np.r_[True, ~same]]

"""Any function of time as a piecewise polynomial, which compiled code can read."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from pysindy_lct._util.typing import Floats, TimeFunction

from .quadrature import N_NODES, NODES, merge_runs
from .signal import Signal

_TOLERANCE = 1e-9
_MAX_HALVINGS = 36
_MAX_PIECES = 1_000_000
_PIECES_PER_OCTAVE = 16

# A piece is tested just inside its ends, where no node would see a jump, and at its middle.
_PROBES = np.array([1e-9, 0.5, 1 - 1e-9])
_NODE_POWERS = np.vander(NODES, 4, increasing=True)

# n + 1 edges, and the (n, columns, nodes) values between them.
Sampled = tuple[Floats, Floats]
# Shares of a column's largest value: what a probe may differ by, and what a cubic may.
_PROBE_TOLERANCE = _CUBIC_TOLERANCE = 1e-7
_MOST_ROUNDS = 8
_SLIVER = 2.0**-35
# Maps a piece's values to its coefficients, in a variable that runs from -1 to 1.
TO_POWERS = np.linalg.inv(np.vander(2 * NODES - 1))
_CUBIC_NODES = np.array([0, 0.25, 0.75, 1])
_TO_CUBIC = np.linalg.inv(np.vander(_CUBIC_NODES, increasing=True))


def interpolation_matrix(nodes: Floats, positions: Floats) -> Floats:
    """Maps a polynomial's values at ``nodes`` to those at ``positions``, all between 0 and 1."""
    degree = len(nodes) - 1
    to_coefficients = np.linalg.inv(legendre.legvander(2 * nodes - 1, degree))
    return legendre.legvander(2 * positions - 1, degree) @ to_coefficients


_TO_PROBES = interpolation_matrix(NODES, _PROBES)
_THROUGH_CUBIC = interpolation_matrix(_CUBIC_NODES, NODES) @ interpolation_matrix(
    NODES, _CUBIC_NODES
)


class Pieces(NamedTuple):
    """n pieces between n + 1 ``edges``, which are times since some origin.

    ``values`` is (2 n, columns, nodes). Piece i is in row 2 i, and merged runs lie in between.
    """

    edges: Floats
    values: Floats


def make_pieces(edges: Floats, values: Floats, widest: float = math.inf) -> Pieces:
    """Pieces from their (n, columns, nodes) values, with runs merged up to the width ``widest``."""
    rows = np.zeros((2 * len(values), *values.shape[1:]))
    rows[::2] = values
    pieces = Pieces(np.ascontiguousarray(edges, dtype=float), rows)
    merge_runs(pieces.edges, rows, 0, len(values) - 1, widest)
    return pieces


def constant_past(values: Floats, length: float) -> Sampled:
    """One piece that holds these values, and ends at 0."""
    return np.array([-length, 0.0]), np.repeat(values[None, :, None], N_NODES, axis=2)


def shifted(sampled: Sampled, offset: float) -> Sampled:
    """The same pieces so much later, less any that rounding leaves with no width."""
    edges = sampled[0] + offset
    wide = np.diff(edges) > 0
    return edges[np.append(wide, True)], sampled[1][wide]


def split(edges: Floats, values: Floats, finer: Floats) -> Floats:
    """The values of the same pieces between finer edges."""
    piece = np.maximum(np.searchsorted(edges, finer[:-1], side="right") - 1, 0)
    offsets = (finer[:-1] - edges[piece])[:, None] + np.diff(finer)[:, None] * NODES
    positions = np.clip(offsets / np.diff(edges)[piece, None], 0, 1)
    return values[piece] @ interpolation_matrix(NODES, positions).transpose(0, 2, 1)


def sample_signal(signal: Signal, origin: float, low: float, high: float) -> Sampled:
    """The edges and values of a signal from ``low`` to ``high`` after ``origin``, exactly."""
    knots = signal.knots - origin
    edges = np.r_[low, knots[(knots > low) & (knots < high)], high]
    # Counted from the left edge, because a node of a very short piece may round onto a step.
    cubics = Signal.of_cubics(knots, signal.cubics, signal.first, signal.last).cubics_on(edges)
    return edges, np.tensordot(cubics, _NODE_POWERS, (0, 1))


def sample_function(function: TimeFunction, origin: float, edges: Floats, name: str) -> Sampled:
    """The edges and values of a function, halving the given pieces until polynomials fit it."""
    low, high = edges[:-1], edges[1:]
    done_edges, done_values = [], []
    allowed = None
    for halvings in range(_MAX_HALVINGS + 1):
        width = high - low
        times = origin + (low[:, None] + width[:, None] * np.r_[NODES, _PROBES])
        samples = _finite_values(function, times, name)
        values, probes = samples[..., :N_NODES], samples[..., N_NODES:]
        if allowed is None:
            # Each piece has its own scale, since a past may grow without bound.
            size = np.abs(samples).max(axis=2)
            allowed = _TOLERANCE * np.maximum(size, np.median(size, axis=0))
        allowed = np.maximum(allowed, _TOLERANCE * np.abs(samples).max(axis=2))
        # Large times are rounded, and no halving removes the noise that this causes.
        jitter = 16 * np.spacing(np.abs(times).max(axis=1) + abs(origin)) / width
        noise = np.ptp(samples, axis=2) * jitter[:, None]
        misfit = np.abs(values @ _TO_PROBES.T - probes).max(axis=2)
        rough = (misfit > allowed + noise).any(axis=1) & (jitter < 1) & (halvings < _MAX_HALVINGS)
        done_edges.append(low[~rough])
        done_values.append(values[~rough])
        if not rough.any():
            break
        if 2 * rough.sum() > max(_MAX_PIECES, len(edges)):
            raise ValueError(
                f"{name} is too rough to follow as a function of time. Pass it as samples."
            )
        middle = (low[rough] + high[rough]) / 2
        low, high = np.r_[low[rough], middle], np.r_[middle, high[rough]]
        allowed = np.tile(allowed[rough], (2, 1))
    starts = np.concatenate(done_edges)
    order = np.argsort(starts)
    return np.r_[starts[order], edges[-1]], np.concatenate(done_values)[order]


def sample_past(function: TimeFunction, origin: float, length: float, name: str) -> Sampled:
    """The edges and values of a function over the ``length`` before ``origin``."""
    if isinstance(function, Signal):
        return sample_signal(function, origin, -length, 0.0)
    # The recent past weighs most, so it is looked at most closely.
    octaves = length * 2.0 ** np.arange(-10, 1)
    lags = np.linspace(np.r_[0, octaves[:-1]], octaves, _PIECES_PER_OCTAVE, endpoint=False)
    return sample_function(function, origin, np.r_[-length, -lags.T.ravel()[::-1]], name)


def _finite_values(function: TimeFunction, times: Floats, name: str) -> Floats:
    """The function at (pieces, points) times, as (pieces, columns, points)."""
    values = np.asarray(function(times.ravel()), dtype=float).reshape(*times.shape, -1)
    bad = ~np.isfinite(values).all(axis=2)
    if bad.any():
        raise ValueError(
            f"{name} is NaN or infinite at t = {times[bad].max():g}. It must be finite at every "
            "time that the model and its memory reach."
        )
    return values.transpose(0, 2, 1)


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
    for coefficients in (values @ TO_POWERS.T).T:
        total *= position
        total += np.repeat(coefficients, counts, axis=1)
    return total.T


def _without_idle_edges(edges: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Closing in on a jump leaves dozens of pieces at one level, each a step to the simulator."""
    level = values[:-1, :, :1]
    same = ((values[:-1] == level) & (values[1:] == level)).all(axis=(1, 2))
    return edges[np.r_[True, ~same, True]], values[np.r_[True, ~same]]

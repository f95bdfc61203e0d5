"""Any function of time as a piecewise polynomial, which compiled code can read."""

from __future__ import annotations

import math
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

# n + 1 edges, and the (n, columns, nodes) values between them.
Sampled = tuple[Floats, Floats]


def interpolation_matrix(nodes: Floats, positions: Floats) -> Floats:
    """Maps a polynomial's values at ``nodes`` to those at ``positions``, all between 0 and 1."""
    degree = len(nodes) - 1
    to_coefficients = np.linalg.inv(legendre.legvander(2 * nodes - 1, degree))
    return legendre.legvander(2 * positions - 1, degree) @ to_coefficients


_TO_PROBES = interpolation_matrix(NODES, _PROBES)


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
    piece = np.searchsorted(knots, edges[:-1], side="right") - 1
    values = np.empty((len(piece), len(signal.first), N_NODES))
    values[:] = np.where((piece < 0)[:, None], signal.first, signal.last)[:, :, None]
    inside = np.flatnonzero((piece >= 0) & (piece < len(knots) - 1))
    piece = piece[inside]
    width = knots[piece + 1] - knots[piece]
    offset, share = (edges[inside] - knots[piece]) / width, np.diff(edges)[inside] / width
    c0, c1, c2, c3 = signal.cubics[:, piece]
    for q, node in enumerate(NODES):
        r = (offset + share * node)[:, None]
        values[inside, :, q] = c0 + r * (c1 + r * (c2 + r * c3))
    return edges, values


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

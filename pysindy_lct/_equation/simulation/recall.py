"""The delayed copies during one step of a simulation.

At the step's nodes, a copy is a known part, from earlier pieces, plus a matrix times its source
at those same nodes. The weight of an earlier piece depends only on three lengths. Steps are
powers of two, so the same lengths recur, and their weights are kept in a hash table.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._model.kernels.pieces import Pieces, interpolation_matrix
from pysindy_lct._model.kernels.quadrature import (
    N_NODES,
    NODES,
    Density,
    count_before,
    density_of,
    fill_basis,
    fill_weights,
    longest_run,
    smooth_width,
)
from pysindy_lct._util.compilation import compiled, inlined
from pysindy_lct._util.typing import Floats, Ints

# The start of a step, then its Radau points, the last of which is its end.
STEP_NODES = np.r_[0, (1 + special.roots_jacobi(N_NODES - 2, 1, 0)[0]) / 2, 1]
STEP_TO_PIECE = interpolation_matrix(STEP_NODES, NODES)
# For each node, the same for the piece from the start of the step to that node.
_STEP_TO_PART = np.array([interpolation_matrix(STEP_NODES, end * NODES) for end in STEP_NODES])

REGISTER, SOURCE, _FIRST, _LAST = range(4)
NEAR, FAR, SMOOTH, TAIL = range(4)
_OWN_STEP = -1.0


class Taps(NamedTuple):
    """The delayed copies in use, one row for each.

    ``links`` holds the copy's register, its source's, and its range of rows in ``components``.
    ``lags`` holds the rest of its `Density`. ``keys`` and ``blocks`` are its hash table.
    """

    links: Ints
    lags: Floats
    components: Floats
    keys: Floats
    blocks: Floats


@lru_cache(maxsize=16)
def taps_for(copies: tuple[tuple[int, int, Kernel], ...], many_breaks: bool) -> Taps:
    """The taps for each (register, source, kernel). Runs with the same kernels share them."""
    # Breaks force short steps, which meet far more lengths. A large table is slow to set up.
    n_slots = 2**14 if many_breaks else 2**11
    densities = [density_of(kernel) for _, _, kernel in copies]
    rows = np.cumsum([0, *(len(density.components) for density in densities)])
    links = [(*copy[:2], rows[tap], rows[tap + 1]) for tap, copy in enumerate(copies)]
    return Taps(
        np.array(links, dtype=np.int64).reshape(-1, 4),
        np.array([density[1:] for density in densities], dtype=float).reshape(-1, 4),
        np.concatenate([np.empty((0, 4)), *(density.components for density in densities)]),
        np.zeros((len(copies), n_slots, 3)),
        np.empty((len(copies), n_slots, N_NODES, N_NODES)),
    )


def widest_run(taps: Taps) -> float:
    """The width up to which `recall` may ask for runs of pieces as one."""
    rows = taps.lags.tolist()
    return max((smooth_width(far, smooth, tail) for _, far, smooth, tail in rows), default=0.0)


@compiled
def recall(
    taps: Taps, history: Pieces, n_pieces: int, step: float, known: Floats, own: Floats
) -> None:
    """Fill the (taps, nodes) ``known`` and the (taps, source nodes, nodes) ``own`` matrices."""
    edges, values = history
    links, lags, _, keys, blocks = taps
    now = edges[n_pieces]
    for tap in range(len(links)):
        for i in range(N_NODES):
            known[tap, i] = 0.0
            for k in range(N_NODES):
                own[tap, k, i] = 0.0
        source = links[tap, SOURCE]
        if lags[tap, SMOOTH] == 0:
            _recall_one_lag(history, n_pieces, source, lags[tap, NEAR], step, known[tap], own[tap])
            continue
        # A kernel that is narrow beside its mean would feel the rounding of the lengths.
        exact = lags[tap, TAIL] > 16 * lags[tap, SMOOTH]
        length = _key(step, exact)
        if step > lags[tap, NEAR]:
            slot = _find(keys, tap, length, length, _OWN_STEP)
            if slot < 0:
                slot = _store(taps, tap, ~slot, length, length, _OWN_STEP)
            for k in range(N_NODES):
                for i in range(N_NODES):
                    own[tap, k, i] = blocks[tap, slot, k, i]
        end = count_before(edges, n_pieces, now + step - lags[tap, NEAR])
        while end > 0 and now - edges[end] < lags[tap, FAR]:
            gap = now - edges[end]
            widest = smooth_width(gap, lags[tap, SMOOTH], lags[tap, TAIL])
            start = end - longest_run(edges, end, widest)
            width, gap = _key(edges[end] - edges[start], exact), _key(gap, exact)
            slot = _find(keys, tap, length, width, gap)
            if slot < 0:
                slot = _store(taps, tap, ~slot, length, width, gap)
            for i in range(N_NODES):
                total = 0.0
                for q in range(N_NODES):
                    total += blocks[tap, slot, q, i] * values[start + end - 1, source, q]
                known[tap, i] += total
            end = start


@compiled
def _recall_one_lag(
    history: Pieces, n_pieces: int, source: int, lag: float, step: float, known: Floats, own: Floats
) -> None:
    edges, values = history
    now = edges[n_pieces]
    basis = np.empty(N_NODES)
    # A jump that falls on an end of the step must be seen from inside, despite rounding.
    inward = min(step, 1e-14 * (now + step + lag))
    for i in range(N_NODES):
        time = now + STEP_NODES[i] * step - lag
        inside = time + inward * (0.5 - STEP_NODES[i])
        if inside > now:
            fill_basis(basis, STEP_NODES[i] - lag / step)
            for q in range(N_NODES):
                for k in range(N_NODES):
                    own[k, i] += basis[q] * STEP_TO_PIECE[q, k]
        else:
            piece = max(count_before(edges, n_pieces, inside) - 1, 0)
            position = (time - edges[piece]) / (edges[piece + 1] - edges[piece])
            fill_basis(basis, min(max(position, 0.0), 1.0))
            for q in range(N_NODES):
                known[i] += basis[q] * values[2 * piece, source, q]


@inlined
def _key(length: float, exact: bool) -> float:
    """Ten digits of a length, so that the gaps between times such as 0.1 k all look alike."""
    scaled = length * (2**19 + 1)
    return length if exact else scaled - (scaled - length)


@inlined
def _find(keys: Floats, tap: int, step: float, width: float, gap: float) -> int:
    """The slot that holds these lengths, or the complement of the slot to put them in."""
    mixed = np.float64(step * 0.7548776662466927 + width * 0.5698402909980532 + gap * np.pi)
    home = (mixed.view(np.int64) * 0x2545F4914F6CDD1D) >> 48
    mask = keys.shape[1] - 1
    for probe in range(4):
        slot = (home + probe) & mask
        if keys[tap, slot, 0] == step and keys[tap, slot, 1] == width and keys[tap, slot, 2] == gap:
            return slot
        if keys[tap, slot, 0] == 0:
            return ~slot
    return ~(home & mask)


@compiled
def _store(taps: Taps, tap: int, slot: int, step: float, width: float, gap: float) -> int:
    """Compute the weights of a piece that ended ``gap`` before the step, or of the step itself."""
    links, lags, components, keys, blocks = taps
    table = components[links[tap, _FIRST] : links[tap, _LAST]]
    density = Density(table, lags[tap, NEAR], lags[tap, FAR], lags[tap, SMOOTH], lags[tap, TAIL])
    weights = np.empty(N_NODES)
    keys[tap, slot, 0] = 0.0
    for i in range(N_NODES):
        elapsed = STEP_NODES[i] * step
        if gap == _OWN_STEP:
            fill_weights(weights, density, 0.0, elapsed)
            for k in range(N_NODES):
                blocks[tap, slot, k, i] = 0.0
                for q in range(N_NODES):
                    blocks[tap, slot, k, i] += weights[q] * _STEP_TO_PART[i, q, k]
        else:
            fill_weights(weights, density, gap + elapsed, width)
            for q in range(N_NODES):
                blocks[tap, slot, q, i] = weights[q]
    keys[tap, slot, 2], keys[tap, slot, 1], keys[tap, slot, 0] = gap, width, step
    return slot

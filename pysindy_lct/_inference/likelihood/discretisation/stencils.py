"""How values on the nodes are interpolated, integrated and delayed."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import sparse

from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._model.kernels.quadrature import cell_moments
from pysindy_lct._util.compilation import compiled, vectorised
from pysindy_lct._util.typing import Floats, Ints

POINTS = 6
QUADRATURE_POINTS = 5
# How many nodes back a kernel's tail is followed.
MOST_LAGS = 5000
# So many nodes are delayed at a time, which keeps them in the processor's cache.
_RUN = 2048
# With more lags than this, the sum over them is the inner loop. Else the nodes are.
_MANY_LAGS = 100


def _lagrange(points: int) -> Floats:
    """Entry [cell, node, k]: the coefficient of r^k in a node's polynomial, for r in the cell."""
    table = np.empty((points - 1, points, points))
    for cell, node in np.ndindex(points - 1, points):
        others = np.delete(np.arange(points), node)
        table[cell, node] = polynomial.polyfromroots(others - cell) / np.prod(node - others)
    return table


_INTERPOLATION = _lagrange(POINTS)


def _cell_rule(points: int, cell: int) -> Floats:
    """The weights that integrate over one cell of the first few nodes, padded to the full rule."""
    weights = _lagrange(points)[cell] @ (1 / np.arange(1, points + 1))
    return np.pad(weights, (0, QUADRATURE_POINTS - points))


# Row k integrates over the cell that ends at node k, from nodes 0 to k: the Adams–Moulton rules.
# The filter cannot look ahead, so the first cells of a segment have the lower orders.
QUADRATURE = np.array(
    [np.zeros(QUADRATURE_POINTS), *(_cell_rule(k + 1, k - 1) for k in range(1, QUADRATURE_POINTS))]
)
# The gap to another rule bounds each one's error: to the full order, and then to one less.
QUADRATURE_ERROR = QUADRATURE - [
    QUADRATURE[0],
    *(_cell_rule(QUADRATURE_POINTS, k) for k in range(QUADRATURE_POINTS - 2)),
    np.roll(QUADRATURE[-2], 1),
]


def interpolation(positions: Floats, n_nodes: int) -> sparse.csr_array:
    """The matrix that takes node values to values at positions measured in steps."""
    cell = np.clip(np.floor(positions).astype(int), 0, n_nodes - 2)
    first = np.clip(cell - 2, 0, n_nodes - POINTS)
    weights = np.zeros((len(cell), POINTS))
    _fill_interpolation(weights, _INTERPOLATION, cell - first, positions - cell)
    # Narrow indices take a quarter off the memory of a long record's matrix.
    kind = np.int32 if max(weights.size, n_nodes) < 2**31 else np.int64
    columns = first.astype(kind)[:, None] + np.arange(POINTS, dtype=kind)
    rows = np.arange(len(positions) + 1, dtype=kind) * POINTS
    return sparse.csr_array((weights.ravel(), columns.ravel(), rows), (len(positions), n_nodes))


def graded_interpolation(t: Floats, times: Floats, ages: Ints) -> sparse.csr_array:
    """The same at times ``t``, for uneven nodes that count their ``ages`` since a break.

    No stencil crosses a break, nor reads the node on it, which a fast rate may leave at once.
    """
    node = np.minimum(np.searchsorted(times, t), len(times) - 1)
    lasts = np.flatnonzero(np.diff(ages, append=0) <= 0)
    low = np.minimum(node - ages[node] + 1, node)
    high = np.where(t == times[node], node, lasts[np.searchsorted(lasts, node)]) * (node > 0)
    low = np.where(t == times[node], node, low)
    columns = np.maximum(np.minimum(node - POINTS // 2, high + 1 - POINTS), low)[
        :, None
    ] + np.arange(POINTS)
    used, columns = columns <= high[:, None], np.minimum(columns, high[:, None])
    others = used[:, None] & used[:, :, None] & ~np.eye(POINTS, dtype=bool)
    gaps = np.where(others, times[columns][:, :, None] - times[columns][:, None], 1.0)
    weights = used * np.where(others, (t[:, None] - times[columns])[:, None] / gaps, 1.0).prod(
        axis=2
    )
    rows = np.r_[0, np.cumsum(used.sum(axis=1))]
    return sparse.csr_array((weights[used], columns[used], rows), (len(t), len(times)))


def averaging(starts: Floats, ends: Floats, times: Floats) -> tuple[sparse.csr_array, Floats]:
    """The means over some spans, as weights of the values at some times, by Gauss's rule.

    That is exact within each cell between the nodes at ``times``.
    """
    edges, slack = np.r_[-np.inf, times, np.inf], 1e-9 * (ends - starts)
    firsts = np.searchsorted(times, starts + slack)
    counts = np.searchsorted(times, ends - slack) - firsts + 1
    row = np.repeat(np.arange(len(starts)), counts)
    cell = firsts[row] + np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    low, high = np.maximum(edges[cell], starts[row]), np.minimum(edges[cell + 1], ends[row])
    nodes, weights = legendre.leggauss(POINTS // 2)
    positions = low[:, None] + (high - low)[:, None] * (nodes + 1) / 2
    shares = ((high - low) / np.bincount(row, high - low)[row])[:, None] * weights / 2
    places = np.repeat(row, len(nodes)), np.arange(shares.size)
    return sparse.csr_array((shares.ravel(), places), (len(starts), shares.size)), positions.ravel()


@compiled
def _fill_interpolation(weights: Floats, table: Floats, cells: Ints, within: Floats) -> None:
    for i in range(len(cells)):
        for node in range(POINTS):
            for k in range(POINTS - 1, -1, -1):
                weights[i, node] = weights[i, node] * within[i] + table[cells[i], node, k]


@lru_cache(maxsize=1024)
def lag_weights(kernel: Kernel, step: float, n_cells: int) -> Floats:
    """The weight of each earlier node in a delayed value. The tail falls on the last cell."""
    moments = cell_moments(kernel, step, n_cells, POINTS - 1)
    moments[-1] += 1 - moments[:, 0].sum()
    weights = np.zeros(n_cells + 3)
    _spread(weights, _INTERPOLATION, moments)
    weights.flags.writeable = False
    return weights


def n_cells(weights: Floats) -> int:
    """The cells that these `lag_weights` cover."""
    return len(weights) - 3


@compiled
def _spread(weights: Floats, table: Floats, moments: Floats) -> None:
    for cell in range(len(moments)):
        # The first cells lean backward, so that no delayed value reads the future.
        first = max(cell - 2, 0)
        for node in range(POINTS):
            for k in range(POINTS):
                weights[first + node] += table[cell - first, node, k] * moments[cell, k]


def convolve(values: Floats, weights: Floats, position: Ints, earliest: Ints) -> Floats:
    """Weighted sums of ``values`` back from each ``position``, held before ``earliest``."""
    result, room = np.empty(len(position)), np.empty(min(len(position), _RUN) + len(weights))
    _convolve(result, room, values, weights[::-1].copy(), position, earliest)
    return result


@vectorised
def _convolve(
    result: Floats, read: Floats, values: Floats, backward: Floats, position: Ints, earliest: Ints
) -> None:
    """A run of successive nodes at a time. ``read`` is room for the values that one run reads."""
    last = 0
    while last < len(position):
        first, last = last, last + 1
        while last < min(len(position), first + _RUN) and earliest[last] == earliest[first]:
            last += 1
        # At the lags that are skipped, the whole run reads the value that is held.
        skipped = max(len(backward) - (position[last - 1] - earliest[first] + 1), 0)
        run, weights, held = result[first:last], backward[skipped:], 0.0
        for k in range(skipped):
            held += backward[k] * values[earliest[first]]
        for i in range(len(run) + len(weights) - 1):
            read[i] = values[max(position[first] + i + 1 - len(weights), earliest[first])]
        # The inner loop must be long to be fast. Unsigned indices let numba vectorise it.
        n_dense = len(weights) * (len(weights) > _MANY_LAGS)
        for i in range(len(run)):
            total = held
            for k in range(n_dense):
                total += weights[k] * read[np.uint64(i + k)]
            run[i] = total
        for k in range(n_dense, len(weights)):
            weight = weights[k]
            for i in range(len(run) if weight != 0.0 else 0):
                run[i] += weight * read[np.uint64(i + k)]

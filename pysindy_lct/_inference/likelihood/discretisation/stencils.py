"""How values on evenly spaced nodes are interpolated, integrated and delayed."""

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
    weights = _interpolation_weights(_INTERPOLATION, cell - first, positions - cell)
    columns = first[:, None] + np.arange(POINTS)
    rows = np.arange(len(positions) + 1) * POINTS
    return sparse.csr_array((weights.ravel(), columns.ravel(), rows), (len(positions), n_nodes))


def averaging(starts: Floats, ends: Floats, n_nodes: int) -> sparse.csr_array:
    """The same for means between two positions. Gauss's rule is exact within each cell."""
    firsts = np.floor(starts + 1e-9)
    counts = np.maximum(np.ceil(ends - 1e-9) - firsts, 1).astype(int)
    row = np.repeat(np.arange(len(starts)), counts)
    cell = firsts[row] + np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    low, high = np.maximum(cell, starts[row]), np.minimum(cell + 1, ends[row])
    nodes, weights = legendre.leggauss(POINTS // 2)
    positions = low[:, None] + (high - low)[:, None] * (nodes + 1) / 2
    shares = ((high - low) / np.bincount(row, high - low)[row])[:, None] * weights / 2
    places = np.repeat(row, len(nodes)), np.arange(shares.size)
    sums = sparse.csr_array((shares.ravel(), places), (len(starts), shares.size))
    return sparse.csr_array(sums @ interpolation(positions.ravel(), n_nodes))


@compiled
def _interpolation_weights(table: Floats, cells: Ints, within: Floats) -> Floats:
    weights = np.zeros((len(cells), POINTS))
    for i in range(len(cells)):
        for node in range(POINTS):
            for k in range(POINTS - 1, -1, -1):
                weights[i, node] = weights[i, node] * within[i] + table[cells[i], node, k]
    return weights


@lru_cache(maxsize=1024)
def lag_weights(kernel: Kernel, step: float, n_cells: int) -> Floats:
    """The weight of each earlier node in a delayed value. The tail falls on the last cell."""
    moments = cell_moments(kernel, step, n_cells, POINTS - 1)
    moments[-1] += 1 - moments[:, 0].sum()
    weights = _spread(_INTERPOLATION, moments)
    weights.flags.writeable = False
    return weights


@compiled
def _spread(table: Floats, moments: Floats) -> Floats:
    weights = np.zeros(max(len(moments) + 3, POINTS))
    for cell in range(len(moments)):
        # The first cells lean backward, so that no delayed value reads the future.
        first = max(cell - 2, 0)
        for node in range(POINTS):
            for k in range(POINTS):
                weights[first + node] += table[cell - first, node, k] * moments[cell, k]
    return weights


def convolve(values: Floats, weights: Floats, position: Ints, earliest: Ints) -> Floats:
    """Weighted sums of ``values`` back from each ``position``, held before ``earliest``."""
    return _convolve(values, weights[::-1].copy(), position, earliest)


@vectorised
def _convolve(values: Floats, backward: Floats, position: Ints, earliest: Ints) -> Floats:
    n_lags = len(backward)
    beyond = np.empty(n_lags + 1)
    beyond[n_lags] = 0.0
    for lag in range(n_lags - 1, -1, -1):
        beyond[lag] = beyond[lag + 1] + backward[n_lags - 1 - lag]
    skip = 0
    while skip < n_lags - 1 and backward[n_lags - 1 - skip] == 0.0:
        skip += 1
    result = np.empty(len(position))
    for i in range(len(position)):
        known = min(n_lags, position[i] - earliest[i] + 1)
        total = beyond[known] * values[earliest[i]]
        if known > skip:
            recent = values[position[i] - known + 1 : position[i] + 1 - skip]
            part = backward[n_lags - known : n_lags - skip]
            for k in range(len(recent)):
                total += part[k] * recent[k]
        result[i] = total
    return result

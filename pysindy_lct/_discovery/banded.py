"""Compiled steps on the banded Jacobian of the equations with respect to the trajectory.

Unknowns are ordered by node, then state. ``rows[c, a]`` is the derivative of the residual of
state ``a`` over cell ``c``, starting at the unknown ``offsets[c]``. Symmetric matrices hold
entry (i, i + k) at ``[i, k]``, which is LAPACK's lower band form transposed.
"""

import numpy as np
from numba import njit

from .._typing import Floats, Ints


@njit(cache=True, fastmath=True)
def fill_rows(
    slopes: Floats,
    cells: Ints,
    quadrature: Floats,
    position: Ints,
    earliest: Ints,
    links: Ints,
    weights: Floats,
) -> tuple[Floats, Ints]:
    """Build the Jacobian from ``slopes[node, state, input]``.

    ``cells[c]`` is a cell's left node and the first node of its quadrature. ``links[k]`` is the
    input index, source state and number of lags of the delayed state with ``weights[k]``.
    """
    n_states, points = slopes.shape[1], quadrature.shape[1]
    span = max(weights.shape[1], 2) + points - 1
    rows = np.zeros((len(cells), n_states, span * n_states))
    offsets = np.empty(len(cells), np.int64)
    for c in range(len(cells)):
        left, first = cells[c, 0], cells[c, 1]
        origin = max(earliest[left], position[first] + points - span)
        offsets[c] = origin * n_states
        for a in range(n_states):
            row = rows[c, a]
            row[(position[left] + 1 - origin) * n_states + a] += 1.0
            row[(position[left] - origin) * n_states + a] -= 1.0
            for s in range(points):
                node = first + s
                here = position[node] - origin
                for m in range(n_states):
                    row[here * n_states + m] -= quadrature[c, s] * slopes[node, a, m]
                for k in range(len(links)):
                    gain = quadrature[c, s] * slopes[node, a, links[k, 0]]
                    if gain != 0.0:
                        source = links[k, 1]
                        for lag in range(links[k, 2]):
                            row[max(here - lag, 0) * n_states + source] -= gain * weights[k, lag]
    return rows, offsets


@njit(cache=True, fastmath=True)
def add_normal_matrix(band: Floats, rows: Floats, offsets: Ints, precision: Floats) -> None:
    """Add AᵀWA to a symmetric band."""
    width = rows.shape[2]
    for c in range(len(rows)):
        for a in range(rows.shape[1]):
            row = rows[c, a]
            for p in range(width):
                if row[p] != 0.0:
                    factor = precision[c, a] * row[p]
                    target, tail = band[offsets[c] + p], row[p:]
                    for k in range(width - p):
                        target[k] += factor * tail[k]


@njit(cache=True, fastmath=True)
def transpose_times(rows: Floats, offsets: Ints, values: Floats, size: int) -> Floats:
    """AᵀV for ``values[c, a, column]``, as (size, columns)."""
    result = np.zeros((size, values.shape[2]))
    for c in range(len(rows)):
        for a in range(rows.shape[1]):
            row, value = rows[c, a], values[c, a]
            for p in range(len(row)):
                if row[p] != 0.0:
                    target = result[offsets[c] + p]
                    for k in range(len(value)):
                        target[k] += row[p] * value[k]
    return result


@njit(cache=True, fastmath=True)
def times(rows: Floats, offsets: Ints, values: Floats) -> Floats:
    """AV for ``values[unknown, column]``, as (cells, states, columns)."""
    result = np.zeros((len(rows), rows.shape[1], values.shape[1]))
    for c in range(len(rows)):
        for a in range(rows.shape[1]):
            for p in range(rows.shape[2]):
                if rows[c, a, p] != 0.0:
                    for k in range(values.shape[1]):
                        result[c, a, k] += rows[c, a, p] * values[offsets[c] + p, k]
    return result


@njit(cache=True, fastmath=True)
def banded_inverse(factor: Floats) -> Floats:
    """The inverse's entries within the band, from the Cholesky factor (Takahashi's recursion).

    Entry (i, j) is at ``[i, width - 1 + j - i]``, so that both halves of a row are contiguous.
    """
    size, width = factor.shape
    inverse = np.zeros((size, 2 * width - 1))
    for i in range(size - 1, -1, -1):
        count = min(width - 1, size - 1 - i)
        below = factor[i, 1 : count + 1]
        reciprocal = 1.0 / factor[i, 0]
        diagonal = reciprocal
        for j in range(count):
            other = inverse[i + 1 + j, width - 1 - j : width - 1 - j + count]
            total = 0.0
            for k in range(count):
                total += below[k] * other[k]
            total *= -reciprocal
            inverse[i, width + j] = total
            inverse[i + 1 + j, width - 2 - j] = total
            diagonal -= below[j] * total
        inverse[i, width - 1] = diagonal * reciprocal
    return inverse


@njit(cache=True, fastmath=True)
def row_covariances(rows: Floats, offsets: Ints, inverse: Floats, newest: Ints) -> Floats:
    """The entries of AΣ where A is not zero, and around each cell's ``newest`` column."""
    n_states, width = rows.shape[1], rows.shape[2]
    centre = (inverse.shape[1] - 1) // 2
    result = np.zeros(rows.shape)
    for c in range(len(rows)):
        for a in range(n_states):
            row = rows[c, a]
            for p in range(min(width, len(inverse) - offsets[c])):
                if row[p] != 0.0 or -3 * n_states <= p - newest[c] - 1 + n_states < 2 * n_states:
                    line = inverse[offsets[c] + p, centre - p : centre - p + width]
                    total = 0.0
                    for k in range(width):
                        total += row[k] * line[k]
                    result[c, a, p] = total
    return result


@njit(cache=True, fastmath=True)
def pull_back(
    gradient: Floats,
    offsets: Ints,
    slopes: Floats,
    cells: Ints,
    quadrature: Floats,
    position: Ints,
    links: Ints,
    weights: Floats,
) -> tuple[Floats, Floats]:
    """The adjoint of `fill_rows`: from a gradient in the rows to those in slopes and weights."""
    n_states = slopes.shape[1]
    by_slope, by_weight = np.zeros(slopes.shape), np.zeros(weights.shape)
    for c in range(len(cells)):
        origin = offsets[c] // n_states
        for a in range(n_states):
            row = gradient[c, a]
            for s in range(quadrature.shape[1]):
                node = cells[c, 1] + s
                here = position[node] - origin
                for m in range(n_states):
                    by_slope[node, a, m] -= quadrature[c, s] * row[here * n_states + m]
                for k in range(len(links)):
                    gain = quadrature[c, s] * slopes[node, a, links[k, 0]]
                    total, source = 0.0, links[k, 1]
                    for lag in range(links[k, 2]):
                        entry = row[max(here - lag, 0) * n_states + source]
                        total += entry * weights[k, lag]
                        by_weight[k, lag] -= gain * entry
                    by_slope[node, a, links[k, 0]] -= quadrature[c, s] * total
    return by_slope, by_weight

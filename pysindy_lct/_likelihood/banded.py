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
    least_span: int,
) -> tuple[Floats, Ints]:
    """Build the Jacobian from ``slopes[node, state, input]``.

    ``cells[c]`` is a cell's left node and the first node of its quadrature. ``links[k]`` is the
    input index, source state and number of lags of the delayed state with ``weights[k]``.
    """
    n_states, points = slopes.shape[1], quadrature.shape[1]
    span = max(max(weights.shape[1], 2) + points - 1, least_span)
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


@njit(cache=True)
def _dense_block(rows: Floats, offsets: Ints, first: int) -> tuple[Floats, int]:
    """The rows of a few cells from ``first`` as one matrix, for BLAS, and the cell after them."""
    n_states, width = rows.shape[1], rows.shape[2]
    most = _block_size(width)
    last = first + 1
    while (
        last < len(rows)
        and (last - first) * n_states < most
        and offsets[last] - offsets[first] <= most
    ):
        last += 1
    block = np.zeros(((last - first) * n_states, width + offsets[last - 1] - offsets[first]))
    for c in range(first, last):
        for a in range(n_states):
            target = block[(c - first) * n_states + a, offsets[c] - offsets[first] :]
            for p in range(width):
                target[p] = rows[c, a, p]
    return block, last


@njit(cache=True)
def _block_size(width: int) -> int:
    return min(max(width // 3, 16), 96)


@njit(cache=True)
def _window(inverse: Floats, start: int, size: int) -> Floats:
    """A square on the diagonal of a `banded_inverse`, zero outside its band."""
    centre = inverse.shape[1] // 2
    window = np.zeros((size, size))
    for i in range(min(size, len(inverse) - start)):
        low, high = max(i - centre, 0), min(i + centre + 1, size)
        target, source = window[i, low:high], inverse[start + i, centre - i + low :]
        for j in range(high - low):
            target[j] = source[j]
    return window


@njit(cache=True, fastmath=True)
def add_normal_matrix(band: Floats, rows: Floats, offsets: Ints, precision: Floats) -> None:
    """Add AᵀWA to a symmetric band."""
    first, n_states = 0, rows.shape[1]
    while first < len(rows):
        block, last = _dense_block(rows, offsets, first)
        for r in range(len(block)):
            root = np.sqrt(precision[first + r // n_states, r % n_states])
            for p in range(block.shape[1]):
                block[r, p] *= root
        product = block.T @ block
        for p in range(min(len(product), len(band) - offsets[first])):
            target, source = band[offsets[first] + p], product[p, p:]
            for k in range(min(len(target), len(source))):
                target[k] += source[k]
        first = last


@njit(cache=True, fastmath=True)
def transpose_times(rows: Floats, offsets: Ints, values: Floats, size: int) -> Floats:
    """AᵀV for ``values[c, a, column]``, as (size, columns)."""
    result = np.zeros((values.shape[2], size))
    for c in range(len(rows)):
        count = min(rows.shape[2], size - offsets[c])
        for a in range(rows.shape[1]):
            for k in range(values.shape[2]):
                value = values[c, a, k]
                if value != 0.0:
                    row, target = rows[c, a], result[k, offsets[c] :]
                    for p in range(count):
                        target[p] += value * row[p]
    return result.T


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
def solve_in_place(factor: Floats, right: Floats) -> None:
    """Solve for each row of ``right``. LAPACK would read the whole factor anew for each."""
    size, width = factor.shape
    for group in range(0, len(right), 16):
        last = min(group + 16, len(right))
        for i in range(size):
            below = factor[i, 1 : min(width, size - i)]
            for side in range(group, last):
                right[side, i] /= factor[i, 0]
                value, later = right[side, i], right[side, i + 1 :]
                for k in range(len(below)):
                    later[k] -= value * below[k]
        for i in range(size - 1, -1, -1):
            below = factor[i, 1 : min(width, size - i)]
            for side in range(group, last):
                total, later = 0.0, right[side, i + 1 :]
                for k in range(len(below)):
                    total += below[k] * later[k]
                right[side, i] = (right[side, i] - total) / factor[i, 0]


@njit(cache=True, fastmath=True)
def banded_inverse(factor: Floats) -> Floats:
    """The inverse's entries within the band, from the Cholesky factor (Takahashi's recursion).

    Entry (i, j) is at ``[i, width - 1 + j - i]``, so that both halves of a row are contiguous.
    """
    size, width = factor.shape
    inverse = np.zeros((size, 2 * width - 1))
    end = size
    while end > 0:
        start = max(end - _block_size(width) // 2, 0)
        n, later = end - start, max(min(width - 1, size - end), 1)
        # With the panel's rows of the factor as [U V], these become U⁻¹ and V.
        own, rest = np.zeros((n, n)), np.zeros((n, later))
        for i in range(n - 1, -1, -1):
            row, inside = factor[start + i], min(width, n - i)
            own[i, i] = 1.0
            for k in range(1, inside):
                for j in range(i + k, n):
                    own[i, j] -= row[k] * own[i + k, j]
            for j in range(i, n):
                own[i, j] /= row[0]
            for k in range(inside, min(width, size - start - i)):
                rest[i, i + k - n] = row[k]
        link = own @ rest
        cross = link @ _window(inverse, end, later)
        square = own @ own.T + cross @ link.T
        for i in range(n):
            for k in range(min(width, size - start - i)):
                value = square[i, i + k] if i + k < n else -cross[i, i + k - n]
                inverse[start + i, width - 1 + k] = inverse[start + i + k, width - 1 - k] = value
        end = start
    return inverse


@njit(cache=True, fastmath=True)
def row_covariances(rows: Floats, offsets: Ints, inverse: Floats) -> Floats:
    """The entries of AΣ within each row's span."""
    first, n_states = 0, rows.shape[1]
    result = np.empty(rows.shape)
    while first < len(rows):
        block, last = _dense_block(rows, offsets, first)
        product = block @ _window(inverse, offsets[first], block.shape[1])
        for c in range(first, last):
            for a in range(n_states):
                source = product[(c - first) * n_states + a, offsets[c] - offsets[first] :]
                for p in range(rows.shape[2]):
                    result[c, a, p] = source[p]
        first = last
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

"""The samples as rows of a linear map from the nodes, with independent errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky_banded, solve_banded

from .._typing import Floats

# Samples further apart than this many cells count as independent, to keep the filter small.
_MOST_CELLS_LINKED = 24
# The most that one sample's error may inherit from the last; all of it would be singular.
_MOST_INHERITED = 0.999
# A weight below this comes from the rounding of a time that lies on a node.
_NEGLIGIBLE_WEIGHT = 1e-7
# Samples are pooled if that leaves this many times fewer rows.
_WORTH_POOLING = 1.5


class Column(NamedTuple):
    """One state's trusted samples ``y``, which are ``matrix`` times its nodes, plus noise.

    ``gaps`` is the time since the sample before, in cells.
    """

    matrix: sparse.csr_array
    y: Floats
    gaps: Floats


class Observations:
    """All states' samples, in the order in which the filter can read them.

    Noise that is correlated over ``noise_cells`` is whitened first, by taking from each sample the
    share of the one before that it inherits. Samples that outnumber the nodes are then pooled, so
    the cost of a fit does not grow with their density.

    Attributes
    ----------
    matrix, y : the rows, over the unknowns ordered by node and then state.
    states : the state that each row reads.
    depths : for each state, the most nodes that one row spans.
    leftover : for each state, the sum of squares that pooling has set beyond any path's reach.
    log_determinant : that of the errors' correlation.
    """

    def __init__(self, columns: Sequence[Column], noise_cells: float) -> None:
        n_states, n_nodes = len(columns), columns[0].matrix.shape[1]
        self.log_determinant, self.leftover = 0.0, np.zeros(n_states)
        self.depths = np.ones(n_states, dtype=int)
        blocks, values, due = [], [], []
        for state, (matrix, y, gaps) in enumerate(columns):
            if noise_cells > 0 and len(y) > 1:
                whitening = _whitening(gaps, noise_cells)
                matrix, y = sparse.csr_array(whitening @ matrix), whitening @ y
                self.log_determinant -= 2 * float(np.log(whitening.diagonal()).sum())
            if len(y) > _WORTH_POOLING * n_nodes:
                total = y @ y
                matrix, y = _pooled(matrix, y)
                self.leftover[state] = max(float(total - y @ y), 0.0)
            matrix = matrix.sorted_indices()
            matrix.data[np.abs(matrix.data) < _NEGLIGIBLE_WEIGHT] = 0.0
            matrix.eliminate_zeros()
            first, last = matrix.indices[matrix.indptr[:-1]], matrix.indices[matrix.indptr[1:] - 1]
            self.depths[state] += np.max(last - first, initial=0)
            spread = (matrix.data, matrix.indices * n_states + state, matrix.indptr)
            blocks.append(sparse.csr_array(spread, (len(y), n_nodes * n_states)))
            values.append(y)
            due.append(last)
        order = np.argsort(np.concatenate(due), kind="stable")
        self.matrix = sparse.csr_array(sparse.vstack(blocks, format="csr")[order])
        self.y = np.concatenate(values)[order]
        self.states = np.repeat(np.arange(n_states), list(map(len, values)))[order]
        self.row_ends = np.searchsorted(np.concatenate(due)[order], np.arange(n_nodes + 1))
        self.read_ends = self.matrix.indptr.astype(np.int64)

    def by_state(self, values: Floats) -> Floats:
        """The sum of one value for each row, over each state's rows."""
        return np.bincount(self.states, values, len(self.depths)).astype(float)


def _whitening(gaps: Floats, noise_cells: float) -> sparse.dia_array:
    linked = (gaps > 0) & (gaps <= _MOST_CELLS_LINKED + 0.01)
    inherited = np.where(linked, np.minimum(np.exp(-gaps / noise_cells), _MOST_INHERITED), 0.0)
    fresh = np.sqrt(1 - inherited**2)
    return sparse.diags_array([1 / fresh, -(inherited / fresh)[1:]], offsets=[0, -1])


def _pooled(matrix: sparse.csr_array, y: Floats) -> tuple[sparse.csr_array, Floats]:
    """At most one row for each node, with the same sums of squares up to a constant."""
    gram = sparse.tril(matrix.T @ matrix, format="coo")
    bands = np.zeros((np.max(gram.row - gram.col) + 1, gram.shape[0]))
    bands[gram.row - gram.col, gram.col] = gram.data
    # The ridge lets the factor pass nodes that no sample reads. Their rows are dropped.
    ridge = 1e-12 * bands[0].max()
    bands[0] += ridge
    factor = cholesky_banded(bands, lower=True)
    pooled = solve_banded((len(factor) - 1, 0), factor, matrix.T @ y)
    rows = sparse.csr_array(sparse.dia_array((factor, -np.arange(len(factor))), gram.shape).T)
    kept = np.flatnonzero(np.sum(factor**2, axis=0) > 100 * ridge)
    return rows[kept], pooled[kept]

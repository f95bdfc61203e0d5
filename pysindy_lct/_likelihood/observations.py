"""The samples of one state as a linear function of the nodes, with independent errors."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from .._typing import Floats

# Samples further apart than this many cells count as independent, to keep the band narrow.
_MOST_CELLS_LINKED = 12


class Observations:
    """``y`` is ``matrix`` times the nodes' values, plus white noise.

    Noise that is correlated over ``noise_time`` is whitened first, by taking from each sample the
    share of the one before that it inherits. ``gaps`` is the time since that one.

    ``gram`` and ``moments`` are SᵀS and Sᵀy, so the cost of a fit does not grow with the number
    of samples between two nodes.
    """

    def __init__(
        self, matrix: sparse.csr_array, y: Floats, gaps: Floats, noise_time: float, step: float
    ) -> None:
        self.log_determinant = 0.0
        if noise_time > 0 and len(y) > 1:
            linked = (gaps > 0) & (gaps <= _MOST_CELLS_LINKED * step * 1.001)
            inherited = np.where(linked, np.minimum(np.exp(-gaps / noise_time), 0.999), 0.0)
            fresh = np.sqrt(1 - inherited**2)
            whitening = sparse.diags_array([1 / fresh, -(inherited / fresh)[1:]], offsets=[0, -1])
            matrix, y = sparse.csr_array(whitening @ matrix), whitening @ y
            self.log_determinant = 2 * float(np.log(fresh).sum())
        self.matrix, self.y = matrix, y
        self.gram = sparse.csr_array(matrix.T @ matrix)
        self.moments = matrix.T @ y
        self.square = float(y @ y)

    @cached_property
    def bands(self) -> Floats:
        """Entry [i, k] is ``gram[i, i + k]``."""
        upper = sparse.triu(self.gram, format="coo")
        bands = np.zeros((self.gram.shape[0], np.max(upper.col - upper.row, initial=0) + 1))
        bands[upper.row, upper.col - upper.row] = upper.data
        return bands

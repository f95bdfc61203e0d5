"""The compiled banded algebra against dense NumPy."""

import numpy as np
import pytest
from scipy.linalg import cholesky_banded

from pysindy_lct._likelihood import banded


@pytest.fixture(params=[(1, 6, 40), (2, 9, 50), (3, 60, 130), (1, 30, 12)], ids=str)
def system(request):
    n_states, span, n_nodes = request.param
    chance = np.random.default_rng(0)
    width, size = span * n_states, n_nodes * n_states
    offsets = n_states * np.maximum(np.arange(n_nodes - 1) + 2 - span, 0)
    rows = chance.normal(size=(n_nodes - 1, n_states, width))
    dense = np.zeros((n_nodes - 1, n_states, size + width))
    for cell, offset in enumerate(offsets):
        rows[cell, :, size - offset :] = 0
        dense[cell, :, offset : offset + width] = rows[cell]
    precision = chance.uniform(0.5, 2, (n_nodes - 1, n_states))
    dense = dense[:, :, :size].reshape(-1, size)
    normal = dense.T @ (precision.reshape(-1, 1) * dense) + np.eye(size)
    band = np.zeros((size, width))
    band[:, 0] = 1
    banded.add_normal_matrix(band, rows, offsets, precision)
    return rows, offsets, dense, normal, band


def test_normal_matrix(system):
    *_, normal, band = system
    for k in range(min(band.shape)):
        np.testing.assert_allclose(band[: len(band) - k, k], np.diag(normal, k), atol=1e-10)


def test_solve_and_covariances(system):
    rows, offsets, dense, normal, band = system
    factor = np.ascontiguousarray(cholesky_banded(band.T, lower=True).T)
    covariance = np.linalg.inv(normal)
    sides = np.eye(len(normal))
    banded.solve_in_place(factor, sides)
    np.testing.assert_allclose(sides, covariance, atol=1e-10)

    found = banded.row_covariances(rows, offsets, banded.banded_inverse(factor))
    expected = (dense @ covariance).reshape(*rows.shape[:2], -1)
    for cell, offset in enumerate(offsets):
        part = expected[cell, :, offset : offset + rows.shape[2]]
        np.testing.assert_allclose(found[cell, :, : part.shape[1]], part, atol=1e-10)

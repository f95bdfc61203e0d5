"""The paper's regression, against a plain transcription of its recipe."""

import numpy as np
import pysindy as ps
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from pysindy_lct import STRidge


def recipe(x, y, threshold, weights):
    norms, size = np.linalg.norm(x, axis=0), np.linalg.norm(y)
    x, y = x / norms, y / size
    fits = []
    for weight in weights:
        active = np.ones(x.shape[1], dtype=bool)
        for _ in range(11):
            part, c = x[:, active], np.zeros(x.shape[1])
            c[active] = np.linalg.solve(part.T @ part + weight * np.eye(active.sum()), part.T @ y)
            active = np.abs(c) >= threshold
        fits.append((np.linalg.norm(y - x @ c), np.count_nonzero(c), c))
    return min(fits, key=lambda fit: fit[:2])[2] * size / norms


def problem(seed):
    rng = np.random.default_rng(seed)
    x = np.vander(rng.uniform(0, 50, 80), 6) + rng.normal(size=(80, 6))
    y = (x / np.linalg.norm(x, axis=0)) @ (rng.normal(size=(6, 2)) * (rng.random((6, 2)) < 0.6))
    return x, y + 0.01 * rng.normal(size=y.shape)


@pytest.mark.parametrize("alpha", [None, 0, 1e-2])
def test_it_follows_the_recipe(alpha):
    weights = np.logspace(-6, 0, 7) if alpha is None else [alpha]
    for seed in range(10):
        x, y = problem(seed)
        expected = [recipe(x, target, 0.3, weights) for target in y.T]
        assert_allclose(STRidge(0.3, alpha).fit(x, y).coef_, expected, rtol=1e-6)


def test_units_do_not_matter():
    x, y = problem(0)
    units = np.logspace(-200, 200, 6)
    scaled = STRidge().fit(x * units, y * 1e-9).coef_
    assert_allclose(scaled * units * 1e9, STRidge().fit(x, y).coef_, rtol=1e-6)


def test_zero_and_repeated_columns_and_a_zero_target_do_no_harm():
    a = np.linspace(1, 2, 20)
    fitted = STRidge(alpha=0).fit(np.column_stack([a, 0 * a, a]), np.column_stack([3 * a, 0 * a]))
    assert_allclose(fitted.coef_, [[3, 0, 0], [0, 0, 0]])


def test_it_can_be_cloned_and_put_in_an_ensemble():
    x = np.random.default_rng(0).normal(size=(200, 3))
    optimizer = clone(STRidge()).set_params(threshold=0.1)
    ensemble = ps.EnsembleOptimizer(optimizer, bagging=True, n_models=3)
    assert_allclose(ensemble.fit(x, x @ [[3.0], [0], [-1]]).coef_, [[3, 0, -1]], rtol=1e-4)


@pytest.mark.parametrize("name", ["threshold", "alpha"])
def test_a_negative_setting_is_refused(name):
    with pytest.raises(ValueError, match=name):
        STRidge(**{name: -1}).fit(*problem(0))

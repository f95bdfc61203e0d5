"""The results of Alanazi and Bani-Yaghoub's paper, on data from an independent solver."""

import math

import numpy as np
import pysindy as ps
import pytest
from numpy.testing import assert_allclose

from pysindy_lct import (
    DelayGridSearch,
    DistributedDelaySINDy,
    HillLibrary,
    LCTFeatureLibrary,
    SavitzkyGolay,
    STRidge,
)
from tests import reference

LEAST_SQUARES = STRidge(threshold=0, alpha=0)


def estimator(optimizer, library, method=None, **settings):
    method = method or ps.FiniteDifference()
    return DistributedDelaySINDy(
        optimizer, library, method, kernel="erlang", history="first", refine=False, **settings
    )


def terms(search, state=0):
    model = search.best_estimator_
    pairs = zip(model.get_feature_names(), model.coefficients()[state], strict=True)
    return {name: value for name, value in pairs if value}


def search_hes1(true_length, optimizer, degree, hill, **grid):
    t, x = reference.hes1(20, true_length, step=0.02)
    model = estimator(optimizer, ps.PolynomialLibrary(degree), delayed=["P"], delayed_library=hill)
    return DelayGridSearch(model, **grid).fit(x, t, feature_names=["M", "P"])


def discrete_hes1(chain_length, optimizer, degree):
    grid = {"mean_delay": range(10, 31), "chain_length": [math.inf], "validation_fraction": 0}
    hill = HillLibrary(100, 5)
    return search_hes1(chain_length, optimizer, degree, hill, criterion="derivative", **grid)


@pytest.mark.parametrize(("chain_length", "degree"), [(2, 1), (2, 4), (100, 4)])
def test_clean_hes1_is_recovered_exactly(chain_length, degree):
    search = search_hes1(
        chain_length,
        STRidge(),
        degree,
        HillLibrary(),
        mean_delay=range(15, 26),
        chain_length=[1, 2, 3, 10, 100],
        param_grid={"delayed_library__K": [95, 100], "delayed_library__n": [4, 5]},
        validation_fraction=0.8,
    )
    assert list(search.best_params_.values()) == [20, chain_length, 100, 5]
    assert terms(search, 0) == pytest.approx({"M": -0.03, "hill(P_tau)": 1}, rel=2e-3)
    assert terms(search, 1) == pytest.approx({"M": 2, "P": -0.03}, rel=2e-3)


def test_a_discrete_delay_gets_a_broad_kernel_wrong_as_in_the_table():
    search = discrete_hes1(2, LEAST_SQUARES, 1)
    table = {"1": 0.019014, "M": -0.012943, "P": -0.000243, "hill(P_tau)": 0.662368}
    assert search.best_params_["mean_delay"] == 13
    assert terms(search) == pytest.approx(table, abs=3e-6)


def test_a_cubic_library_hides_that_behind_false_terms():
    t, x = reference.hes1(20, 2, step=0.02)
    search = discrete_hes1(2, LEAST_SQUARES, 3)
    assert search.score(x, t) > 0.995
    assert abs(terms(search)["M^2 P"]) * np.mean(x[:, 0] ** 2 * x[:, 1]) > 0.03 * np.mean(x[:, 0])


def test_a_discrete_delay_suits_a_narrow_kernel():
    search = discrete_hes1(100, STRidge(), 1)
    assert search.best_params_["mean_delay"] == 20
    assert terms(search) == pytest.approx({"M": -0.030082, "hill(P_tau)": 0.992949}, rel=1e-3)


@pytest.mark.parametrize("chain_length", [2, 10])
def test_the_clean_logistic_model_is_recovered_exactly(chain_length):
    t, x = reference.logistic(4, chain_length)
    model = estimator(STRidge(0.5), ps.PolynomialLibrary(2), SavitzkyGolay(2.5))
    grid = {"mean_delay": range(1, 11), "chain_length": range(1, 11)}
    search = DelayGridSearch(model, **grid, validation_fraction=0.6).fit(x, t, feature_names=["x"])
    assert search.best_params_ == {"mean_delay": 4, "chain_length": chain_length}
    assert terms(search) == pytest.approx({"x": 0.5, "x x_tau": -0.01}, rel=3e-3)


def search_ikeda(noise, chain_length, seed=0):
    t, x = reference.ikeda()
    sines = ps.CustomLibrary(
        [lambda x, z: np.sin(z), lambda x, z: x * np.sin(z), lambda x, z: z * np.sin(z)],
        [lambda x, z: "sin z", lambda x, z: "x sin z", lambda x, z: "z sin z"],
    )
    method = SavitzkyGolay(0.5) if noise else None
    return DelayGridSearch(
        estimator(STRidge(), ps.PolynomialLibrary(4) + sines, method),
        mean_delay=np.arange(100, 201) / 100,
        chain_length=[chain_length],
        criterion="derivative",
        validation_fraction=0.5,
        refit=False,
    ).fit(reference.add_noise(x, noise, seed), t, feature_names=["x"])


@pytest.mark.parametrize(
    ("noise", "published"), [(0, 5.96), (0.02, 5.867), (0.05, 5.795), (0.1, 5.601), (0.2, 5.084)]
)
def test_ikeda_is_recovered_at_least_as_well_as_published(noise, published):
    # The paper shows one draw. From a noise of 0.1, draws often land a grid step or two away.
    searches = [search_ikeda(noise, 1000, seed) for seed in range(5 if noise else 1)]
    delay = np.median([search.best_params_["mean_delay"] for search in searches])
    assert delay == pytest.approx(1.59, abs=0.0101 if noise >= 0.1 else 0)
    assert np.mean([set(terms(search)) == {"x", "sin z"} for search in searches]) > 0.5
    assert 0.995 * published < np.median([terms(search).get("sin z", 0) for search in searches]) < 6


def test_ikeda_needs_a_long_chain():
    assert search_ikeda(0, 100).best_params_["mean_delay"] == 1.60


@pytest.mark.parametrize(
    ("step", "noise"),
    [(step, 0) for step in (1, 2, 3, 5, 8, 12, 15, 20)] + [(5, k / 10) for k in range(1, 11)],
)
def test_the_delayed_state_is_more_accurate_than_the_derivatives(step, noise):
    t = np.arange(0.0, 801, step)
    both = reference.solve_chain(reference.hes1_rhs, [3.0, 100.0], t, 1, 20, 10, with_delayed=True)
    x, z = both[:, :2], both[:, 2]
    method = SavitzkyGolay(30)
    slopes = method(reference.add_noise(x, noise), t)
    chain = LCTFeatureLibrary(ps.IdentityLibrary(), mean_delay=20, chain_length=10, t=t)
    found = np.asarray(chain.fit_transform(method.smoothed_x_))[:, 3]
    true_slopes = np.transpose(reference.hes1_rhs(t, x.T, z))
    errors = np.linalg.norm(slopes - true_slopes, axis=0) / np.linalg.norm(true_slopes, axis=0)
    assert np.linalg.norm(found - z) / np.linalg.norm(z) < errors.min()


@pytest.mark.parametrize("chain_length", [1, 10, 1000])
def test_the_chain_does_not_amplify_an_error_in_its_input(chain_length):
    t, x = reference.logistic()
    error = np.sin(t)[:, None]
    chain = LCTFeatureLibrary(ps.IdentityLibrary(), mean_delay=4, chain_length=chain_length, t=t)
    change = np.asarray(chain.fit_transform(x + error) - chain.fit_transform(x))[:, 1]
    assert np.abs(change).max() <= 1
    # Once the start is forgotten, a sine shrinks by the chain's gain at its frequency.
    gain = (1 + (4 / chain_length) ** 2) ** (-chain_length / 2)
    assert_allclose(np.abs(change[600:]).max(), gain, rtol=1e-2)

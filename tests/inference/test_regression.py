"""The unrefined fit: PySINDy's own answer with no delay, and records as people have them."""

import math

import numpy as np
import pysindy as ps
import pytest
from numpy.testing import assert_allclose

from pysindy_lct import Between, DistributedDelaySINDy, FitWarning, SavitzkyGolay, STRidge
from tests import reference

T, X = reference.logistic()
TRUTH = np.array([[0, 0.5, 0, 0, -0.01, 0]])


def model(optimizer=None, method=None, library=None, **settings):
    defaults = {"mean_delay": 4, "chain_length": 10, "history": "first", "refine": False}
    return DistributedDelaySINDy(optimizer, library, method, **defaults | settings)


@pytest.mark.parametrize(
    ("optimizer", "method"),
    [
        (ps.STLSQ(0.01), ps.FiniteDifference(drop_endpoints=True)),
        (ps.SR3(), ps.SmoothedFiniteDifference(order=4)),
        (ps.SSR(), ps.SINDyDerivative(kind="spline", s=1)),
        (STRidge(0.1), SavitzkyGolay(2.5)),
    ],
    ids=["STLSQ", "SR3", "SSR", "STRidge"],
)
def test_with_no_delay_it_gives_what_pysindy_gives(optimizer, method):
    t, x = reference.hes1(length=200)
    xs, ts = [reference.add_noise(x, 0.01) / [1, 100], x[100:] / [1, 100]], [t, t[100:]]
    us = [np.sin(each)[:, None] for each in ts]
    library = ps.PolynomialLibrary(2) + ps.FourierLibrary()
    ours = model(optimizer, method, library, delayed=[]).fit(xs, ts, u=us)
    theirs = ps.SINDy(optimizer, library, method).fit(xs, ts, u=us)
    assert ours.get_feature_names() == theirs.get_feature_names()
    assert_allclose(ours.coefficients(), theirs.coefficients(), rtol=1e-6, atol=1e-9)


def test_an_ensemble_that_was_fitted_before_starts_afresh():
    ensemble = ps.EnsembleOptimizer(STRidge(), bagging=True, n_models=3)
    ensemble.fit(np.eye(4), np.ones((4, 1)))
    fitted = model(ensemble, ps.FiniteDifference()).fit(X, T)
    assert_allclose(fitted.coefficients(), TRUTH, rtol=1e-2)
    assert len(ensemble.coef_list) == 3


@pytest.mark.parametrize("method", [None, ps.FiniteDifference(), SavitzkyGolay(1)], ids=repr)
def test_missing_values_and_repeated_times_are_ordinary(method):
    rng = np.random.default_rng(0)
    rows = np.sort(np.concatenate([np.arange(len(T)), rng.choice(len(T), 100)]))
    x = X[rows].copy()
    x[rng.choice(np.arange(5, len(x)), 100)] = np.nan
    x[500:504] = np.nan
    assert_allclose(model(STRidge(), method).fit(x, T[rows]).coefficients(), TRUTH, rtol=5e-3)


def test_given_derivatives_win_over_the_method():
    x_dot = 2 * np.gradient(X, T, axis=0)
    fitted = model(STRidge(), ps.FiniteDifference()).fit(X, T, x_dot=x_dot)
    assert_allclose(fitted.coefficients(), 2 * TRUTH, rtol=2e-3)


@pytest.mark.parametrize("history", [None, (T[:331], X[:331])], ids=["unknown", "given"])
def test_a_record_that_starts_mid_cycle_is_not_misled_by_its_past(history):
    fitted = model(STRidge(), ps.FiniteDifference(), history=history).fit(X[330:700], T[330:700])
    assert_allclose(fitted.coefficients(), TRUTH, rtol=2e-3)


def test_memory_longer_than_the_record_is_flagged():
    with pytest.warns(FitWarning, match="before the start"):
        model(STRidge(0), history=None, mean_delay=60).fit(X, T)


def test_controls_from_before_the_first_state_are_their_past():
    t = np.arange(0, 20, 0.05)
    x = np.where(t < 6, np.nan, 5 - np.cos(t - 5))
    delay = {"delayed": [1], "mean_delay": 5, "chain_length": math.inf}
    fitted = model(STRidge(), ps.FiniteDifference(), ps.IdentityLibrary(), **delay)
    assert_allclose(fitted.fit(x, t, u=np.sin(t)).coefficients(), [[0, 0, 1]], rtol=2e-3)


@pytest.mark.parametrize("optimizer", [ps.STLSQ(0.005), STRidge()], ids=repr)
class TestConstraintsWithAnOptimizer:
    def fit(self, optimizer, bounds):
        fitted = model(optimizer, ps.FiniteDifference(), constraints={"x0": bounds}).fit(X, T)
        return dict(zip(fitted.get_feature_names(), fitted.coefficients()[0], strict=True))

    def test_a_fixed_value_is_kept_and_the_rest_is_found(self, optimizer):
        found = self.fit(optimizer, {"x0": 0.5})
        assert_allclose(list(found.values()), TRUTH[0], rtol=2e-3)
        assert found["x0"] == 0.5

    def test_a_wrong_sign_or_a_forbidden_term_never_appears(self, optimizer):
        found = self.fit(optimizer, {"x0": Between(-math.inf, 0), "x0^2": 0})
        assert found["x0"] <= 0 == found["x0^2"]

    def test_a_bound_holds_and_a_required_term_is_in(self, optimizer):
        found = self.fit(optimizer, {"x0": Between(0, 0.4), "1": Between(1, 2)})
        assert found["x0"] == pytest.approx(0.4)
        assert 1 <= found["1"] <= 2


def test_a_term_outside_its_domain_is_named():
    logarithm = ps.CustomLibrary([lambda x: np.log(x - 150)], [lambda name: f"log({name})"])
    with pytest.raises(ValueError, match=r"log\(x0\).*undefined"):
        model(STRidge(), library=logarithm).fit(X, T)

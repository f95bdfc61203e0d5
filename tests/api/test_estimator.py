"""Fitting at given delays, then predicting, scoring and simulating."""

import math
import warnings

import numpy as np
import pysindy as ps
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.metrics import mean_squared_error

from pysindy_lct import BlowUpError, DistributedDelaySINDy, FitWarning, HillLibrary
from tests import reference

T, X = reference.logistic()
Z = reference.solve_chain(
    lambda t, x, z: 0.5 * x * (1 - z / 50), [10.0], T, 0, 4, 10, with_delayed=True
)[:, 1:]
X_DOT = 0.5 * X * (1 - Z / 50)


def at_true_delay(**settings):
    defaults = {"mean_delay": 4, "chain_length": 10, "history": "first", "refine": False}
    return DistributedDelaySINDy(**defaults | settings)


@pytest.fixture(scope="module")
def model():
    return at_true_delay().fit(X, T, feature_names=["x"])


def test_the_results_name_the_true_model(model):
    assert model.get_feature_names() == ["1", "x", "x_tau", "x^2", "x x_tau", "x_tau^2"]
    assert_allclose(model.coefficients(), [[0, 0.5, 0, 0, -0.01, 0]], rtol=1e-3)
    (delay,) = model.delays_
    assert (delay.variable, delay.mean, delay.chain_length) == ("x", 4, 10)
    assert delay.spread == pytest.approx(4 / math.sqrt(10))
    assert (model.complexity, model.coefficient_intervals_, model.constants_) == (2, None, {})


def test_only_delays_and_constants_in_use_are_listed():
    t, x = reference.hes1()
    model = at_true_delay(
        optimizer=ps.STLSQ(0.01, alpha=0),
        feature_library=ps.PolynomialLibrary(1),
        delayed_library=HillLibrary(K=100, n=5),
        mean_delay=20,
        chain_length=20,
        constraints={state: {"hill(M_tau)": 0} for state in "MP"},
    ).fit(x, t, feature_names=["M", "P"])
    assert [delay.name for delay in model.delays_] == ["P_tau"]
    assert model.constants_ == {"hill(P_tau)": {"K": 100, "n": 5}}


@pytest.mark.parametrize("method", [ps.FiniteDifference, ps.SmoothedFiniteDifference])
def test_without_a_delay_it_is_pysindy(method):
    t, x = reference.hes1()
    x, u = reference.add_noise(x, 0.01), np.sin(t / 30)

    def parts():
        return ps.STLSQ(0.001), ps.PolynomialLibrary(1), method()

    theirs = ps.SINDy(*parts()).fit(x, t, u=u)
    ours = DistributedDelaySINDy(*parts(), delayed=[], refine=False).fit(x, t, u=u)
    assert ours.get_feature_names() == theirs.get_feature_names()
    assert_allclose(ours.coefficients(), theirs.coefficients(), rtol=1e-7)
    assert_allclose(ours.predict(x[:9], u[:9]), theirs.predict(x[:9], u[:9]), rtol=1e-7)
    assert ours.score(x, t, u=u) == pytest.approx(theirs.score(x, t, u=u))


@pytest.mark.parametrize("t", [T, 0.1, None])
def test_predict_gives_the_true_derivative(model, t):
    assert_allclose(model.predict(X, t=t), X_DOT, atol=0.01)


@pytest.mark.parametrize("first", [300, 600, 601])
def test_a_later_stretch_has_the_training_record_as_its_past(first):
    model = at_true_delay().fit(X[:601], T[:601])
    assert_allclose(model.predict(X[first:], t=T[first:]), X_DOT[first:], atol=0.02)


def test_an_unrelated_record_is_held_at_its_first_row():
    model = at_true_delay().fit(X[:601], T[:601])
    assert_allclose(model.predict(X[:300], t=T[:300] + 500), X_DOT[:300], atol=0.02)


def test_predict_takes_a_history(model):
    predicted = model.predict(X[500:], t=T[500:] + 900, history=(T[:500] + 900, X[:500]))
    assert_allclose(predicted, X_DOT[500:], atol=0.02)


def test_predict_bridges_missing_states_and_keeps_records_apart(model):
    holed = np.where(np.arange(len(X))[:, None] % 7 == 3, np.nan, X)
    first, second = model.predict([holed, X[:50]], t=0.1)
    assert_allclose(first, X_DOT, atol=0.05)
    assert_allclose(second, X_DOT[:50], atol=0.01)


def test_predict_needs_times_after_an_uneven_fit():
    rows = np.arange(len(T)) % 5 != 2
    with pytest.raises(ValueError, match="t is required"):
        at_true_delay().fit(X[rows], T[rows]).predict(X[:100])


def test_score_applies_the_metric_to_the_derivatives(model):
    assert model.score(X, T) == pytest.approx(1, abs=1e-5)
    assert model.score(X, T, X_DOT + 2, metric=mean_squared_error) == pytest.approx(4, rel=1e-2)


@pytest.mark.parametrize("x0", [X[0], 10, [10], None])
def test_simulate_retraces_the_record(model, x0):
    assert_allclose(model.simulate(x0, T), X, rtol=5e-3)


@pytest.mark.parametrize(("x0", "first"), [(X[600], 600), (X[601], 601), (None, 600), (None, 605)])
def test_a_history_turns_a_simulation_into_a_forecast(model, x0, first):
    forecast = model.simulate(x0, T[first:], history=(T[:601], X[:601]))
    assert_allclose(forecast, X[first:], rtol=5e-3)


def test_a_history_function_is_followed():
    """With x' = -x(t - 1) and the past 1 + t, x = 1 - t² / 2 up to t = 1."""
    t, x = reference.solve(lambda t, x, z: -z, [1.0], 10, 0.01, 0, 1, math.inf)
    fixed = {"x0": {"1": 0, "x0": 0, "x0_tau": -1}}
    model = at_true_delay(
        feature_library=ps.PolynomialLibrary(1),
        mean_delay=1,
        chain_length=math.inf,
        constraints=fixed,
    ).fit(x, t)
    for x0 in (1, None):
        simulated = model.simulate(x0, t[:101], history=lambda time: 1 + time)
        assert_allclose(simulated[:, 0], 1 - t[:101] ** 2 / 2, atol=1e-7)


def test_a_replay_that_strays_from_the_record_warns():
    model = at_true_delay(history=None).fit(X[130:], T[130:])
    for t in (T[130:], T + 100):
        with pytest.warns(FitWarning, match="strays from the record"):
            model.simulate(None, t)


def test_a_blow_up_gives_its_time():
    t = np.linspace(0, 0.5, 200)
    model = DistributedDelaySINDy(delayed=[], refine=False).fit(1 / (1 - t), t, (1 - t) ** -2)
    with pytest.raises(BlowUpError) as caught:
        model.simulate(1, [0, 2])
    assert caught.value.time == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], T), "2 values, but needs one for each state"),
        ((np.nan, T), "x0 is missing"),
        ((X, T), "x0 has 1001|one value for each state"),
        ((10, 0.1), "not a step"),
        ((10, T[::-1]), "must increase"),
        ((None, T - 1), "starts where the fitted states do"),
        ((10, T, None, (T, X)), "must come before"),
    ],
)
def test_bad_simulation_arguments_are_named(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.simulate(*arguments)


def test_controls_that_the_model_lacks_are_ignored_with_a_warning(model):
    with pytest.warns(FitWarning, match="u is ignored"):
        assert_array_equal(model.simulate(10, T[:9], u=T[:9]), model.simulate(10, T[:9]))


def test_an_unfitted_model_says_so():
    with pytest.raises(NotFittedError):
        DistributedDelaySINDy().simulate(1, T)


def test_a_failed_refit_leaves_the_old_model_whole():
    model = at_true_delay(history=None).fit(X, T)
    before = dict(vars(model))
    with pytest.raises(ValueError, match="infinite"):
        model.fit(X + np.inf, T)
    with warnings.catch_warnings():
        warnings.simplefilter("error", FitWarning)
        with pytest.raises(FitWarning, match="memory"):
            model.set_params(history=None).fit(X[:40], T[:40])
    assert all(value is before[name] for name, value in vars(model).items())


def test_the_model_does_not_share_the_user_s_arrays():
    x, t = X.copy(), T.copy()
    model = at_true_delay().fit(x, t)
    x[:], t[:], model.coefficients()[:] = 0, 0, 0
    assert_allclose(model.simulate(None, T), X, rtol=5e-3)

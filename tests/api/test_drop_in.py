"""What users of PySINDy and scikit-learn do out of habit."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pysindy as ps
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import interp1d
from sklearn.base import clone
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import pysindy_lct as lct
from pysindy_lct import DistributedDelaySINDy

# x' = -0.1 x + 2 y and y' = -2 x - 0.1 y, over the terms 1, x and y.
T = np.linspace(0, 20, 801)
X = np.exp(-0.1 * T)[:, None] * np.column_stack([np.cos(2 * T), -np.sin(2 * T)])
NOISY = X + 0.002 * np.random.default_rng(0).standard_normal(X.shape)
TRUTH = np.array([[0, -0.1, 2], [0, -2, -0.1]])
LOGISTIC = lct.datasets.logistic(noise=0.01, step=0.25)


def linear(optimizer=None, method=None, **settings):
    settings = {"delayed": [], "refine": False} | settings
    return DistributedDelaySINDy(optimizer, ps.PolynomialLibrary(1), method, **settings)


def delayed(optimizer=None, **settings):
    settings = {"mean_delay": 4, "chain_length": 10, "refine": False} | settings
    return DistributedDelaySINDy(optimizer, **settings)


def pinned(count=6, position=1, value=-0.3):
    row = np.eye(count)[[position]]
    return ps.ConstrainedSR3(0.001, constraint_lhs=row, constraint_rhs=np.array([value]))


STOCK = {
    "STLSQ": lambda: ps.STLSQ(0.05),
    "SR3": lambda: ps.SR3(0.001),
    "SSR": ps.SSR,
    "FROLS": lambda: ps.FROLS(max_iter=2),
    "wrapped": lambda: ps.WrappedOptimizer(Lasso(1e-4, fit_intercept=False)),
    "ConstrainedSR3": pinned,
    "initial_guess": lambda: ps.STLSQ(0.05, initial_guess=TRUTH.copy()),
}


@pytest.mark.parametrize("name", STOCK)
def test_a_stock_optimizer_gives_what_it_does_in_pysindy(name):
    theirs = ps.SINDy(STOCK[name](), ps.PolynomialLibrary(1)).fit(X, T)
    ours = linear(STOCK[name](), ps.FiniteDifference()).fit(X, T)
    assert_allclose(ours.coefficients(), theirs.coefficients(), atol=1e-7)
    assert_allclose(ours.optimizer_.coef_, theirs.optimizer.coef_, atol=1e-7)


@pytest.mark.parametrize(
    "optimizer",
    [pinned(), ps.EnsembleOptimizer(pinned(), bagging=True), ps.StableLinearSR3()],
    ids=["pinned", "in an ensemble", "stable"],
)
def test_conditions_that_a_refit_would_drop_are_refused(optimizer):
    with pytest.raises(ValueError, match=r"would drop.*as constraints"):
        linear(optimizer, refine=True).fit(X, T)
    search = lct.DelayGridSearch(linear(optimizer, refine=True, delayed=[0]), **GRID)
    with pytest.raises(ValueError, match="would drop"):
        search.fit(X, T)


GRID = {"mean_delay": [3, 4], "chain_length": [10]}


def test_conditions_by_position_are_honoured_or_refused_with_delays_and_constraints():
    model = delayed(pinned(6, 1, 0.45), mean_delay=None).fit(LOGISTIC.x, LOGISTIC.t)
    assert model.coefficients()[0, 1] == pytest.approx(0.45, abs=1e-5)
    with pytest.raises(ValueError, match=r"3 columns, but there are 6 .* constraints"):
        delayed(pinned(3)).fit(LOGISTIC.x, LOGISTIC.t)
    for name in ("ConstrainedSR3", "initial_guess"):
        with pytest.raises(ValueError, match=r"position.*in constraints"):
            linear(STOCK[name](), constraints={"x0": {"1": 0}}).fit(X, T)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("factor", "count"), [(0.8, 4), (1.25, 2)])
def test_a_threshold_on_normalised_columns_keeps_its_meaning(factor, count):
    threshold = factor * 0.1 * np.linalg.norm(X[:, 0])
    for refine in (False, True):
        optimizer = ps.STLSQ(threshold, alpha=0, normalize_columns=True)
        assert linear(optimizer, refine=refine).fit(NOISY, T).complexity == count


@pytest.mark.parametrize("kind", [ps.FiniteDifference, ps.SmoothedFiniteDifference])
def test_a_nested_order_acts_as_through_the_constructor(kind):
    nested = linear(ps.STLSQ(0.05), kind()).set_params(differentiation_method__order=4)
    direct = ps.SINDy(ps.STLSQ(0.05), ps.PolynomialLibrary(1), kind(order=4)).fit(X, T)
    assert_allclose(nested.fit(X, T).coefficients(), direct.coefficients(), atol=1e-10)


def test_a_nested_regularizer_acts_as_through_the_constructor():
    nested = linear(ps.SR3(0.05), ps.FiniteDifference()).set_params(optimizer__regularizer="L1")
    direct = ps.SINDy(ps.SR3(0.05, "L1"), ps.PolynomialLibrary(1)).fit(X, T)
    assert_allclose(nested.fit(X, T).coefficients(), direct.coefficients(), atol=1e-10)


def test_a_wrapped_optimizer_is_shown_listed_and_set():
    model = linear(STOCK["wrapped"]())
    assert "optimizer=WrappedOptimizer(...)" in repr(model)
    assert "WrappedOptimizer" in model._repr_mimebundle_()["text/plain"]
    assert "WrappedOptimizer" in repr(lct.DelayGridSearch(model, **GRID))
    assert model.get_params()["optimizer__optimizer__alpha"] == 1e-4
    strict = clone(model).set_params(optimizer__optimizer__alpha=10.0)
    assert strict.fit(X, T).complexity == 0
    assert_allclose(model.fit(X, T).coefficients(), TRUTH, atol=0.01)


@pytest.mark.parametrize(
    "method",
    ["fit", "predict", "score", "simulate", "print", "equations", "coefficients"],
)
def test_every_keyword_of_pysindy_is_taken(method):
    theirs, ours = (
        inspect.signature(getattr(kind, method)).parameters
        for kind in (ps.SINDy, DistributedDelaySINDy)
    )
    assert theirs.keys() <= ours.keys()


def test_tolerances_are_honoured():
    model = linear(ps.STLSQ(0.05)).fit(X, T)
    rates, t = model.coefficients()[:, 1:], np.linspace(0, 40, 50)
    values, vectors = np.linalg.eig(rates)
    exact = ((np.exp(t[:, None] * values) * np.linalg.solve(vectors, X[0])) @ vectors.T).real

    def error(**options):
        return np.abs(model.simulate(X[0], t, **options) - exact).max()

    tight = error(integrator="odeint", integrator_kws={"rtol": 1e-12, "atol": 1e-12})
    loose = error(integrator_kws={"method": "RK45", "rtol": 1e-3})
    assert tight < 1e-11 < 1e3 * tight < loose < 1e-2
    assert error(integrator_kws={"atol": 1e-12}) < 1e-11
    with pytest.raises(ValueError, match="integrator must be"):
        error(integrator="euler")
    with pytest.raises(ValueError, match="'events'"):
        error(integrator_kws={"events": lambda t, x: x[0]})


def test_an_interpolator_gives_the_controls_between_their_rows():
    model = linear(constraints={"x0": {"1": 0, "x0": 0, "u0": 1}}).fit(X[:, 0], T, u=X[:, 1])
    options = {"interpolator": interp1d, "interpolator_kws": {"kind": "previous"}}
    x = model.simulate([0], [0, 1, 2, 3], np.array([1.0, 5, 2, 9]), **options)
    assert_allclose(x[:, 0], [0, 1, 6, 8], atol=1e-6)


def test_the_attributes_of_pysindy():
    arguments = X[:, :1], T, None, X[:, 1:], ["q", "push"]
    ours, theirs = linear().fit(*arguments), ps.SINDy(None, ps.PolynomialLibrary(1)).fit(*arguments)
    for name in ("feature_names", "n_control_features_", "n_output_features_"):
        assert getattr(ours, name) == getattr(theirs, name)


@pytest.mark.parametrize(
    "settings", [{}, {"refine": True}, {"constraints": {"x0": {"x1": 2}}}], ids=str
)
def test_an_ensemble_lists_its_members(settings):
    ensemble = ps.EnsembleOptimizer(ps.STLSQ(0.05), bagging=True, n_models=5)
    model = linear(ensemble, **settings).fit(NOISY, T)
    assert_allclose(model.optimizer.coef_list, [TRUTH] * 5, atol=0.03)
    assert clone(model).optimizer.coef_list == []


def test_times_may_be_a_column():
    column, method = T[:, None], lct.SavitzkyGolay(0.5)
    x = ps.AxesArray(X, {"ax_time": 0, "ax_coord": 1})
    assert_array_equal(method(X, column), method(X, T))
    library = lct.LCTFeatureLibrary(mean_delay=1, chain_length=2, t=column)
    assert_array_equal(library.calc_trajectory(method, x, column)[1], method(X, T))
    with pytest.raises(ValueError, match="does not match"):
        library.calc_trajectory(method, x, 2 * column)


def test_the_docs_warn_of_stock_scorers_and_the_default_score_finds_the_delay():
    assert 'scoring="r2"' in (Path(__file__).parents[2] / "docs/scikit-learn.md").read_text("utf-8")
    search = GridSearchCV(
        delayed(ps.STLSQ(0.005)), {"mean_delay": [3, 4, 5]}, cv=TimeSeriesSplit(2)
    )
    assert search.fit(LOGISTIC.x, LOGISTIC.t).best_params_ == {"mean_delay": 4}


def test_metadata_is_routed():
    with sklearn.config_context(enable_metadata_routing=True):
        model = clone(linear().set_fit_request(feature_names=True))
        pipeline = make_pipeline(FunctionTransformer(), model).fit(X, T, feature_names=["q", "v"])
        assert pipeline[-1].state_names_ == ["q", "v"]
        assert pipeline.score(X, T) > 0.999


def test_weights_reach_the_metric():
    model, slopes = linear().fit(X, T), X @ TRUTH[:, 1:].T
    slopes[:400] += 1
    assert model.score(X, T, slopes) < 0.5
    assert model.score(X, T, slopes, sample_weight=np.arange(len(T)) >= 400) > 0.999


def test_feature_names_in_follows_the_last_fit():
    model = linear(controls=["v"]).fit(pd.DataFrame(X, T, ["v", "q"]))
    assert model.feature_names_in_.tolist() == ["v", "q"]
    assert not hasattr(model.set_params(controls=None).fit(X, T), "feature_names_in_")


@pytest.mark.filterwarnings("ignore")
def test_a_search_that_shuffles_is_named_as_the_cause():
    search = HalvingGridSearchCV(
        delayed(), {"mean_delay": [3, 4, 5]}, cv=TimeSeriesSplit(2), error_score="raise"
    )
    with pytest.raises(ValueError, match="shuffled rows"):
        search.fit(LOGISTIC.x, LOGISTIC.t)

"""The estimator among scikit-learn's tools, with the parts that PySINDy users hold."""

import pickle

import numpy as np
import pandas as pd
import pysindy as ps
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import ElasticNet, Lasso, LinearRegression
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    PredefinedSplit,
    ShuffleSplit,
    TimeSeriesSplit,
    cross_val_score,
)
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.utils import get_tags

from pysindy_lct import DelayGridSearch, DistributedDelaySINDy, HillLibrary, SavitzkyGolay
from tests import reference

T, X = reference.logistic()


def itself(x):
    return x


def product(x, y):
    return x * y


def estimator(*parts, **settings):
    defaults = {"mean_delay": 4, "chain_length": 10, "history": "first", "refine": False}
    return DistributedDelaySINDy(*parts, **defaults | settings)


def awkward():
    """Parts on which scikit-learn's own tools fail."""
    return estimator(
        ps.STLSQ(0.005),
        ps.CustomLibrary([itself, product]),
        ps.SINDyDerivative(kind="finite_difference", k=2),
    )


def test_a_clone_is_unfitted_and_fits_alike():
    model = awkward().fit(X, T)
    twin = clone(model)
    assert not hasattr(twin, "delays_")
    assert_array_equal(twin.fit(X, T).coefficients(), model.coefficients())
    assert_allclose(model.coefficients(), [[0.5, 0, -0.01]], rtol=1e-2)


def test_a_fitted_model_pickles():
    model = awkward().set_params(history=([-1, 0], [10, 10])).fit(X, T)
    restored = pickle.loads(pickle.dumps(model))
    assert restored.summary() == model.summary()
    assert_array_equal(restored.simulate(None, T), model.simulate(None, T))


def test_fitting_leaves_the_user_s_parts_alone():
    model = awkward()
    parts = model.optimizer, model.feature_library, model.differentiation_method
    before = pickle.dumps(parts)
    model.fit(X, T).score(X, T)
    assert pickle.dumps(parts) == before


def test_nested_settings_go_to_copies():
    model = awkward().set_params(delayed_library=HillLibrary(), delayed_library__K=7)
    optimizer, method = model.optimizer, model.differentiation_method
    changes = {"optimizer__threshold": 2, "differentiation_method__k": 3}
    assert model.set_params(**changes, feature_library__include_bias=True) is model
    assert (changes | {"delayed_library__K": 7}).items() <= model.get_params().items()
    assert model.feature_library.include_bias
    assert (optimizer.threshold, method.kwargs["k"]) == (0.005, 2)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("delay", "Invalid parameter 'delay'"),
        ("optimizer__limit", "Invalid parameter 'limit'"),
        ("feature_library__degree", "Invalid parameter 'degree'"),
        ("delayed_library__K", "while delayed_library is None"),
    ],
)
def test_an_unknown_setting_is_named(name, message):
    with pytest.raises(ValueError, match=message):
        awkward().set_params(**{name: 1})


def test_grid_search_picks_the_true_delay_in_parallel():
    grid = {"mean_delay": [3, 4, 5], "chain_length": [2, 10]}
    search = GridSearchCV(awkward(), grid, cv=TimeSeriesSplit(3), n_jobs=2).fit(X, T)
    assert search.best_params_ == {"mean_delay": 4, "chain_length": 10}
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


def test_grid_search_over_a_pipeline_picks_the_true_delay():
    pipeline = Pipeline([("scale", MaxAbsScaler()), ("model", estimator())])
    search = GridSearchCV(
        pipeline, {"model__mean_delay": [3, 4, 5]}, cv=TimeSeriesSplit(), n_jobs=2
    )
    search.fit(reference.add_noise(X, 0.05), T)
    assert search.best_params_ == {"model__mean_delay": 4}
    assert search.predict(X).shape == X.shape


def test_folds_have_the_training_record_as_their_past():
    """Without it, the start of each fold would be mispredicted."""
    frame = pd.DataFrame(X, pd.date_range("2020", periods=len(T), freq="6s"), ["x"])
    for x, t, unit in [(X, T, None), (frame, None, "min"), (X, frame.index, "min")]:
        scores = cross_val_score(estimator(time_unit=unit), x, t, cv=TimeSeriesSplit())
        assert scores.min() > 0.9999


@pytest.mark.parametrize("t", [T, 0.1])
def test_folds_keep_their_past_when_t_is_a_fit_parameter(t):
    scores = cross_val_score(estimator(), X, cv=TimeSeriesSplit(), params={"t": t})
    assert scores.min() > 0.9999


def test_a_short_gap_before_a_fold_is_bridged():
    assert cross_val_score(estimator(), X, T, cv=TimeSeriesSplit(gap=10)).min() > 0.999


def count_rows(true, predicted):
    return len(true)


def test_every_candidate_is_scored_on_the_same_rows_if_their_past_is_known():
    for mean_delay, window in [(1, 0.5), (9, 5)]:
        model = estimator(None, None, SavitzkyGolay(window), mean_delay=mean_delay, history=None)
        assert model.fit(X[:700], T[:700]).score(X[700:], T[700:], metric=count_rows) == 301


@pytest.mark.parametrize("fold", [slice(0, 200), slice(800, None)], ids=["before", "after a gap"])
def test_rows_whose_past_is_unknown_are_not_scored(fold):
    model = estimator(chain_length=np.inf, history=None).fit(X[200:700], T[200:700])
    rows = model.score(X[fold], T[fold], metric=count_rows)
    assert rows == pytest.approx(len(T[fold]) - 4 / 0.1, abs=1)
    assert model.score(X[fold], T[fold], metric=count_rows, history="first") == len(T[fold])


def test_a_fold_that_is_shorter_than_the_memory_is_refused():
    model = estimator(history=None).fit(X[200:], T[200:])
    with pytest.raises(ValueError, match="what came before them is not known"):
        model.score(X[:40], T[:40])


# Eight blocks of rows, of which each fold has two.
_BLOCKS = PredefinedSplit(np.arange(len(T)) // 126 % 4)


@pytest.mark.parametrize("cv", [None, 3, 8, _BLOCKS], ids=["default", "3", "8", "two blocks each"])
@pytest.mark.parametrize("noise", [0.02, 0.05])
def test_grid_search_picks_the_true_delay_with_any_folds_of_blocks(cv, noise):
    model = estimator(ps.STLSQ(0.005), history=None)
    search = GridSearchCV(model, {"mean_delay": [2, 3, 4, 5]}, cv=cv, error_score="raise")
    assert search.fit(reference.add_noise(X, noise), T).best_params_ == {"mean_delay": 4}


def test_a_fold_from_the_middle_has_its_true_past_and_so_has_its_training():
    assert cross_val_score(estimator(history=None), X, T, error_score="raise").min() > 0.999


@pytest.mark.parametrize(
    "cv",
    [KFold(shuffle=True, random_state=0), KFold(2, shuffle=True, random_state=0), ShuffleSplit()],
)
def test_shuffled_folds_are_refused(cv):
    with pytest.raises(ValueError, match="shuffled"):
        cross_val_score(estimator(), X, T, cv=cv, error_score="raise")


def test_another_record_between_the_fitted_times_is_no_shuffled_fold():
    t = np.sort(np.random.default_rng(0).uniform(20, 80, 400))
    other = np.interp(t + 7, T, X[:, 0])[:, None]
    assert estimator().fit(X, T).score(other, t) > 0.99


@pytest.mark.parametrize(
    "optimizer", [Lasso(1e-4), LinearRegression(), ElasticNet(1e-5)], ids=lambda one: str(one)[:5]
)
@pytest.mark.parametrize("refine", [False, True])
def test_an_optimizers_intercept_is_kept(optimizer, refine):
    t = np.linspace(0, 5, 200)
    model = DistributedDelaySINDy(optimizer, ps.PolynomialLibrary(1), delayed=[], refine=refine)
    assert_allclose(model.fit(10 - 9 * np.exp(-t), t).coefficients(), [[10, -1]], rtol=0.01)


@pytest.mark.parametrize(
    ("optimizer", "has_constant"), [(Lasso(1e-4), False), (ps.WrappedOptimizer(Lasso(1e-4)), True)]
)
def test_an_intercept_that_cannot_be_kept_is_refused(optimizer, has_constant):
    t, library = np.linspace(0, 5, 200), ps.PolynomialLibrary(1, include_bias=has_constant)
    model = DistributedDelaySINDy(optimizer, library, delayed=[], refine=False)
    with pytest.raises(ValueError, match="fit_intercept=False"):
        model.fit(10 - 9 * np.exp(-t), t)


def test_the_tags_allow_missing_values():
    assert get_tags(estimator()).input_tags.allow_nan
    assert get_tags(
        DelayGridSearch(estimator(), mean_delay=[4], chain_length=[2])
    ).input_tags.allow_nan


def test_a_model_that_holds_awkward_parts_can_be_shown():
    assert repr(awkward()).startswith("DistributedDelaySINDy(")

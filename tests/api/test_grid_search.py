"""`DelayGridSearch`: its scores, its grids, its failures and its workers."""

import math
import os
import pickle

import joblib
import numpy as np
import pandas as pd
import pysindy as ps
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from pysindy_lct import (
    DelayGridSearch,
    DistributedDelaySINDy,
    FitWarning,
    HillLibrary,
    ParametricLibrary,
    SavitzkyGolay,
    STRidge,
)
from pysindy_lct._model.kernels.convolution import Convolver
from tests import reference

T, X = reference.logistic()
GRID = {"mean_delay": [3, 4, 5], "chain_length": [2, 10, math.inf]}
BEST = {"mean_delay": 4, "chain_length": 10}


def estimator(**settings):
    defaults = {"optimizer": STRidge(), "differentiation_method": ps.FiniteDifference()}
    return DistributedDelaySINDy(**defaults | {"history": "first", "refine": False} | settings)


def search(model=None, **settings):
    return DelayGridSearch(model or estimator(), **GRID | settings)


def explosive():
    return estimator(
        feature_library=ps.IdentityLibrary(), constraints={"x0": {"x0": 1, "x0_tau": 1}}
    )


def hes1_search(optimizer=None, **settings):
    t, x = reference.hes1(20, 10, step=2)
    parts = {"feature_library": ps.PolynomialLibrary(1), "delayed_library": HillLibrary()}
    model = estimator(optimizer=optimizer or STRidge(), delayed=[1], **parts)
    constants = {"delayed_library__K": [90, 100], "delayed_library__n": [2, 5]}
    found = search(model, mean_delay=[15, 20, 25], param_grid=constants, **settings)
    return found.fit(x, t)


class PlainSTRidge(STRidge):
    """Any subclass is run through its own ``fit``, one candidate at a time."""


def cube(x):
    return x**3


@pytest.mark.parametrize("chain_length", [3, math.inf])
def test_the_bic_is_that_of_an_independent_simulation(chain_length):
    found = search(mean_delay=[4], chain_length=[chain_length], refit=False, chain_penalty=2)
    c = found.fit(X, T).best_estimator_.coefficients()[0]

    def rhs(time, x, z):
        return [c @ [1, x[0], z, x[0] ** 2, x[0] * z, z**2]]

    simulated = reference.solve(rhs, [10.0], 100, 0.1, 0, 4, chain_length)[1]
    mse = np.mean((simulated - X)[-300:] ** 2)
    penalty = np.count_nonzero(c) * np.log(300) + (6 if chain_length == 3 else 0)
    assert found.cv_results_["mse"][0] == pytest.approx(mse, rel=1e-4)
    assert found.best_score_ == pytest.approx(300 * np.log(mse) + penalty, abs=0.05)


@pytest.mark.parametrize("criterion", ["trajectory", "derivative"])
@pytest.mark.parametrize("fraction", [0, 0.4])
@pytest.mark.parametrize("history", [None, (T[:331], X[:331])], ids=["unknown", "given"])
def test_a_record_may_start_anywhere(criterion, fraction, history):
    found = search(estimator(history=history), criterion=criterion, validation_fraction=fraction)
    assert found.fit(X[330:], T[330:]).best_params_ == BEST
    assert found.cv_results_["mse"][found.best_index_] < 1e-4 * X.var()


def test_the_results_form_a_table_and_the_winner_answers(capsys):
    found = search()
    with pytest.raises(NotFittedError):
        found.predict(X)
    table = pd.DataFrame(found.fit(X, T).cv_results_).sort_values("rank_test_score")
    assert table["params"].iloc[0] == BEST
    assert table["bic"].is_monotonic_increasing
    assert_allclose(found.simulate(X[0], T[:200]), X[:200], rtol=1e-2)
    assert found.score(X, T) > 0.9999
    assert found.predict(X).shape == X.shape
    found.print()
    assert "x0 x0_tau" in capsys.readouterr().out
    refitted = estimator(**BEST).fit(X, T)
    assert_array_equal(found.best_estimator_.coefficients(), refitted.coefficients())


def test_the_batched_regression_matches_the_plain_one():
    batched, plain = hes1_search(), hes1_search(PlainSTRidge())
    assert list(batched.best_params_.values()) == [20, 10, 100, 5]
    assert_allclose(batched.cv_results_["bic"], plain.cv_results_["bic"], atol=1e-3)


@pytest.mark.parametrize("optimizer", [None, ps.STLSQ(0.005)], ids=repr)
def test_other_optimizers_and_the_automatic_smoother_work(optimizer):
    model = estimator(optimizer=optimizer, differentiation_method=None)
    assert search(model).fit(X, T).best_params_ == BEST


@pytest.mark.parametrize("unit", [1e-50, 1e50])
def test_the_winner_does_not_depend_on_units(unit):
    model = estimator(feature_library=ps.PolynomialLibrary(4), optimizer=STRidge(0.5, 1e-6))
    found = search(model, refit=False).fit(X * unit, T + 1.7e9)
    assert found.best_params_ == BEST
    assert_allclose(found.best_estimator_.coefficients()[0, [1, 4]], [0.5, -0.01 / unit], rtol=2e-3)


def test_each_chain_is_computed_once(monkeypatch):
    kernels, convolve = [], Convolver.__call__
    monkeypatch.setattr(
        Convolver, "__call__", lambda self, kernel: kernels.append(kernel) or convolve(self, kernel)
    )
    thresholds = {"optimizer__threshold": [0.1, 0.5]}
    search(param_grid=thresholds, criterion="derivative", refit=False).fit(X, T)
    assert len(kernels) == len(set(kernels)) == 9


def test_other_settings_can_be_searched():
    model = estimator(differentiation_method=SavitzkyGolay(1))
    grid = {"delayed": [[], [0]], "differentiation_method__window": [1, 10]}
    found = search(model, param_grid=grid).fit(X, T)
    assert found.best_params_ == BEST | {"delayed": [0], "differentiation_method__window": 1}
    assert len(found.cv_results_["params"]) == 36


def test_a_dict_gives_each_variable_its_own_grid():
    x = np.hstack([X, reference.logistic(3, 2)[1]])
    found = search(
        estimator(feature_library=ps.PolynomialLibrary(2, interaction_only=True)),
        mean_delay={"a": [4, 5], "b": [2, 3]},
        chain_length={"a": [10], "b": [2, 10]},
    ).fit(x, T, feature_names=["a", "b"])
    assert found.best_params_ == {"mean_delay": {"a": 4, "b": 3}, "chain_length": {"a": 10, "b": 2}}
    assert [delay.mean for delay in found.best_estimator_.delays_] == [4, 3]


@pytest.mark.parametrize("history", ["first", None])
def test_dated_frames_with_delayed_controls_share_one_model(history):
    frames = []
    for length, speed in ((60, 1.0), (45, 0.6)):
        t = np.arange(0, length, 0.125)

        def rhs(time, y, speed=speed):
            return [-y[0] + 2 * y[2], np.sin(speed * time) - y[1], y[1] - y[2]]

        level = solve_ivp(rhs, (0, length), [1, 0, 0], t_eval=t, rtol=1e-9).y[0]
        dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(t, unit="D")
        frames.append(pd.DataFrame({"rain": np.sin(speed * t), "level": level}, index=dates))
    model = estimator(
        optimizer=STRidge(0.1),
        feature_library=ps.IdentityLibrary(),
        controls=["rain"],
        delayed=["rain"],
        time_unit="D",
        history=history,
    )
    found = search(model, mean_delay=pd.to_timedelta([1, 2, 3], unit="D")).fit(frames)
    assert found.best_params_ == {"mean_delay": pd.Timedelta(days=2), "chain_length": 2}
    assert_allclose(found.best_estimator_.coefficients(), [[-1, 0, 2]], rtol=1e-2)


def test_a_refining_estimator_takes_the_winner_off_the_grid():
    found = search(estimator(refine=True), mean_delay=[3, 3.9, 5], chain_length=[10])
    (delay,) = found.fit(reference.add_noise(X, 0.01), T).best_estimator_.delays_
    assert found.best_params_["mean_delay"] == 3.9
    assert (delay.mean, delay.chain_length) == (pytest.approx(4, abs=0.01), 10)
    assert delay.mean_interval[0] < delay.mean < delay.mean_interval[1]


def test_a_winner_at_the_end_of_its_grid_is_noted():
    checks = search(mean_delay=[2, 3, 4]).fit(X, T).best_estimator_.checks_
    assert [check.name for check in checks] == ["on_bound"]


def test_a_winner_on_derivatives_that_blows_up_is_flagged():
    with pytest.warns(FitWarning, match="blows up"):
        search(explosive(), criterion="derivative").fit(X, T)


def test_candidates_that_blow_up_rank_last_and_are_counted():
    found = search(mean_delay=[4, 12, 14, 16]).fit(X, T)
    failed = np.array([bool(reason) for reason in found.cv_results_["failure"]])
    ranks = found.cv_results_["rank_test_score"]
    assert found.n_failed_ == failed.sum() > 0
    assert ranks[failed].min() > ranks[~failed].max()
    assert np.all(found.cv_results_["bic"][failed] == np.inf)


def test_a_custom_library_survives_cloning_pickling_and_workers():
    library = ps.PolynomialLibrary(2) + ps.CustomLibrary([cube])
    found = clone(search(estimator(feature_library=library)))
    with joblib.parallel_config(backend="threading"):
        found.set_params(n_jobs=2).fit(X, T)
    assert pickle.loads(pickle.dumps(found)).best_params_ == BEST
    assert not hasattr(library, "n_features_in_")


def test_two_workers_give_the_serial_result():
    assert_array_equal(hes1_search(n_jobs=2).cv_results_["bic"], hes1_search().cv_results_["bic"])


class FatalOnce(STRidge):
    """Ends the worker process that first runs it, as a machine that is lost would."""

    def __init__(self, marker, parent):
        super().__init__()
        self.marker, self.parent = marker, parent

    def _reduce(self, x, y):
        if os.getpid() != self.parent:
            try:
                self.marker.touch(exist_ok=False)
                os._exit(1)
            except FileExistsError:
                pass
        super()._reduce(x, y)


@pytest.mark.study
def test_dask_gives_the_serial_result_even_when_a_worker_is_lost(tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=str(tmp_path),
    )
    fatal = FatalOnce(tmp_path / "lost", os.getpid())
    with cluster, distributed.Client(cluster), joblib.parallel_config(backend="dask"):
        interrupted, batched = hes1_search(fatal), hes1_search()
    assert fatal.marker.exists()
    assert_array_equal(interrupted.cv_results_["bic"], hes1_search(fatal).cv_results_["bic"])
    assert_array_equal(batched.cv_results_["bic"], hes1_search().cv_results_["bic"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mean_delay": []}, "grid of mean_delay is empty"),
        ({"param_grid": {"optimizer__threshold": []}}, "is empty"),
        ({"mean_delay": [0, 1]}, "positive"),
        ({"chain_length": [-2]}, "positive"),
        ({"mean_delay": None}, "must hold numbers"),
        ({"mean_delay": {"y": [1]}}, "unknown variable"),
        ({"mean_delay": range(1, 10**9)}, "limit of 1,000,000"),
        ({"param_grid": {"mean_delay": [1]}}, "cannot be in param_grid"),
        ({"param_grid": {"optimizer__nonsense": [1]}}, "nonsense"),
        ({"criterion": "aic"}, "criterion"),
        ({"validation_fraction": 1}, "validation_fraction"),
        ({"validation_fraction": 1e-6}, "0 to score"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"model": estimator(delayed_library=HillLibrary())}, "delayed_library__K"),
        ({"model": estimator(differentiation_method=SavitzkyGolay(500))}, "longer than the record"),
        ({"model": explosive()}, "Every one of the 9 candidates failed.*blows up"),
        ({"model": estimator(delayed=[0, 0])}, "same delay"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_with_the_cause(settings, message):
    with pytest.raises(ValueError, match=message):
        search(**settings).fit(X, T)


def test_blowflies_have_a_delay_of_about_two_weeks(data_folder):
    counts = pd.read_csv(data_folder / "blowflies.csv", sep=";").query("set == 4 and day <= 398")
    model = DistributedDelaySINDy(
        STRidge(0.1),
        ps.IdentityLibrary(),
        ps.FiniteDifference(),
        delayed_library=ParametricLibrary("ricker", "z * exp(-z / N0)", {"N0": None}),
        refine=False,
    )
    found = DelayGridSearch(
        model,
        mean_delay=range(5, 21),
        chain_length=[2, 5, 10, 30, 100, math.inf],
        param_grid={"delayed_library__N0": range(200, 1501, 100)},
        criterion="derivative",
    ).fit(counts["count"], counts["day"])
    deaths, births = found.best_estimator_.coefficients()[0]
    assert 10 <= found.best_params_["mean_delay"] <= 16
    assert deaths < 0 < births

"""Known models: their constants, their unmeasured states, and what is refused."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pysindy as ps
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.base import clone

from benchmarks import real_records
from benchmarks.known import judge
from benchmarks.known_models import CASES, OSCILLATOR, chained, outbreak_settings
from benchmarks.measurements import terms_of
from pysindy_lct import (
    Between,
    DelayEquation,
    DelayGridSearch,
    DistributedDelaySINDy,
    KnownModel,
    Measurement,
)

pytestmark = pytest.mark.filterwarnings("ignore::pysindy_lct.FitWarning")
T = np.linspace(0, 10, 61)


def noisy(values, size, seed=0):
    return values + size * np.random.default_rng(seed).normal(size=np.shape(values))


def table(t=T, **columns):
    return pd.DataFrame(columns, pd.Index(t, name="time"))


def fit(data, equations, settings=None, **known):
    model = DistributedDelaySINDy(known=KnownModel(equations, **known), verbose=False)
    return model.set_params(**settings or {}).fit(data)


def serious(model):
    return {check.name: check.message for check in model.checks_ if check.serious}


@pytest.fixture(scope="module", params=list(CASES))
def case(request):
    return CASES[request.param], CASES[request.param].fit(1)


def test_a_known_model_needs_no_starting_values(case):
    _, covered, constants, states = judge(*case)
    assert covered and constants == 1 and not states < 0.8
    assert not serious(case[1])


def test_its_equation_follows_its_trajectory_and_reloads_identical(case, tmp_path):
    truth, model = case
    model.equation_.save(tmp_path / "model.json")
    assert DelayEquation.load(tmp_path / "model.json") == model.equation_
    path = pickle.loads(pickle.dumps(model)).trajectory().estimate
    assert list(path.columns) == model.state_names_ and path.index.equals(truth.truth.index)
    assert_allclose(model.simulate(None, path.index) / path.max(), path / path.max(), atol=0.01)
    assert model.coefficients().shape == (len(model.state_names_), 0)


def test_the_summary_and_the_plot_show_what_was_stated(case):
    truth, model = case
    assert all(f"known model  {name}" in model.summary() for name in truth.constants)
    assert model.summary().count("unmeasured") == len(truth.hidden)
    assert set(truth.hidden) <= {ax.get_ylabel() for ax in model.plot().axes}
    plt.close("all")


def test_the_search_completes_an_unmeasured_equation():
    model = OSCILLATOR.fit(0, feature_library=ps.PolynomialLibrary(1))
    assert terms_of(model, 0) == set() and terms_of(model, 1) == {"q", "v", "q_tau"}
    assert model.delays_[0].mean == pytest.approx(5, rel=0.01)


def test_the_search_finds_the_recovery():
    model = CASES["outbreak"].fit(0, **outbreak_settings("infections + ..."))
    assert terms_of(model, 1) == {"I"}
    assert model.coefficients().sum() == pytest.approx(-0.2, rel=0.15)


def test_constants_may_differ_by_ten_decades_and_be_negative():
    x = 3e9 / (1 + 29 * np.exp(-T))
    model = fit(table(x=noisy(x, 2e7)), {"x": "r * x + c * x^2"}, constants={"r": None, "c": None})
    assert model.parameters_ == pytest.approx({"r": 1, "c": -1 / 3e9}, rel=0.02)


def test_a_product_of_constants_is_named_and_never_narrow():
    data = table(x=noisy(np.exp(-0.6 * T), 0.01))
    model = fit(data, {"x": "c - a * b * x"}, constants={"a": None, "b": None, "c": 0})
    assert "a and b" in serious(model)["inseparable_constants"]
    assert model.parameters_["a"] * model.parameters_["b"] == pytest.approx(0.6, rel=0.03)
    for name in "ab":
        assert model.parameter_intervals_[name][1] > 100 * abs(model.parameters_[name])
    band = model.simulate_band(None, T)
    assert np.max(band.upper - band.lower) < 0.2


@pytest.mark.parametrize("initial", [{}, {"a": Between(0.5, 6)}])
def test_records_share_constants_but_not_starts(initial):
    records = [
        table(b=noisy(start * 2 * (np.exp(-0.4 * T) - np.exp(-0.8 * T)), 0.01, start))
        for start in (1, 4)
    ]
    equations = {"a": "-k * a", "b": "k * a - 0.4 * b"}
    model = fit(records, equations, constants={"k": None}, initial={"b": 0, **initial})
    assert model.parameters_ == pytest.approx({"k": 0.8}, rel=0.03)
    starts = [model.trajectory(record).estimate["a"].iloc[0] for record in (0, 1)]
    assert_allclose(starts, [1, 4], rtol=0.03)


def test_a_bolus_shows_in_a_formula_from_the_row_after():
    t = np.arange(40.0)
    doses = 50.0 * np.isin(t, [0, 15])
    amount = signal.lfilter([0, np.exp(-0.2)], [1, -np.exp(-0.2)], doses)
    settings = {"controls": {"dose": "pulses"}, "measurements": {"c": Measurement("A / V")}}
    data = table(t, c=noisy(amount / 8, 0.03), dose=doses)
    model = fit(
        data, {"A": "dose - k * A"}, settings, constants={"k": None, "V": None}, initial={"A": 0}
    )
    assert model.parameters_ == pytest.approx({"k": 0.2, "V": 8}, rel=0.02)


def test_dates_count_from_the_first_row():
    days = np.arange(60.0)
    x = pd.Series(noisy(0.01 * days**2, 0.1), pd.date_range("2024-03-01", periods=60), name="x")
    model = fit(x, {"x": "a * t"}, constants={"a": None})
    assert model.parameters_["a"] == pytest.approx(0.02, rel=0.01)
    later = x.index[-1] + pd.to_timedelta([1, 11], "D")
    assert_allclose(model.forecast(later).estimate["x"], [36, 49], rtol=0.01)


def test_periods_offer_the_library_a_season():
    t = np.linspace(0, 60, 241)
    w = 2 * np.pi / 12
    x = 2 + np.exp(-0.5 * t) + (0.5 * np.sin(w * t) - w * np.cos(w * t)) / (0.25 + w**2)
    model = clone(DistributedDelaySINDy(periods=[12], verbose=False)).fit(
        table(t, x=noisy(x, 0.02))
    )
    assert terms_of(model) == {"1", "x", "sin(2πt/12)"} and model.delays_ == []
    assert_allclose(model.simulate([x[100]], t[100:])["x"], x[100:], atol=0.03)
    assert model.score(table(t, x=x)) > 0.99


def test_a_weekday_factor_is_no_delay():
    t = np.arange(140.0)
    factor = np.array([1.3, 1.2, 1.1, 1.0, 1.2, 0.7, 0.5])[t.astype(int) % 7]
    counts = np.random.default_rng(0).poisson(factor * 2000 / (1 + 99 * np.exp(-0.08 * t)))
    model = DistributedDelaySINDy(measurements={"x": Measurement(period=7)}, verbose=False)
    model.fit(table(t, x=counts))
    assert terms_of(model) == {"x", "x^2"}
    assert_allclose(model.forecast(140 + np.arange(7)).estimate["x"], 2000 * factor[:7], rtol=0.04)


def test_a_delayed_flow_is_predicted_from_the_states():
    truth = CASES["delayed births"]
    t = np.arange(0, 100, 0.25)
    births = chained(
        lambda x, z: [z - 0.17 * x[0]], lambda x: 8 * x[0] * np.exp(-x[0] / 500), (300,), 14, 25, t
    )
    model = truth.fit(0, history="first")
    assert model.score(table(t, N=births[:, 0])) > 0.99


def test_the_school_influenza(data_folder):
    found = real_records.fit_influenza(data_folder).parameters_
    assert 1.6 < found["beta"] < 2.1 and 0.42 < found["gamma"] < 0.56


def test_deaths_follow_cases_in_germany(data_folder):
    model = real_records.fit_germany(data_folder, varying={})
    assert 12 < model.delays_[0].mean < 16 and 0.035 < model.parameters_["k"] < 0.047
    assert (model.state_names_, model.control_names_) == ([], ["cases"])


FREE = {"k": None}


@pytest.mark.parametrize(
    ("equations", "known", "settings", "message"),
    [
        ({"x": "-gama * x"}, {"constants": {"gamma": None}}, {}, "'gama'.*'gamma'"),
        ({"x": "a"}, {"flows": {"a": "b", "b": "a * x"}}, {}, "define each other.*'[ab]'"),
        ({"x": "-x"}, {"constants": {"x": 1}}, {}, "'x' is used twice"),
        ({"x": "-x_tau"}, {"constants": {"x_tau": 1}}, {"delayed": ["x"]}, "'x_tau' is used twice"),
        ({"x": "-x"}, {"constants": FREE}, {}, "'k' is declared, but no"),
        ({"x": "-x"}, {}, {"measurements": {"y": Measurement("x")}}, "unknown variable 'y'"),
        ({"x": "-x", "R": "x"}, {}, {}, "'R' has no column, and no measurement"),
        ({"x": "-x"}, {"initial": {"y": 1}}, {}, "initial names 'y'"),
        ({"x": "... - x"}, {}, {}, r"'\+ \.\.\.' at its end"),
        ({"x": "__import__('os')"}, {}, {}, "Cannot read"),
        ({"x": "-k * x"}, {"constants": {"k": "1"}}, {}, r"constants\['k'\] must be"),
        ({"x": "-x"}, {}, {"refine": False}, "refine=False cannot"),
        ({"x": "-x"}, {}, {"constraints": {"x": {"x": 0}}}, "equation is complete"),
        ({"x": "-f_tau"}, {"flows": {"f": "x^2"}}, {"history": [1.0]}, "flow 'f'"),
        ({"x": "..."}, {}, {"periods": [0]}, "positive length"),
    ],
)
def test_bad_input_is_named(equations, known, settings, message):
    with pytest.raises(ValueError, match=message):
        fit(table(x=np.exp(-T)), equations, settings, **known)


def test_what_needs_every_state_says_so():
    model = CASES["protein only"].fit(0)
    with pytest.raises(ValueError, match="'M' is not measured"):
        model.score(CASES["protein only"].draw(0))
    with pytest.raises(ValueError, match="cannot use known"):
        DelayGridSearch(model, mean_delay=[1], chain_length=[1]).fit(CASES["protein only"].draw(0))

"""Constants that drift or step in time."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid, solve_ivp
from sklearn.base import clone

from benchmarks import changes
from benchmarks import changing_records as records
from pysindy_lct import (
    Between,
    DistributedDelaySINDy,
    FitWarning,
    KnownModel,
    Measurement,
    plotting,
)

T = np.arange(0, 60.1, 0.5)
WAVE = 1.5 + np.sin(T)


def gain(t):
    return np.where(t < 30, 2.0, 3.0)


def readings(truth, seed=0, t=T):
    """y = a u, with noise of 0.05."""
    u = 1.5 + np.sin(t)
    return pd.DataFrame({"y": np.random.default_rng(seed).normal(truth * u, 0.05), "u": u}, t)


def gain_model(formula="a * u", constants=("a",), **settings):
    return DistributedDelaySINDy(
        known=KnownModel({}, constants=dict.fromkeys(constants)),
        measurements={"y": Measurement(formula, noise="constant")},
        verbose=False,
        **settings,
    )


@pytest.fixture(scope="module")
def harvest():
    return records.fit_logistic("harvest", 0)


@pytest.fixture(scope="module")
def slowing():
    return records.fit_logistic("slowing", 0)


def test_a_step_is_found_with_the_terms(harvest):
    ((key, found),) = harvest.variations_.items()
    assert (key, found.over, found.spread) == (("x", "x"), "time", None)
    assert found.probability > 0.99 and harvest.complexity == 2
    ((first, last),) = found.step_intervals
    assert first < 80 < last < first + 3 and first < found.steps[0] < last
    assert_allclose(found.values.estimate[[0, -1]], [0.5, 0.38], rtol=0.02)


def test_the_model_is_that_of_the_last_row_and_any_other_time_can_be_asked(harvest):
    low, high = harvest.coefficient_intervals_[0, 1]
    assert low < 0.38 < high < 0.4
    assert harvest.equation_at() == harvest.equation_
    assert float(str(harvest.equation_at(t=10)).split()[2]) == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize("name", ["harvest", "slowing"])
def test_a_replay_follows_the_change(request, name):
    model, clean = request.getfixturevalue(name), records.clean_logistic(name)
    replay = model.simulate(None, records.LOGISTIC_TIMES)[:, 0]
    assert np.std(replay - clean) < 0.04 * clean.std()


def test_a_delay_may_drift(slowing):
    truth = 3.6 + 1.2 * records.LOGISTIC_TIMES / 160
    estimate, lower, upper = slowing.variations_["x_tau"].values
    assert_allclose(estimate, truth, rtol=0.02)
    assert np.mean((lower < truth) & (truth < upper)) > 0.7
    assert slowing.delays_[0].mean == pytest.approx(estimate[-1])
    assert slowing.delays_[0].mean_interval == pytest.approx((lower[-1], upper[-1]))


def test_reports_and_figures_show_the_change(harvest, capsys):
    harvest.print()
    assert "x in (x)' changes in time: it steps from 0." in capsys.readouterr().out
    assert "Changes in time" in pickle.loads(pickle.dumps(harvest)).summary()._repr_html_()
    line = plotting.plot_variation(harvest, ("x", "x")).lines[0]
    assert_allclose(line.get_ydata(), harvest.variations_["x", "x"].values.estimate)
    assert "Steps" in [ax.get_title("left") for ax in harvest.plot().axes]


def test_steps_at_given_times_have_the_estimates_and_errors_of_a_regression():
    frame = readings(gain(T))
    found = gain_model(varying={"a": [30]}).fit(frame).variations_["a"]
    assert (found.steps, found.step_intervals, found.probability) == ((30,), ((30, 30),), 1)
    for side in (T < 30, T >= 30):
        u, y = frame["u"][side], frame["y"][side]
        estimate, lower, upper = (part[side] for part in found.values)
        assert_allclose(estimate, u @ y / (u @ u), rtol=1e-3)
        assert_allclose(upper - lower, 2 * 1.96 * 0.05 / np.sqrt(u @ u), rtol=0.3)


def test_dates_go_in_and_come_out():
    frame = readings(gain(T)).set_axis(pd.date_range("2020-03-01", periods=len(T), freq="D"))
    day = pd.Timestamp("2020-04-30")
    given = clone(gain_model(varying={"a": ["2020-04-30"]})).fit(frame)
    assert given.variations_["a"].steps == (day,)
    found = gain_model().fit(frame)
    ((first, last),) = found.variations_["a"].step_intervals
    assert day - pd.Timedelta(days=2) < first < last < day + pd.Timedelta(days=1)
    assert found.equation_at(t="2020-03-05") == found.equation_at(t=frame.index[0])
    assert "2020-04-" in found.summary()


@pytest.mark.parametrize(("truth", "steps"), [(gain(T), 1), (2 + np.sin(T / 15), 0)])
def test_a_declared_change_takes_the_form_that_fits(truth, steps):
    found = gain_model(varying={"a": "time"}).fit(readings(truth)).variations_["a"]
    assert len(found.steps) == steps
    assert np.median(np.abs(found.values.estimate - truth)) < 0.01


def test_nothing_changes_if_nothing_does_or_that_is_declared():
    assert gain_model().fit(readings(2.0)).variations_ == {}
    with pytest.warns(FitWarning):
        assert gain_model(varying={}).fit(readings(gain(T))).variations_ == {}


def test_one_constant_may_differ_between_records_while_another_changes():
    levels, frames = [1.0, 2.0, 3.5], []
    for seed, (level, t) in enumerate(zip(levels, [T, T[:90], T[20:]], strict=True)):
        frames.append(readings(gain(t), seed, t).assign(y=lambda f, b=level: f["y"] + b))
    found = gain_model("a * u + b", "ab").fit(frames).variations_
    assert_allclose(found["b"].values.estimate, levels, atol=0.04)
    for band, frame in zip(found["a"].values, frames, strict=True):
        assert np.median(np.abs(band.estimate - gain(frame.index))) < 0.02


def test_two_constants_that_change_alike_are_pointed_out():
    frame = readings(1.0).assign(u=lambda f: 10 + 0.2 * np.sin(f.index))
    frame["y"] += (2 + 0.02 * (T > 30)) * frame["u"] + 20 - WAVE
    with pytest.warns(FitWarning, match="cannot say which constant changes"):
        gain_model("a * u + b", "ab").fit(frame)


def test_a_forecast_starts_from_the_last_value_and_allows_for_further_change():
    model = gain_model().fit(readings(2 + T / 60))
    ahead = np.array([60.5, 90, 120])
    band = model.forecast(ahead, u=lambda t: np.ones((np.size(t), 1)))
    assert_allclose(np.ravel(band.estimate), 3, rtol=0.05)
    near, _, far = np.ravel(band.upper) - np.ravel(band.lower)
    # The gain rose by half in the record's own length.
    assert near < 0.35 and 2 < far < 8


def test_the_gain_of_a_pulse_may_change():
    doses = 10.0 * (T % 6 == 0) * (T < 55)
    since = T[:, None] - T
    truth = np.where(since > 0, np.exp(-0.5 * since), 0) @ (doses * gain(T + 2))
    frame = pd.DataFrame({"c": np.random.default_rng(0).normal(truth, 0.1), "dose": doses}, T)
    known = KnownModel({"c": "a * dose - k * c"}, constants={"a": None, "k": None})
    model = DistributedDelaySINDy(known=known, controls={"dose": "pulses"}, verbose=False)
    model.set_params(varying={"a": [27]}).fit(frame)
    assert_allclose(model.variations_["a"].values.estimate[[0, -1]], [2, 3], rtol=0.01)
    assert model.noise_[0] < 0.12


def test_a_constant_of_open_sign_may_drift_through_zero():
    fine = np.linspace(0, 60, 6001)
    inflow = np.sin(fine) + (fine - 30) / 30
    x = np.exp(-fine / 2) * cumulative_trapezoid(np.exp(fine / 2) * inflow, fine, initial=0)
    frame = pd.DataFrame({"x": np.random.default_rng(0).normal(x[::50], 0.02), "u": np.sin(T)}, T)
    known = KnownModel({"x": "u + b - k * x"}, constants={"b": Between(-5, 5), "k": None})
    found = DistributedDelaySINDy(known=known, verbose=False).fit(frame).variations_
    assert_allclose(found["b"].values.estimate, (T - 30) / 30, atol=0.05)


def test_a_change_beyond_the_part_that_the_search_sees_is_found():
    t = np.arange(0, 4000.0, 0.5)
    x = solve_ivp(
        lambda s, x: np.sin(s) - (0.5 + 0.1 * (s > 3400)) * x, t[[0, -1]], [0], t_eval=t, rtol=1e-7
    ).y[0]
    frame = pd.DataFrame({"x": np.random.default_rng(0).normal(x, 0.05), "u": np.sin(t)}, t)
    known = KnownModel({"x": "u - k * x"}, constants={"k": None})
    found = DistributedDelaySINDy(known=known, verbose=False).fit(frame).variations_
    assert found["k"].steps == pytest.approx([3400], abs=10)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ("times", "'records', 'time', 'both' or a list of times"),
        ([], "or a list of times"),
        (30, "or a list of times"),
        ([30, 61], "a step at 61, but a step must lie between"),
        (["soon"], "holds text"),
        ([np.nan], "is missing"),
    ],
)
def test_bad_times_are_refused_with_the_cause(how, message):
    with pytest.raises(ValueError, match=message):
        gain_model(varying={"a": how}).fit(readings(2.0))


@pytest.mark.parametrize("seed", [14, 29])
def test_correlated_errors_do_not_hide_a_falling_ratio(seed):
    model = records.fit_falling_ratio(seed)
    ratio, truth = model.variations_["ratio"], records.fatality(np.arange(7, 365, 7))
    assert not len(ratio.steps)
    assert np.median(np.abs(ratio.values.estimate / truth - 1)) < 0.1


@pytest.mark.study
@pytest.mark.parametrize("varying", [{"beta": "time"}, None])
def test_a_contact_rate_is_followed_through_two_waves(varying):
    model = records.fit_two_waves(0, varying=varying)
    assert list(model.variations_) == ["beta"]
    truth = records.contact_rate(np.arange(241))
    assert np.median(np.abs(model.variations_["beta"].values.estimate / truth - 1)) < 0.05
    assert model.delays_[0].mean == pytest.approx(18, rel=0.05)


@pytest.mark.study
def test_false_terms_that_hide_a_change_mostly_give_way_to_it():
    assert sum(changes.judge_random(seed)[1] for seed in range(4)) >= 2


@pytest.mark.study
@pytest.mark.parametrize("name", ["noise in the dynamics", "correlated errors"])
def test_rough_records_with_fixed_constants_show_no_change(name):
    assert not changes.reports_change(name, 0)


@pytest.mark.study
def test_germanys_contact_rate_falls_below_recovery_in_the_spring(data_folder):
    model = records.fit_germany(data_folder)
    beta = pd.Series(model.variations_["beta"].values.estimate, model.trajectory().estimate.index)
    assert pd.Timestamp("2020-03-22") < (beta < 0.2).idxmax() < pd.Timestamp("2020-04-08")
    assert 12 < model.delays_[0].mean < 16 and 0.035 < model.parameters_["ratio"] < 0.047


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::pysindy_lct.FitWarning")
def test_steps_are_sought_where_only_the_input_recurs():
    models = [records.fit_well(seed) for seed in range(4)]
    steps = [[one.steps for one in model.variations_.values()] for model in models]
    found = [own == [pytest.approx(list(records.WELL_STEPS), abs=10)] for own in steps]
    assert any(found)
    assert all(
        right or model.checks_[0].serious for right, model in zip(found, models, strict=True)
    )

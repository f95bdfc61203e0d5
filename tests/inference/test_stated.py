"""Stated models that are stiff, switched or mirrored. The truths come from formulas and SciPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq, minimize_scalar

from benchmarks import designs
from pysindy_lct import Between, DistributedDelaySINDy, FitWarning, KnownModel, Measurement

CASCADE = {"A": "-k1 * A", "B": "k1 * A - fast * B", "C": "fast * B - k2 * C"}


def fit(t, columns, equations, constants, initial=None, **settings):
    known = KnownModel(equations, constants=constants, initial=initial)
    record = pd.DataFrame(columns, pd.Index(t, dtype=float))
    return DistributedDelaySINDy(known=known, verbose=False, **settings).fit(record)


def noisy(values, deviation):
    return np.random.default_rng(0).normal(values, deviation)


def cascade(t, fast):
    matrix = np.array([[-0.2, 0, 0], [0.2, -fast, 0], [0, fast, -0.1]])
    return np.array([expm(matrix * time) @ [10, 0, 0] for time in t])


@pytest.mark.study
@pytest.mark.parametrize(
    "name",
    [
        "stiff, fast rate given",
        "stiff, fast rate free",
        "two compartments",
        "a switch",
        "a true 0",
        "a mirror",
    ],
)
def test_a_design_comes_out_right(name):
    assert designs.CASES[name].is_right(0)


@pytest.fixture(scope="module")
def stiff():
    t, constants = np.arange(40.0), {"k1": None, "fast": 1e6, "k2": None}
    c = noisy(cascade(t, 1e6)[:, 2], 0.1)
    return fit(t, {"C": c}, CASCADE, constants, {"A": 10, "B": 0, "C": 0})


def test_the_mesh_does_not_follow_a_fast_rate(stiff):
    assert stiff.parameters_["k1"] == pytest.approx(0.2, rel=0.03)
    assert stiff._fitted().fit.posterior.best.mesh().n_nodes < 1000


def test_a_stiff_fit_gives_the_fast_state(stiff):
    truth = cascade(np.arange(40.0), 1e6)
    assert_allclose(np.asarray(stiff.trajectory()[0])[1:15], truth[1:15], rtol=0.06)


def test_a_stiff_band_holds_the_truth(stiff):
    t = np.arange(40.0)
    band, truth = stiff.simulate_band([10, 0, 0], t), cascade(t, 1e6)[1:, 2]
    low, high = np.asarray(band.lower)[1:, 2], np.asarray(band.upper)[1:, 2]
    assert np.mean((low < truth) & (truth < high)) > 0.8
    assert np.max(high - low) < 0.3


def test_a_stiff_forecast_is_as_wide_as_the_noise(stiff):
    t = np.arange(40.0, 50)
    band = stiff.forecast(t)
    assert_allclose(np.ravel(band.estimate), cascade(t, 1e6)[:, 2], atol=0.05)
    assert_allclose(np.ravel(band.upper) - np.ravel(band.lower), 2 * 1.96 * 0.1, rtol=0.35)


def test_the_faster_stage_comes_first_though_its_start_is_unknown():
    t = np.arange(0, 24.1, 0.5)
    c = noisy(5 * (np.exp(-0.15 * t) - np.exp(-2 * t)), 0.05)
    equations = {"gut": "-ka * gut", "c": "ka * gut - k * c"}
    with pytest.warns(FitWarning, match="separate solutions"):
        model = fit(t, {"c": c}, equations, {"k": None, "ka": None}, {"c": 0})
    assert model.parameters_ == pytest.approx({"ka": 2, "k": 0.15}, rel=0.08)
    assert model.parameter_intervals_["ka"][0] < 0.16


def test_robertsons_reactions_are_fitted_over_seven_decades_of_time():
    def rates(time, y):
        made, joined = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return -made, made - joined, joined

    t = np.r_[0, np.geomspace(0.01, 1e5, 43)]
    a = solve_ivp(rates, t[[0, -1]], [1, 0, 0], "Radau", t, rtol=1e-8, atol=1e-14).y[0]
    made, joined = "k1 * A - k3 * B * C", "3e7 * B^2"
    equations = {"A": f"-({made})", "B": f"{made} - {joined}", "C": joined}
    start = {"A": 1, "B": 0, "C": 0}
    model = fit(t, {"A": noisy(a, 0.003)}, equations, {"k1": None, "k3": None}, start)
    assert model.parameters_ == pytest.approx({"k1": 0.04, "k3": 1e4}, rel=0.08)
    assert_allclose(model.trajectory().estimate["A"], a, atol=0.005)
    assert 0 < np.ravel(model.forecast([1.2e5]).estimate)[0] < a[-1] + 0.005


def test_a_path_obeys_its_equations_where_only_another_column_can_see_it():
    t, chance = np.arange(0, 40.1, 1), np.random.default_rng(0)
    a, b = 10 * np.exp(-0.2 * t), 10 * 0.2 / 0.4 * (np.exp(-0.2 * t) - np.exp(-0.6 * t))
    # The tail of b is made to lie above any curve of the model.
    b = np.where(t > 0, b * np.exp(chance.normal(0.1 * (t > 30), 0.05)), np.nan)
    model = fit(
        t,
        {"a": chance.normal(a, 0.3), "b": b},
        {"a": "-k * a", "b": "k * a - loss * b"},
        {"k": None, "loss": None},
        {"a": 10, "b": 0},
        measurements={"a": Measurement(noise="constant"), "b": Measurement(noise="proportional")},
    )
    path = np.asarray(model.trajectory()[0])[:, 0]
    assert_allclose(path, 10 * np.exp(-model.parameters_["k"] * t), rtol=0.02)


def test_a_fast_state_may_follow_a_delayed_dose():
    t = np.arange(0, 24.1, 0.5)
    c = noisy(designs._oral(t, [0], (3, 4), 0.2), 0.05)
    equations = {"gut": "dose_tau - 1e5 * gut", "c": "1e5 * gut / V - k * c"}
    columns, constants = {"c": c, "dose": 100.0 * (t == 0)}, {"V": None, "k": None}
    model = fit(t, columns, equations, constants, {"gut": 0, "c": 0}, controls={"dose": "pulses"})
    assert model.parameters_ == pytest.approx({"V": 20, "k": 0.2}, rel=0.08)
    assert model.delays_[0].mean == pytest.approx(3, rel=0.06)


def test_a_fast_state_may_take_the_doses_themselves():
    t = np.arange(0, 36.0)
    since = np.subtract.outer(t, [0, 12, 24])
    c = np.where(t % 12, noisy(5 * ((since > 0) * np.exp(-0.1 * since)).sum(axis=1), 0.05), np.nan)
    equations = {"gut": "dose - 1e4 * gut", "c": "1e4 * gut / V - k * c"}
    columns, constants = {"c": c, "dose": 100.0 * (t % 12 == 0)}, {"V": None, "k": None}
    model = fit(t, columns, equations, constants, {"gut": 0, "c": 0}, controls={"dose": "pulses"})
    assert model.parameters_ == pytest.approx({"V": 20, "k": 0.1}, rel=0.03)


@pytest.mark.parametrize(
    ("formula", "integral"),
    [
        ("maximum(t - T, 0)", lambda s: np.maximum(s, 0) ** 2 / 2),
        ("abs(t - T)", lambda s: s * np.abs(s) / 2),
        ("sign(t - T)", np.abs),
    ],
)
def test_a_constant_inside_a_corner_is_fitted(formula, integral):
    t = np.arange(0, 20.1, 0.25)
    x = noisy(1 + 0.5 * integral(t - 7.6), 0.05)
    model = fit(t, {"x": x}, {"x": f"a * {formula}"}, {"a": None, "T": None})
    assert model.parameters_ == pytest.approx({"a": 0.5, "T": 7.6}, rel=0.02)
    assert np.ptp(model.parameter_intervals_["T"]) < 0.5


def profile_ends(squares, best, n_samples, low, high):
    """Where n ln(squares) has risen by the 95% point of F, for two unknowns."""
    limit = squares(best) * (1 + stats.f.ppf(0.95, 1, n_samples - 2) / (n_samples - 2))
    return [brentq(lambda v: squares(v) - limit, best, end) for end in (low, high)]


def least_squares_of(curve, y):
    return y @ y - (curve @ y) ** 2 / (curve @ curve)


def test_a_lopsided_constant_gets_the_interval_of_its_profile():
    t = np.arange(0, 20.1, 0.5)
    x = noisy(4 * (1 - np.exp(-0.08 * t)), 0.3)
    model = fit(
        t,
        {"x": x},
        {"x": "k * (top - x)"},
        {"k": None, "top": None},
        {"x": 0},
        measurements={"x": Measurement(noise="constant")},
    )

    def squares(k):
        return least_squares_of(1 - np.exp(-k * t[1:]), x[1:])

    best = minimize_scalar(squares, bounds=(0.01, 1)).x
    assert_allclose(model.parameter_intervals_["k"], profile_ends(squares, best, 40, 1e-3, 1), 0.06)


@pytest.mark.parametrize("settings", [{"chain_length": 2}, {"kernel": "erlang"}])
def test_a_mean_beside_a_whole_shape_gets_the_interval_of_its_profile(settings):
    t = np.arange(0, 20.1, 0.5)
    x = noisy(5 * stats.gamma.cdf(t, 2, scale=3), 0.3)
    model = fit(
        t,
        {"x": x, "dose": 1.0 * (t == 0)},
        {"x": "a * dose_tau"},
        {"a": None},
        {"x": 0},
        controls={"dose": "pulses"},
        measurements={"x": Measurement(noise="constant")},
        **settings,
    )

    def squares(mean):
        return least_squares_of(stats.gamma.cdf(t[1:], 2, scale=mean / 2), x[1:])

    best = minimize_scalar(squares, bounds=(1, 20)).x
    (low, high), ends = model.delays_[0].mean_interval, profile_ends(squares, best, 40, 1, 20)
    assert model.delays_[0].mean == pytest.approx(best, rel=0.01)
    # An Erlang kernel's interval also allows for the other shapes.
    assert low < 1.02 * ends[0] and high > 0.98 * ends[1]
    if "chain_length" in settings:
        assert_allclose([low, high], ends, rtol=0.02)


def test_an_interval_beside_a_bound_ends_there():
    t = np.arange(0, 20.1, 0.5)
    x = noisy(5 * np.exp(-0.2 * t), 0.1)
    constants = {"k": None, "inflow": Between(0, 10)}
    model = fit(t, {"x": x}, {"x": "inflow - k * x"}, constants, {"x": 5})
    low, high = model.parameter_intervals_["inflow"]
    assert low < 1e-4 and 0.005 < high < 0.05
    assert not [check.name for check in model.checks_ if check.serious]


def test_a_negative_constant_is_pointed_out():
    t = np.arange(20.0)
    model = fit(t, {"x": noisy(np.exp(0.1 * t), 0.05)}, {"x": "-k * x"}, {"k": None})
    assert model.parameters_["k"] == pytest.approx(-0.1, rel=0.03)
    assert [(check.name, check.serious) for check in model.checks_] == [
        ("negative_constant", False)
    ]


def test_an_error_names_the_formulas_and_no_library():
    t = np.arange(20.0)
    with pytest.raises(ValueError, match="formulas") as raised:
        fit(t, {"x": noisy(np.exp(-0.1 * t), 0.01)}, {"x": "log(-1 - k * k) * x"}, {"k": None})
    assert "library" not in str(raised.value)

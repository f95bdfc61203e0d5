"""A driven system as a dated frame: names, dates and controls, in and out."""

import numpy as np
import pandas as pd
import pysindy as ps
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from pysindy_lct import DistributedDelaySINDy

DAYS = np.arange(0, 120, 0.25)
START = pd.Timestamp("2021-03-01", tz="Europe/Oslo")


def rain(day):
    return np.sin(0.9 * day) + np.cos(0.37 * day)


def make_frame():
    """level' = -0.5 level + 2 z, where z is the rain after two stages of mean 3 days in all."""

    def rhs(day, y):
        return [-0.5 * y[0] + 2 * y[2], (rain(day) - y[1]) / 1.5, (y[1] - y[2]) / 1.5]

    y = solve_ivp(rhs, DAYS[[0, -1]], [0, 1, 1], t_eval=DAYS, rtol=1e-10, atol=1e-12).y
    dates = START + pd.to_timedelta(DAYS, unit="D")
    frame = pd.DataFrame({"pluie (mm)": rain(DAYS), "niveau d'été": y[0]}, dates)
    return frame, -0.5 * y[0] + 2 * y[2]


FRAME, SLOPE = make_frame()
RAIN, LEVEL = FRAME.columns
LATE = FRAME[300:]


def estimator(**settings):
    return DistributedDelaySINDy(
        ps.STLSQ(0.1, alpha=0),
        ps.PolynomialLibrary(1),
        delayed=[RAIN],
        mean_delay=pd.Timedelta(days=3),
        chain_length=2,
        refine=False,
        **{"time_unit": "D"} | settings,
    )


@pytest.fixture(scope="module", params=["controls", "u"])
def model(request):
    if request.param == "controls":
        return estimator(controls=[RAIN]).fit(FRAME[:300])
    return estimator().fit(FRAME[LEVEL][:300], u=FRAME[RAIN][:300])


def test_columns_name_the_variables(model):
    assert model.get_feature_names() == ["1", LEVEL, RAIN, f"{RAIN}_tau"]
    assert_allclose(model.coefficients(), [[0, -0.5, 0, 2]], rtol=2e-3)


def test_rates_and_delays_are_in_the_time_unit():
    model = estimator(controls=[RAIN], time_unit=None).set_params(optimizer__threshold=0.005)
    model.fit(FRAME)
    assert (model.time_unit_, model.delays_[0].mean) == ("h", 72)
    assert_allclose(24 * model.coefficients(), [[0, -0.5, 0, 2]], rtol=2e-3)


def test_predict_matches_columns_by_name_and_returns_a_frame(model):
    predicted = model.predict(LATE[[LEVEL, RAIN]].assign(site="north"))
    assert predicted.index.equals(LATE.index)
    assert list(predicted) == [LEVEL]
    assert_allclose(predicted[LEVEL], SLOPE[300:], atol=0.01)


def test_controls_may_come_either_way_after_fitting(model):
    assert model.score(LATE) > 0.9999
    assert model.score(LATE[LEVEL], u=LATE[RAIN]) == model.score(LATE)


def rain_on(date):
    return rain((date - START) / pd.Timedelta(days=1))


@pytest.mark.parametrize("u", [FRAME[[RAIN]], FRAME[RAIN], FRAME, rain(DAYS), rain_on])
def test_simulate_takes_dates_and_any_form_of_controls(model, u):
    simulated = model.simulate(FRAME.iloc[0], FRAME.index, u)
    pd.testing.assert_frame_equal(simulated, FRAME[[LEVEL]], atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("x0", "u", "history"),
    [
        (LATE.iloc[0], FRAME[RAIN], None),
        (LATE.iloc[0], LATE[RAIN], FRAME[:300]),
        (None, LATE, FRAME[:300]),
        (None, rain_on, FRAME[:300]),
        (LATE.iloc[0], LATE, lambda date: [0, rain_on(date)]),
        (None, LATE, None),
    ],
)
def test_a_forecast_remembers_the_earlier_controls(model, x0, u, history):
    if callable(history) and model.n_features_in_ == 2:
        history = lambda date: [rain_on(date), 0]  # noqa: E731
    assert_allclose(model.simulate(x0, LATE.index, u, history), LATE[[LEVEL]], atol=0.01)


def test_controls_are_otherwise_held_at_their_first_row(model):
    """Steady rain of 1 holds the level at 2 / 0.5."""
    for u in (1, np.ones(len(LATE))):
        assert_allclose(model.simulate(4, LATE.index, u), 4, rtol=3e-3)


def test_row_numbers_are_not_mistaken_for_the_times_of_a_history():
    frame = FRAME.reset_index(drop=True)
    model = estimator(controls=[RAIN]).fit(frame, DAYS)
    with pytest.raises(ValueError, match="Pass the pair"):
        model.simulate(0, DAYS[300:], frame[300:], history=frame[10:300])


def test_dates_in_another_zone_are_the_same_instants(model):
    simulated = model.simulate(0, FRAME.index.tz_convert("Asia/Tokyo"), FRAME)
    assert_allclose(simulated, FRAME[[LEVEL]], atol=0.01)


def test_controls_before_the_first_state_are_its_past():
    frame = FRAME.copy()
    frame.iloc[:200, 1] = np.nan
    model = estimator(controls=[RAIN], history="first").fit(frame)
    assert_allclose(model.coefficients(), [[0, -0.5, 0, 2]], rtol=2e-3)
    assert_allclose(model.simulate(None, FRAME.index[200:]), FRAME[[LEVEL]][200:], atol=0.01)


def test_mismatches_after_fitting_are_named(model):
    with pytest.raises(TypeError, match="u is required"):
        model.simulate(0, LATE.index)
    with pytest.raises(TypeError, match="u is required"):
        model.predict(LATE[[LEVEL]])
    with pytest.raises(ValueError, match="no column"):
        model.predict(LATE.rename(columns={LEVEL: "level"}))
    with pytest.raises(ValueError, match="whole simulation"):
        model.simulate(0, FRAME.index, LATE)
    with pytest.raises(ValueError, match="time zone"):
        model.simulate(0, LATE.index.tz_localize(None), LATE)


@pytest.mark.parametrize("u", [3.0, [3.0], np.array([3]), {RAIN: 3}])
def test_a_constant_control_can_be_given_once(u):
    model = estimator(controls=[RAIN]).fit(FRAME)
    assert model.simulate([0], FRAME.index, u=u)[LEVEL].iloc[-1] == pytest.approx(12, rel=0.02)


def test_controls_at_their_own_times_drive_the_model_and_its_equation_alike():
    model = estimator(controls=[RAIN]).fit(FRAME)
    expected = FRAME[LEVEL][:201:4]
    by_pair = model.simulate([0], expected.index, u=(FRAME.index, rain(DAYS)))
    assert_allclose(by_pair[LEVEL], expected, atol=0.05)

    # As many times as the controls have rows, which must not pair them off.
    days, series = DAYS / 2, pd.Series(rain(DAYS), DAYS)
    by_index = model.equation_.simulate([0], days, u=series)
    assert_allclose(by_index[::2, 0], FRAME[LEVEL][:240], atol=0.05)
    rhs, initial = model.equation_.to_ode(u=series)
    solved = solve_ivp(rhs, (0, 10), initial([0]), rtol=1e-6)
    assert solved.y[0, -1] == pytest.approx(FRAME[LEVEL].iloc[40], abs=0.05)

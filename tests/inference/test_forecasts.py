"""Forecasts of real samples, and the linear model that a poor equation falls back on."""

import numpy as np
import pandas as pd
import pysindy as ps
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from benchmarks import forecasts, misleading, systems
from pysindy_lct import DistributedDelaySINDy, FitWarning, forecast_scorer
from pysindy_lct._inference.regression.autoregression import Autoregression, EvenSeries
from pysindy_lct._reporting.forecast import Future, _without_runaways

pytestmark = pytest.mark.filterwarnings("ignore::pysindy_lct.FitWarning")
LOGISTIC = systems.logistic(step=0.5)
# x = 1.5 x[-1] - 0.8 x[-2] + a shock: a damped cycle, which no equation of one state can have.
CYCLE = [1, -1.5, 0.8]


def cycle(count, seed=0):
    return signal.lfilter([1], CYCLE, np.random.default_rng(seed).normal(size=count + 100))[100:]


def textbook(x, ahead):
    """The mean and the standard deviation of what follows the cycle."""
    state = signal.lfiltic([1], CYCLE, x[::-1])
    response = signal.lfilter([1], CYCLE, np.eye(ahead)[0])
    return signal.lfilter([1], CYCLE, np.zeros(ahead), zi=state)[0], np.cumsum(response**2) ** 0.5


def test_the_evidence_of_an_autoregression_is_near_that_of_the_true_one():
    x = cycle(1000)[:, None]
    fit = Autoregression([EvenSeries(x, np.isfinite(x), x[:, :0])], np.array([1e-6]))
    true = np.sum(signal.lfilter(CYCLE, [1], x[:, 0])[2:] ** 2)
    # It pays for three coefficients, at about log 1000 each, and for its choice of order and prior.
    assert true < fit.deviance < true + 50


def test_a_poor_equation_falls_back_on_the_linear_model():
    x = cycle(600)
    model = DistributedDelaySINDy(None, ps.PolynomialLibrary(1), delayed=[], varying={})
    band, (mean, sizes) = model.fit(x, 1.0).forecast(np.arange(600, 610)), textbook(x, 10)
    assert np.all(np.abs(band.estimate[:, 0] - mean) < 0.3 * sizes)
    assert_allclose((band.upper - band.lower)[:, 0], 3.92 * sizes, rtol=0.2)


def test_a_few_draws_that_run_away_are_left_out_and_told_of():
    draws = np.random.default_rng(0).normal(size=(3, 1, 4000))
    draws[1:, :, :200], draws[2:, :, 200:400] = 1e9, np.nan
    with pytest.warns(FitWarning, match="10% of the plausible models run away"):
        band = _without_runaways(Future(draws, draws), np.array([5.0])).band(0.95)
    assert_allclose([-band.lower, band.upper], 1.96, rtol=0.1)


def test_the_forecast_of_an_autoregression_is_the_textbook_one():
    x = signal.lfilter([1], [1, -0.85], np.random.default_rng(0).normal(size=1500))
    model = DistributedDelaySINDy(None, ps.PolynomialLibrary(1), delayed=[]).fit(x, 1.0)
    ahead = np.arange(1, 21)
    band = model.forecast(1499 + ahead)
    sizes = np.sqrt((1 - 0.85 ** (2 * ahead)) / (1 - 0.85**2))
    assert_allclose(band.estimate[:, 0], x[-1] * 0.85**ahead, atol=0.4)
    assert_allclose((band.upper - band.lower)[:, 0], 3.92 * sizes, rtol=0.2)


@pytest.mark.study
@pytest.mark.parametrize("name", ["logistic, η = 0.2", "boom and bust, as counts"])
def test_a_band_holds_its_share_of_later_samples(name):
    assert 0.8 < np.mean([forecasts.judge(name, seed)[0] for seed in range(2)]) < 0.99


@pytest.mark.parametrize("lag", [0, 3])
def test_a_forecast_takes_future_doses_in_any_form(lag):
    t = np.arange(110.0)
    doses = np.zeros(110)
    doses[[5, 30, 52, 80, 95]] = 10, 5, 8, 12, 6
    stages = [signal.lfilter([0, 2 * np.exp(-0.15)], [1, -np.exp(-0.15)], doses)]
    if lag:
        # One stage of mean 3 before the decay.
        slow, fast = (signal.lfilter([1], [1, -np.exp(-rate)], doses) for rate in (0.15, 1 / 3))
        stages.append(2 * (slow - fast) / (1 - 0.45))
    frame = pd.DataFrame({"x": misleading.noisy(stages[-1], 0.02, 0), "u": doses}, pd.Index(t))
    model = DistributedDelaySINDy(
        None, ps.PolynomialLibrary(1), controls={"u": "pulses"}, delayed=["u"]
    )
    model.fit(frame[:79.0])
    bands = [model.forecast(t[80:], u) for u in (doses[80:], ([80, 95], [12, 6]))]
    frame.loc[80.0:, "x"] = np.nan
    for band in (*bands, model.fit(frame).forecast(t[80:])):
        assert_allclose(band.estimate["x"], stages[-1][80:], atol=0.25)


def test_a_forecast_must_continue_a_refined_record():
    x = LOGISTIC.draw(0.1, 0)
    with pytest.raises(ValueError, match=r"ends at 100\.0, but t starts at 50"):
        LOGISTIC.fit(x).forecast([50, 120])
    with pytest.raises(ValueError, match="refine=True"):
        LOGISTIC.fit(x, refine=False).forecast([101])


@pytest.mark.study
def test_the_scorer_is_the_ranked_probability_score_and_prefers_the_true_delay():
    x, t = LOGISTIC.draw(0.1, 0), LOGISTIC.t
    model = DistributedDelaySINDy(verbose=False)
    search = GridSearchCV(
        model, {"delayed": [[], [0]]}, scoring=forecast_scorer, cv=TimeSeriesSplit(2)
    )
    assert search.fit(x, t).best_params_ == {"delayed": [0]}
    # For normal noise and a right forecast, the mean score is the noise over the root of π.
    model.fit(x[:140], t[:140])
    assert forecast_scorer(model, x[140:]) == pytest.approx(-0.1 / np.sqrt(np.pi), rel=0.25)


def test_a_forecast_stays_sharp_where_the_parameters_lie_on_a_curved_ridge():
    # Monthly temperatures fix the cycle well, but its delay and its kernel only together.
    x = forecasts.public_record("nottem")[:-48]
    t = np.arange(len(x), dtype=float)
    band = forecasts.default_fit(x[:-12], t[:-12]).forecast(t[-12:], level=0.9)
    within_months = x.reshape(-1, 12).std(axis=0).mean()
    assert np.median(band.upper - band.lower) < 2 * (2 * 1.645 * within_months)

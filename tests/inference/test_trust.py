"""The verdict: challengers, probabilities, and forecasts of real samples."""

import itertools

import numpy as np
import pandas as pd
import pysindy as ps
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from scipy.integrate import solve_ivp
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from benchmarks import forecasts, instruments, misleading, real_records, spoiled, systems
from pysindy_lct import DistributedDelaySINDy, forecast_scorer
from pysindy_lct._data.dataset import read_dataset
from pysindy_lct._inference.verdict.checks.columns import column_checks
from pysindy_lct._inference.verdict.modes import weigh_supports

pytestmark = pytest.mark.filterwarnings("ignore::pysindy_lct.FitWarning")
LOGISTIC = systems.logistic(step=0.5)


def names_of(checks):
    return {check.name for check in checks}


def test_sets_of_terms_are_weighed_by_their_gaussian_evidence():
    chance = np.random.default_rng(0)
    columns = 2 * chance.normal(size=(12, 6))
    columns[:, 1] = columns[:, 0] + 0.3 * columns[:, 1]
    target, chances = columns[:, 0] + chance.normal(size=12), np.array([0.3, 0.4, 0.2, 0.1, 0.5])
    sets = np.array(list(itertools.product([False, True], repeat=5)))
    evidence = []
    for members in sets:
        chosen = columns[:, np.append(members, True)]
        density = stats.multivariate_normal(cov=np.eye(12) + chosen @ chosen.T).pdf(target)
        evidence.append(density * np.where(members, chances, 1 - chances).prod())
    found = weigh_supports(columns, target, chances)
    assert_allclose(found.weights @ found.members, evidence @ sets / np.sum(evidence), atol=1e-6)


# Its fit is slow, and its check needs none.
@pytest.mark.parametrize("name", [name for name in misleading.CASES if "gradient" not in name])
def test_a_misleading_record_gets_a_serious_check_on_its_cause(name):
    case = misleading.CASES[name]
    model = case.fit(0)
    assert case.is_answered(model)
    assert model.summary().startswith("Verdict\n  Do not rely on this fit yet.")


def test_only_a_velocity_made_from_the_position_is_called_derived():
    t = np.linspace(0, 10, 300)
    q, v = misleading.noisy(np.column_stack([np.sin(t), np.cos(t)]), 0.01, 0).T
    for x, expected in (
        ([q, np.gradient(q, t)], {"derived_column"}),
        ([q, v], set()),
        ([np.sin(t), np.cos(t)], set()),
    ):
        dataset = read_dataset(np.column_stack(x), t, x_dot=np.column_stack([v, -q]))
        assert names_of(column_checks(dataset)) == expected


def test_a_challenger_takes_the_probability_from_a_false_delay():
    model = misleading.CASES["a pendulum"].fit(0)
    assert "delay_not_established" in names_of(model.checks_)
    assert model.delays_[0].probability < 0.5


def test_a_season_refutes_a_delay_though_its_challenger_also_fits_a_cycle_to_the_noise():
    assert "delay_not_established" in names_of(misleading.CASES["a season"].fit(5008).checks_)


def test_a_short_delay_that_restates_the_slope_does_not_hide_its_challenger():
    model = misleading.CASES["an exponential outside the library"].fit(6008)
    assert "delay_not_established" in names_of(model.checks_)


def test_many_delayed_terms_in_place_of_an_unmeasured_state_are_pointed_out():
    trial = spoiled.trial(5106)
    assert trial.way == "an unmeasured state"
    assert "not_sparse" in names_of(trial.system.fit(trial.x, trial.t, varying={}).checks_)


def test_undeclared_means_are_named():
    t, x = instruments.averaged_oscillator(1)
    model = DistributedDelaySINDy(None, ps.PolynomialLibrary(1), verbose=False).fit(x, t)
    assert not model.delays_ or any("over='mean'" in check.remedy for check in model.checks_)


def test_a_true_delay_stands(capsys):
    model = LOGISTIC.fit(LOGISTIC.draw(0.1, 0))
    chosen = model.coefficients() != 0
    assert (
        model.term_probabilities_[chosen].min()
        > 0.95
        > 0.2
        > model.term_probabilities_[~chosen].max()
    )
    assert model.delays_[0].probability > 0.99
    assert sum(candidate.probability for candidate in model.candidates_) == pytest.approx(1)
    model.print()
    assert capsys.readouterr().out.splitlines()[-1].startswith("Verdict: No serious doubt")


@pytest.mark.study
def test_the_blowflies_keep_their_delay(data_folder):
    assert "delay_not_established" not in names_of(
        real_records.fit_blowflies(data_folder, 4).checks_
    )


# Forecasts


def test_the_forecast_of_an_autoregression_is_the_textbook_one():
    x = signal.lfilter([1], [1, -0.85], np.random.default_rng(0).normal(size=1500))
    model = DistributedDelaySINDy(None, ps.PolynomialLibrary(1), delayed=[]).fit(x, 1.0)
    ahead = np.arange(1, 21)
    band = model.forecast(1499 + ahead)
    sizes = np.sqrt((1 - 0.85 ** (2 * ahead)) / (1 - 0.85**2))
    assert_allclose(band.estimate[:, 0], x[-1] * 0.85**ahead, atol=0.4)
    assert_allclose((band.upper - band.lower)[:, 0], 3.92 * sizes, rtol=0.2)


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


@pytest.mark.study
def test_a_hidden_state_is_not_imitated_in_silence():
    # Van der Pol, from its position alone.
    t = np.linspace(0, 40, 300)
    run = solve_ivp(lambda _, y: [y[1], (1 - y[0] ** 2) * y[1] - y[0]], (0, 40), [0.1, 0], t_eval=t)
    model = DistributedDelaySINDy(feature_library=ps.PolynomialLibrary(3))
    model.fit(misleading.noisy(run.y[0], 0.01, 0), t)
    assert any(check.serious for check in model.checks_)
    assert model.term_probabilities_.max() < 0.9

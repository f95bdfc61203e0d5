"""The verdict: challengers, probabilities, and the one cause that leads."""

import ast
import re

import numpy as np
import pandas as pd
import pysindy as ps
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.integrate import solve_ivp

from benchmarks import (
    instruments,
    misleading,
    real_records,
    spoiled,
    systems,
    trust,
)
from pysindy_lct import Between, Check, DistributedDelaySINDy, KnownModel, Measurement
from pysindy_lct._data.dataset import read_dataset
from pysindy_lct._inference.diagnostics.causes import by_cause
from pysindy_lct._inference.diagnostics.columns import column_checks
from pysindy_lct._inference.posterior.challengers.challenger import Challenger, standing

pytestmark = pytest.mark.filterwarnings("ignore::pysindy_lct.FitWarning")
LOGISTIC = systems.logistic(step=0.5)


def names_of(checks):
    return {check.name for check in checks}


@pytest.mark.study
# Its fit is slow, and its check needs none.
@pytest.mark.parametrize("name", [name for name in misleading.CASES if "gradient" not in name])
def test_a_misleading_record_gets_a_serious_check_on_its_cause(name):
    case = misleading.CASES[name]
    model = case.fit(0)
    assert case.is_answered(model)
    assert case.is_true(model) or "No serious doubt" not in model.summary()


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


@pytest.mark.study
def test_a_season_refutes_a_delay_though_its_challenger_also_fits_a_cycle_to_the_noise():
    assert "delay_not_established" in names_of(misleading.CASES["a season"].fit(5008).checks_)


def test_a_short_delay_that_restates_the_slope_does_not_hide_its_challenger():
    model = misleading.CASES["an exponential outside the library"].fit(6008)
    assert "delay_not_established" in names_of(model.checks_)


@pytest.mark.study
def test_many_delayed_terms_in_place_of_an_unmeasured_state_are_pointed_out():
    trial = spoiled.trial(5106)
    assert trial.way == "an unmeasured state"
    model = trial.system.fit(trial.x, trial.t, varying={})
    assert "KnownModel" in model.checks_[0].remedy and model.checks_[0].serious


@pytest.mark.study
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
def test_the_noise_of_the_blowflies_is_no_change(data_folder):
    model = real_records.fit_blowflies(data_folder, 4)
    assert model.delays_ and not model.variations_


@pytest.mark.study
@pytest.mark.parametrize("seed", [15, 174, 222])
def test_changes_and_further_kernels_do_not_hide_a_dense_imitation(seed):
    _, system, t, x = spoiled.trial(seed)
    model = system.fit(x, t)
    assert system.has_false_terms(model)
    assert any(check.serious for check in model.checks_)


@pytest.mark.study
def test_a_hidden_state_is_not_imitated_in_silence():
    # Van der Pol, from its position alone.
    t = np.linspace(0, 40, 300)
    run = solve_ivp(lambda _, y: [y[1], (1 - y[0] ** 2) * y[1] - y[0]], (0, 40), [0.1, 0], t_eval=t)
    model = DistributedDelaySINDy(feature_library=ps.PolynomialLibrary(3))
    model.fit(misleading.noisy(run.y[0], 0.01, 0), t)
    assert any(check.serious for check in model.checks_)
    # In Liénard's form x and x³ are true terms, but the rest is an integral and no delay.
    delayed = ["tau" in name for name in model.get_feature_names()]
    assert model.term_probabilities_[0, delayed].max() < 0.9


@pytest.mark.study
def test_smoothed_samples_leave_no_term_sure():
    trial = spoiled.trial(189)
    model = trial.system.fit(trial.x, trial.t)
    assert model.checks_[0].name == "smoothed_samples"
    assert model.term_probabilities_.max() < 0.95


def test_one_cause_leads_and_only_the_symptoms_that_add_a_fact_stay():
    names = ("uncertain_terms", "budget", "missing_term", "unused_control")
    checks = [Check("outliers", "", ""), *(Check(name, "", "", serious=True) for name in names)]
    assert [(c.name, c.serious, c.cause) for c in by_cause(checks)] == [
        ("unused_control", True, None),
        ("missing_term", True, None),
        ("budget", False, "missing_term"),
        ("outliers", False, None),
    ]
    assert by_cause(checks[:4], hurried=True)[0].name == "budget"


@pytest.mark.parametrize("names", [("hidden_cycle", "not_sparse"), ("not_sparse", "hidden_cycle")])
def test_of_rival_causes_the_one_with_more_evidence_leads(names):
    first, second, runaway = (Check(name, "", "", True) for name in (*names, "blows_up"))
    checks = standing([Challenger(3.0, None, second), Challenger(40.0, None, first)])
    assert [(c.name, c.cause) for c in by_cause([runaway, *checks])] == [
        (names[0], None),
        ("blows_up", None),
    ]


@pytest.mark.parametrize(("noise", "seed"), [(0.3, 0), (0.45, 1), (0.6, 2)])
def test_a_coarse_record_raises_no_false_alarm(noise, seed):
    assert trust.false_alarm(1.0, noise, seed)[:2] == (True, False)


@pytest.mark.parametrize("noise", [0.5, 2.0])
def test_the_verdict_gives_the_share_that_the_equations_explain(noise):
    system = systems.logistic(step=0.1)
    text = " ".join(system.fit(system.draw(noise, 0)).summary().split())
    share = float(re.search(r"explain (\d+)% of the variation", text)[1]) / 100
    assert share == pytest.approx(1 / (1 + noise**2), abs=0.04)
    assert noise < 1 or "No serious doubt" not in text


@pytest.mark.study
def test_a_remedy_is_code_that_removes_its_doubt():
    t = np.arange(0, 20, 0.1)
    x = misleading.noisy(
        misleading.solved(lambda _, x: 1.2 - 0.2 * x - np.exp(-x), [0], t), 0.03, 0
    )
    first = DistributedDelaySINDy().fit(x, t).checks_[0]
    assert first.name == "delay_not_established"
    equations = ast.literal_eval(re.search(r"KnownModel\((\{.*?\})", first.remedy)[1])
    signed = re.findall(r"'(c\d+)': Between\(-np.inf, np.inf\)", first.remedy)
    known = KnownModel(equations, constants=dict.fromkeys(signed, Between(-np.inf, np.inf)))
    mended = DistributedDelaySINDy(known=known).fit(x, t)
    assert not mended.delays_ and not names_of(mended.checks_) & {"missing_term", first.name}


@pytest.mark.parametrize("seed", range(3))
def test_a_stated_delay_from_few_samples_has_the_interval_of_its_profile(seed):
    """y is a step that has passed three stages of 2 each, in closed form."""
    t = np.array([0, 1.0, 2, 4, 6, 9, 14, 24])
    y = 2 * stats.gamma(3, scale=2).cdf(t) + np.random.default_rng(seed).normal(0, 0.15, len(t))
    model = DistributedDelaySINDy(
        known=KnownModel({}, constants={"k": None}),
        measurements={"y": Measurement("k * u_tau", noise="constant")},
        controls={"u": "held"},
        chain_length=3,
        verbose=False,
    )
    model.fit(pd.DataFrame({"y": np.r_[np.nan, y], "u": np.r_[0.0, t * 0 + 1]}, np.r_[-60, t]))

    def deviance(mean):
        shape = stats.gamma(3, scale=mean / 3).cdf(t)
        return len(t) * np.log(y @ y - (shape @ y) ** 2 / (shape @ shape))

    best = optimize.minimize_scalar(deviance, bounds=(2, 15))
    # The limit of the F test, with two unknowns.
    limit = len(t) * np.log1p(stats.f(1, len(t) - 2).ppf(0.95) / (len(t) - 2))
    ends = [
        optimize.brentq(lambda mean: deviance(mean) - best.fun - limit, best.x, far)
        for far in (1, 30)
    ]
    assert_allclose(model.delays_[0].mean_interval, ends, rtol=0.1)

"""What a posterior answers, against closed forms and against the estimator's own reports."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pysindy_lct as lct
from benchmarks.families import questions

from .conftest import T, errors, stated

DOSE = ([0], [100])


def test_a_linear_model_has_the_intervals_of_least_squares(parabola):
    design, x = np.column_stack([T, T**2 / 2]), 0.5 * T + 0.1 * T**2 + errors(0.2)
    fit, (squares,), *_ = np.linalg.lstsq(design, x, rcond=None)
    weights, variance = np.array([1, 3]), squares / 38
    error = np.sqrt(variance * weights @ np.linalg.inv(design.T @ design) @ weights)
    half = stats.t.ppf(0.975, 38) * error
    for quantity in ("a + 3 * b", lambda one: one.constants["a"] + 3 * one.constants["b"]):
        band = parabola.posterior_.estimate(quantity)
        assert_allclose(band, weights @ fit + np.array([0, -half, half]), atol=0.15 * half)
    row = lct.compare({"only": parabola}).iloc[0]
    assert row.log_likelihood == pytest.approx(
        -20 * np.log(2 * np.pi * np.e * squares / 40), abs=0.2
    )
    assert (row.n_parameters, row.probability) == (3, 1)


def test_the_estimator_reports_the_same_numbers(discovered, study):
    posterior, (delay,) = discovered.posterior_, discovered.delays_
    assert posterior.estimate("x_tau") == (delay.mean, *delay.mean_interval)
    at = discovered.get_feature_names().index("x x_tau")
    for key in (("x", "x x_tau"), ("x", "x_tau x")):
        assert_array_equal(posterior.estimate(key)[1:], discovered.coefficient_intervals_[0, at])
    assert_array_equal(posterior.simulate([10], T), discovered.simulate_band([10], T))
    table, spread = study.posterior_.to_frame(), study.variations_["V"]
    assert_array_equal(table.loc["V"][1:3], study.parameter_intervals_["V"])
    assert_allclose(table.loc["spread of V"][:3], [spread.spread, *spread.spread_interval])
    assert table.loc["effect of WT on V"].estimate == spread.effects["WT"]
    assert {"effect of SITE = B on k", "noise of DV"} < set(table.index)
    assert (study.posterior_.to_frame(0.5).loc["V"].lower > table.loc["V"].lower).all()


def test_draws_are_whole_equations_and_the_same_on_every_run(discovered):
    posterior = discovered.posterior_
    draws = posterior.sample(50)
    assert draws == posterior.sample(50) != posterior.sample(50, random_state=1)
    assert all(one.coefficients().all() for one in draws)
    assert np.std([one.delays[0].mean for one in draws]) > 0
    assert posterior.estimate(("x", "x_tau^2"), 0.5) == (0, 0, 0)
    assert pickle.loads(pickle.dumps(posterior)).sample(50) == draws


def test_a_quantity_may_be_an_array_and_may_fail_in_some_draws(decay):
    posterior, middle = decay.posterior_, decay.parameters_["k"]
    both = posterior.estimate(lambda one: [one.constants["k"], 1 / one.constants["k"]])
    assert both.lower[1] == pytest.approx(1 / both.upper[0], rel=1e-3)
    with pytest.warns(lct.FitWarning, match=r"no value in (49|50)\.\d% of the draws"):
        assert posterior.estimate(f"sqrt(k - {middle})").lower >= 0


def test_a_rate_that_halves_from_a_time_on_has_its_closed_form(decay):
    halved = decay.posterior_.replace({"k": lambda k: k / 2}, since=3)
    exposure = np.minimum(T, 3) + np.maximum(T - 3, 0) / 2
    k, band = decay.posterior_.estimate("1 * k"), halved.simulate([1], np.r_[0, T])
    for found, rate in zip(band, (k.estimate, k.upper, k.lower), strict=True):
        assert_allclose(found.x.to_numpy()[1:], np.exp(-rate * exposure), rtol=2e-3)
    assert halved.estimate("k").estimate == k.estimate / 2
    assert decay.posterior_.estimate("k").estimate == k.estimate
    assert list(halved.to_frame().index[:2]) == ["k", "k since 3"]


def test_each_kind_of_key_of_an_equation_can_be_replaced(tmp_path):
    def equation(gain, volume, mean, shape):
        sides, delays = {"x": f"{gain} * u_tau / V"}, {"u": lct.GammaKernel(mean, shape)}
        return lct.DelayEquation(sides, delays, controls={"u": "pulses"}, constants={"V": volume})

    changes = {("x", "u_tau/V"): 3, "V": lambda V: 2 * V, "u_tau": 4, ("u_tau", "chain_length"): 2}
    old = equation(1, 5, 2, 3)
    assert old.replace(changes) == equation(3, 10, 4, 2)
    later = old.replace(changes, since=2.5).replace({"V": lambda V: 2 * V}, since=6)
    before, after = stats.gamma(3, scale=2 / 3).cdf, stats.gamma(2, scale=2).cdf
    total = before(2.5) / 5 + 3 * (after(6) - after(2.5)) / 10 + 3 * (after(9) - after(6)) / 20
    later.save(tmp_path / "later.json")
    for one in (later, lct.DelayEquation.load(tmp_path / "later.json")):
        assert one.simulate([0], [0, 9], DOSE)[1, 0] == pytest.approx(100 * total, rel=1e-6)
    bolus = lct.DelayEquation({"x": "u / V"}, controls={"u": "pulses"}, constants={"V": 5})
    found = bolus.replace({"V": 10, ("x", "1"): 1}, since=1).simulate([0], [0, 3], ([0, 1], [5, 5]))
    assert found[1, 0] == pytest.approx(1 + 0.5 + 2)


def test_a_fitted_record_has_its_own_interval(study):
    values = study.variations_["V"].values
    for at, label in list(enumerate(study.record_labels_))[::5]:
        own = study.posterior_.for_record(label).estimate("V")
        assert_allclose(own, [part[at] for part in values], rtol=5e-3)


def test_a_new_record_follows_its_covariates_and_has_the_spread(study):
    typical, variation = study.parameters_, study.variations_
    new = study.posterior_.for_new_record({"WT": 100, "SITE": "B"})
    volume = new.estimate("V", 0.68)
    assert volume.estimate == pytest.approx(
        typical["V"] * (100 / 74) ** variation["V"].effects["WT"]
    )
    assert np.log(volume.upper / volume.lower) / 2 == pytest.approx(
        1.2 * variation["V"].spread, rel=0.2
    )
    assert new.estimate("k").estimate == pytest.approx(
        typical["k"] * variation["k"].effects["SITE"]["B"]
    )
    half = {"k": lambda k: k / 2}
    assert study.posterior_.replace(half).for_new_record().estimate("k") == pytest.approx(
        study.posterior_.for_new_record().replace(half).estimate("k")
    )


def test_a_band_of_samples_has_the_noise(decay):
    t = np.array([0, 20.0])
    upper = decay.posterior_.simulate(None, t, measured=True).upper
    assert_allclose(upper.x.to_numpy() - [1, 0], 2.02 * decay.noise_[0], rtol=0.12)


def test_a_band_of_samples_has_the_process_noise():
    """An Ornstein–Uhlenbeck process has the variance σ² / 2k."""
    rng, x = np.random.default_rng(0), np.zeros(800)
    for row in range(1, len(x)):
        x[row] = np.exp(-0.1) * x[row - 1] + rng.normal(0, np.sqrt(1 - np.exp(-0.2)))
    model = lct.DistributedDelaySINDy(
        known=lct.KnownModel({"x0": "-k * x0"}, constants={"k": None})
    )
    band = model.fit(x + rng.normal(0, 0.1, len(x)), 0.2).posterior_.simulate(
        [0], [0, 12], measured=True
    )
    assert (band.upper - band.lower)[1, 0] == pytest.approx(2 * 1.96 * x.std(), rel=0.2)


def test_a_measured_formula_and_its_totals():
    t = np.arange(1, 31.0)
    totals = 1000 * -np.diff(np.exp(-0.1 * np.r_[0, t]))
    known = lct.KnownModel({"x": "-k * x"}, constants={"k": None, "N": None}, initial={"x": "N"})
    how = {"lost": lct.Measurement("k * x", over="total")}
    counts = pd.DataFrame({"lost": np.random.default_rng(0).poisson(totals)}, t)
    posterior = lct.DistributedDelaySINDy(known=known, measurements=how).fit(counts).posterior_
    band = posterior.simulate(None, np.r_[0, t], measured=True)
    k, start = (posterior.estimate(name).estimate for name in "kN")
    assert_allclose(
        band.estimate.lost[1:].to_numpy(), start * -np.diff(np.exp(-k * np.r_[0, t])), 1e-6
    )
    assert band.upper.lost[1] - band.lower.lost[1] == pytest.approx(4.4 * totals[0] ** 0.5, rel=0.3)
    assert posterior.replace({"N": 7}).simulate(None, [0, 1]).upper.x[0] == 7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.estimate("log(2) / K"), "The nearest is 'k'"),
        (lambda p: p.estimate(("DV", "V")), "no constant, delayed copy"),
        (lambda p: p.estimate(lambda one: 1 / 0), "no value in any draw.*ZeroDivisionError"),
        (lambda p: p.estimate("sqrt(-k)"), "no value in any draw"),
        (lambda p: p.estimate("__import__('os')"), "Cannot read the expression"),
        (lambda p: p.estimate("k", 95), "level must lie"),
        (lambda p: p.replace({"CL": 1}), "The choices are .*'V'"),
        (lambda p: p.replace({"k": np.nan}), "must become a finite number"),
        (lambda p: p.for_record(0), "the nearest are 10"),
        (lambda p: p.for_record(1).for_new_record(), "already that of one fitted record"),
        (lambda p: p.for_new_record({"wt": 70}), "The choices are 'WT', 'SITE'"),
        (lambda p: p.for_new_record({"SITE": "C"}), "No fitted record had the level 'C'"),
        (lambda p: p.for_new_record({"WT": 0}), "positive number"),
        (lambda p: p.sample(0), "whole number"),
    ],
)
def test_a_bad_question_is_named(study, call, message):
    with pytest.raises(ValueError, match=message):
        call(study.posterior_)


@pytest.mark.parametrize("seed", [6, 7, 8])
def test_the_true_number_of_compartments_comes_first(seed):
    assert questions.true_compartments_come_first(seed)


def test_only_refined_fits_to_the_same_samples_compare(decay, parabola):
    other = stated("-k * x^2", np.exp(-0.4 * T) + errors(0.01), "k")
    assert list(lct.compare({"second": other, "first": decay}).index) == ["first", "second"]
    with pytest.raises(ValueError, match="different samples"):
        lct.compare({"a": decay, "b": parabola})
    plain = lct.DistributedDelaySINDy(delayed=[], refine=False).fit(np.exp(-T), T)
    assert plain.posterior_ is None
    with pytest.raises(ValueError, match="refine=False"):
        lct.compare({"a": plain})


@pytest.mark.parametrize("seed", [2, 5])
def test_compartments_that_only_swap_labels_are_one_solution(seed):
    table, _ = questions.bolus_record(np.random.default_rng(seed), 3, 0.02)
    model = lct.DistributedDelaySINDy(known=questions.compartments(3)).fit(table)
    slow, fast = sorted(model.parameter_intervals_[name] for name in ("k21", "k31"))
    assert slow[1] < fast[0]
    assert "Do not rely" not in model.summary()


def test_the_reports_say_what_their_numbers_are(study, capsys):
    study.print()
    assert "it is proportional to (WT / 74) to the power" in capsys.readouterr().out
    assert "SITE is read as 2 levels" in study.summary()
    fixed = stated("-k * x_tau", np.exp(-0.4 * T) + errors(0.01), "k", mean_delay=0.5)
    assert "stated\n" in fixed.summary()
    assert "delay can be trusted" not in fixed.summary()
    # The same optimum under another past is no separate solution.
    assert "several_solutions" not in {check.name for check in fixed.checks_}


def test_a_predictive_check_of_a_right_model_holds_its_percentiles(study):
    ax = lct.plotting.plot_predictive_check(study)
    inside = []
    for line, band in zip(ax.lines[1:], ax.collections, strict=True):
        inside += band.get_paths()[0].contains_points(line.get_xydata()[1:-1]).tolist()
    assert np.mean(inside) > 0.85
    assert len(lct.plotting.plot_predictions(study).lines[0].get_xdata()) == 16 * 12
    assert len(lct.plotting.plot_pooled_residuals(study).lines[0].get_xdata()) == 16 * 12
    titles = lct.plotting.plot_records(study, records=[1, 2]).get_suptitle()
    assert titles == "2 of the 16 records"
    plt.close("all")


def test_the_records_of_a_study_are_drawn_on_one_kind_of_scale():
    rng = np.random.default_rng(0)
    runs = [np.exp(-rate * T + rng.normal(0, 0.05, len(T))) for rate in (0.05, 0.1, 0.9)]
    known = lct.KnownModel({"x0": "-k * x0"}, constants={"k": None})
    model = lct.DistributedDelaySINDy(known=known, verbose=False).fit(runs, [T] * 3)
    assert {ax.get_yscale() for ax in lct.plotting.plot_records(model).axes} == {"log"}
    plt.close("all")

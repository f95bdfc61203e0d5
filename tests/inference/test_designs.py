"""Ordinary designs, and what the rows say of the past. The truths are closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from benchmarks.designs import CASES
from pysindy_lct import DelayEquation, DistributedDelaySINDy, FitWarning, KnownModel, Measurement
from pysindy_lct._api.settings import read_data
from pysindy_lct._inference.diagnostics.columns import column_checks

PULSES = {"dose": "pulses"}
BOLUS = {"c": "dose / V - k * c"}


def table(t, **columns):
    return pd.DataFrame(columns, pd.Index(t, name="time", dtype=float))


def fit(x, equations, constants, initial=None, **settings):
    known = KnownModel(equations, constants=dict.fromkeys(constants), initial=initial)
    return DistributedDelaySINDy(known=known, verbose=False, **settings).fit(x)


def scattered(values, sigma=0.05, seed=0):
    return values * np.random.default_rng(seed).lognormal(0, sigma, np.shape(values))


def read(x, **settings):
    return read_data(DistributedDelaySINDy(**settings), x)


def early_checks(x, **settings):
    return [check.name for check in column_checks(read(x, **settings))]


@pytest.mark.study
@pytest.mark.parametrize(
    "name",
    [
        "trough, dose and peak",
        "earlier doses",
        "a detection limit",
        "sparse subjects",
        "a sparse column",
        "a start at rest",
        "Monday's backlog",
        "zeros on dose rows",
    ],
)
def test_a_design_comes_out_right(name):
    assert CASES[name].is_right(0)


@pytest.mark.study
def test_a_step_in_the_first_row_comes_out_right_or_is_doubted():
    case = CASES["a step in the first row"]
    attempt = case.attempt(0)
    assert case.judge(attempt) or attempt.model.checks_[0].serious


def test_a_constant_may_serve_only_the_start():
    t = np.arange(1.0, 13)
    record = table(np.r_[0, t], c=np.r_[np.nan, scattered(5000 / 20 * np.exp(-0.2 * t))])
    model = fit(record, {"c": "-k * c"}, ["k", "V"], {"c": "5000 / V"})
    assert model.parameters_ == pytest.approx({"k": 0.2, "V": 20}, rel=0.06)


@pytest.mark.parametrize("name", ["c", "u", "t", "c_tau", "unheard_of"])
def test_a_start_may_name_only_constants(name):
    record = table(np.arange(8), c=np.arange(8.0), u=np.arange(8.0) % 3)
    with pytest.raises(ValueError, match=rf"initial\['c'\].*'{name}'"):
        fit(record, {"c": "u - k * c_tau"}, ["k"], {"c": f"k * {name}"})


def test_one_sample_a_subject_is_enough():
    times = np.tile([1.0, 2, 4, 8], 4)
    # Rounding makes some subjects alike, and each is still evidence.
    values = np.round(scattered(5 * np.exp(-0.2 * times)), 1)
    subjects = [
        table([0, t], c=[np.nan, c], dose=[100, 0]) for t, c in zip(times, values, strict=True)
    ]
    model = fit(subjects, BOLUS, ["V", "k"], {"c": 0}, controls=PULSES)
    assert model.parameters_ == pytest.approx({"V": 20, "k": 0.2}, rel=0.06)
    assert not model.checks_
    assert_allclose(model.trajectory(3).estimate["c"], [0, 5 * np.exp(-1.6)], rtol=0.1, atol=1e-3)


def test_a_lone_sample_is_not_taken_as_exact_nor_needed_in_every_record():
    t = np.arange(21.0)
    parents = scattered(np.tile(10 * np.exp(-0.2 * t), (2, 1)))
    lone = np.where(t == 12, 1.04 * 20 * (np.exp(-0.1 * t) - np.exp(-0.2 * t)), np.nan)
    records = [table(t, p=parents[0], m=lone), table(t, p=parents[1], m=np.nan)]
    model = fit(records, {"p": "-k * p", "m": "k * p - km * m"}, ["k", "km"], {"p": 10, "m": 0})
    low, high = model.parameter_intervals_["km"]
    assert low < 0.1 < high < 0.14
    assert [(check.name, check.serious) for check in model.checks_] == [("few_samples", False)]


def test_too_few_samples_for_the_unknowns_are_named():
    record = table([0, 1, 4], c=[np.nan, 4.1, 2.2], dose=[100, 0, 0])
    with pytest.warns(FitWarning) as caught:
        fit(record, BOLUS, ["V", "k"], {"c": 0}, controls=PULSES)
    assert "too few samples, 2, for 2 unknown" in str(caught[0].message)


def test_a_sample_between_two_pulses_of_one_time_follows_the_first_only():
    t, dose = np.array([0, 0, 0, 0, 2, 4, 6, 6, 6, 9]), np.array([60, 0, 40, 0, 0, 0, 0, 50, 0, 0])
    earlier = np.tri(len(t), k=-1) * np.exp(-0.1 * np.subtract.outer(t, t))
    truth = earlier @ dose / 20
    record = table(t, c=np.where(dose, np.nan, scattered(truth, 0.01)), dose=dose)
    model = fit(record, BOLUS, ["V", "k"], controls=PULSES)
    assert_allclose(model.trajectory().estimate["c"], truth, atol=0.1)
    assert_allclose(model.simulate(None, t)["c"], truth, atol=0.1)
    exact = DelayEquation({"c": "dose / 20 - 0.1 * c"}, controls=PULSES)
    assert_allclose(exact.simulate([0], t, dose)[:, 0], truth, atol=1e-4)


def test_growth_from_below_the_limit_is_not_started_at_zero():
    t = np.arange(16.0)
    x = np.fmax(scattered(0.3 * np.exp(0.4 * t)), 1.0)
    assay = {"x": Measurement(noise="proportional", detection_limit=1.0)}
    model = fit(table(t, x=x), {"x": "r * x"}, ["r"], measurements=assay)
    assert model.trajectory().estimate["x"].iloc[0] == pytest.approx(0.3, rel=0.1)


def lagged(u):
    """y' = 0.05 z - 0.1 y, where z follows a held u at the rate 1/8. Both start at rest."""
    system = signal.lti([0.05 / 8], np.polymul([1, 0.1], [1, 1 / 8]))
    y = signal.lsim(system, u, np.arange(len(u)), interp=False)[1]
    return np.random.default_rng(0).normal(y, 0.1)


def test_a_control_that_rests_in_a_few_leading_rows_gets_no_other_past():
    t = np.arange(100)
    u = 40.0 * (t >= 3) - 20.0 * (t >= 70)
    model = fit(table(t, y=lagged(u), u=u), {"y": "g * u_tau - 0.1 * y"}, ["g"], chain_length=1)
    assert model.delays_[0].mean == pytest.approx(8, rel=0.03)
    assert_allclose(model.simulate(None, t)["y"], lagged(u), atol=0.5)


def test_a_state_that_was_moving_at_a_step_is_not_taken_to_have_rested():
    t = np.arange(60)
    y = lagged(np.full(60, 40.0)) + 8 * np.exp(-0.1 * t)
    record = table(np.r_[0, t], y=np.r_[np.nan, y], u=np.r_[0, np.full(60, 40)])
    model = fit(record, {"y": "g * u_tau - 0.1 * y"}, ["g"], chain_length=1)
    assert not model.checks_
    assert model.delays_[0].mean == pytest.approx(8, rel=0.03)


def test_a_simulation_from_the_fitted_start_has_the_fitted_past():
    t = np.arange(150)
    u = np.where(t < 30, 0.0, np.random.default_rng(1).exponential(10, len(t)))
    # Held at this first value, the past would leave y short by about 2.
    u[60] = 0.0
    record = table(t, y=lagged(u), u=u).iloc[60:]
    model = fit(record, {"y": "g * u_tau - 0.1 * y"}, ["g"], controls={"u": "held"}, chain_length=1)
    assert not any(check.serious for check in model.checks_)
    assert_allclose(model.simulate(None, t[60:])["y"], record["y"], atol=0.5)


def daily_counts(seed):
    t = np.arange(140)
    return t, np.random.default_rng(seed).poisson(30 + 25 * np.sin(t / 15)).astype(float)


def reported_on(days, t, counts):
    """Each report holds all since the last."""
    open_days = np.isin(t % 7, days)
    reports = np.full(len(t), np.nan)
    reports[open_days] = np.diff(np.cumsum(counts)[open_days], prepend=0)
    return reports


TOTAL = {"x": Measurement(over="total")}


@pytest.mark.parametrize("days", [(0, 1, 2, 3, 4), (0, 1, 2, 3, 4, 5), (0, 2), (2, 3, 4, 5, 6)])
def test_a_backlog_covers_its_gap(days):
    t, counts = daily_counts(0)
    record = table(t, x=reported_on(days, t, counts))
    rows = np.flatnonzero(record["x"].notna())
    widths = read(record, measurements=TOTAL).records[0].readings.widths[rows, 0]
    assert_allclose(widths[1:], np.diff(rows))
    assert early_checks(record, measurements=TOTAL) == ["backlog"]


@pytest.mark.parametrize("seed", range(5))
def test_totals_that_are_merely_missing_cover_their_own_row(seed):
    t, counts = daily_counts(seed)
    for lost in (t % 7 > 4, np.random.default_rng(seed).random(len(t)) < 0.2):
        record = table(t, x=np.where(lost, np.nan, counts))
        assert (read(record, measurements=TOTAL).records[0].readings.widths == 1).all()


def test_a_backlog_in_a_control_is_counted_once():
    t, counts = daily_counts(0)
    record = table(t, x=np.sin(t), u=reported_on(range(5), t, counts)).iloc[:-2]
    with pytest.warns(FitWarning, match="whole gap"):
        control = read(record, controls={"u": "totals"}).records[0].signals[0]
    assert np.ptp(control.integral([-1, t[-3]])) == pytest.approx(counts[:-2].sum())


def dosed(interval, hours, limit=0.0):
    """Four boluses, with zero in their own rows and for whatever is below the limit."""
    t = np.add.outer(interval * np.arange(4), [0, *hours]).ravel()
    since = np.subtract.outer(t, interval * np.arange(4))
    c = scattered(5 * np.sum((since > 0) * np.exp(-0.2 * np.abs(since)), axis=1))
    dose = 100.0 * (t % interval == 0)
    return table(t, c=c * (dose == 0) * (c > limit), dose=dose)


def test_zeros_that_were_not_measured_are_named():
    assert early_checks(dosed(12, [1, 2, 4, 6, 8]), controls=PULSES) == ["false_zeros"]
    t, counts = daily_counts(0)
    assert early_checks(table(t, x=counts * (t % 7 < 5))) == ["false_zeros"]


def test_real_zeros_are_not():
    assert not early_checks(dosed(48, [1, 2, 4, 8, 12, 24]), controls=PULSES)
    assert not early_checks(dosed(24, [1, 2, 4, 8, 12, 16, 20], limit=0.3), controls=PULSES)
    t, chance = np.arange(200), np.random.default_rng(0)
    assert not early_checks(table(t, x=np.maximum(chance.normal(3 + 3 * np.sin(t / 5), 1), 0)))
    for mean in (1.0, 5.0, 50 * np.sin(t / 8) ** 4):
        assert not early_checks(table(t, x=chance.poisson(mean, len(t))))
        assert not early_checks(table(t, x=chance.negative_binomial(1, 1 / (1 + mean), len(t))))

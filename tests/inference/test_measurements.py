"""Every kind of noise against its own distribution, and fits to what instruments give."""

import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pysindy as ps
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats
from sklearn.base import clone

from benchmarks import instruments, real_records
from benchmarks.instruments import BOOM_AND_BUST
from benchmarks.measurements import against, terms_of
from pysindy_lct import DelayGridSearch, DistributedDelaySINDy, Measurement, plotting
from pysindy_lct._model.measurements.gauge import Gauge
from pysindy_lct._model.measurements.noise import NOISES

pytestmark = pytest.mark.filterwarnings("ignore::pysindy_lct.FitWarning")
each_noise = pytest.mark.parametrize("name", NOISES)

TRUTH, KNEE = np.geomspace(2, 2000, 4000), 100.0
# The distribution of a sample of each kind, around the true values.
LAWS = {
    "constant": lambda x: stats.norm(x, 7),
    "proportional": lambda x: stats.lognorm(0.2, scale=x),
    "counts": lambda x: stats.nbinom(8, 8 / (8 + x)),
    # Johnson's S_U distribution is normal on the scale of an inverse hyperbolic sine.
    "combined": lambda x: stats.johnsonsu(-np.arcsinh(x / KNEE) / 0.1, 1 / 0.1, scale=KNEE),
}


def noise_of(name, values):
    noise = NOISES[name].of(values, 1.0)
    return replace(noise, knee=KNEE) if name == "combined" else noise


def gauge_of(name, values, limit=-np.inf):
    noise = noise_of(name, values)
    return Gauge.of(noise, np.maximum(values, limit), np.ones(len(values)), values <= limit)


def drawn(name, truth=TRUTH, seed=0):
    return LAWS[name](truth).rvs(random_state=seed).astype(float)


def true_level(name, noise):
    if name == "counts":
        return noise.mean + noise.square / 8
    if name == "combined":
        return 0.1**2 * (KNEE**2 + noise.square)
    return 49.0 if name == "constant" else (0.2 * noise.size) ** 2


def deviances(gauge, truth, level):
    misfit = gauge.misfit(truth, level)
    return misfit.residual**2 + misfit.rest + np.log(2 * np.pi)


def fit(x, t, sample_weight=None, u=None, **settings):
    names = ["x"] if u is None else ["x", "u"]
    model = DistributedDelaySINDy(verbose=False, **settings)
    return model.fit(x, t, u=u, feature_names=names, sample_weight=sample_weight)


def test_every_kind_of_noise_is_tested():
    assert set(LAWS) == set(NOISES)


@each_noise
def test_the_deviance_is_that_of_the_distribution(name):
    values, law = drawn(name), LAWS[name](TRUTH)
    gauge = gauge_of(name, values)
    expected = -2 * (law.logpmf if name == "counts" else law.logpdf)(values)
    assert_allclose(deviances(gauge, TRUTH, true_level(name, gauge.noise)), expected, atol=0.05)


@each_noise
def test_a_value_at_the_limit_has_the_chance_of_all_below(name):
    truth = np.linspace(20, 50, 200)
    gauge = gauge_of(name, drawn(name, truth), limit=30.0)
    found = deviances(gauge, truth, true_level(name, gauge.noise))[gauge.censored]
    expected = -2 * LAWS[name](truth).logcdf(30)[gauge.censored]
    # Counts are censored through a normal approximation.
    assert_allclose(found, expected, atol=0.03 if name == "counts" else 1e-6)


@each_noise
def test_the_slope_is_that_of_the_residual_even_below_zero(name):
    gauge = gauge_of(name, drawn(name)[::40], limit=4.0)
    level = true_level(name, gauge.noise)
    for truth in (TRUTH[::40], 0.01 * TRUTH[::40], -TRUTH[::40] / 500):
        below, above = (gauge.misfit(truth + way * 1e-6, level).residual for way in (-1, 1))
        assert_allclose(gauge.misfit(truth, level).slope, (below - above) / 2e-6, 2e-3, 1e-3)


@each_noise
def test_the_level_is_estimated_and_the_right_kind_is_likeliest(name):
    values = drawn(name, TRUTH + 30)
    scores = {}
    for other in (other for other in NOISES if NOISES[other].allows(values).all()):
        gauge = gauge_of(other, values)
        level, scores[other] = gauge.likeliest(TRUTH + 30, 100.0, 0.0)
        if other == name:
            assert level == pytest.approx(true_level(name, gauge.noise), rel=0.08)
    assert min(scores, key=scores.get) == name


@each_noise
def test_stabilising_gives_every_value_one_variance_and_can_be_undone(name):
    values = drawn(name, TRUTH + 30)
    noise = noise_of(name, values)
    level = true_level(name, noise)
    errors = noise.stabilised(values, level) - noise.stabilised(TRUTH + 30, level)
    assert_allclose(errors.reshape(4, -1).var(axis=1), level, rtol=0.2)
    assert_allclose(noise.restored(noise.stabilised(values, level), level), values, rtol=1e-9)


def test_rounded_values_with_zeros_have_a_total_chance_of_one():
    values = np.arange(400.0)
    gauge = Gauge.of(
        NOISES["proportional"].guessed(values, 1.0), values, values * 0 + 1, values < 0
    )
    level = (0.5 * gauge.noise.size) ** 2
    chances = np.exp(-deviances(gauge, np.full(400, 1.5), level) / 2)
    assert chances.sum() == pytest.approx(1, abs=0.08)


# Fits


@pytest.fixture(scope="module", params=list(instruments.NOISES))
def boom(request):
    x = instruments.boom_and_bust(request.param, 1)
    return request.param, x, BOOM_AND_BUST.fit(x)


def test_boom_and_bust_is_recovered_under_each_noise(boom):
    noise, _, model = boom
    assert BOOM_AND_BUST.has_true_terms(model)
    assert against(model, "x", 2.6)[1]
    assert model.measurements_ == {"x": Measurement(noise=instruments.NOISES[noise][1])}
    clean = BOOM_AND_BUST.clean
    variance = {"log-normal": (0.25 * clean) ** 2, "Poisson": clean}.get(
        noise, clean + clean**2 / 10
    )
    assert model.noise_ == pytest.approx(np.sqrt(variance.mean()), rel=0.3)


def test_the_units_of_a_column_do_not_matter(boom):
    _, x, model = boom
    other = BOOM_AND_BUST.fit(x / 7e4)
    assert other.measurements_ == model.measurements_
    assert other.delays_[0].mean == pytest.approx(model.delays_[0].mean, rel=2e-3)
    assert other.noise_ * 7e4 == pytest.approx(model.noise_, rel=0.02)


def test_the_summary_and_the_plots_show_a_column_on_its_own_terms(boom):
    noise, _, model = boom
    assert instruments.NOISES[noise][1] in model.summary()
    assert plotting.plot_fit(model).get_yscale() in ("log", "symlog")
    residuals = plotting.plot_residuals(model).lines[0].get_ydata()
    low = BOOM_AND_BUST.clean[:, 0] < 15
    assert_allclose([residuals[low].std(), residuals[~low].std()], 1, atol=0.3)
    plt.close("all")


def test_an_outlier_is_judged_at_its_own_level():
    x = instruments.boom_and_bust("log-normal", 2)
    trough = int(np.argmin(BOOM_AND_BUST.clean[:, 0]))
    # Far smaller than the noise at a peak.
    x[trough] = 8.0
    assert BOOM_AND_BUST.fit(x).outliers_.tolist() == [[trough, 0]]


def test_six_decades_are_ordinary():
    t = np.linspace(0, 20, 80)
    x = 1e3 * np.exp(-0.7 * t) * np.random.default_rng(0).lognormal(0, 0.1, 80)
    model = fit(x, t)
    assert terms_of(model) == {"x"}
    assert model.coefficients().sum() == pytest.approx(-0.7, rel=0.01)


def test_a_detection_limit_is_honoured():
    how = {"x": Measurement(detection_limit=instruments.DETECTION_LIMIT)}
    model = BOOM_AND_BUST.fit(instruments.below_detection(0), measurements=how)
    assert BOOM_AND_BUST.has_true_terms(model) and against(model, "x", 2.6)[1]
    assert "at or below its detection limit of 15" in model.summary()


def test_totals_give_the_state_in_its_own_units():
    t, x = instruments.totals("Poisson", 0)
    frame = pd.DataFrame({"x": x}, pd.Timestamp("2024-01-01") + pd.to_timedelta(2 * t, "D"))
    how = {"x": Measurement(over="total")}
    model = pickle.loads(pickle.dumps(clone(DistributedDelaySINDy(measurements=how)).fit(frame)))
    # Days run twice as fast, so a total of the same size stands for half the state.
    assert_allclose(model.coefficients()[0, [1, 4]], [0.5, -0.02], rtol=0.08)
    assert against(model, "x", 5.2)[1]
    assert_allclose(
        model.simulate(None, frame.index)["x"], BOOM_AND_BUST.clean[2::2, 0] / 2, atol=6
    )
    assert model.score(frame) > 0.8


def test_declared_means_give_no_false_delay():
    t, x = instruments.averaged_oscillator(0)
    how = dict.fromkeys([0, 1], Measurement(over="mean"))
    model = DistributedDelaySINDy(None, ps.PolynomialLibrary(1), measurements=how).fit(x, t)
    assert model.delays_ == []
    assert_allclose(model.coefficients()[:, 1:3], [[0, 1], [-1, -0.3]], atol=0.12)


@pytest.mark.parametrize("refine", [True, False])
def test_weights_are_precisions(refine):
    t = np.linspace(0, 3, 90)
    sizes = np.where(t < 1.5, 0.002, 0.1)
    x = np.exp(-t) + sizes * np.random.default_rng(0).normal(size=90)
    library = ps.PolynomialLibrary(1, include_bias=False)
    model = fit(x, t, sizes**-2, feature_library=library, delayed=[], refine=refine)
    assert model.coefficients()[0, 0] == pytest.approx(-1, abs=0.005 if refine else 0.02)
    if refine:
        # Weighted least squares on a exp(-k t).
        slopes = np.exp(-t) * np.array([t * 0 + 1, t]) / sizes
        error = np.sqrt(np.linalg.inv(slopes @ slopes.T)[1, 1])
        assert np.ptp(model.coefficient_intervals_) == pytest.approx(3.92 * error, rel=0.3)


def test_a_weight_of_zero_is_a_missing_value():
    x, weights = BOOM_AND_BUST.draw(0.05, 0), np.ones(121)
    weights[30:35] = 0
    x[30:35] = -999
    weighted = fit(x, BOOM_AND_BUST.t, weights)
    assert x[30] == -999
    x[30:35] = np.nan
    assert_array_equal(weighted.coefficients(), fit(x, BOOM_AND_BUST.t).coefficients())


def test_the_correlation_of_the_errors_is_estimated():
    shocks = np.random.default_rng(0).normal(size=(601, 1))
    t = np.arange(601) * 0.1
    x = 3 * np.cos(t)[:, None] * [1, 0] + 3 * np.sin(t)[:, None] * [0, 1]
    x += 0.1 * np.hstack([signal.lfilter([0.6], [1, -0.8], shocks, axis=0), shocks[::-1]])
    model = DistributedDelaySINDy(None, ps.PolynomialLibrary(1), delayed=[]).fit(x, t)
    first, second = model._result.fit.uncertainty.noise
    assert (np.exp(-0.1 / first.time), second.time) == (pytest.approx(0.8, abs=0.06), 0)
    assert_allclose(model.noise_, 0.1, rtol=0.2)


def test_a_grid_search_hands_the_measurements_to_its_winner():
    x = instruments.boom_and_bust("Poisson", 0)
    model = DistributedDelaySINDy(measurements={0: Measurement(noise="counts")}, verbose=False)
    grid = {"mean_delay": [2, 2.5, 3], "chain_length": [10], "verbose": False}
    search = DelayGridSearch(model, **grid).fit(x, BOOM_AND_BUST.t, sample_weight=np.ones(121))
    assert search.best_estimator_.measurements_["x0"].noise == "counts"
    assert against(search.best_estimator_, "x0", 2.6)[0] < 0.04
    with pytest.raises(ValueError, match="Set refit=True"):
        DelayGridSearch(model, **grid, refit=False).fit(x, BOOM_AND_BUST.t)


ROWS = np.array([4.0, 3, 0, 2.5, -1, 6, 5, 2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"measurements": {"x": Measurement(noise="counts")}}, "'x'.*whole.*row 3 has 2.5"),
        ({"measurements": {"x": Measurement(noise="proportional")}}, "'x'.*above zero.*row 2"),
        ({"measurements": {"y": Measurement()}}, "unknown variable 'y'"),
        ({"measurements": {"x": Measurement(detection_limit=9)}}, "'x'.*no value above"),
        ({"measurements": {"u": Measurement()}, "u": ROWS}, "'u', which is a control"),
        ({"measurements": {"x": Measurement(detection_limit=1)}, "refine": False}, "refine=True"),
        ({"sample_weight": ROWS}, "-1 in row 4, for column 'x'"),
        ({"sample_weight": ROWS[:2]}, "2 rows, but x has 8"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(ROWS, 1.0, **arguments)


def test_a_negative_count_and_an_unknown_kind_are_named():
    with pytest.raises(ValueError, match=r"'x'.*row 4 has -1"):
        fit(np.round(ROWS), 1.0, measurements={"x": Measurement(noise="counts")})
    with pytest.raises(ValueError, match="but got 'poisson'"):
        Measurement(noise="poisson")


# Controls in the likelihood


@pytest.mark.parametrize("dead_time", [0, 4])
def test_a_logged_switch_gains_no_dead_time(dead_time):
    t, y, u = instruments.on_off(dead_time, 1)
    model = fit(y, t, u=u)
    assert [d.mean for d in model.delays_] == pytest.approx([4] * bool(dead_time), rel=0.02)
    assert "u is read as held" in model.summary()


def test_equal_doses_give_the_plain_term():
    t, c, doses = instruments.doses(2)
    model = fit(c, t, u=doses, controls={"u": "pulses"})
    assert terms_of(model) == {"x", "u_tau"} and against(model, "u", 3)[1]


def test_a_sample_in_the_row_of_a_bolus_comes_before_it():
    t = np.arange(80.0)
    doses = np.zeros(80)
    doses[[0, 20, 33, 60]] = 10, 5, 8, 12
    clean = signal.lfilter([0, 2 * np.exp(-0.15)], [1, -np.exp(-0.15)], doses)
    x = clean + 0.05 * np.random.default_rng(0).normal(size=80)
    model = fit(x, t, u=doses, controls={"u": "pulses"})
    assert terms_of(model) == {"x", "u"} and len(model.outliers_) == 0
    assert_allclose(model.coefficients()[0, 1:3], [-0.15, 2], rtol=0.01)
    assert_allclose(model.simulate(None, t)[:, 0], clean, atol=0.15)


@pytest.mark.study
@pytest.mark.parametrize("case", instruments.RAINS)
def test_an_unknown_past_of_the_rain_does_not_bias_the_delay(case):
    t, h, rain = instruments.rain(case, 0)
    model = fit(h, t, u=rain, feature_library=ps.PolynomialLibrary(1))
    _, covered, width = against(model, "u", instruments.RAIN_DELAY)
    assert terms_of(model) == {"x", "u_tau"} and covered and width < 0.6


@pytest.mark.study
def test_theophylline():
    _, absorption, elimination = real_records.fit_theophylline()
    assert 0.4 < absorption < 1.0 and 0.07 < elimination < 0.10


@pytest.mark.study
def test_a_disturbance_that_grows_does_not_hide_noise_that_does():
    # In this draw an early, wrong model prefers noise of one size and such a disturbance.
    draw, amounts = np.random.PCG64(91).advance(581), [50, 100, 200, 400] * 2
    t, x = instruments.dosing_study(draw, (1.5, 4), 0.2, volume=20, noise=0.12, amounts=amounts)
    model = DistributedDelaySINDy(controls={"dose": "pulses"})
    model.fit(x, t, feature_names=["c", "dose"])
    assert model.measurements_["c"].noise == "proportional"
    assert_allclose(model.coefficients()[model.coefficients() != 0], [-0.2, 1 / 20], rtol=0.05)


# In the second draw, a false term could move each start clear of zero and of the limit.
@pytest.mark.parametrize(("declared", "seed"), [(False, 2), (True, 7004)])
def test_a_sparse_dosing_study_with_zeros_before_the_dose(declared, seed):
    t, x = instruments.dosing_study(seed)
    assay = {"c": Measurement(noise="proportional", detection_limit=0.01)} if declared else None
    model = DistributedDelaySINDy(controls={"dose": "pulses"}, measurements=assay)
    model.fit(x, t, feature_names=["c", "dose"])
    assert model.measurements_["c"].noise != "constant"
    assert_allclose(model.coefficients()[model.coefficients() != 0], [-0.15, 1 / 30], rtol=0.1)
    low, high = model.delays_[0].mean_interval
    assert 1 < low < 1.2 < high < 1.4

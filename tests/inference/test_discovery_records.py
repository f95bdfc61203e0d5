"""The untuned fit, on records as people have them and on kernels beyond one gamma."""

import numpy as np
import pysindy as ps
import pytest
from scipy import signal

from benchmarks import real_records, scenarios, systems
from pysindy_lct import Between, DistributedDelaySINDy, MixtureKernel

pytestmark = pytest.mark.filterwarnings("ignore::pysindy_lct.FitWarning")

LOGISTIC = systems.logistic()
LINEAR = ps.PolynomialLibrary(1)


def terms_of(model):
    pairs = zip(model.get_feature_names(), model.coefficients()[0], strict=True)
    return {name: value for name, value in pairs if value}


def is_logistic(model):
    return np.flatnonzero(model.coefficients()[0]).tolist() == [1, 4]


@pytest.mark.study
@pytest.mark.parametrize("form", scenarios.RECORD_FORMS)
def test_awkward_forms_give_the_true_terms_and_delay(form):
    x, t, mean = scenarios.record_form(form, 0)
    model = DistributedDelaySINDy().fit(x, t)
    assert is_logistic(model)
    assert model.delays_[0].mean == pytest.approx(mean, rel=0.03)


def test_wild_points_are_reported_and_do_not_move_the_result():
    x = LOGISTIC.draw(0.05, 1)
    spoiled, rows = x.copy(), [3, 250, 251, 700]
    spoiled[rows] += 10 * x.std()
    sound, robust = LOGISTIC.fit(x), LOGISTIC.fit(spoiled)
    assert len(robust.outliers_) == len(rows) and len(sound.outliers_) == 0
    assert robust.delays_[0].mean == pytest.approx(sound.delays_[0].mean, rel=1e-3)


def test_variables_measured_at_different_times():
    system = systems.hes1(step=2)
    x = system.draw(0.1, 0)
    x[::2, 0] = x[1::2, 1] = np.nan
    model = system.fit(x)
    assert system.has_true_terms(model)
    assert model.delays_[0].mean == pytest.approx(20, rel=0.03)


def test_a_given_past_is_used():
    x, t = LOGISTIC.draw(0.05, 0), LOGISTIC.t
    given = LOGISTIC.fit(x[300:600], t[300:600], history=(t[:301], LOGISTIC.clean[:301]))
    unknown = LOGISTIC.fit(x[300:600], t[300:600])
    assert LOGISTIC.has_true_terms(given)
    assert given.delays_[0].mean == pytest.approx(4, rel=0.01)
    assert np.ptp(given.delays_[0].mean_interval) < np.ptp(unknown.delays_[0].mean_interval)


def test_a_step_test_gives_dead_time_lag_and_gain():
    t, y, u = scenarios.step_test(0)
    model = DistributedDelaySINDy(feature_library=LINEAR).fit(y, t, u=u)
    terms = terms_of(model)
    assert set(terms) == {"x0", "u0_tau"}
    found = model.delays_[0].mean, -1 / terms["x0"], -terms["u0_tau"] / terms["x0"]
    assert found == pytest.approx((3, 5, 2), rel=0.05)


def test_noise_in_the_dynamics_is_estimated_and_does_not_bias_the_decay():
    # An Ornstein-Uhlenbeck process, sampled exactly: dx = -x dt + 0.5 dW.
    chance, memory = np.random.default_rng(0), np.exp(-0.1)
    x = signal.lfilter([0.5 * np.sqrt((1 - memory**2) / 2)], [1, -memory], chance.normal(size=4000))
    model = DistributedDelaySINDy(feature_library=LINEAR, delayed=[])
    model.fit(x + 0.1 * chance.normal(size=4000), 0.1)
    assert terms_of(model) == pytest.approx({"x0": -1}, rel=0.25)
    assert model.process_noise_[0] == pytest.approx(0.5, rel=0.1)
    assert model.noise_[0] == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("make", [scenarios.stochastic_logistic, scenarios.correlated_logistic])
@pytest.mark.study
def test_intervals_hold_when_residuals_are_not_white(make):
    models = [DistributedDelaySINDy().fit(x, t) for t, x in map(make, range(3))]
    assert sum(map(is_logistic, models)) >= 2
    for model in models:
        if is_logistic(model):
            low, high = model.delays_[0].mean_interval
            assert low < 4 < high
            assert high - low < 0.8 or model.candidates_[0].probability < 0.975
        else:
            # Such noise can hide the difference from a twin equation, which must then be said.
            assert "uncertain_terms" in {check.name for check in model.checks_}
            assert np.flatnonzero(model.candidates_[1].coefficients).tolist() == [1, 4]


@pytest.fixture(scope="module")
def short_driven():
    def fit(kernel, family):
        t, x, u = (values[:1000:3] for values in scenarios.driven(kernel))
        model = DistributedDelaySINDy(feature_library=LINEAR, delayed=[0], kernel=family)
        return model.fit(scenarios.noisy(x, 0.05, 0), t, u=u)

    return fit


@pytest.mark.study
def test_two_peaks_are_found_and_a_gamma_fit_points_to_them(short_driven):
    mixture, gamma = short_driven("two peaks", "mixture"), short_driven("two peaks", "gamma")
    assert set(terms_of(mixture)) == {"x0", "u0", "x0_tau"}
    assert scenarios.wasserstein("two peaks", mixture) < 0.1 < scenarios.nearest_gamma("two peaks")
    kernel = mixture.delays_[0].kernel
    assert isinstance(kernel, MixtureKernel) and all(o.is_integer() for o in kernel.orders)
    assert "kernel_shape" in {check.name for check in gamma.checks_}


def test_a_mixture_invents_no_second_peak(short_driven):
    model = short_driven("gamma", "mixture")
    assert "single_gamma" in {check.name for check in model.checks_}
    assert scenarios.wasserstein("gamma", model) < 0.03


def test_the_draws_of_a_mixture_put_no_weight_between_two_peaks(short_driven):
    model = short_driven("two peaks", "mixture")
    kernels = [one.delays[0].kernel for one in model.posterior_.sample(400)]
    assert len({len(kernel.components) for kernel in kernels}) > 1
    # The truth has under 1% of its weight there.
    assert max(kernel.cdf(4.7) - kernel.cdf(3.7) for kernel in kernels) < 0.1


@pytest.mark.parametrize("culture", [4, 1])
@pytest.mark.study
def test_blowflies_with_no_bound_and_no_sign(data_folder, culture):
    model = real_records.fit_blowflies(data_folder, culture)
    terms = terms_of(model)
    low, high = model.delays_[0].mean_interval
    # Nicholson's flies took 14.8 days from egg to adult.
    assert 9 <= model.delays_[0].mean <= 17 and low < 14.8 < high
    # Births may act on the delayed count, or be delayed themselves.
    (births,) = terms.keys() & {"ricker(N_tau)", "ricker(N)_tau"}
    assert terms[births] > 0 > terms["N"]


@pytest.mark.study
def test_kingstown_well(data_folder):
    model, response, r2 = real_records.fit_well(data_folder)
    terms = terms_of(model)
    assert all(value > 0 for name, value in terms.items() if "Rain" in name)
    assert sum(value for name, value in terms.items() if "Evap" in name) < 0
    assert 60 <= response <= 110
    assert r2 >= 0.87


@pytest.mark.study
def test_a_second_peak_is_not_taken_for_correlated_noise():
    t = np.arange(0, 100, 0.25)
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, 12)

    def control(times):
        return np.sin(np.outer(times, np.geomspace(0.1, 2.5, 12)) + phases).sum(axis=1)

    weights = scenarios.weights_of(scenarios.KERNELS["two peaks"], 0.01, 15)
    x = scenarios.march(lambda x, z, u: -x - 0.8 * z + u, 0, weights, 0.01, 9975, control)[::25]
    decays = {"x0": {"x0": Between(-np.inf, -0.1)}}
    model = DistributedDelaySINDy(None, LINEAR, delayed=[0], kernel="mixture", constraints=decays)
    model.fit(scenarios.noisy(x, 0.05, 0), t, u=control(t))
    assert scenarios.wasserstein("two peaks", model) < 0.1

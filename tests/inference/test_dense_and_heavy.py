"""Very dense records, and kernels with heavy tails."""

import numpy as np
import pytest
from scipy import signal, stats

from benchmarks.dense_and_heavy import dense_record, dense_system, heavy_tail
from pysindy_lct._inference.regression.smoother import fit_course, fit_smooth
from pysindy_lct._model.parameters.families import Tailed

T = np.linspace(0, 100, 50_001)
SLOW = np.sin(T / 3)


def noise(correlation=0.0):
    shocks = np.random.default_rng(0).normal(size=len(T))
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks)


def test_a_trace_of_correlation_is_no_cycle():
    assert fit_smooth(T, SLOW + 0.2 * noise(0.05)).freedom < 100


@pytest.mark.parametrize(
    "error", [noise(0.8), noise(-0.4), noise() + np.sin(157 * T)], ids=["slow", "jagged", "hum"]
)
def test_the_course_ignores_the_errors_of_fast_sampling(error):
    course = fit_course(T, SLOW + 0.2 * error, 0.0, np.ones(len(T)))
    assert course.freedom < 100
    assert course.noise == pytest.approx(0.2 * error.std(), rel=0.02)
    assert np.std(course(T) - SLOW) < 0.03


@pytest.mark.parametrize(("slow", "level"), [(1.0, 0.01), (0.0, 0.1)], ids=["clear", "alone"])
def test_the_course_keeps_a_fast_cycle(slow, level):
    clean = slow * SLOW + 0.2 * np.sin(60 * T)
    course = fit_course(T, clean + level * noise(), 0.0, np.ones(len(T)))
    assert np.std(course(T) - clean) < level / 2


@pytest.mark.study
def test_a_dense_record_whose_noise_correlates_by_chance():
    assert dense_record(1)


@pytest.mark.study
def test_a_dense_record_with_correlated_noise():
    system = dense_system(0)
    x = system.clean[:, 0]
    assert system.has_true_terms(system.fit(x + 0.2 * x.std() * noise(0.8)))


@pytest.mark.parametrize("ratio", [1.5, 3.0, 6.0])
def test_a_tailed_kernel_is_near_its_two_exponentials(ratio):
    mean, lags = (1 + ratio / 2) / 1.5, np.linspace(0, 100, 10_001)
    kernel = Tailed().kernel([mean, ratio, 0.5])
    true = (stats.expon.cdf(lags) + stats.expon.cdf(lags, scale=ratio) / 2) / 1.5
    assert kernel.mean == pytest.approx(mean)
    assert np.abs(kernel.cdf(lags) - true).sum() / (1 - true).sum() < 0.06


@pytest.mark.study
@pytest.mark.parametrize("tail", ["Lomax 3.5", "Lomax 2.5", "two exponentials"])
def test_a_mixture_follows_a_heavy_tail(tail):
    true_terms, distance = heavy_tail(0, tail)
    assert true_terms
    assert distance < 0.15

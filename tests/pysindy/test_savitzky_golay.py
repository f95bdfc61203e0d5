"""The paper's derivative, at even and uneven times."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import savgol_filter

from pysindy_lct import SavitzkyGolay

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(200, 2))
UNEVEN = np.sort(RNG.uniform(0, 20, 200))


@pytest.mark.parametrize("t", [0.1, 0.1 * np.arange(200), 1.7e9 + 0.1 * np.arange(200)])
def test_the_window_is_in_time_units(t):
    method = SavitzkyGolay(window=2.5)
    slope = method(NOISE, t)
    expected = savgol_filter(NOISE, 25, 3, axis=0)
    assert_allclose(method.smoothed_x_[13:-13], expected[13:-13], atol=1e-5)
    assert_allclose(slope[14:-14], np.gradient(expected, 0.1, axis=0)[14:-14], atol=1e-4)


def test_uneven_times_get_a_polynomial_through_each_window():
    method = SavitzkyGolay(window=3)
    method(NOISE, UNEVEN)
    for row in (40, 100, 150):
        lag = UNEVEN - UNEVEN[row]
        near = np.abs(lag) <= 1.5
        assert_allclose(method.smoothed_x_[row], np.polyfit(lag[near], NOISE[near], 3)[-1])


@pytest.mark.parametrize("window", [0.01, 0.4, 3])
def test_a_parabola_is_exact_up_to_the_ends_however_few_samples_a_window_holds(window):
    for t in (UNEVEN, np.linspace(0, 20, 101)):
        assert_allclose(SavitzkyGolay(window)(t**2, t), 2 * t, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "t", "message"),
    [
        (SavitzkyGolay(30), 0.1, "longer than the record"),
        (SavitzkyGolay(0), 0.1, "positive"),
        (SavitzkyGolay(1, order=1.5), 0.1, "whole number"),
        (SavitzkyGolay(1), UNEVEN[1:], "199 times"),
        (SavitzkyGolay(1), UNEVEN[::-1], "increasing"),
    ],
)
def test_bad_settings_are_refused(method, t, message):
    with pytest.raises(ValueError, match=message):
        method(NOISE, t)

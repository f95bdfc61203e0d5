"""The delayed signal, against independent solvers and its defining properties."""

import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import PchipInterpolator

from pysindy_lct import GammaKernel, MixtureKernel
from pysindy_lct._model.kernels.convolution import Convolver
from pysindy_lct._model.kernels.signal import Signal

KERNELS = [
    GammaKernel(2, 0.3),
    GammaKernel(2, 1),
    GammaKernel(2, 6.45),
    GammaKernel(0.01, 3),
    GammaKernel(2, 5000),
    GammaKernel(2, math.inf),
    MixtureKernel(10, [3, 40], [0.4, 0.6]),
]
every_kernel = pytest.mark.parametrize("kernel", KERNELS, ids=repr)
every_spacing = pytest.mark.parametrize("spacing", ["even", "uneven", "gappy"])
properties = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def delayed_signal(t, values, kernel, past=None):
    return Convolver(t, values, past)(kernel)


def sample_times(spacing, n, seed=0):
    rng = np.random.default_rng(seed)
    steps = {
        "even": np.ones(n),
        "uneven": rng.uniform(0.2, 1.8, n),
        "gappy": rng.lognormal(0, 2.5, n),
    }[spacing]
    return np.cumsum(steps) * 12 / steps.sum()


@every_spacing
def test_signal_is_pchip_between_samples_and_constant_outside(spacing):
    t = sample_times(spacing, 50)
    values = np.random.default_rng(1).integers(0, 4, (50, 3)).astype(float)
    times = np.linspace(-1, 13, 999)
    expected = PchipInterpolator(t, values)(np.clip(times, t[0], t[-1]))
    np.testing.assert_allclose(Signal(t, values)(times), expected, atol=1e-12)


def test_a_repeated_time_is_a_step_only_in_the_columns_that_change():
    signal = Signal([0, 1, 2, 2, 3, 4], np.c_[[0, 1, 4, 9, 7, 6], [0, 1, 4, 4, 9, 16]])
    early, late = np.linspace(0, 1.99, 9), np.linspace(2, 4, 9)
    np.testing.assert_allclose(signal(early)[:, 0], PchipInterpolator([0, 1, 2], [0, 1, 4])(early))
    np.testing.assert_allclose(signal(late)[:, 0], PchipInterpolator([2, 3, 4], [9, 7, 6])(late))
    unbroken = PchipInterpolator(range(5), np.arange(5) ** 2)
    np.testing.assert_allclose(signal(late)[:, 1], unbroken(late))


@every_spacing
@pytest.mark.parametrize("stages", [1, 2, 10, 100])
def test_noisy_samples_agree_with_the_written_out_chain(spacing, stages):
    t = sample_times(spacing, 120)
    values = np.sin(t) + np.random.default_rng(2).normal(size=len(t))
    drive = PchipInterpolator(t, values)

    def chain(time, z):
        return stages / 3 * -np.diff(z, prepend=drive(time))

    state, expected = np.full(stages, values[0]), [values[0]]
    for span in pairwise(t):
        state = solve_ivp(chain, span, state, "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]
        expected.append(state[-1])
    found = delayed_signal(t, values, GammaKernel(3, stages))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)


@every_kernel
def test_rough_samples_give_the_same_at_even_and_barely_uneven_times(kernel):
    t = np.linspace(0, 12, 3000)
    values = np.random.default_rng(3).normal(size=len(t))
    nudged = np.r_[t[:-1], t[-1] + 1e-3]
    even, uneven = delayed_signal(t, values, kernel), delayed_signal(nudged, values, kernel)
    np.testing.assert_allclose(uneven[:-2], even[:-2], rtol=0, atol=1e-7)


@every_kernel
@pytest.mark.parametrize("spacing", ["even", "uneven"])
def test_a_sinusoid_with_its_past_is_scaled_by_the_transfer_function(kernel, spacing):
    t = sample_times(spacing, 6000)
    gain = sum(
        weight * (np.exp(-1j * mean) if math.isinf(shape) else (1 + 1j * mean / shape) ** -shape)
        for weight, mean, shape in kernel.components
    )
    found = delayed_signal(t, np.sin(t), kernel, past=np.sin)
    np.testing.assert_allclose(found, (gain * np.exp(1j * t)).imag, rtol=0, atol=1e-6)


@every_kernel
@every_spacing
def test_the_response_to_a_step_is_the_cdf(kernel, spacing):
    knots = sample_times(spacing, 97)
    t = np.insert(knots, 20, knots[20])
    found = delayed_signal(t, np.arange(len(t)) > 20, kernel)
    np.testing.assert_allclose(found, kernel.cdf(t - t[20]), rtol=0, atol=1e-8)


def test_a_past_with_a_jump_agrees_with_quadrature():
    kernel, t = GammaKernel(2, 2.5), np.linspace(0, 5, 6)
    found = delayed_signal(t, np.zeros(6), kernel, past=lambda s: np.where(s < -0.7, s, 0))
    expected = [quad(lambda s, now=now: kernel.pdf(s) * (now - s), now + 0.7, 99)[0] for now in t]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


@every_kernel
@every_spacing
def test_epoch_times_give_the_same_as_elapsed_times(kernel, spacing):
    epoch = 1.7e9 + sample_times(spacing, 128)
    elapsed = epoch - 1.7e9
    found = delayed_signal(epoch, np.sin(elapsed), kernel, lambda s: np.sin(s - 1.7e9))
    expected = delayed_signal(elapsed, np.sin(elapsed), kernel, np.sin)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def test_a_convolver_gives_the_same_whatever_it_was_asked_before():
    t = sample_times("even", 200)
    convolver = Convolver(t, np.cos(t), np.cos)
    for kernel in KERNELS:
        np.testing.assert_array_equal(
            convolver(kernel), delayed_signal(t, np.cos(t), kernel, np.cos)
        )


cases = given(
    st.sampled_from(KERNELS) | st.builds(GammaKernel, st.floats(1e-3, 1e3), st.floats(0.05, 1e6)),
    st.sampled_from(["even", "uneven", "gappy"]),
    st.integers(0, 1000),
)


@properties
@cases
def test_constants_are_kept(kernel, spacing, seed):
    t, level = sample_times(spacing, 1 + seed % 50, seed), seed - 499.5
    for past in (None, lambda s: np.full(len(s), level)):
        found = delayed_signal(t, np.full(len(t), level), kernel, past)
        np.testing.assert_allclose(found, level, rtol=1e-12)


@properties
@cases
def test_the_future_has_no_effect_once_the_input_is_interpolated(kernel, spacing, seed):
    t = sample_times(spacing, 60, seed)
    values, other = np.random.default_rng(seed).normal(size=(2, 60))
    changed = np.r_[values[:30], 100 * other[30:]]
    # The interpolant's slope at row 29 looks one row ahead.
    before, after = (delayed_signal(t, v, kernel)[:29] for v in (values, changed))
    np.testing.assert_allclose(after, before, rtol=0, atol=1e-11)


@properties
@cases
def test_an_error_in_the_input_is_never_amplified(kernel, spacing, seed):
    t = sample_times(spacing, 60, seed)
    noisy = np.sin(t) + np.random.default_rng(seed).normal(0, 0.1, 60)
    fine = np.linspace(t[:-1], t[1:], 200).ravel()
    error_in = PchipInterpolator(t, noisy)(fine) - PchipInterpolator(t, np.sin(t))(fine)
    error_out = delayed_signal(t, noisy, kernel) - delayed_signal(t, np.sin(t), kernel)
    assert np.abs(error_out).max() <= np.abs(error_in).max() * (1 + 1e-4)


@pytest.mark.parametrize(
    ("t", "values", "past", "message"),
    [
        ([0, 2, 1], [1, 2, 3], None, r"t\[2\] = 1 follows"),
        ([0, 1], [1, 2, 3], None, "one row for each time"),
        ([0, 1, 2], [1, np.nan, 3], None, "NaN"),
        ([0, 1, 2], [1, 2, 3], lambda s: s * np.nan, "history is NaN"),
    ],
)
def test_bad_samples_are_refused(t, values, past, message):
    with pytest.raises(ValueError, match=message):
        delayed_signal(t, values, GammaKernel(1, 2), past)

"""Forecast bands."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pysindy as ps
import pytest
from numpy.testing import assert_allclose

from pysindy_lct import DistributedDelaySINDy, FitWarning
from pysindy_lct._inference.fit import Uncertainty
from pysindy_lct._model.measurements.gauge import Scatter
from pysindy_lct._model.measurements.noise import Additive
from tests import reference

T = np.linspace(0, 2, 41)


def with_draws(power, coefficients, starts, noise=0):
    """The model x' = -x^power with x(0) = 1, made uncertain in a way whose band is known."""
    x = np.exp(-T) if power == 1 else 1 / (1 + T)
    library = ps.CustomLibrary([lambda x: x**power])
    model = DistributedDelaySINDy(None, library, delayed=[], refine=False)
    known = model.fit(pd.Series(x, T, name="x"), x_dot=-(x**power))._result
    draws = tuple(replace(known.fit.parameters, coefficients=np.array([[c]])) for c in coefficients)
    scatter = Scatter(Additive(), noise**2, 1.0, noise, 0.0)
    spread = Uncertainty({}, draws, draws, starts[:, None], (scatter,), np.zeros(1), np.ones(1))
    model._adopt(known.dataset, known.problem, replace(known.fit, uncertainty=spread))
    return model


def test_the_limits_are_quantiles_of_the_plausible_models():
    band = with_draws(1, np.linspace(-1.5, -0.5, 101), np.ones(101)).simulate_band(2, T, level=0.5)
    assert_allclose(band.estimate["x"], 2 * np.exp(-T), rtol=1e-6)
    assert_allclose(band.lower["x"], 2 * np.exp(-1.25 * T), rtol=1e-6)
    assert_allclose(band.upper["x"], 2 * np.exp(-0.75 * T), rtol=1e-6)
    assert_allclose(band.upper.index, T)


def test_the_fitted_start_brings_its_own_uncertainty():
    model = with_draws(1, -np.ones(101), np.linspace(0.8, 1.2, 101))
    _, lower, upper = model.simulate_band(None, T[10:], level=0.5)
    assert_allclose(lower["x"], 0.9 * np.exp(-T[10:]), rtol=1e-6)
    assert_allclose(upper["x"], 1.1 * np.exp(-T[10:]), rtol=1e-6)


def test_a_start_read_from_a_history_has_the_measurement_noise():
    model = with_draws(1, -np.ones(400), np.ones(400), noise=0.1)
    _, lower, upper = model.simulate_band(None, T, history=([-1, 0], [3, 2]), level=0.683)
    assert_allclose(lower["x"], 1.9 * np.exp(-T), rtol=0.01)
    assert_allclose(upper["x"], 2.1 * np.exp(-T), rtol=0.01)


def test_models_that_blow_up_widen_the_band_from_then_on():
    model = with_draws(2, [-1] * 18 + [0.98] * 2, np.ones(20))
    with pytest.warns(FitWarning, match="2 of 20 plausible models blow up"):
        band = model.simulate_band(1, T)
    assert_allclose(band.upper["x"][T < 0.9], 1 / (1 - 0.98 * T[T < 0.9]), rtol=1e-6)
    assert np.isposinf(band.upper["x"][T > 1.03]).all()


def test_a_band_needs_a_refined_fit_and_a_level_below_one():
    unrefined = DistributedDelaySINDy(delayed=[], refine=False).fit(np.exp(-T), T)
    with pytest.raises(ValueError, match="refine=True"):
        unrefined.simulate_band(1, T)
    with pytest.raises(ValueError, match="between 0 and 1"):
        with_draws(1, [-1], np.ones(1)).simulate_band(1, T, level=95)


def test_the_band_holds_the_clean_trajectory_beyond_the_record():
    t, clean = reference.logistic()
    shares = []
    for seed in range(3):
        noisy = reference.add_noise(clean, 0.2, seed)
        model = DistributedDelaySINDy().fit(noisy[:600], t[:600])
        _, lower, upper = model.simulate_band(None, t)
        shares.append(np.mean((lower <= clean) & (clean <= upper)))
        assert np.median(upper - lower) < 0.3 * clean.std()
    assert np.mean(shares) > 0.8

"""Awkward records and kernels with a known truth, solved without the package."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd
import pysindy as ps
from scipy import optimize, signal, stats

from pysindy_lct import DistributedDelaySINDy

from .systems import System, broadband, logistic


def march(rhs, start, weights, step, n_steps, control=None, kicks=None):
    """Heun's method for one state, whose memory is a weighted sum of the earlier steps.

    ``weights[j]`` is the weight of the lag ``j * step``, and ``kicks`` are added noise increments.
    """
    n = len(weights)
    x = np.full(n + n_steps, float(start))
    u = np.zeros(n_steps + 1) if control is None else control(step * np.arange(n_steps + 1))
    backward = weights[::-1].copy()
    for i in range(n_steps):
        now = n - 1 + i
        kick = 0.0 if kicks is None else kicks(x[now], i)
        first = rhs(x[now], backward @ x[i : now + 1], u[i])
        x[now + 1] = x[now] + step * first + kick
        second = rhs(x[now + 1], backward @ x[i + 1 : now + 2], u[i + 1])
        x[now + 1] = x[now] + step * (first + second) / 2 + kick
    return x[n - 1 :]


def weights_of(cdf, step, reach):
    """The kernel's weight around each multiple of ``step``."""
    weights = np.diff(cdf(step * (np.arange(round(reach / step) + 1) - 0.5)))
    return weights / weights.sum()


def noisy(x, level, seed):
    return x + level * x.std(axis=0) * np.random.default_rng(seed).normal(size=x.shape)


@cache
def fractional_shape():
    """t and x of x' = x - x z / 2, with mean 2.25 and shape 6.45."""
    weights = weights_of(stats.gamma(6.45, scale=2.25 / 6.45).cdf, 0.002, 15)
    x = march(lambda x, z, u: x - x * z / 2, 0.5, weights, 0.002, 30_000)
    return 0.1 * np.arange(601), x[::50]


KERNELS = {
    "two peaks": lambda s: (
        (stats.gamma.cdf(s, 20, scale=0.1) + stats.gamma.cdf(s, 40, scale=0.175)) / 2
    ),
    "log-normal": stats.lognorm(0.8, scale=3).cdf,
    "gamma": stats.gamma(5, scale=0.8).cdf,
}


@cache
def driven(kernel):
    """t, x and u of x' = -x - 0.8 z + u, with one of `KERNELS`."""
    control = broadband(3.0)
    weights = weights_of(KERNELS[kernel], 0.01, 100)
    x = march(lambda x, z, u: -x - 0.8 * z + u, 0.0, weights, 0.01, 30_000, control)
    t = 0.1 * np.arange(3001)
    return t, x[::10], control(t)


def fit_driven(kernel, seed, family):
    t, x, u = driven(kernel)
    model = DistributedDelaySINDy(kernel=family, verbose=False)
    return model.fit(noisy(x, 0.05, seed), t, u=u, feature_names=["x", "u"])


def _distance(kernel, cdf):
    lags = np.linspace(0, 200, 20_001)
    true = KERNELS[kernel](lags)
    return np.abs(cdf(lags) - true).sum() / (1 - true).sum()


def wasserstein(kernel, model):
    """The distance between a fitted kernel and one of `KERNELS`, over the true mean."""
    return _distance(kernel, model.delays_[0].kernel.cdf)


def nearest_gamma(kernel):
    """The least such distance that any gamma kernel has, fitted or not."""

    def distance(logs):
        return _distance(kernel, stats.gamma(np.exp(logs[0]), scale=np.exp(logs[1])).cdf)

    return optimize.minimize(distance, [1.0, 0.5], method="Nelder-Mead").fun


TWO_DELAYS = System(
    lambda x, z, u: [-z[0] + 0.4 * z[1] - x[0] ** 3 + u],
    (0.0,),
    ((0, 0.7, np.inf), (0, 2.3, np.inf)),
    100,
    0.05,
    {"x": {"x_tau": -1.0, "x_tau2": 0.4, "x^3": -1.0, "u": 1.0}},
    {"feature_library": ps.PolynomialLibrary(3), "delayed": ["x", "x"]},
    broadband(),
)
TWO_KERNELS = System(
    lambda x, z, u: [x[0] * (1 - 0.5 * x[0] - z[1]), x[1] * (0.3 * z[0] - 0.15 - 0.2 * x[1])],
    (0.4, 0.2),
    ((0, 2.0, 3), (1, 6.0, 20)),
    200,
    0.2,
    {"x": {"x": 1.0, "x^2": -0.5, "x y_tau": -1.0}, "y": {"y": -0.15, "y^2": -0.2, "y x_tau": 0.3}},
)


def stochastic_logistic(seed):
    """t and x of dx = 0.5 x (1 - z / 50) dt + 0.1 x dW with the kernel (4, 10), and 5% noise."""
    chance = np.random.default_rng(seed)
    shocks = 0.1 * np.sqrt(0.02) * chance.normal(size=10_000)
    weights = weights_of(stats.gamma(10, scale=0.4).cdf, 0.02, 16)
    x = march(
        lambda x, z, u: 0.5 * x * (1 - z / 50),
        10,
        weights,
        0.02,
        10_000,
        kicks=lambda x, i: x * shocks[i],
    )
    return 0.2 * np.arange(1001), noisy(x[::10], 0.05, seed + 1000)


def step_test(seed):
    """t, y and u of a plant with dead time 3, lag 5 and gain 2, stepped at t = 10."""
    t = np.sort(np.r_[0.25 * np.arange(241), 10.0])
    u = (np.arange(len(t)) > np.searchsorted(t, 10.0)).astype(float)
    y = 2 * (1 - np.exp(-np.maximum(t - 13, 0) / 5))
    return t, noisy(y, 0.02, seed), u


_LOGISTIC = logistic(10)
RECORD_FORMS = (
    "a third of the rows",
    "gap and NaN",
    "outliers",
    "mid-cycle",
    "two pieces",
    "dates",
    "epoch seconds",
)


def correlated_logistic(seed):
    """t and x of the logistic case, with 20% noise whose successive values correlate at 0.8."""
    shocks = np.random.default_rng(seed).normal(size=len(_LOGISTIC.t))
    noise = signal.lfilter([0.6], [1, -0.8], shocks)
    return _LOGISTIC.t, _LOGISTIC.clean[:, 0] + 0.2 * _LOGISTIC.clean.std() * noise


def record_form(form, seed):
    """x and t of the logistic case (4, 10) at 5% noise in one of `RECORD_FORMS`, and its τ."""
    t, x = _LOGISTIC.t, _LOGISTIC.draw(0.05, seed)
    chance = np.random.default_rng(seed + 1000)
    if form == "a third of the rows":
        rows = np.sort(chance.choice(len(t), len(t) // 3, replace=False))
        return x[rows], t[rows], 4
    if form == "gap and NaN":
        x[chance.random(len(t)) < 0.1] = np.nan
        rows = np.abs(t - chance.uniform(25, 75)) > 4
        return x[rows], t[rows], 4
    if form == "outliers":
        rows = chance.choice(len(t), len(t) // 100, replace=False)
        x[rows, 0] += 10 * _LOGISTIC.clean.std() * chance.choice([-1, 1], len(rows))
        return x, t, 4
    if form == "mid-cycle":
        first = chance.integers(150, 350)
        return x[first:], t[first:], 4
    if form == "two pieces":
        return [x[:400], x[550::2]], [t[:400], t[550::2]], 4
    if form == "dates":
        days = pd.date_range("2020-01-01", periods=len(t), freq="D")
        return pd.DataFrame({"x": x[:, 0]}, days), None, 40
    return 1e-11 * x, 1.7e9 + 3600 * t, 4 * 3600

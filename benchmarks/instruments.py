"""Records as instruments give them, with a known truth, solved without the package."""

from __future__ import annotations

import itertools
from functools import cache

import numpy as np
from joblib import Parallel, delayed
from scipy import signal, stats
from scipy.integrate import cumulative_simpson, solve_ivp

from .random_systems import random_system
from .systems import TOLERANCES, System, solve

BOOM_AND_BUST = System(
    lambda x, z, u: [x[0] * (1 - 0.02 * z[0])],
    (10.0,),
    ((0, 2.6, 12),),
    60,
    0.5,
    {"x": {"x": 1.0, "x x_tau": -0.02}},
)
# How each kind of noise is drawn around the true values, and what a fit should call it.
NOISES = {
    "log-normal": (lambda x, chance: x * chance.lognormal(0, 0.25, x.shape), "proportional"),
    "negative binomial": (lambda x, chance: chance.negative_binomial(10, 10 / (10 + x)), "counts"),
    "Poisson": (lambda x, chance: chance.poisson(x), "counts"),
}
DETECTION_LIMIT = 15.0


def boom_and_bust(noise, seed):
    return NOISES[noise][0](BOOM_AND_BUST.clean, np.random.default_rng(seed))


def below_detection(seed):
    """Noise of one size, with all that is below the limit reported as the limit."""
    return np.maximum(BOOM_AND_BUST.draw(0.05, seed), DETECTION_LIMIT)


@cache
def _two_step_totals():
    system = BOOM_AND_BUST
    fine = np.linspace(0, system.length, 50 * system.length + 1)
    area = cumulative_simpson(solve(system.rhs, system.start, system.delays, fine)[:, 0], x=fine)
    return fine[50::50], np.diff(area[49::50], prepend=0)


def totals(noise, seed):
    """t and x of boom and bust, as its integral over each two steps."""
    t, clean = _two_step_totals()
    return t, NOISES[noise][0](clean, np.random.default_rng(seed))


def _is_positive(seed):
    return random_system(seed).clean.min() > 0


def positive_systems(first_seed, count):
    """The first seeds of random systems whose states stay above zero. About one in forty does."""
    seeds = []
    for first in itertools.count(first_seed, 100):
        batch = range(first, first + 100)
        seeds += itertools.compress(batch, Parallel(-1)(map(delayed(_is_positive), batch)))
        if len(seeds) >= count:
            return seeds[:count]


def on_off(dead_time, seed):
    """t, y and u of 8 y' = -y + 2 u(t - dead_time), with a switch that is drawn every 10 rows."""
    chance = np.random.default_rng(seed)
    u = np.repeat(chance.integers(0, 2, 40), 10).astype(float)
    late = np.r_[np.full(dead_time, u[0]), u][:400]
    kept = np.exp(-1 / 8)
    y = 2 * u[0] + signal.lfilter([0, 2 * (1 - kept)], [1, -kept], late - u[0])
    return np.arange(400.0), y + 0.02 * chance.normal(size=400), u


DOSE_TIMES = (2, 26, 40, 70)


@cache
def _after_doses():
    t = 0.5 * np.arange(193)
    density = stats.gamma(4, scale=3 / 4).pdf
    one = solve_ivp(lambda s, c: density(s) - 0.2 * c, (0, 96), [0], t_eval=t, **TOLERANCES).y[0]
    doses = 100.0 * np.isin(t, DOSE_TIMES)
    return t, np.convolve(doses, one)[: len(t)], doses


def doses(seed):
    """t, c and the doses of c' = -0.2 c + z, where z delays them by (3, 4)."""
    t, c, amounts = _after_doses()
    return t, c + 0.4 * np.random.default_rng(seed).normal(size=len(t)), amounts


def averaged_oscillator(seed):
    """t and x of q' = v, v' = -q - 0.3 v, both shaken by white noise, as means over each step."""
    chance = np.random.default_rng(seed)
    step, fine, rows = 0.5, 50, 400
    system = signal.StateSpace([[0, 1], [-1, -0.3]], np.eye(2), np.eye(2), np.zeros((2, 2)))
    shocks = chance.normal(size=((rows + 40) * fine, 2)) * np.sqrt(fine / step)
    x = signal.dlsim(system.to_discrete(step / fine), shocks)[1][40 * fine :]
    means = x.reshape(rows, fine, 2).mean(axis=1)
    noise = 0.02 * means.std(axis=0) * chance.normal(size=means.shape)
    return step * np.arange(1, rows + 1), means + noise


# The kernel's shape, the noise level, and the correlation of successive errors.
RAINS = {
    "unknown past": (3, 0.1, 0.0),
    "correlated errors": (3, 0.1, 0.9),
    "long tail": (0.6, 0.03, 0.0),
}
RAIN_DELAY = 20.0


def rain(case, seed):
    """t, h and the rain of h' = -0.2 h + z: 600 rows, after 400 that are not seen."""
    shape, level, correlation = RAINS[case]
    chance, fine = np.random.default_rng(seed), 20
    rainfall = signal.lfilter([0.3], [1, -0.7], chance.gamma(0.4, 5, 1000))
    t = np.arange(999 * fine + 1) / fine
    weights = np.diff(stats.gamma(shape, scale=RAIN_DELAY / shape).cdf(np.r_[0, t + 0.5 / fine]))
    z = signal.fftconvolve(np.interp(t, np.arange(1000), rainfall), weights)[: len(t)]
    half = 0.5 / fine
    h = signal.lfilter([half, half], [1 + 0.2 * half, 0.2 * half - 1], z)[::fine][400:]
    shocks = chance.normal(size=1000) * np.sqrt(1 - correlation**2)
    errors = signal.lfilter([1], [1, -correlation], shocks)[400:]
    return np.arange(600.0), h + level * h.std() * errors, rainfall[400:]


def dosing_study(
    seed, kernel=(1.2, 3), decay=0.15, volume=30, noise=0.1, amounts=(50, 100, 150, 200, 100, 50)
):
    """Times and a (c, dose) table for each subject, who absorbs one of ``amounts`` by ``kernel``.

    Each has twelve samples, with proportional noise and three decimals.
    """
    t, chance = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24]), np.random.default_rng(seed)
    mean, shape = kernel
    stage = shape / mean
    unit = np.exp(-decay * t) * (stage / (stage - decay)) ** shape / volume
    unit *= stats.gamma(shape, scale=1 / (stage - decay)).cdf(t)
    return [t] * len(amounts), [
        np.column_stack([(dose * unit * chance.lognormal(0, noise, 12)).round(3), dose * (t == 0)])
        for dose in amounts
    ]

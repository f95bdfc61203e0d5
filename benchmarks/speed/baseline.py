"""The Hes1 grid as a careful PySINDy user would write it, timed on a sample of its candidates.

Once for each kernel, solve_ivp drives the chain with a pchip interpolant. For each candidate,
ps.SINDy fits the terms and solve_ivp simulates a hand-written right-hand side.
"""

import itertools
import warnings
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pysindy as ps
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator
from scipy.signal import savgol_filter

from benchmarks.speed.measuring import isolated, megabytes, peak_memory, seconds, time_once
from benchmarks.systems import hes1

HES1 = hes1(20.0, 20)
NOISE = 0.5
KERNELS = list(itertools.product(range(15, 26), range(10, 21)))
CONSTANTS = list(itertools.product(range(90, 101), range(1, 6)))
N_CANDIDATES = len(KERNELS) * len(CONSTANTS)
TOLERANCES = {"rtol": 1e-6, "atol": 1e-8}

_SAMPLED_KERNELS, _SAMPLED_CONSTANTS = 12, 8
_WINDOW = 61
_TRAINED_SHARE = 0.2


class Baseline(NamedTuple):
    """The mean seconds for one chain and for one candidate."""

    chain: float
    candidate: float
    peak: int

    @property
    def total(self):
        return len(KERNELS) * self.chain + N_CANDIDATES * self.candidate

    def cells(self):
        return ["", seconds(self.total), "", megabytes(self.peak)]


def noisy_record():
    return HES1.draw(NOISE, seed=0)


@cache
def baseline():
    return isolated(_time_sample)


def _time_sample():
    warnings.filterwarnings("ignore", "Sparsity parameter is too big")
    t = HES1.t
    x = savgol_filter(noisy_record(), _WINDOW, 3, axis=0)
    x_dot = np.gradient(x, t, axis=0)
    chance = np.random.default_rng(0)
    chains, candidates = [], []
    for mean, length in chance.choice(KERNELS, _SAMPLED_KERNELS, replace=False).tolist():
        elapsed, _, z = time_once(partial(delayed_copy, t, x[:, 1], mean, length))
        chains.append(elapsed)
        for constants in chance.choice(CONSTANTS, _SAMPLED_CONSTANTS, replace=False).tolist():
            candidates.append(
                time_once(partial(_score, t, x, x_dot, z, mean, length, *constants))[0]
            )
    # The first of each is not warm.
    return Baseline(np.mean(chains[1:]), np.mean(candidates[1:]), peak_memory())


def delayed_copy(t, values, mean, length):
    source, rate = PchipInterpolator(t, values), length / mean

    def chain(time, stages):
        rates = np.empty(length)
        rates[0] = rate * (source(time) - stages[0])
        rates[1:] = rate * (stages[:-1] - stages[1:])
        return rates

    return solve_ivp(chain, t[[0, -1]], np.full(length, values[0]), t_eval=t, **TOLERANCES).y[-1]


def simulate(coefficients, mean, length, threshold, power, start, t, **options):
    """M and P, given their coefficients on 1, M, P and the Hill term."""
    (a0, a1, a2, a3), (b0, b1, b2, b3) = np.asarray(coefficients).tolist()
    rate = length / mean

    def rhs(_, y):
        m, p, z = y[0], y[1], y[-1]
        hill = 1 / (1 + (z / threshold) ** power)
        rates = np.empty(len(y))
        rates[0] = a0 + a1 * m + a2 * p + a3 * hill
        rates[1] = b0 + b1 * m + b2 * p + b3 * hill
        rates[2:] = rate * (y[1:-1] - y[2:])
        return rates

    y0 = np.r_[start, np.full(length, start[1])]
    return solve_ivp(rhs, t[[0, -1]], y0, t_eval=t, **TOLERANCES | options).y[:2].T


def _score(t, x, x_dot, z, mean, length, threshold, power):
    split = round(_TRAINED_SHARE * len(t))
    rows = slice(_WINDOW // 2, split)
    hill = 1 / (1 + (z[rows] / threshold) ** power)
    sizes = np.linalg.norm(x_dot[rows], axis=0)
    model = ps.SINDy(ps.STLSQ(0.5, alpha=1e-6, normalize_columns=True), ps.PolynomialLibrary(1))
    model.fit(x[rows], t[rows], x_dot=x_dot[rows] / sizes, u=hill[:, None])
    coefficients = model.coefficients() * sizes[:, None]
    states = simulate(coefficients, mean, length, threshold, power, x[0], t)
    return np.mean((states - x)[split:] ** 2) if len(states) == len(t) else np.inf

"""Test data from solvers that share no code with the package.

Each system returns ``(t, x)``, with x of shape (samples, states). The past is constant at the
start. The arrays are cached and read-only.
"""

import bisect
import math
from functools import cache

import numpy as np
from scipy.integrate import solve_ivp

TOLERANCES = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-12}


def solve_chain(rhs, x0, t, source, mean_delay, chain_length, *, with_delayed=False):
    """Solve x' = rhs(t, x, z), where z is the end of a written-out chain driven by x[source].

    With ``with_delayed``, z is appended as a last column.
    """
    n, rate = len(x0), chain_length / mean_delay

    def extended(time, y):
        stages = y[n:]
        feed = np.concatenate([[y[source]], stages[:-1]])
        return np.concatenate([rhs(time, y[:n], stages[-1]), rate * (feed - stages)])

    start = np.concatenate([x0, np.full(chain_length, x0[source])])
    y = solve_ivp(extended, (t[0], t[-1]), start, t_eval=t, **TOLERANCES).y.T
    return y[:, [*range(n), -1]] if with_delayed else y[:, :n]


def solve_discrete(rhs, x0, t, source, delay):
    """Solve x' = rhs(t, x, x[source](t - delay)) by the method of steps."""
    starts, pieces = [], []

    def solution(time):
        if time <= t[0] or not pieces:
            return np.asarray(x0, dtype=float)
        return pieces[bisect.bisect_left(starts, time) - 1](time)

    for step in range(math.ceil((t[-1] - t[0]) / delay)):
        start = t[0] + step * delay
        piece = solve_ivp(
            lambda time, x: rhs(time, x, solution(time - delay)[source]),
            (start, start + delay),
            solution(start),
            dense_output=True,
            **TOLERANCES,
        )
        starts.append(start)
        pieces.append(piece.sol)
    return np.array([solution(time) for time in t])


def solve(rhs, x0, length, step, source, mean_delay, chain_length):
    """Times from 0 to ``length``, and the solution for a whole or infinite ``chain_length``."""
    t = step * np.arange(round(length / step) + 1, dtype=float)
    if math.isinf(chain_length):
        x = solve_discrete(rhs, x0, t, source, mean_delay)
    else:
        x = solve_chain(rhs, x0, t, source, mean_delay, chain_length)
    t.flags.writeable = x.flags.writeable = False
    return t, x


def hes1_rhs(time, x, z):
    return [1 / (1 + (z / 100) ** 5) - 0.03 * x[0], 2 * x[0] - 0.03 * x[1]]


@cache
def hes1(mean_delay=20, chain_length=20, step=0.5, length=800):
    """M' = 1 / (1 + (z / 100)^5) - 0.03 M and P' = 2 M - 0.03 P, where z delays P."""
    return solve(hes1_rhs, [3.0, 100.0], length, step, 1, mean_delay, chain_length)


@cache
def logistic(mean_delay=4, chain_length=10, step=0.1, length=100):
    """x' = 0.5 x (1 - z / 50)."""

    def rhs(time, x, z):
        return 0.5 * x * (1 - z / 50)

    return solve(rhs, [10.0], length, step, 0, mean_delay, chain_length)


@cache
def ikeda(mean_delay=1.59, chain_length=math.inf, step=0.05, length=70):
    """x' = -x + 6 sin z."""

    def rhs(time, x, z):
        return -x + 6 * np.sin(z)

    return solve(rhs, [0.1], length, step, 0, mean_delay, chain_length)


@cache
def mackey_glass(mean_delay=15, chain_length=math.inf, step=0.5, length=600):
    """x' = 0.25 z / (1 + z^10) - 0.1 x."""

    def rhs(time, x, z):
        return 0.25 * z / (1 + z**10) - 0.1 * x

    return solve(rhs, [0.5], length, step, 0, mean_delay, chain_length)


def add_noise(x, level, seed=0):
    """Add Gaussian noise of ``level`` times each column's standard deviation."""
    return x + level * np.std(x, axis=0) * np.random.default_rng(seed).standard_normal(x.shape)

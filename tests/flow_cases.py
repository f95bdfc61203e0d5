"""Equations with flows, and the written-out chains that they are compared with."""

import math
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from pysindy_lct import DelayEquation, GammaKernel, MixtureKernel

SAVED = Path(__file__).with_name("equation_version_2.json")
T = np.linspace(0, 40, 81)
DISCRETE = GammaKernel(3, math.inf)
MIXTURE = MixtureKernel(2, [1, 8], [0.25, 0.75])
KERNELS = [GammaKernel(3, 4), GammaKernel(3, 0.4), GammaKernel(3, 300.5), DISCRETE, MIXTURE]
CAPACITY = 500 * math.log(8)


def assert_close(found, expected, tolerance=1e-7):
    """Each column, to this share of its largest value."""
    expected = np.reshape(expected, np.shape(found))
    assert (np.abs(found - expected).max(axis=0) <= tolerance * np.abs(expected).max(axis=0)).all()


def solve(rhs, start, t, method="DOP853", **options):
    return solve_ivp(rhs, t[[0, -1]], start, method, t, rtol=1e-12, atol=1e-13, **options).y.T


def chain(stages, feed, rate):
    return rate * (np.r_[feed, stages[:-1]] - stages)


def ricker(n):
    return 8 * n * np.exp(-n / 500)


def blowflies(kernel):
    flows = {"births": "8 * N * exp(-N / K)"}
    return DelayEquation(
        {"N": "births_tau - N"}, {"births": kernel}, flows=flows, constants={"K": 500}
    )


def stages(first=GammaKernel(2, 3), second=GammaKernel(3, 2), season="1"):  # noqa: B008
    """Eggs hatch after one delay, and the larvae that survive crowding mature after another."""
    return DelayEquation(
        {"N": "larvae_tau - deaths"},
        {"larvae": second, "eggs": first},
        flows={
            "larvae": "eggs_tau / (1 + eggs_tau / 4000 + N / 9000)",
            "eggs": f"8 * deaths * exp(-N / 500) * ({season})",
            "deaths": "N",
        },
    )


def larvae(eggs, n):
    return eggs / (1 + eggs / 4000 + n / 9000)


def alone(formula, kernel, **options):
    """No state: a flow, and its delayed copy as a second flow."""
    return DelayEquation({}, {"f": kernel}, flows={"f": formula, "seen": "f_tau"}, **options)


def staged_solution(season, past, start):
    """`stages` from ``start``, after its chains have run through a long ``past`` of the state."""

    def rhs(time, y):
        n = past(time) if y[0] < 0 else y[0]
        eggs, grown = ricker(n) * season(time), larvae(y[3], n)
        return np.r_[(y[5] - n) * (y[0] >= 0), chain(y[1:4], eggs, 1.5), chain(y[4:], grown, 2 / 3)]

    opening = solve(rhs, np.r_[-1.0, np.zeros(5)], np.array([start - 100, start]))[-1]
    y = solve(rhs, np.r_[past(start), opening[1:]], start + T)
    n = y[:, 0]
    return np.c_[n, larvae(y[:, 3], n), ricker(n) * season(start + T), n]

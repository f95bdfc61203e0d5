"""The outbreak's known model, beside the same fit written with SciPy and started at the truth."""

from functools import partial

import numpy as np
from scipy import optimize, signal, stats
from scipy.integrate import solve_ivp

from benchmarks.known_models import CASES
from benchmarks.speed.measuring import COLUMNS, goal, isolated, section, time_calls, times

_CASE = CASES["outbreak"]
# beta, seen, fatal, the first I, the kernel's mean and shape, and each column's dispersion.
_TRUTH = np.log([0.36, 0.3, 0.01, 50, 18, 6, 50, 50])
_STEPS_A_WEEK = 28


def by_hand(counts):
    """The negative binomial likelihood, maximised by L-BFGS. It gives no intervals."""
    t = np.linspace(0, 7 * len(counts), _STEPS_A_WEEK * len(counts) + 1)

    def deviance(logs):
        beta, seen, fatal, first, mean, shape, *dispersions = np.exp(logs)

        def rhs(_, x):
            infections = beta * (1 - x[0] / 1e6) * x[1]
            return [infections, infections - 0.2 * x[1]]

        infected = solve_ivp(rhs, t[[0, -1]], [0, first], t_eval=t, rtol=1e-8, atol=1e-8).y[0]
        weights = np.diff(stats.gamma.cdf(np.r_[0, t + t[1] / 2], shape, scale=mean / shape))
        # The past holds the first rate of infection.
        steady = beta * first * t
        delayed = signal.fftconvolve(infected - steady, weights)[: len(t)] + steady
        totals = np.diff(
            np.column_stack([seen * infected, fatal * delayed])[::_STEPS_A_WEEK], axis=0
        )
        k = np.array(dispersions)
        return -2 * stats.nbinom.logpmf(counts, k, k / (k + np.maximum(totals, 1e-9))).sum()

    bounds = np.column_stack([_TRUTH - 2, _TRUTH + 2])
    return np.exp(optimize.minimize(deviance, _TRUTH, method="L-BFGS-B", bounds=bounds).x[4])


def _time_by_hand():
    return time_calls(partial(by_hand, _CASE.draw(0).to_numpy()), 3, float)


def _time_ours():
    return time_calls(partial(_CASE.fit, 0), 3, lambda model: model.delays_[0].mean)


def report():
    theirs, ours = isolated(_time_by_hand), isolated(_time_ours)
    ratio = theirs.warm / ours.warm
    return section(
        "Outbreak",
        "Weekly cases and deaths. SciPy starts at the truth; we have no starting values.",
        ["", *COLUMNS, "mean delay"],
        [
            ["SciPy", *theirs.cells(), f"{theirs.outcome:.2f}"],
            ["KnownModel", *ours.cells(), f"{ours.outcome:.2f}"],
        ],
        goal(f"{times(ratio)} faster, against a goal of 1×", ratio > 1),
    )

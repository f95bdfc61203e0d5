"""The Cramér-Rao bound of the mean delay, for the paper's noisy cases."""

import numpy as np
from scipy.integrate import solve_ivp


def _logistic(x, z, c):
    return [c[0] * x[0] + c[1] * x[0] * z]


def _hes1(x, z, c):
    return [c[0] / (1 + (z / c[4]) ** c[5]) + c[1] * x[0], c[2] * x[0] + c[3] * x[1]]


_MODELS = {1: (_logistic, [0.5, -0.01]), 2: (_hes1, [1.0, -0.03, 2.0, -0.03, 100.0, 5.0])}


def mean_delay_bound(system, noise):
    """The least relative standard deviation of any unbiased estimate of the mean delay.

    The coefficients, the constants, the shape and the start are all unknown. The sensitivities
    are differences of `solve_ivp` runs; that in the shape uses the whole chains on either side.
    """
    rhs, coefficients = _MODELS[len(system.start)]
    ((source, mean, length),) = system.delays
    n = len(system.start)

    def run(values, stages):
        def extended(_, y):
            feed = np.r_[y[source], y[n:-1]]
            return np.r_[rhs(y[:n], y[-1], values[1 + n :]), stages / values[0] * (feed - y[n:])]

        start = np.r_[values[1 : 1 + n], np.full(stages, values[1 + source])]
        span = system.t[[0, -1]]
        solution = solve_ivp(extended, span, start, "DOP853", system.t, rtol=1e-10, atol=1e-12)
        return (solution.y[:n].T / (noise * system.clean.std(axis=0))).ravel()

    truth = np.r_[mean, system.start, coefficients]
    columns = [
        (run(truth * (1 + nudge), length) - run(truth * (1 - nudge), length)) / 2e-5
        for nudge in 1e-5 * np.eye(len(truth))
    ]
    columns.append(run(truth, length + 1) - run(truth, length - 1))
    sensitivities = np.transpose(columns)
    return float(np.sqrt(np.linalg.inv(sensitivities.T @ sensitivities)[0, 0]))

"""Named systems on which a search is easily led astray, and records with no right answer."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pysindy as ps
from scipy.linalg import expm

from .systems import System

_CUBIC = {"feature_library": ps.PolynomialLibrary(3)}


def sine(period=2 * math.pi / 0.938):
    """200 rows of a plain oscillation, with ``period`` rows to a cycle."""
    rate = 2 * math.pi / period
    terms = {"x": {"y": -rate}, "y": {"x": rate}}
    linear = {"feature_library": ps.PolynomialLibrary(1)}
    return System(
        lambda x, z, u: [-rate * x[1], rate * x[0]], (1.0, 0.0), (), 199, 1, terms, linear
    )


# A standard deviation of 0.2, as a share of the sine's.
SINE_NOISE = 0.2 * math.sqrt(2)

ONE_SPIKE = System(
    lambda x, z, u: [
        x[0] - x[1] - 0.333 * x[0] ** 3 + 0.4 * z[0],
        0.07 + 0.1 * x[0] - 0.08 * x[1],
    ],
    (-1.0, -0.8),
    ((0, 7.0, 25),),
    150,
    150 / 499,
    {
        "v": {"v": 1.0, "w": -1.0, "v^3": -0.333, "v_tau": 0.4},
        "w": {"1": 0.07, "v": 0.1, "w": -0.08},
    },
    _CUBIC,
)
VAN_DER_POL = System(
    lambda x, z, u: [x[1], -x[0] + 0.8 * x[1] - 0.8 * x[0] ** 2 * x[1] + 0.5 * z[0]],
    (0.2, 0.0),
    ((0, 4.0, 10),),
    60,
    60 / 399,
    {"q": {"v": 1.0}, "v": {"q": -1.0, "v": 0.8, "q^2 v": -0.8, "q_tau": 0.5}},
    _CUBIC,
)
VECTOR_BORNE = System(
    lambda x, z, u: [-0.5 * x[0] * z[0], 0.5 * x[0] * z[0] - 0.15 * x[1]],
    (0.99, 0.01),
    ((1, 5.0, 4),),
    90,
    90 / 119,
    {"S": {"S I_tau": -0.5}, "I": {"S I_tau": 0.5, "I": -0.15}},
)
_ROSSLER = System(
    lambda x, z, u: [-5 * x[1] - 5 * x[2], 5 * x[0] - x[1], 1 + 5 * x[2] * (x[0] - 5.7)],
    (2.3, 1.1, 0.8),
    (),
    10,
    10 / 511,
    {
        "x": {"y": -5.0, "w": -5.0},
        "y": {"x": 5.0, "y": -1.0},
        "w": {"1": 1.0, "w": -28.5, "x w": 5.0},
    },
)

# Each has the system of each of its records, and the noise level.
NAMED = {
    "sine": ([sine()], SINE_NOISE),
    "one spike": ([ONE_SPIKE], 0.05),
    "one spike, little noise": ([ONE_SPIKE], 0.005),
    "Van der Pol": ([VAN_DER_POL], 0.05),
    "vector-borne": ([VECTOR_BORNE], 0.05),
    "Rössler at rest": ([_ROSSLER, replace(_ROSSLER, start=(-0.1, 4.1, -2.1))], 0.05),
}

# Its cubic term is not in the default library.
LIBRARY_TOO_SMALL = System(
    lambda x, z, u: [x[1], -x[0] + 0.8 * x[1] - 0.8 * x[0] ** 2 * x[1]],
    (0.2, 0.0),
    (),
    45,
    45 / 299,
    {"q": {"v": 1.0}, "v": {"q": -1.0, "v": 0.8, "q^2 v": -0.8}},
)


TWO_SHARP_LAGS = System(
    lambda x, z, u: [-(z[0] ** 2) - 0.5 * z[1] ** 3],
    (1.2,),
    ((0, 1.0, math.inf), (0, 0.5, math.inf)),
    30,
    0.02,
    {"x": {"x_tau^2": -1.0, "x_tau2^3": -0.5}},
    _CUBIC | {"delayed": [0, 0]},
)


def closed_loop(seed):
    """The readings and the held input of y' = 0.15 z - 0.1 y, where z delays u by (4, 8).

    A PI controller follows a set point that moves every 80 rows, through a sensor that drifts.
    """
    chance, stages = np.random.default_rng(seed), 8
    # The held input, the stages and y, so that the exponential is one exact step.
    rates = np.diag([0.0, *[-2.0] * stages, -0.1]) + np.diag([*[2.0] * stages, 0.15], -1)
    step, state, total = expm(rates), np.zeros(stages + 2), 0.0
    errors = np.cumsum(chance.normal(0, 0.05, 500)) + chance.normal(0, 0.03, 500)
    rows = []
    for row, error in enumerate(errors):
        reading = state[-1] + error
        total += (gap := 2 * (row // 80 % 2) - reading)
        state[0] = 0.5 * gap + 0.04 * total
        rows.append((reading, state[0]))
        state = step @ state
    return np.array(rows)


def draw_records(systems, noise, seed):
    """The samples of each record, and their times."""
    x = [system.draw(noise, (seed, k)) for k, system in enumerate(systems)]
    return x, [system.t for system in systems]


def wide_noise(seed):
    """x and t of 20 columns that hold nothing."""
    return np.random.default_rng(seed).normal(size=(200, 20)), 1.0

"""Systems whose memory is of a flow, each with another run on which a fit is tried."""

from dataclasses import replace

import numpy as np
import pysindy as ps

from pysindy_lct import BlowUpError, HillLibrary, ParametricLibrary

from .systems import System

NOISE = 0.05


def _waves(t):
    return 1 + 0.6 * np.sin(0.31 * t) + 0.5 * np.sin(0.83 * t + 1) + 0.4 * np.sin(1.9 * t + 2)


GESTATION = System(
    lambda x, z, u: [x[0] - 0.25 * x[0] ** 2 - x[0] * x[1], 0.6 * z[0] - 0.5 * x[1]],
    (2.0, 0.3),
    ((lambda x, u: x[0] * x[1], 1.5, 2),),
    90,
    0.3,
    {"x": {"x": 1.0, "x^2": -0.25, "x y": -1.0}, "y": {"y": -0.5, "(x y)_tau": 0.6}},
)
GENE = System(
    lambda x, z, u: [z[0] - 0.03 * x[0], 2 * x[0] - 0.03 * x[1]],
    (3.0, 100.0),
    ((lambda x, u: 1 / (1 + (x[1] / 100) ** 5), 25.0, 4),),
    800,
    2.0,
    {"M": {"M": -0.03, "hill(P)_tau": 1.0}, "P": {"M": 2.0, "P": -0.03}},
    {"feature_library": ps.PolynomialLibrary(1), "delayed_library": HillLibrary()},
)
BIRTHS = System(
    lambda x, z, u: [20 * z[0] - 0.3 * x[0]],
    (300.0,),
    ((lambda x, u: x[0] * np.exp(-x[0] / 500), 14.0, 25),),
    300,
    1.0,
    {"N": {"N": -0.3, "ricker(N)_tau": 20.0}},
    {
        "feature_library": ps.IdentityLibrary(),
        "delayed_library": ParametricLibrary("ricker", "z * exp(-z / N0)", {"N0": None}),
    },
)
SQUARED_INPUT = System(
    lambda x, z, u: [z[0] - 0.5 * x[0]],
    (1.0,),
    ((lambda x, u: u**2, 4.0, 3),),
    120,
    0.3,
    {"y": {"y": -0.5, "(u^2)_tau": 1.0}},
    control=_waves,
)

# Each record's system, and that of the other run.
NAMED = {
    "gestation": (GESTATION, replace(GESTATION, start=(0.6, 1.2))),
    "gene": (GENE, replace(GENE, start=(0.5, 20.0))),
    "births": (BIRTHS, replace(BIRTHS, start=(2500.0,))),
    "squared input": (
        SQUARED_INPUT,
        replace(SQUARED_INPUT, start=(5.0,), control=lambda t: 1.5 * _waves(t)),
    ),
}


def transfer_error(model, other):
    """The root mean square error in the first third of another run, in its standard deviations."""
    rows = slice(len(other.t) // 3)
    truth, u = other.clean[rows], None if other.u is None else other.u[rows]
    try:
        errors = model.simulate(other.start, other.t[rows], u) - truth
    except BlowUpError:
        return np.inf
    return float(np.sqrt(np.mean((errors / truth.std(axis=0)) ** 2)))

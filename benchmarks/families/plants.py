"""Linear plants with a delayed input, solved exactly by SciPy's matrix exponential."""

import numpy as np
import pandas as pd
from scipy import signal

from .trial import Trial

_ROWS, _UNSEEN_ROWS = 300, 60


def plant(seed, chain_length=None):
    """y' = c - a y + b u_tau. The input is held, and half of the sensors have correlated errors."""
    rng = np.random.default_rng(seed)
    a, b, level = rng.uniform(0.05, 0.4), rng.uniform(0.3, 2), rng.uniform(5, 20)
    mean, stages = rng.uniform(3, 12), int(rng.choice([2, 4, 8, 20]))
    stages = chain_length or stages
    matrix = stages / mean * (np.eye(stages + 1, k=-1) - np.eye(stages + 1))
    matrix[-1, -2:] = b, -a
    chain = matrix, stages / mean * np.eye(stages + 1, 1), np.eye(1, stages + 1, stages), [[0]]

    count = _ROWS + _UNSEEN_ROWS
    u = np.repeat(rng.uniform(0, 2, count), rng.integers(4, 25, count))[:count]
    y = level + signal.lsim(chain, u, np.arange(float(count)), interp=False)[1]
    correlation = rng.choice([0.0, rng.uniform(0.4, 0.85)])
    errors = signal.lfilter(
        [np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=count)
    )
    table = pd.DataFrame(
        {"y": y + rng.uniform(0.04, 0.12) * y[_UNSEEN_ROWS:].std() * errors, "u": u}
    )
    terms = {"y": {"1": a * level, "y": -a, "u_tau": b}}
    return Trial([table[_UNSEEN_ROWS:]], {"controls": {"u": "held"}}, terms, means={"u_tau": mean})

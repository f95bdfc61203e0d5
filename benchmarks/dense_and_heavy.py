"""Very dense records and kernels with heavy tails, solved without the package."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import stats

from pysindy_lct import DistributedDelaySINDy

from .scenarios import march, noisy, weights_of
from .systems import broadband, logistic

TAILS = {
    "Lomax 3.5": stats.lomax(3.5, scale=6).cdf,
    "Lomax 2.5": stats.lomax(2.5, scale=3).cdf,
    "Weibull 0.7": stats.weibull_min(0.7, scale=2).cdf,
    "two exponentials": lambda s: 0.7 * stats.expon.cdf(s) + 0.3 * stats.expon.cdf(s, scale=6),
}


def dense_system(seed):
    """The logistic case (4, 10), with 50,000 to 200,000 rows."""
    return logistic(step=100 / (50_000 * (1 + seed % 4)))


def dense_record(seed):
    """Whether the default fit finds the true terms, at η = 0.2."""
    system = dense_system(seed)
    return system.has_true_terms(system.fit(system.draw(0.2, seed)))


@cache
def driven(tail):
    """t, x and u of x' = -0.8 x - 0.7 z + u, with one of `TAILS`."""
    control = broadband(3.0)
    weights = weights_of(TAILS[tail], 0.01, 300)
    x = march(lambda x, z, u: -0.8 * x - 0.7 * z + u, 0.0, weights, 0.01, 30_000, control)
    t = 0.1 * np.arange(3001)
    return t, x[::10], control(t)


def heavy_tail(seed, tail="Lomax 3.5"):
    """Whether a mixture has the true terms at η = 0.05, and its distance over the true mean."""
    t, x, u = driven(tail)
    model = DistributedDelaySINDy(kernel="mixture", verbose=False)
    model.fit(noisy(x, 0.05, seed), t, u=u, feature_names=["x", "u"])
    terms = set(np.array(model.get_feature_names())[model.coefficients()[0] != 0])
    lags = np.linspace(0, 300, 30_001)
    true = TAILS[tail](lags)
    fitted = model.delays_[0].kernel.cdf(lags) if model.delays_ else 1.0
    return terms == {"x", "u", "x_tau"}, float(np.abs(fitted - true).sum() / (1 - true).sum())

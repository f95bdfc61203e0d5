"""Moments of a gamma density over short intervals, accurate at any shape and any lag.

Differences of incomplete gamma functions give the same numbers on paper, but cancel badly far
from the origin. Gauss-Legendre quadrature on pieces no wider than the density's own features
does not.
"""

import math

import numpy as np

from pysindy_lct._util.compilation import compiled
from pysindy_lct._util.typing import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_NEAR_ORIGIN = 1e-10
_ROUNDING = 1e-16


@compiled
def log_peak(shape: float) -> float:
    """Log density at its mean of the gamma with mean 1."""
    if shape < 100.0:
        return shape * math.log(shape) - shape - math.lgamma(shape)
    # Stirling's series, because the three terms above cancel for long chains.
    return 0.5 * math.log(shape / (2 * math.pi)) - 1 / (12 * shape) + 1 / (360 * shape**3)


@compiled
def add_gamma_moments(
    moments: Floats, low: float, high: float, mean: float, shape: float, weight: float
) -> None:
    """Add ``weight`` times the integral of K(s) ((s - low) / (high - low))^k to ``moments[k]``."""
    spread = 1 / math.sqrt(shape)
    origin, width = low / mean, (high - low) / mean
    left = max(origin, 1 - 9 * spread)
    right = min(high / mean, 1 + 9 * spread + 36 / shape)
    if left >= right:
        return
    peak = log_peak(shape)
    if left <= 0.0:
        # The density may be singular at 0, but there it is a pure power. The higher that power,
        # the less weight lies there, and the further it can be trusted.
        left = max(_NEAR_ORIGIN, _ROUNDING ** (1 / (shape + 1))) * min(right, 1 / shape)
        moments[0] += weight * math.exp(peak + shape + shape * math.log(left)) / shape
        longest_ratio = 1.5
    else:
        longest_ratio = 1.0
    while left < right:
        piece = min(right - left, longest_ratio * left, 1.5 * spread)
        for i in range(len(_NODES)):
            s = left + 0.5 * piece * (1 + _NODES[i])
            log_s = math.log(s)
            mass = math.exp(peak + shape * (log_s - (s - 1)) - log_s)
            mass *= 0.5 * piece * _WEIGHTS[i] * weight
            position = (s - origin) / width
            for k in range(len(moments)):
                moments[k] += mass
                mass *= position
        left = right if piece == right - left else left + piece


@compiled
def add_gamma_cell_moments(
    moments: Floats, step: float, offset: float, mean: float, shape: float, weight: float
) -> None:
    """The same for each row c of ``moments``, over the lags offset + step * [c, c + 1)."""
    for cell in range(len(moments)):
        low = offset + cell * step
        add_gamma_moments(moments[cell], low, low + step, mean, shape, weight)

"""The kernels that a screen tries, each as the values of its family's parameters."""

from __future__ import annotations

import itertools
import math

import numpy as np

from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._model.parameters.families import Gamma, Mixture
from pysindy_lct._model.parameters.parameter import Parameter
from pysindy_lct._util.typing import Floats

# Their spreads are about evenly spaced, from none to the whole mean.
_GRID_SHAPES = (math.inf, 10.0, 2.5, 1.0)
# Two means of a grid are this many timescales or spreads apart, whichever is more. Their ratio
# stays below the third number, and their count for one shape below the last.
_SPACING_IN_TIMESCALES, _SPACING_IN_SPREADS, _LARGEST_RATIO, _MOST_GRID_MEANS = 0.35, 0.45, 1.4, 250
# The pairs of a grid: how many times later the second peak is, the first one's weight, the order.
_PAIRS = ((2.0, 3.0, 4.5), (0.3, 0.55, 0.85), (4.0, 25.0))
# The splits of a grid: the two parts' means over the old one, the first's weight, the rate's rise.
_SPLITS = ((0.3, 0.55, 0.8, 1.0), (1.0, 1.3, 1.8, 2.6, 3.6), (0.3, 0.55, 0.85), (1.3, 4.0, 12.0))
# A gamma kernel is split as if it had at most this shape, for a discrete one has no rate.
_SHARPEST_PART = 30.0
# An even split raises the rate by about the most that leaves the two parts one hump. Their gap
# stays within this share of their mean.
_FASTER_RATE, _WIDEST_SPLIT = 1.7, 0.8


def gamma_grid(means: Parameter, family: Gamma, timescale: float) -> Floats:
    """Points close enough that the delayed signal changes little from one to the next."""
    low, high = means.low, means.high
    points = []
    for length in dict.fromkeys(np.clip(_GRID_SHAPES, family.shortest, family.longest).tolist()):
        mean, blur = low, _SPACING_IN_SPREADS / math.sqrt(length)
        while mean < high * (1 - 1e-9):
            points.append((mean, length))
            step = max(
                _SPACING_IN_TIMESCALES * timescale, blur * mean, (high - low) / _MOST_GRID_MEANS
            )
            mean += min(step, (_LARGEST_RATIO - 1) * mean)
        points.append((high, length))
    return np.array(points)


def pair_grid(means: Parameter, timescale: float) -> Floats:
    """Two-component mixtures across the whole range of means."""
    low, high = means.low, means.high
    low = min(max(low, timescale), high)
    centres = np.geomspace(low, high, 2 + int(4 * math.log(high / low)))
    options = itertools.product(centres, *_PAIRS)
    points = []
    for mean, ratio, share, order in options:
        places, shares = np.array([1.0, ratio]), np.array([share, 1 - share])
        points.append(Mixture.values(places * mean / (places @ shares), shares, order / mean))
    return np.array(points)


def split_grid(kernel: Kernel) -> Floats:
    """Mixtures with one more component than ``kernel``: each of its own, split in two."""
    weights, positions, shapes = np.array(kernel.components).T
    rate = (
        min(shapes[0], _SHARPEST_PART) / positions[0]
        if len(shapes) == 1
        else shapes[0] / positions[0]
    )
    points = []
    for k, (early, late, share, faster) in itertools.product(
        range(len(weights)), itertools.product(*_SPLITS)
    ):
        if early < late:
            points.append(_split(kernel, k, (early, late), share, rate * faster))
    return np.array(points)


def even_splits(kernel: Kernel) -> Floats:
    """Splits that keep one component's mean and spread, while all the others grow narrower.

    Components share one rate, so a narrow peak can be had only by splitting the broad ones.
    """
    weights, positions, shapes = np.array(kernel.components).T
    rate = _FASTER_RATE * min(shapes[0], _SHARPEST_PART) / positions[0]
    points = []
    for k in range(len(weights)):
        gap = min(math.sqrt((1 - 1 / _FASTER_RATE) / shapes[k]), _WIDEST_SPLIT)
        points.append(_split(kernel, k, (1 - gap, 1 + gap), 0.5, rate))
    return np.array(points)


def _split(
    kernel: Kernel, k: int, ratios: tuple[float, float], share: float, rate: float
) -> Floats:
    """Component ``k`` as two, at ``ratios`` of its mean. The first has ``share`` of its weight."""
    weights, positions, _ = np.array(kernel.components).T
    places = np.r_[np.delete(positions, k), positions[k] * np.array(ratios)]
    shares = np.r_[np.delete(weights, k), weights[k] * np.array([share, 1 - share])]
    order = np.argsort(places)
    return Mixture.values(places[order], shares[order], rate)

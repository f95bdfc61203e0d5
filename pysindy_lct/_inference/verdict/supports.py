"""The probability of each set of terms in one linear regression, under a spike-and-slab prior.

A term is absent, or else has a coefficient of about its natural size. So a term that the record
cannot tell from the others keeps its prior chance, where the score would charge it in full.

The terms are decided one at a time, over a population of sets. Those not yet decided have the
Gaussian prior of the same variance, so that a set is not dropped for lack of a term yet to come.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pysindy_lct._util.typing import Bools, Floats, Ints

# The population is about this many multiplications over the cube of the number of terms.
_WORK, _POPULATION = 2e6, (50, 600)
# A set this much less likely than the best is dropped in any case.
_NEGLIGIBLE = 1e-7


class Supports(NamedTuple):
    """Sets of terms, their probabilities, and in each the mean and variance of the other unknowns.

    ``deviance`` is -2 log of the evidence for them all, on the scale of the squared residuals.
    """

    members: Bools
    weights: Floats
    means: Floats
    variances: Floats
    deviance: float


def weigh_supports(columns: Floats, target: Floats, chances: Floats) -> Supports:
    """``columns`` are scaled so that each unknown has a unit prior. The first are the terms.

    The rest are always there, and are not charged for.
    """
    count, width = len(chances), columns.shape[1]
    roots = np.r_[np.sqrt(chances), np.ones(width - count)]
    # With the others first, the diagonal holds what each term adds to them.
    order = np.r_[count:width, :count]
    stacked = np.block(
        [[(columns * roots)[:, order], target[:, None]], [np.eye(width), np.zeros((width, 1))]]
    )
    triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    root = np.linalg.inv(triangle[:-1, :-1])[np.argsort(order)] * roots[:, None]
    means, covariances = (root @ triangle[:-1, -1])[None], (root @ root.T)[None]
    deviance = (
        triangle[-1, -1] ** 2 + 2 * np.log(np.abs(triangle.diagonal()[width - count : -1])).sum()
    )

    members = np.zeros((1, 0), dtype=bool)
    weights: Floats = np.ones(1)
    size = int(np.clip(_WORK / max(count, 1) ** 3, *_POPULATION))
    for chance in chances:
        mean, variance = means[:, 0], np.clip(covariances[:, 0, 0], 1e-300, chance)
        # Each choice is an observation of zero. The slab's has a negative variance.
        spread = np.array([variance, variance - chance / (1 - chance)])
        prior = np.log([[chance * (1 - chance) ** 2], [chance**4 / (1 - chance)]])
        costs = mean**2 / spread + np.log(np.abs(spread)) - prior
        logs = np.log(weights) - costs / 2
        weights = np.exp(logs - logs.max()).ravel()
        deviance -= 2 * (logs.max() + np.log(weights.sum()))
        kept, weights = _thinned(weights / weights.sum(), size)
        chosen, parent = np.divmod(kept, len(mean))
        shared = covariances[parent, 1:, 0]
        gains = shared / spread[chosen, parent, None]
        means = means[parent, 1:] - gains * mean[parent, None]
        covariances = covariances[parent, 1:, 1:] - gains[:, :, None] * shared[:, None, :]
        members = np.column_stack([members[parent], chosen == 1])
    variances = np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0.0)
    return Supports(members, weights, means, variances, float(deviance))


def _thinned(weights: Floats, size: int) -> tuple[Ints, Floats]:
    """At most ``size`` entries: the heavy as they are, and an even sample of the light."""
    order = np.argsort(-weights, kind="stable")
    order = order[weights[order] > _NEGLIGIBLE * weights.max()]
    ranked = weights[order]
    if len(order) > size:
        tails = np.cumsum(ranked[::-1])[::-1]
        heavy = int(np.argmax(ranked[:size] * (size - np.arange(size)) <= tails[:size]))
        share = tails[heavy] / (size - heavy)
        light = np.searchsorted(np.cumsum(ranked[heavy:]), share * (np.arange(size - heavy) + 0.5))
        order = np.r_[order[:heavy], order[heavy + light]]
        ranked = np.r_[ranked[:heavy], np.full(size - heavy, share)]
    return order, ranked / ranked.sum()

"""Grow mixture kernels: by one component at a time, or by a tail."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.search.search import Search, Start
from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._model.parameters.families import Family, Mixture, Tailed
from pysindy_lct._model.parameters.parameter import Key, Parameter
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Floats

from .sweeps import KernelSweep

# Each component costs a fit of its own, and five already draw any smooth kernel.
_MOST_COMPONENTS = 5
# The pairs and the splits that are polished.
_PEAKS, _POLISHED = 2, 2
# Polishing a mixture takes more steps than a gamma kernel, for it has more coordinates.
_POLISHING_STEPS = 12
# The pairs of a grid: how many times later the second peak is, the first one's weight, the order.
_PAIRS = ((2.0, 3.0, 4.5), (0.3, 0.55, 0.85), (4.0, 25.0))
# The tails of a grid: the slow part's mean and weight over the fast one's.
_TAILS = ((3.0, 8.0), (0.3, 1.5))
# The splits of a grid: the two parts' means over the old one, the first's weight, the rate's rise.
_SPLITS = ((0.3, 0.55, 0.8, 1.0), (1.0, 1.3, 1.8, 2.6, 3.6), (0.3, 0.55, 0.85), (1.3, 4.0, 12.0))
# A gamma kernel is split as if it had at most this shape, for a discrete one has no rate.
_SHARPEST_PART = 30.0
# An even split raises the rate by about the most that leaves the two parts one hump. Their gap
# stays within this share of their mean.
_FASTER_RATE, _WIDEST_SPLIT = 1.7, 0.8


def more_components(search: Search) -> Iterator[Start]:
    """With ``kernel="mixture"``: seek a pair in place of one hump, split a part, or add a tail."""
    for model in search.untried(more_components) if search.problem.kernel == "mixture" else ():
        used = search.problem.copies_in_use(model.support)
        for copy in range(len(search.problem.copies)):
            kernel, tailed = model.kernel(copy), isinstance(model.table.families[copy], Tailed)
            size = len(kernel.components)
            is_likely = copy in used or (model.stochastic and not search.problem.flow_of(copy))
            if (size == 1 or tailed) and is_likely:
                yield from _screened(Mixture(2), _pair_grid, search, model, copy)
            if copy in used and size < _MOST_COMPONENTS:
                yield _best_split(search, model, copy)
            # One gamma may fit only the head, but a mixture shows a tail by its spread.
            if copy in used and (size == 1 or kernel.chain_length < 1) and not tailed:
                yield from _screened(Tailed(), _tail_grid, search, model, copy)


def _screened(
    family: Family, grid_at: Callable[[Floats], Floats], search: Search, model: Model, copy: int
) -> list[Start]:
    """Models with a kernel of ``family``, from a screen of their own.

    The best single gamma is no guide: it may sit on one peak or between two, or lean on other
    terms to make up for its shape. So the other copies are tried both in and out.
    """
    sweep, start = KernelSweep(search, model), model.with_family(copy, family)
    grid = grid_at(_centres(model.table[Key(Role.MEAN, copy)], search.mesh.timescale))
    screen, point = sweep.screen(start.table, sweep.delayed), start.point
    picks = screen.peaks(point, screen.required, copy, _PEAKS, grid)
    if np.delete(sweep.used, copy).any():
        picks += screen.peaks(point, sweep.used, copy, _PEAKS, grid)
    return sweep.starts(picks)


def _best_split(search: Search, model: Model, copy: int) -> Start:
    """The same terms, with the component split whose splitting helps the regression most."""
    weak = KernelSweep(search, model).regression
    kernel = model.kernel(copy)
    family = Mixture(len(kernel.components) + 1)

    splits = [model.with_family(copy, family, values) for values in _split_grid(kernel)]
    splits = sorted(splits, key=weak.assess)[:_POLISHED]
    splits += [model.with_family(copy, family, values) for values in _even_splits(kernel)]
    best = min((weak.polished(split, _POLISHING_STEPS) for split in splits), key=weak.assess)
    search.budget.spend(weak.take_work())
    return Start(model.with_terms_of(best))


def _centres(means: Parameter, timescale: float) -> Floats:
    """Means across their whole range."""
    low, high = means.low, means.high
    low = min(max(low, timescale), high)
    return np.geomspace(low, high, 2 + int(4 * math.log(high / low)))


def _tail_grid(centres: Floats) -> Floats:
    return np.array(list(itertools.product(centres, *_TAILS)))


def _pair_grid(centres: Floats) -> Floats:
    points = []
    for mean, ratio, share, order in itertools.product(centres, *_PAIRS):
        places, shares = np.array([1.0, ratio]), np.array([share, 1 - share])
        points.append(Mixture.values(places * mean / (places @ shares), shares, order / mean))
    return np.array(points)


def _split_grid(kernel: Kernel) -> Iterator[Floats]:
    """Mixtures with one more component than ``kernel``: each of its own, split in two."""
    weights, positions, shapes = np.array(kernel.components).T
    rate = (min(shapes[0], _SHARPEST_PART) if len(shapes) == 1 else shapes[0]) / positions[0]
    for k, early, late, share, faster in itertools.product(range(len(weights)), *_SPLITS):
        if early < late:
            yield _split(kernel, k, (early, late), share, rate * faster)


def _even_splits(kernel: Kernel) -> Iterator[Floats]:
    """Splits that keep one component's mean and spread, while all the others grow narrower.

    Components share one rate, so a narrow peak can be had only by splitting the broad ones.
    """
    weights, positions, shapes = np.array(kernel.components).T
    rate = _FASTER_RATE * min(shapes[0], _SHARPEST_PART) / positions[0]
    for k in range(len(weights)):
        gap = min(math.sqrt((1 - 1 / _FASTER_RATE) / shapes[k]), _WIDEST_SPLIT)
        yield _split(kernel, k, (1 - gap, 1 + gap), 0.5, rate)


def _split(
    kernel: Kernel, k: int, ratios: tuple[float, float], share: float, rate: float
) -> Floats:
    """Component ``k`` as two, at ``ratios`` of its mean. The first has ``share`` of its weight."""
    weights, positions, _ = np.array(kernel.components).T
    places = np.r_[np.delete(positions, k), positions[k] * np.array(ratios)]
    shares = np.r_[np.delete(weights, k), weights[k] * np.array([share, 1 - share])]
    order = np.argsort(places)
    return Mixture.values(places[order], shares[order], rate)

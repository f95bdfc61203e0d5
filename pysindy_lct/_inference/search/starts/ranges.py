"""Where to look for delays and constants, read off the record so that units do not matter."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.space import Space
from pysindy_lct._model.families import Gamma, Mixture, Range, Scalar
from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._model.results import Values
from pysindy_lct._model.terms.term_set import Constant
from pysindy_lct._model.unknowns import Between, Unknown
from pysindy_lct._util.typing import Floats

from .magnitudes import Magnitudes

# Below this shape a kernel is mostly a spike at lag 0.
_SHORTEST_CHAIN = 0.25
# The longest mean delay that is sought unasked, in nodes.
_LONGEST_STATE_DELAY = 250
_LONGEST_CONTROL_DELAY = 1000
# Their spreads are about evenly spaced, from none to the whole mean.
_GRID_SHAPES = (math.inf, 10.0, 2.5, 1.0)
# Two means of a grid are this many timescales or spreads apart, whichever is more. Their ratio
# stays below the third number, and their count for one shape below the last.
_SPACING_IN_TIMESCALES, _SPACING_IN_SPREADS, _LARGEST_RATIO, _MOST_GRID_MEANS = 0.35, 0.45, 1.4, 250
# Guesses of an exponent, and its range: from nearly flat to a step.
_EXPONENTS, _EXPONENT_RANGE = (1.0, 2.0, 4.0, 8.0), (0.1, 60.0)
# Any other constant is sought within this factor of its guesses.
_BEYOND_GUESSES = 100.0
# The pairs of a grid: how many times later the second peak is, the first one's weight, the order.
_PAIRS = ((2.0, 3.0, 4.5), (0.3, 0.55, 0.85), (4.0, 25.0))
# The splits of a grid: the two parts' means over the old one, the first's weight, the rate's rise.
_SPLITS = ((0.3, 0.55, 0.8, 1.0), (1.0, 1.3, 1.8, 2.6, 3.6), (0.3, 0.55, 0.85), (1.3, 4.0, 12.0))
# A gamma kernel is split as if it had at most this shape, for a discrete one has no rate.
_SHARPEST_PART = 30.0
# An even split raises the rate by about the most that leaves the two parts one hump. Their gap
# stays within this share of their mean.
_FASTER_RATE, _WIDEST_SPLIT = 1.7, 0.8


def default_space(mesh: Mesh, magnitudes: Magnitudes | None = None) -> Space:
    """Gamma kernels and constants, within the user's bounds or else the record's."""
    problem = mesh.problem
    longest = mesh.samples.longest
    shapes = (1.0 if problem.kernel == "erlang" else _SHORTEST_CHAIN, math.inf)
    families = []
    for copy in problem.copies:
        if copy.source < mesh.n_states:
            # Any shorter, and (x - z)/τ is the derivative of whatever the data are.
            shortest = max(mesh.step, min(0.5 * mesh.samples.interval, mesh.timescale / 2))
            means = (shortest, min(longest / 3, _LONGEST_STATE_DELAY * mesh.step))
        else:
            means = (mesh.step / 4, min(longest / 2, _LONGEST_CONTROL_DELAY * mesh.step))
        means = (means[0], max(means[1], 2 * means[0]))
        lengths = _within(copy.chain_length, shapes, open_ended=True)
        families.append(Gamma(_within(copy.mean, means), lengths))
    scalars = tuple(
        magnitudes.scalar(index, constant.unknown)
        if magnitudes and index in problem.stated_constants
        else _scalar(mesh, constant)
        for index, constant in enumerate(problem.terms.constants)
    )
    return Space(tuple(families), scalars)


def point_of(space: Space, parameters: Values) -> Floats:
    """The nearest coordinates of a space of gamma kernels."""
    kernels = [[math.log(kernel.mean), 1 / kernel.chain_length] for kernel in parameters.kernels]
    constants = [s.coordinate(c) for s, c in zip(space.scalars, parameters.constants, strict=True)]
    return np.clip(np.concatenate([*kernels, constants]), *space.box)


def _within(unknown: Unknown, default: Range, open_ended: bool = False) -> Range:
    """A positive range: the user's, with the default standing in for a zero or infinite end."""
    if unknown is None:
        return default
    if not isinstance(unknown, Between):
        return float(unknown), float(unknown)
    low = unknown.low if unknown.low > 0 else min(default[0], unknown.high / 2)
    if open_ended or math.isfinite(unknown.high):
        return low, unknown.high
    return low, max(default[1], 2 * low)


def _scalar(mesh: Mesh, constant: Constant) -> Scalar:
    unknown = constant.unknown
    if unknown is not None and not isinstance(unknown, Between):
        return Scalar(unknown, unknown, abs(unknown) or 1.0, (unknown,))
    inputs = constant.expression.indices("input")
    sources = [*range(mesh.problem.n_present), *mesh.sources]
    present = np.hstack([mesh.smoothed, mesh.controls])
    values = present[:, sources[inputs[0]]] if inputs else np.ones(1)
    sizes = np.quantile(np.abs(values), [0.1, 0.5, 0.9])
    sizes = np.maximum(sizes, 0.05 * (sizes[-1] or 1.0))
    power = _dimension(mesh, constant)
    if power == 0:
        guesses = np.array(_EXPONENTS)
    elif power is None:
        guesses = np.geomspace(0.1, 10, 9) * np.r_[[1 / sizes[1]] * 3, [1] * 3, [sizes[1]] * 3]
    else:
        guesses = np.r_[sizes[0] / 2, np.geomspace(sizes[0], sizes[2], 5), 2 * sizes[2]] ** power
    default = (
        _EXPONENT_RANGE
        if power == 0
        else (guesses.min() / _BEYOND_GUESSES, guesses.max() * _BEYOND_GUESSES)
    )
    unit = None
    if unknown is None or unknown.low >= 0:
        low, high = _within(unknown, default)
    else:
        unit = float(np.median(guesses))
        low = unknown.low if math.isfinite(unknown.low) else min(-default[1], 2 * unknown.high)
        high = unknown.high if math.isfinite(unknown.high) else default[1]
        guesses = np.r_[-guesses, guesses]
    inside = guesses[(guesses >= low) & (guesses <= high)]
    if len(inside) < 3:
        inside = (np.geomspace if unit is None else np.linspace)(low, high, 9)[1:-1]
    return Scalar(low, high, unit, tuple(np.sort(inside).tolist()))


def _dimension(mesh: Mesh, constant: Constant) -> int | None:
    """The power of its input's unit that a constant carries; None if the term does not tell.

    With the right powers, rescaling the input and the constants only rescales the term.
    """
    terms = mesh.problem.terms
    indices = constant.expression.indices("constant")
    own = [terms.constants[i] is constant for i in indices].index(True)
    if len(indices) > 4:
        return None
    probe = np.array([0.6, 0.9, 1.3, 1.7])

    def term(factor: float, powers: tuple[int, ...]) -> Floats:
        values: Any = np.ones(len(terms.constants))
        values[list(indices)] = (1.1 + 0.13 * np.arange(len(indices))) * factor ** np.array(powers)
        return constant.expression.evaluate([factor * probe] * len(terms.input_names), values)

    options = itertools.product((0, 1, -1, 2, -2), repeat=len(indices))
    with np.errstate(all="ignore"):
        for powers in sorted(options, key=lambda powers: sum(map(abs, powers))):
            ratio = np.atleast_1d(term(1.5, powers) / term(1.0, powers))
            if np.all(np.isfinite(ratio)) and np.allclose(ratio, ratio[0], rtol=1e-9, atol=0):
                return powers[own]
    return None


def gamma_grid(family: Gamma, timescale: float) -> Floats:
    """Points close enough that the delayed signal changes little from one to the next."""
    low, high = family.means
    points = []
    for length in dict.fromkeys(np.clip(_GRID_SHAPES, *family.chain_lengths).tolist()):
        mean, blur = low, _SPACING_IN_SPREADS / math.sqrt(length)
        while mean < high * (1 - 1e-9):
            points.append(family.point(mean, length))
            step = max(
                _SPACING_IN_TIMESCALES * timescale, blur * mean, (high - low) / _MOST_GRID_MEANS
            )
            mean += min(step, (_LARGEST_RATIO - 1) * mean)
        points.append(family.point(high, length))
    return np.array(points)


def pair_grid(family: Mixture, timescale: float) -> Floats:
    """Two-component mixtures across the whole range of means."""
    low, high = family.means
    low = min(max(low, timescale), high)
    means = np.geomspace(low, high, 2 + int(4 * math.log(high / low)))
    options = itertools.product(means, *_PAIRS)
    points = []
    for mean, ratio, share, order in options:
        places, shares = np.array([1.0, ratio]), np.array([share, 1 - share])
        points.append(family.point(places * mean / (places @ shares), shares, order / mean))
    return np.array(points)


def split_grid(family: Mixture, kernel: Kernel) -> Floats:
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
            points.append(_split(family, kernel, k, (early, late), share, rate * faster))
    return np.array(points)


def even_splits(family: Mixture, kernel: Kernel) -> Floats:
    """Splits that keep one component's mean and spread, while all the others grow narrower.

    Components share one rate, so a narrow peak can be had only by splitting the broad ones.
    """
    weights, positions, shapes = np.array(kernel.components).T
    rate = _FASTER_RATE * min(shapes[0], _SHARPEST_PART) / positions[0]
    points = []
    for k in range(len(weights)):
        gap = min(math.sqrt((1 - 1 / _FASTER_RATE) / shapes[k]), _WIDEST_SPLIT)
        points.append(_split(family, kernel, k, (1 - gap, 1 + gap), 0.5, rate))
    return np.array(points)


def _split(
    family: Mixture, kernel: Kernel, k: int, ratios: tuple[float, float], share: float, rate: float
) -> Floats:
    """Component ``k`` as two, at ``ratios`` of its mean. The first has ``share`` of its weight."""
    weights, positions, _ = np.array(kernel.components).T
    places = np.r_[np.delete(positions, k), positions[k] * np.array(ratios)]
    shares = np.r_[np.delete(weights, k), weights[k] * np.array([share, 1 - share])]
    order = np.argsort(places)
    return family.point(places[order], shares[order], rate)

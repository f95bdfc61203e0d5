"""The families of kernels that can be fitted, each with the parameters of its shape."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pysindy_lct._model.kernels.kernels import GammaKernel, Kernel, MixtureKernel
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Floats

from .parameter import DIFFERENCE_STEP, LOG_RADIUS, Key, Parameter
from .priors import AKAIKE, NotSingular, Prior, Scales
from .transforms import Logarithm, Reciprocal

# A longer chain than this is a discrete delay in all but cost.
_LONGEST_MIXTURE_CHAIN = 1000.0
# A linear model of a kernel holds while its log mean moves by the first, and 1/p by the second.
# Both are more for a kernel that is already broad.
_MEAN_RADIUS, _SHAPE_RADIUS = 0.25, 0.15
# The logs of the largest ratios of two components' means or weights; the second, for whole orders.
_WIDEST_RATIO, _WIDEST_WHOLE_RATIO = 5.0, 8.0
# Past the shapes of two components, a mixture only draws its curve more finely.
_SHAPES_AT_FULL_PENALTY = 3
# The penalty of a mixture that lies wholly at the shortest lags, where it imitates the present.
_SPIKE_PENALTY = 25.0
# The stages that draw a tail. Order k has a spread of √k, so squares lie two spreads apart.
_TAIL_ORDERS = np.arange(1.0, 6.0) ** 2
# The slow mean over the fast one. Below this the two are one, and above it the stages end too soon.
_TAIL_RATIOS = (1.5, float(_TAIL_ORDERS[-1]))


class Family(ABC):
    """A kernel's values are its mean, and then its `shapes`."""

    @abstractmethod
    def kernel(self, values: Sequence[float]) -> Kernel: ...

    @abstractmethod
    def shapes(self, copy: int, name: str) -> list[Parameter]: ...

    def trust_radii(self, coordinates: Floats) -> list[float]:
        """How far each may move before a linear model of its effect is worthless."""
        return [_MEAN_RADIUS] + [LOG_RADIUS] * (len(coordinates) - 1)

    def difference_steps(self, coordinates: Floats, step: float) -> list[float]:
        return [DIFFERENCE_STEP] * len(coordinates)

    def penalty(self, kernel: Kernel, scales: Scales) -> float:
        """The part of its prior that no one parameter carries."""
        return _SPIKE_PENALTY * kernel.cdf(scales.timescale / 2)


@dataclass(frozen=True)
class Gamma(Family):
    """The chain length, within these bounds."""

    shortest: float
    longest: float

    def kernel(self, values: Sequence[float]) -> Kernel:
        return GammaKernel(*values)

    def shapes(self, copy: int, name: str) -> list[Parameter]:
        key, bounds = Key(Role.SHAPE, copy), (self.shortest, self.longest)
        return [Parameter(key, name, "chain length", *bounds, Reciprocal(), NotSingular())]

    def trust_radii(self, coordinates: Floats) -> list[float]:
        width = coordinates[1]
        return [_MEAN_RADIUS * (1 + min(width, 1.0)), _SHAPE_RADIUS + LOG_RADIUS * width]

    def difference_steps(self, coordinates: Floats, step: float) -> list[float]:
        # A kernel much narrower than a cell would feel the joints of the interpolant.
        blur, width = min((0.15 * step / math.exp(coordinates[0])) ** 2, 1e-2), coordinates[1]
        return [DIFFERENCE_STEP, max(blur - width, 1e-5 * max(width, blur))]

    def penalty(self, kernel: Kernel, scales: Scales) -> float:
        return 0.0


@dataclass(frozen=True)
class Mixture(Family):
    """The mean order, then each later component's position and weight over the first one's.

    Orders are real numbers here.
    """

    size: int

    def kernel(self, values: Sequence[float]) -> Kernel:
        positions = np.r_[1.0, values[2 : self.size + 1]]
        weights = _shares(values[self.size + 1 :])
        orders = np.maximum(values[1] * positions / (weights @ positions), 1.0)
        return MixtureKernel(weights @ orders / values[0], orders, weights)

    def shapes(self, copy: int, name: str) -> list[Parameter]:
        ratios = [(math.exp(-_WIDEST_RATIO), math.exp(_WIDEST_RATIO))] * (2 * self.size - 2)
        return _logarithms(copy, name, [(1.0, _LONGEST_MIXTURE_CHAIN), *ratios])

    @staticmethod
    def values(positions: Floats, weights: Floats, rate: float) -> Floats:
        mean = weights @ positions / weights.sum()
        return np.r_[mean, mean * rate, positions[1:] / positions[0], weights[1:] / weights[0]]


@dataclass(frozen=True)
class WholeMixture(Family):
    """Each later component's weight over the first one's, for fixed whole orders."""

    orders: tuple[float, ...]

    def kernel(self, values: Sequence[float]) -> Kernel:
        weights = _shares(values[1:])
        return MixtureKernel(float(weights @ self.orders) / values[0], self.orders, weights)

    def shapes(self, copy: int, name: str) -> list[Parameter]:
        ratio = math.exp(-_WIDEST_WHOLE_RATIO), math.exp(_WIDEST_WHOLE_RATIO)
        return _logarithms(copy, name, [ratio] * (len(self.orders) - 1))


@dataclass(frozen=True)
class Tailed(Family):
    """A fast and a slow exponential: the slow one's mean and weight, over the fast one's.

    A gamma kernel can have a long tail only with a pole at lag 0, and a `Mixture` only by paying
    for each bump of it.
    """

    def kernel(self, values: Sequence[float]) -> Kernel:
        mean, ratio, weight = values
        # The slow one is a geometric number of fast stages, and this its mean excess over each
        # order. The second differences share each number between the orders on either side.
        excess = ratio * (1 - 1 / ratio) ** _TAIL_ORDERS
        weights = weight * np.diff(np.r_[-1.0, np.diff(excess) / np.diff(_TAIL_ORDERS), 0.0])
        weights[0] += 1
        weights /= weights.sum()
        return MixtureKernel(weights @ _TAIL_ORDERS / mean, _TAIL_ORDERS, weights)

    def shapes(self, copy: int, name: str) -> list[Parameter]:
        weights = math.exp(-_WIDEST_RATIO), math.exp(_WIDEST_RATIO)
        # It stands in for a gamma kernel's one shape, and the weight draws that more finely.
        return _logarithms(copy, name, [_TAIL_RATIOS, weights], at_full_penalty=1)

    def penalty(self, kernel: Kernel, scales: Scales) -> float:
        # One exponential is a gamma kernel, whose weight at the shortest lags is free.
        plain = GammaKernel(kernel.mean, 1.0)
        return max(super().penalty(kernel, scales) - super().penalty(plain, scales), 0.0)


def _shares(ratios: Sequence[float]) -> Floats:
    weights = np.r_[1.0, ratios]
    return weights / weights.sum()


def _logarithms(
    copy: int,
    name: str,
    bounds: list[tuple[float, float]],
    at_full_penalty: int = _SHAPES_AT_FULL_PENALTY,
) -> list[Parameter]:
    return [
        Parameter(
            Key(Role.SHAPE, copy, part),
            name,
            f"shape {part}",
            *ends,
            Logarithm(),
            Prior() if part <= at_full_penalty else AKAIKE,
        )
        for part, ends in enumerate(bounds, 1)
    ]

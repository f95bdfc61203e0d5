"""Coordinates for what enters the equations nonlinearly: kernels, and constants inside terms."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pysindy_lct._util.typing import Floats

from .kernels.kernels import GammaKernel, Kernel, MixtureKernel

Range = tuple[float, float]

# A longer chain than this is a discrete delay in all but cost.
LONGEST_MIXTURE_CHAIN = 1000.0
# A linear model of a kernel holds while its log mean moves by the first, or any other log by the
# second. For 1/p it is the third, and more for a kernel that is already broad.
_MEAN_RADIUS, LOG_RADIUS, _SHAPE_RADIUS = 0.25, 0.5, 0.15
# The logs of the largest ratios of two components' means or weights; the second, for whole orders.
_WIDEST_RATIO, _WIDEST_WHOLE_RATIO = 5.0, 8.0


class Family(ABC):
    """A box of coordinates, each point of which is a kernel. The first is the log of the mean."""

    means: Range

    @abstractmethod
    def kernel(self, point: Floats) -> Kernel: ...

    @abstractmethod
    def box(self) -> Floats:
        """The lower and upper bounds, (2, coordinates). Equal bounds fix a coordinate."""

    def mean(self, point: Floats) -> float:
        # Clipping returns a fixed value exactly, which exp(log(value)) does not.
        return min(max(math.exp(point[0]), self.means[0]), self.means[1])

    def trust_radii(self, point: Floats) -> Floats:
        """How far each coordinate may move before a linear model of its effect is worthless."""
        return np.array([_MEAN_RADIUS] + [LOG_RADIUS] * (len(point) - 1))

    def difference_steps(self, point: Floats, step: float) -> Floats:
        """Finite-difference steps."""
        return np.full(len(point), 1e-6)


@dataclass(frozen=True)
class Gamma(Family):
    """Log mean and 1/p, so that a discrete delay is the ordinary point 0."""

    means: Range
    chain_lengths: Range

    def kernel(self, point: Floats) -> Kernel:
        length = math.inf if point[1] <= 1e-12 else 1 / float(point[1])
        return GammaKernel(
            self.mean(point), min(max(length, self.chain_lengths[0]), self.chain_lengths[1])
        )

    def box(self) -> Floats:
        shortest, longest = self.chain_lengths
        return np.array(
            [[math.log(self.means[0]), 1 / longest], [math.log(self.means[1]), 1 / shortest]]
        )

    def point(self, mean: float, chain_length: float) -> Floats:
        return np.clip([math.log(mean), 1 / chain_length], *self.box())

    def trust_radii(self, point: Floats) -> Floats:
        return np.array(
            [_MEAN_RADIUS * (1 + min(point[1], 1.0)), _SHAPE_RADIUS + LOG_RADIUS * point[1]]
        )

    def difference_steps(self, point: Floats, step: float) -> Floats:
        # A kernel much narrower than a cell would feel the joints of the interpolant.
        blur = min((0.15 * step / self.mean(point)) ** 2, 1e-2)
        return np.array([1e-6, max(blur - point[1], 1e-5 * max(point[1], blur))])


@dataclass(frozen=True)
class Mixture(Family):
    """Log mean, log mean order, then each later component's log position and log weight.

    Positions and weights are relative to the first component's. Orders are real numbers here.
    """

    means: Range
    size: int

    def kernel(self, point: Floats) -> Kernel:
        positions = np.exp(np.r_[0.0, point[2 : self.size + 1]])
        weights = _shares(point[self.size + 1 :])
        orders = np.maximum(math.exp(point[1]) * positions / (weights @ positions), 1.0)
        return MixtureKernel(weights @ orders / self.mean(point), orders, weights)

    def box(self) -> Floats:
        rest = np.full(2 * self.size - 2, _WIDEST_RATIO)
        lower = np.r_[math.log(self.means[0]), 0.0, -rest]
        return np.array(
            [lower, np.r_[math.log(self.means[1]), math.log(LONGEST_MIXTURE_CHAIN), rest]]
        )

    def point(self, positions: Floats, weights: Floats, rate: float) -> Floats:
        mean = weights @ positions / weights.sum()
        relative = np.r_[positions[1:] / positions[0], weights[1:] / weights[0]]
        return np.clip(np.log(np.r_[mean, mean * rate, relative]), *self.box())


@dataclass(frozen=True)
class WholeMixture(Family):
    """Log mean and log weights, for fixed whole orders."""

    means: Range
    orders: tuple[float, ...]

    def kernel(self, point: Floats) -> Kernel:
        weights = _shares(point[1:])
        return MixtureKernel(float(weights @ self.orders) / self.mean(point), self.orders, weights)

    def box(self) -> Floats:
        rest = np.full(len(self.orders) - 1, _WIDEST_WHOLE_RATIO)
        return np.array(
            [np.r_[math.log(self.means[0]), -rest], np.r_[math.log(self.means[1]), rest]]
        )


def _shares(log_ratios: Floats) -> Floats:
    weights = np.exp(np.r_[0.0, log_ratios])
    return weights / weights.sum()


@dataclass(frozen=True)
class Scalar:
    """One constant: its log if ``unit`` is None, else its multiple of ``unit``."""

    low: float
    high: float
    unit: float | None
    guesses: tuple[float, ...]

    def value(self, coordinate: float) -> float:
        value = math.exp(coordinate) if self.unit is None else float(coordinate) * self.unit
        return min(max(value, self.low), self.high)

    def coordinate(self, value: float) -> float:
        value = min(max(value, self.low), self.high)
        return math.log(value) if self.unit is None else value / self.unit


@dataclass(frozen=True)
class Stated(Scalar):
    """A known model's constant: ``unit`` times a sinh, which is a log scale for either sign."""

    unit: float

    def value(self, coordinate: float) -> float:
        return min(max(self.unit * math.sinh(coordinate), self.low), self.high)

    def coordinate(self, value: float) -> float:
        return math.asinh(min(max(value, self.low), self.high) / self.unit)

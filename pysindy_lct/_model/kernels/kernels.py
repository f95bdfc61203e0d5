"""Memory kernels: probability densities over the lag."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

# Beyond this the spread is under a millionth of the mean, and rounding error would exceed it.
DISCRETE_SHAPE = 1e12


class Kernel(ABC):
    """The probability distribution of a delay. It gives the weight of each lag in a delayed copy.

    This is the base class of `GammaKernel` and `MixtureKernel`. Every kernel is a weighted sum of
    gamma densities. It has a ``mean``, a ``spread`` (its standard deviation) and a
    ``chain_length`` (mean² / spread²).

    Examples
    --------
    >>> from pysindy_lct import GammaKernel, Kernel
    >>> isinstance(GammaKernel(4, 10), Kernel)
    True
    """

    mean: float
    chain_length: float

    @property
    @abstractmethod
    def components(self) -> tuple[tuple[float, float, float], ...]:
        """The (weight, mean, shape) of each gamma density. An infinite shape is one sharp lag."""

    @property
    def spread(self) -> float:
        """The standard deviation of the lag."""
        return self.mean / math.sqrt(self.chain_length)

    def pdf(self, lag: ArrayLike) -> Any:
        """Return the probability density at each ``lag``.

        For a discrete delay, it is infinite at the delay and 0 at every other lag.
        """
        lags = np.asarray(lag, dtype=float)
        total = np.zeros(lags.shape)
        for weight, mean, shape in self.components:
            if shape > DISCRETE_SHAPE:
                total += np.where(lags == mean, np.inf, 0.0)
                continue
            scaled = np.clip(lags * (shape / mean), 0, 1e300)
            log_density = special.xlogy(shape - 1, scaled) - scaled - special.gammaln(shape)
            total += np.where(lags < 0, 0.0, weight * shape / mean * np.exp(log_density))
        return total[()]

    def cdf(self, lag: ArrayLike) -> Any:
        """Return the probability that the delay is at most ``lag``."""
        lags = np.asarray(lag, dtype=float)
        total = np.zeros(lags.shape)
        for weight, mean, shape in self.components:
            if shape > DISCRETE_SHAPE:
                total += weight * (lags >= mean)
            else:
                total += weight * special.gammainc(shape, np.maximum(lags, 0) * (shape / mean))
        return total[()]

    def laplace(self, s: ArrayLike) -> Any:
        """Return the Laplace transform of the density at the complex numbers ``s``.

        For a gamma density, it is (1 + s mean / shape)^(-shape), on the principal branch.
        """
        points = np.asarray(s, dtype=complex)
        total = np.zeros(points.shape, dtype=complex)
        for weight, mean, shape in self.components:
            if shape > DISCRETE_SHAPE:
                total += weight * np.exp(-points * mean)
            else:
                total += weight * np.exp(-shape * special.log1p(points * (mean / shape)))
        return total[()]


def reach(kernel: Kernel, tail: float) -> float:
    """A lag beyond which each component has at most the weight ``tail``."""
    return max(
        mean
        if shape > DISCRETE_SHAPE
        else float(special.gammainccinv(shape, min(tail / weight, 0.5))) * mean / shape
        for weight, mean, shape in kernel.components
    )


def _positive(name: str, value: Any, *, may_be_infinite: bool = False) -> float:
    valid = isinstance(value, (float, Real)) and not isinstance(value, bool) and float(value) > 0
    if not valid or (math.isinf(value) and not may_be_infinite):
        raise ValueError(f"{name} must be a positive number, but got {value!r}.")
    return float(value)


@dataclass(frozen=True)
class GammaKernel(Kernel):
    """A delay whose distribution has one peak, given by a gamma density.

    Its standard deviation is mean / √chain_length. For a whole chain length p, it is the time that
    is needed to pass through p equal stages in a row, which is known as the Erlang distribution.

    Parameters
    ----------
    mean : float
        The mean delay.
    chain_length : float
        The shape parameter. 1 gives an exponential memory, and ``math.inf`` one sharp lag.

    Examples
    --------
    >>> from pysindy_lct import GammaKernel
    >>> GammaKernel(mean=4, chain_length=16).spread
    1.0
    """

    mean: float
    chain_length: float

    def __post_init__(self) -> None:
        shape = _positive("chain_length", self.chain_length, may_be_infinite=True)
        object.__setattr__(self, "mean", _positive("The mean delay", self.mean))
        object.__setattr__(self, "chain_length", shape)

    @property
    def components(self) -> tuple[tuple[float, float, float], ...]:
        """A tuple with one entry, which is (1, mean, chain_length)."""
        return ((1.0, self.mean, self.chain_length),)


@dataclass(frozen=True, init=False)
class MixtureKernel(Kernel):
    """A delay whose distribution may have several peaks, or a long tail.

    It is a weighted sum of gamma densities that share one rate. Component i has the shape
    ``orders[i]`` and the mean ``orders[i] / rate``. If the orders are whole numbers, one chain of
    stages gives all the components, so the equation can be written as an ODE.

    Parameters
    ----------
    rate : float
        The rate at which material leaves each stage of the chain.
    orders : sequence of float
        For each component, the number of stages that it passes through.
    weights : sequence of float
        The probability of each component. They must not be negative, and must add up to 1.

    Examples
    --------
    >>> from pysindy_lct import MixtureKernel
    >>> MixtureKernel(rate=10, orders=[20, 70], weights=[0.5, 0.5]).mean
    4.5
    """

    rate: float
    orders: tuple[float, ...]
    weights: tuple[float, ...]

    def __init__(self, rate: float, orders: ArrayLike, weights: ArrayLike) -> None:
        shapes = tuple(_positive("Each order", order) for order in np.ravel(orders).tolist())
        shares = np.ravel(weights).astype(float)
        if len(shares) != len(shapes):
            raise ValueError(f"There are {len(shapes)} orders, but {len(shares)} weights.")
        if not (np.all(shares >= 0) and abs(shares.sum() - 1) < 1e-9):
            raise ValueError(f"weights must not be negative and must sum to 1, but got {shares}.")
        object.__setattr__(self, "rate", _positive("rate", rate))
        object.__setattr__(self, "orders", shapes)
        object.__setattr__(self, "weights", tuple(shares.tolist()))
        order = float(shares @ shapes)
        variance = order + float(shares @ (np.array(shapes) - order) ** 2)
        object.__setattr__(self, "mean", order / self.rate)
        object.__setattr__(self, "chain_length", order**2 / variance)

    @property
    def components(self) -> tuple[tuple[float, float, float], ...]:
        """The (weight, mean, shape) of each component whose weight is not 0."""
        pairs = zip(self.weights, self.orders, strict=True)
        return tuple((weight, order / self.rate, order) for weight, order in pairs if weight > 0)


def stretched(kernel: Kernel, factor: float) -> Kernel:
    """The same shape, with every lag so many times as long."""
    if factor == 1:
        return kernel
    if isinstance(kernel, MixtureKernel):
        return MixtureKernel(kernel.rate / factor, kernel.orders, kernel.weights)
    return GammaKernel(kernel.mean * factor, kernel.chain_length)

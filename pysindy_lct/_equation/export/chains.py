"""The linear chain trick itself: a system with memory as an ordinary differential equation."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._memory.kernels import Kernel, MixtureKernel
from ..._typing import Floats
from ..arguments import read_vector
from ..system import System

MAX_STAGES = 1_000_000


class Chain(NamedTuple):
    """Stage j follows stage j - 1 at ``rates[j]``. The copy is the stages weighted by ``taps``."""

    rates: Floats
    taps: Floats


def exact_chain(kernel: Kernel) -> Chain | None:
    """The chain that is this kernel, if there is one."""
    weights, means, shapes = zip(*kernel.components, strict=True)
    if not all(shape <= MAX_STAGES and shape.is_integer() for shape in shapes):
        return None
    taps = np.bincount([int(shape) - 1 for shape in shapes], weights).astype(float)
    return Chain(np.full(len(taps), shapes[0] / means[0]), taps)


def approximate_chain(kernel: Kernel, longest: int) -> tuple[Chain, str]:
    """A chain of at most ``longest`` stages with the kernel's mean, and how it differs."""
    shapes = np.array([shape for _, _, shape in kernel.components])
    if isinstance(kernel, MixtureKernel) and shapes.min() >= 1 and shapes.max() <= longest:
        taps = np.zeros(math.ceil(shapes.max()))
        for weight, _, shape in kernel.components:
            taps[math.floor(shape) - 1] += weight * (1 - shape % 1)
            taps[math.ceil(shape) - 1] += weight * (shape % 1)
        chain = Chain(np.full(len(taps), kernel.rate), taps)
        return chain, "each fractional order is shared between the whole orders beside it"

    mean, shape = kernel.mean, min(kernel.chain_length, longest)
    if shape < 1:
        chain = Chain(np.array([2 / mean, shape / mean]), np.array([1 - shape / 2, shape / 2]))
    else:
        # One slower stage and one faster add the variance that a whole number of stages lacks.
        count = math.ceil(shape)
        times = np.full(count, mean / count)
        imbalance = math.sqrt(count * (count - shape) / (2 * shape))
        times[0] *= 1 + imbalance
        times[-1] *= 1 - imbalance
        chain = Chain(1 / times, np.r_[np.zeros(count - 1), 1.0])
    stages = f"{len(chain.rates)} stages with the same mean"
    if kernel.chain_length > longest:
        what = "a discrete delay" if kernel.spread == 0 else "a longer chain"
        return chain, f"{what} becomes {stages}, but a spread of {mean / math.sqrt(shape):.3g}"
    return chain, f"a chain length of {shape:.10g} becomes {stages} and spread"


class ChainedSystem:
    """The states, followed by the stages of each chain."""

    def __init__(
        self, system: System, chains: list[Chain], controls: Callable[[float], Floats]
    ) -> None:
        self._system, self._chains, self._controls = system, chains, controls
        ends = np.cumsum([len(system.states), *(len(chain.rates) for chain in chains)])
        self._stages = [slice(start, end) for start, end in pairwise(ends)]
        self._size = int(ends[-1])

    def rhs(self, t: float, y: ArrayLike) -> Floats:
        """The derivative of the states and stages ``y`` at time ``t``."""
        values, system = np.asarray(y, dtype=float), self._system
        if values.shape != (self._size,):
            raise ValueError(
                f"y must hold the {self._size} states and stages, as initial(x0) gives them, but "
                f"has shape {values.shape}."
            )
        present = np.concatenate([values[: len(system.states)], self._controls(t)])
        rates, copies = np.empty(self._size), []
        for chain, stages, source in zip(self._chains, self._stages, system.sources, strict=True):
            feed = np.concatenate([present[source : source + 1], values[stages][:-1]])
            rates[stages] = chain.rates * (feed - values[stages])
            copies.append(chain.taps @ values[stages])
        rates[: len(system.states)] = system.rates(np.concatenate([present, copies]))
        return rates

    def initial(self, x0: ArrayLike, t0: float = 0.0) -> Floats:
        """The states and stages for a constant past: ``x0``, and the controls at ``t0``."""
        state = read_vector(x0, self._system.states, "x0")
        present = np.concatenate([state, self._controls(t0)])
        lengths = [len(chain.rates) for chain in self._chains]
        return np.concatenate([state, np.repeat(present[self._system.sources], lengths)])

"""Find equations with memory: distributed delays for PySINDy."""

from ._memory.kernels import GammaKernel, Kernel, MixtureKernel
from ._results import Check, Delay, FitWarning
from ._unknowns import Between

__all__ = [
    "Between",
    "Check",
    "Delay",
    "FitWarning",
    "GammaKernel",
    "Kernel",
    "MixtureKernel",
]

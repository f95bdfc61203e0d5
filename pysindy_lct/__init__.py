"""Find equations with memory: distributed delays for PySINDy."""

import importlib
from types import ModuleType

from . import datasets
from ._equation.equation import DelayEquation
from ._equation.simulation.simulator import BlowUpError
from ._equation.stability.boundary import StabilityBoundary
from ._estimator import DistributedDelaySINDy
from ._grid_search.search import DelayGridSearch
from ._known.model import KnownModel
from ._measuring.measurement import Measurement
from ._memory.kernels import GammaKernel, Kernel, MixtureKernel
from ._model.fitted import Candidate
from ._model.forecast import Band
from ._model.summary import Summary
from ._parts.lct_library import LCTFeatureLibrary
from ._parts.parametric import HillLibrary, ParametricLibrary
from ._parts.savitzky_golay import SavitzkyGolay
from ._parts.stridge import STRidge
from ._results import Check, Delay, FitWarning
from ._scoring import forecast_scorer
from ._unknowns import Between

__all__ = [
    "Band",
    "Between",
    "BlowUpError",
    "Candidate",
    "Check",
    "Delay",
    "DelayEquation",
    "DelayGridSearch",
    "DistributedDelaySINDy",
    "FitWarning",
    "GammaKernel",
    "HillLibrary",
    "Kernel",
    "KnownModel",
    "LCTFeatureLibrary",
    "Measurement",
    "MixtureKernel",
    "ParametricLibrary",
    "STRidge",
    "SavitzkyGolay",
    "StabilityBoundary",
    "Summary",
    "datasets",
    "forecast_scorer",
]


def __getattr__(name: str) -> ModuleType:
    # Importing matplotlib is slow, so it waits until a figure is wanted.
    if name == "plotting":
        return importlib.import_module(f"{__name__}.plotting")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

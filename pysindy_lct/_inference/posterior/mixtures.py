"""Keep the normal draws of a mixture kernel where the normal approximation holds.

A mixture with a component to spare can draw one curve in many ways. Those ways lie along a curved
ridge, and a long straight step along it gives a kernel that does not fit the record at all.
"""

from __future__ import annotations

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._model.kernels.kernels import MixtureKernel, reach
from pysindy_lct._util.typing import Floats

# Two kernels are compared by their cumulative weights at so many lags, up to this much of a tail.
_LAGS, _TAIL = 40, 0.01
# Each axis is tested at so many standard errors, and shortened by these factors until it passes.
_TESTED, _FACTORS = 2.0, 0.7 ** np.arange(20)
_DIFFERENCE_STEP = 1e-5


def shortened_along_ridges(root: Floats, model: Model) -> Floats:
    """A ``root`` of the parameters' covariance, with each mixture's curved axes made shorter.

    Along each principal axis, the part of the kernel's change that is not linear in the step must
    be smaller than the standard error of the kernel itself.
    """
    for copy in range(len(model.table.families)):
        part, places = model.table.parts[copy], model.free.places
        rows = model.free.n_linear + np.flatnonzero((part.start <= places) & (places < part.stop))
        if len(rows) and isinstance(model.kernel(copy), MixtureKernel):
            directions = np.linalg.svd(root[rows], full_matrices=False)[2]
            axes = root @ directions.T
            root = root - axes * (1 - _factors(model, copy, axes.T)) @ directions
    return root


def _factors(model: Model, copy: int, axes: Floats) -> Floats:
    lags = np.linspace(0, reach(model.kernel(copy), _TAIL), _LAGS)
    centre = model.kernel(copy).cdf(lags)

    def change(move: Floats) -> Floats:
        return np.asarray(model.moved(move).kernel(copy).cdf(lags) - centre)

    # At a bound, only one of the two sides moves.
    sides = np.array([[change(way * _DIFFERENCE_STEP * axis) for axis in axes] for way in (1, -1)])
    slopes = sides / _DIFFERENCE_STEP
    error = np.linalg.norm(np.abs(slopes).max(axis=0))

    def is_linear(at: int, size: float) -> bool:
        misses = (
            change(way * size * axes[at]) - size * slopes[side, at]
            for side, way in enumerate((1, -1))
        )
        return all(np.linalg.norm(miss) <= error for miss in misses)

    passed = ((f for f in _FACTORS if is_linear(at, _TESTED * f)) for at in range(len(axes)))
    return np.array([next(own, 0.0) for own in passed])

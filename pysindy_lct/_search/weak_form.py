"""Cheap regression of the smoothed record, on window averages that need no derivative."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares

from .._likelihood.mesh import Mesh
from .._likelihood.past import Layout
from .._likelihood.space import Space, used_copies
from .._likelihood.stencils import lag_weights
from .._memory.kernels import Kernel
from .._regression.subsets import LEAST_MISFIT, fit_support
from .._typing import Bools, Floats

# More windows than this only slow the screen.
_MOST_WINDOWS = 600
# In multiplications: the fixed cost of one regression or convolution, and that of a term's value.
_REGRESSION_WORK, _VALUE_WORK = 5e5, 50.0


class WeakForm:
    """The averages of a trajectory's rate of change and of every term, over hat-shaped windows.

    ``rates`` stands in for the trajectory's own derivative when the user supplies one.
    """

    def __init__(
        self,
        mesh: Mesh,
        trajectory: Floats,
        rates: Floats | None = None,
        pasts: tuple[Floats, ...] | Literal["held"] | None = "held",
        detail: float | None = None,
    ) -> None:
        self.mesh, self.problem, self.terms = mesh, mesh.problem, mesh.problem.terms
        self.trajectory, self.work = trajectory, 0.0
        self.layout = Layout(mesh, min(int(mesh.counts.max()), 1000), held_past=False)
        if isinstance(pasts, str):
            pasts = (trajectory[:0],) * len(mesh.counts)
        self.path = self.layout.extend(trajectory, pasts)
        self.pasts = self.layout.split(self.path)[1]
        self.present = np.hstack([trajectory, mesh.controls])
        windows = _windows(mesh, detail or mesh.samples.detail)
        self.average = sparse.csr_array(windows @ mesh.integral)
        change = windows @ mesh.change(trajectory)
        self.targets = change if rates is None else self.average @ rates
        # Neighbouring windows overlap by half.
        self.count = max(0.6 * len(self.targets), 8.0)
        tiny = (1e-6 * mesh.scale[: mesh.n_states]) ** 2
        self.floor = LEAST_MISFIT * np.sum(self.targets**2, axis=0) + tiny
        self.price = math.log(self.count) + math.log(len(self.terms) + 1)

    def delayed(self, copy: int, kernel: Kernel) -> Floats:
        weights = lag_weights(kernel, self.mesh.step, self.mesh.lag_cells(kernel))
        self.work += _REGRESSION_WORK + len(weights) * self.mesh.n_nodes
        return self.layout.delayed(copy, self.path, weights)

    def inputs(self, space: Space, point: Floats, copies: Bools | None = None) -> Floats:
        """(nodes, inputs). Copies that are not asked for are zero."""
        columns = np.zeros((len(self.terms.input_names), self.mesh.n_nodes))
        columns[: self.problem.n_present] = self.present.T
        for copy in range(len(space.families)):
            if copies is None or copies[copy]:
                columns[self.problem.n_present + copy] = self.delayed(
                    copy, space.kernel(point, copy)
                )
        return columns.T

    def columns(self, inputs: Floats, constants: Floats, which: Bools) -> Floats:
        """The window averages of some terms. A term that is mostly undefined comes out as zero."""
        return self.averaged(self.terms.evaluate(inputs, constants, np.flatnonzero(which).tolist()))

    def averaged(self, values: Floats) -> Floats:
        """Map (nodes, columns) to (windows, columns)."""
        self.work += _VALUE_WORK * values.size
        with np.errstate(all="ignore"):
            valid = np.abs(values) < 1e140
        if not valid.all():
            values = np.where(valid & (valid.mean(axis=0) > 0.7), values, 0.0)
        return self.average @ values

    def fit(self, space: Space, point: Floats, support: Bools) -> tuple[Floats, Floats]:
        """The coefficients of the chosen terms, and the residuals, (windows, states)."""
        inputs = self.inputs(space, point, used_copies(self.problem, support))
        return self.regress(inputs, space.constants(point), support)

    def regress(self, inputs: Floats, constants: Floats, support: Bools) -> tuple[Floats, Floats]:
        """`fit`, for inputs that are already at hand."""
        self.work += _REGRESSION_WORK * len(support) + _VALUE_WORK * len(inputs) * support.sum()
        which = np.asarray(support.any(axis=0))
        theta = self.columns(inputs, constants, which)
        lower, upper = self.problem.lower[:, which], self.problem.upper[:, which]
        coefficients = np.zeros(support.shape)
        for state, target in enumerate(self.targets.T):
            chosen = support[state, which]
            coefficients[state, which] = fit_support(
                theta, target, chosen, lower[state], upper[state]
            )
        return coefficients, self.targets - theta @ coefficients[:, which].T

    def deviance(self, misfit: Floats) -> Floats:
        """Each equation's part of the score, from its sum of squared residuals (last axis)."""
        return self.count * np.log(np.maximum(misfit, 0) / self.floor + 1)

    def slope_credit(self, copy: int, mean: float, delayed: Floats) -> float:
        """The deviance that (x - z) / τ explains merely by being a finite difference."""
        state = self.mesh.sources[copy]
        if state >= self.mesh.n_states:
            return 0.0
        target = self.targets[:, state]
        left = target - self.average @ (self.trajectory[:, state] - delayed) / mean
        floor = self.floor[state]
        return max(self.count * math.log((target @ target + floor) / (left @ left + floor)), 0.0)

    def assess(self, space: Space, point: Floats, support: Bools) -> tuple[Floats, float]:
        """The coefficients of the chosen terms, and the deviance with that credit taken back."""
        coefficients, residuals = self.fit(space, point, support)
        deviance = float(self.deviance(np.sum(residuals**2, axis=0)).sum())
        for copy, state in enumerate(self.mesh.sources):
            if state < len(support) and support[state].sum() > 1:
                read = self.terms.uses_input[support[state]].any(axis=0)
                if read[state] and read[self.problem.n_present + copy]:
                    kernel = space.kernel(point, copy)
                    deviance += self.slope_credit(copy, kernel.mean, self.delayed(copy, kernel))
        return coefficients, deviance

    def polish(self, space: Space, point: Floats, support: Bools, steps: int = 6) -> Floats:
        """Move the kernels and constants that the chosen terms use, off the grid."""
        free = space.free(self.problem, support)
        if len(free) == 0:
            return point
        weights = (np.sum(self.fit(space, point, support)[1] ** 2, axis=0) + self.floor) ** -0.5
        strides = space.strides(point)[free]
        lower, upper = space.box[:, free]

        def moved(offset: Floats) -> Floats:
            result = point.copy()
            result[free] = np.clip(point[free] + (offset - 1) * strides, lower, upper)
            return result

        def residuals(offset: Floats) -> Floats:
            return (self.fit(space, moved(offset), support)[1] * weights).ravel()

        # Offsets start at 1, which the solver takes as the size of its first step.
        bounds = (1 + (lower - point[free]) / strides, 1 + (upper - point[free]) / strides)
        start = np.clip(np.ones(len(free)), *bounds)
        found = least_squares(
            residuals, start, bounds=bounds, diff_step=1e-3, ftol=2e-3, max_nfev=steps
        )
        return moved(found.x)


def _windows(mesh: Mesh, detail: float) -> sparse.csr_array:
    """Hats over the cells, each weighted by how well the samples cover it."""
    half = max(detail / mesh.step, mesh.n_nodes / _MOST_WINDOWS, 1.5)
    blocks = []
    for k, stretch in enumerate(mesh.stretches):
        middles = mesh.times(k)[:-1] + mesh.step / 2
        covered = np.ones(len(middles))
        for series in stretch.series:
            edges = np.r_[-np.inf, series.t[series.trusted], np.inf]
            gaps = np.diff(edges)
            usual = np.median(gaps[gaps > 0])
            bridgeable = max(3 * usual if np.isfinite(usual) else 0, 1.5 * detail)
            covered *= gaps[np.searchsorted(edges, middles) - 1] <= bridgeable
        n_windows = max(int(len(middles) / half + 0.01) - 1, 1)
        width = len(middles) / (n_windows + 1)
        place = (np.arange(len(middles)) + 0.5) / width
        below = np.floor(place).astype(int)
        rows, cells = np.r_[below, below + 1], np.tile(np.arange(len(middles)) + 1, 2)
        shares = np.r_[1 - (place - below), place - below]
        hats = sparse.csr_array((shares, (rows, cells)), (n_windows + 2, len(middles) + 1))[1:-1]
        trust = np.maximum((hats[:, 1:] @ covered / width) ** 4, 1e-3)
        blocks.append(sparse.diags_array(trust) @ hats)
    return sparse.csr_array(sparse.block_diag(blocks))

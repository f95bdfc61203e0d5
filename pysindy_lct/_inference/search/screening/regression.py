"""A regression of one path's rates of change on the library, which is far cheaper than a fit."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from scipy import sparse

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.discretisation.stencils import lag_weights
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.newton import trusted_step
from pysindy_lct._inference.likelihood.state_space.past import ExtendedMesh
from pysindy_lct._inference.regression.selection import fit_support
from pysindy_lct._inference.space import Space, used_copies
from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._util.typing import Bools, Floats, Ints

# The nodes of the past that a regression keeps. A kernel's tail beyond them reads the earliest.
MOST_PAST_NODES = 1000
# A window in which the path moves by this many spreads keeps nine tenths of an oscillation.
_WINDOW_MOTION, _FEWEST_WINDOWS = 0.7, 60
# A copy is a finite difference if (x - z) / τ leaves this many times less of x' than nothing does.
MIMICRY = 10.0
# A term that is defined on less than this share of the path is of no use.
_LEAST_DEFINED = 0.7
# Fronts are looked for down to this many times the mesh's timescale, and no further into noise.
_SHARPEST = 3.0
# Polishing ends when a step promises less deviance than this.
_LEAST_GAIN = 0.3
# Polishing is given up when this many times the gain that a step promises would not save it.
_OPTIMISM = 1.5
# In multiplications: the fixed cost of one regression or convolution, and that of a term's value.
_CALL_WORK, _VALUE_WORK = 2e5, 20.0


def pace(mesh: Mesh, trajectory: Floats) -> Floats:
    """Windows to each cell, such that they are short where the path moves fast."""
    scales = mesh.scale[: mesh.n_states] * mesh.noise_profile
    speed = np.max(np.abs(mesh.change(trajectory)) / scales, axis=1)
    return np.clip(speed / _WINDOW_MOTION, min(_FEWEST_WINDOWS / mesh.n_nodes, 1.0), 1.0)


class Regression(ABC):
    """The rates and the terms are integrated over ``windows`` of cells, so no derivative is needed.

    Attributes
    ----------
    changes : (windows, states) the integrals of the path's own rates.
    penalties : those of a term, from the most generous to the strictest.
    """

    penalties: tuple[float, ...]

    def __init__(self, extended: ExtendedMesh, path: Floats, windows: sparse.csr_array) -> None:
        self.mesh = mesh = extended.mesh
        self.problem, self.terms = mesh.problem, mesh.problem.terms
        self.extended, self.path, self.work = extended, path, 0.0
        self.trajectory = path[extended.position]
        self.present = np.hstack([self.trajectory, mesh.controls])
        self.average = sparse.csr_array(windows @ mesh.integral)
        self.changes = windows @ mesh.change(self.trajectory)

    @abstractmethod
    def target(self, state: int) -> Floats:
        """What one equation's terms are to explain."""

    @abstractmethod
    def weighted(self, state: int, columns: Floats) -> Floats:
        """Integrals over the windows, which are the last axis, as one equation sees them."""

    @abstractmethod
    def deviance(self, misfit: Floats, state: int) -> Floats:
        """One equation's part of the score, from its sum of squared residuals."""

    @abstractmethod
    def slope_credit(self, ratios: Floats, state: int) -> Floats:
        """What is taken back from terms that `may_mimic_slope`, given the `slope_ratios`."""

    def take_work(self) -> float:
        """The multiplications spent since this was last asked."""
        work, self.work = self.work, 0.0
        return work

    def delayed(self, copy: int, kernel: Kernel) -> Floats:
        weights = lag_weights(kernel, self.mesh.step, self.mesh.lag_cells(kernel))
        self.work += _CALL_WORK + len(weights) * self.mesh.n_nodes / 4
        return self.extended.delayed(copy, self.path, weights)

    def timescale(self, copy: int) -> float:
        """The lag over which a copy changes much. Sharp fronts make it shorter than the mesh's."""
        mesh = self.mesh
        first = mesh.change(self.present[:, mesh.sources[copy]])
        second = mesh.change(first)[mesh.age > 1]
        fronts = mesh.step * math.sqrt((first @ first + 1e-300) / (second @ second + 1e-300))
        return min(mesh.timescale, max(fronts, mesh.timescale / _SHARPEST))

    def inputs(self, space: Space, point: Floats, copies: Bools | None = None) -> Floats:
        """(nodes, inputs). Copies that are not asked for are zero."""
        columns = np.zeros((len(self.terms.input_names), self.mesh.n_nodes))
        columns[: self.problem.n_present] = self.present.T
        for copy in range(len(space.families)):
            if copies is None or copies[copy]:
                kernel = space.kernel(point, copy)
                columns[self.problem.n_present + copy] = self.delayed(copy, kernel)
        return columns.T

    def columns(self, inputs: Floats, constants: Floats, which: Bools) -> Floats:
        """The integrals of some terms. A term that is mostly undefined comes out as zero."""
        return self.averaged(self.terms.evaluate(inputs, constants, np.flatnonzero(which).tolist()))

    def averaged(self, values: Floats) -> Floats:
        """Map (nodes, columns) to (windows, columns)."""
        self.work += _VALUE_WORK * values.size
        with np.errstate(all="ignore"):
            valid = np.abs(values) < 1e100
        if not valid.all():
            values = np.where(valid & (valid.mean(axis=0) > _LEAST_DEFINED), values, 0.0)
        return self.average @ values

    def fit(self, space: Space, point: Floats, support: Bools) -> tuple[Floats, Floats]:
        """The chosen terms' coefficients, and the residuals of the equations that have any."""
        inputs = self.inputs(space, point, used_copies(self.problem, support))
        return self.regress(inputs, space.constants(point), support)

    def regress(self, inputs: Floats, constants: Floats, support: Bools) -> tuple[Floats, Floats]:
        """`fit`, for inputs that are already at hand."""
        which = np.asarray(support.any(axis=0))
        theta, lower, upper = (
            self.columns(inputs, constants, which),
            self.problem.lower,
            self.problem.upper,
        )
        coefficients, residuals = np.zeros(support.shape), np.zeros(self.changes.shape)
        for state in np.flatnonzero(support.any(axis=1)).tolist():
            own, target = support[state], self.target(state)
            columns = self.weighted(state, theta.T[own[which]]).T
            coefficients[state, own] = fit_support(
                columns, target, own[own], lower[state, own], upper[state, own]
            )
            residuals[:, state] = target - columns @ coefficients[state, own]
            self.work += 2 * _CALL_WORK
        return coefficients, residuals

    def with_coefficients(self, candidate: Model) -> Model:
        coefficients = self.fit(candidate.space, candidate.point, candidate.support)[0]
        return replace(candidate, coefficients=coefficients)

    def slope_ratios(self, copy: int, means: Floats | float, delayed: Floats) -> Floats:
        """For each column of ``delayed``, how many times (x - z) / τ shrinks the squares of x'."""
        state = self.mesh.sources[copy]
        if state >= self.mesh.n_states:
            return np.ones(delayed.shape[1])
        change = self.changes[:, state, None]
        left = change - self.average @ (self.trajectory[:, state, None] - delayed) / means
        return np.maximum(np.sum(change**2) / (np.sum(left**2, axis=0) + 1e-300), 1.0)

    def may_mimic_slope(self, copy: int, terms: Ints) -> Bools:
        """Whether some terms of a state's equation, padded with -1, read both it and its copy."""
        inputs = [self.mesh.sources[copy], self.problem.n_present + copy]
        reads = np.vstack([self.terms.uses_input[:, inputs], [False, False]])
        return reads[terms].any(axis=-2).all(axis=-1) & (np.sum(terms >= 0, axis=-1) > 1)

    def assess(self, space: Space, point: Floats, support: Bools) -> tuple[Floats, float]:
        """The coefficients of the chosen terms, and the deviance with that credit taken back."""
        coefficients, residuals = self.fit(space, point, support)
        for state in np.flatnonzero(~support.any(axis=1)).tolist():
            residuals[:, state] = self.target(state)
        deviance = float(sum(self.deviance(r @ r, state) for state, r in enumerate(residuals.T)))
        for copy, state in enumerate(self.mesh.sources):
            if state < len(support) and self.may_mimic_slope(copy, np.flatnonzero(support[state])):
                kernel = space.kernel(point, copy)
                ratios = self.slope_ratios(copy, kernel.mean, self.delayed(copy, kernel)[:, None])
                deviance += self.slope_credit(ratios, state)[0]
        return coefficients, deviance

    def polish(
        self, space: Space, point: Floats, support: Bools, steps: int, needed: float = -math.inf
    ) -> tuple[Floats, bool]:
        """Move the kernels and constants of the chosen terms off the grid, by Gauss-Newton.

        Also says whether the deviance may yet fall by ``needed``. It ends as soon as it cannot.
        """
        free = space.free(self.problem, support)
        residuals = self.fit(space, point, support)[1]
        weights = np.zeros(len(support))
        for state in np.flatnonzero(support.any(axis=1)).tolist():
            misfits = (residuals[:, state] @ residuals[:, state] + 1e-300) * np.array([1.0, 1.001])
            weights[state] = math.sqrt(
                np.diff(self.deviance(misfits, state))[0] / np.diff(misfits)[0]
            )
        current: Floats = (residuals * weights).ravel()
        lower, upper = space.box[:, free]

        def moved(change: Floats) -> tuple[Floats, Floats]:
            trial = point.copy()
            trial[free] = np.clip(point[free] + change, lower, upper)
            return trial, (self.fit(space, trial, support)[1] * weights).ravel()

        for _ in range(steps if len(free) else 0):
            deltas = space.difference_steps(point, self.mesh.step)[free]
            slopes = (
                np.array([moved(step)[1] - current for step in np.diag(deltas)]) / deltas[:, None]
            )
            room, radii = (lower - point[free], upper - point[free]), space.trust_radii(point)[free]
            information, gradient = slopes @ slopes.T, slopes @ current
            change = trusted_step(information, gradient, room, radii, 0.0)
            promised = -change @ (2 * gradient + information @ change)
            if _OPTIMISM * promised < needed:
                return point, False
            trials = (moved(share * change) for share in (1.0, 0.3) if promised > _LEAST_GAIN)
            better = next(
                (trial for trial in trials if trial[1] @ trial[1] < current @ current), None
            )
            if better is None:
                break
            needed -= float(current @ current - better[1] @ better[1])
            point, current = better
        return point, True

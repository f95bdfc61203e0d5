"""A regression of one path's rates of change on the library, which is far cheaper than a fit."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pysindy_lct._inference.least_squares import Objective, descend
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.discretisation.stencils import lag_weights
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.state_space.past import ExtendedMesh, Source
from pysindy_lct._inference.regression.optimizers import fit_versions
from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._model.parameters.table import ParameterTable
from pysindy_lct._util.typing import Bools, Floats, Ints

# The nodes of the past that a regression keeps. A kernel's tail beyond them reads the earliest.
MOST_PAST_NODES = 1000
# A window in which the path moves by this many spreads keeps nine tenths of an oscillation.
_WINDOW_MOTION, _FEWEST_WINDOWS = 0.7, 60
# A copy is a finite difference if (x - z) / τ leaves this many times less of x' than nothing does.
MIMICRY = 10.0
# Most delays reach back less than this many timescales, which is over half of a period.
_REACH = 4.0
# A term that is defined on less than this share of the path is of no use.
_LEAST_DEFINED = 0.7
# Fronts are looked for down to this many times the mesh's timescale, and no further into noise.
_SHARPEST = 3.0
# In multiplications: the fixed cost of one regression or convolution, and that of a term's value.
_CALL_WORK, _VALUE_WORK = 2e5, 20.0
# The values of flows that are kept for other kernels.
_MOST_KEPT = 4e6


def pace(mesh: Mesh, trajectory: Floats) -> Floats:
    """Windows to each cell, such that they are short where the path moves fast."""
    scales = mesh.scale[: mesh.n_states] * mesh.noise_profile
    speed = np.max(np.abs(mesh.change(trajectory)) / scales, axis=1)
    return np.clip(speed / _WINDOW_MOTION, min(_FEWEST_WINDOWS / mesh.n_nodes, 1.0), 1.0)


def needing_past(mesh: Mesh) -> float:
    """The time at the start of a segment in which most delays would read its past."""
    return min(_REACH * mesh.timescale, mesh.samples.longest / 4)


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
        self.problem, self.terms = mesh.problem, mesh.terms
        self.extended, self.path, self.work = extended, path, 0.0
        self.trajectory = path[extended.position]
        self.present = np.hstack([self.trajectory, mesh.controls])
        self.average = sparse.csr_array(windows @ mesh.integral)
        self.changes = windows @ (mesh.increment @ self.trajectory)
        self._windows, self._sources = windows, dict[tuple[int, bytes], Source]()
        self._grids: dict[object, list[tuple[float, Floats]]] = {}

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

    def source(self, copy: int, constants: Floats) -> Source:
        """What a copy delays. A flow is kept for each set of its own constants."""
        flow = self.problem.flow_of(copy)
        key = copy, constants[list(flow.expression.indices("constant"))].tobytes() if flow else b""
        if key not in self._sources:
            if len(self._sources) * len(self.path) > _MOST_KEPT:
                self._sources.clear()
            self._sources[key] = self.extended.source(copy, self.path, constants, {})
        return self._sources[key]

    def delayed(self, copy: int, kernel: Kernel, constants: Floats) -> Floats:
        return self.source(copy, constants).delayed(self._weights(kernel))

    def _weights(self, kernel: Kernel) -> Floats:
        """Its lag weights, with the work of delaying a source by them counted."""
        weights = lag_weights(kernel, self.mesh.step, self.mesh.lag_cells(kernel))
        self.work += _CALL_WORK + len(weights) * self.mesh.n_nodes / 4
        return weights

    def delayed_by_each(
        self, copy: int, table: ParameterTable, points: Floats, constants: Floats
    ) -> tuple[Floats, Floats]:
        """A copy at (nodes, points, rows of ``constants``), and its kernel's mean at each point.

        There is only one row if the copy holds none of the constants.
        """
        mesh, flow = self.mesh, self.problem.flow_of(copy)
        sources = [
            self.source(copy, row) for row in constants[: None if flow and flow.twins else 1]
        ]
        # The flows of one variable are all swept over the same grid.
        if (
            key := (table.families[copy], points[:, table.parts[copy]].tobytes())
        ) not in self._grids:
            kernels = [table.kernel(point, copy) for point in points]
            self._grids[key] = [(kernel.mean, self._weights(kernel)) for kernel in kernels]
        means, grid = zip(*self._grids[key], strict=True)
        self.work += sum(map(len, grid)) * len(sources) * mesh.n_nodes / 4
        values = np.array([[source.delayed(weights) for source in sources] for weights in grid])
        return values.transpose(2, 0, 1), np.array(means)

    def timescale(self, copy: int) -> float:
        """The lag over which a copy changes much. Sharp fronts make it shorter than the mesh's."""
        mesh = self.mesh
        first = mesh.change(self.present[:, mesh.sources[copy]])
        second = mesh.change(first)[mesh.age > 1]
        fronts = mesh.step * math.sqrt((first @ first + 1e-300) / (second @ second + 1e-300))
        return min(mesh.timescale, max(fronts, mesh.timescale / _SHARPEST))

    def inputs(self, table: ParameterTable, point: Floats, copies: Bools | None = None) -> Floats:
        """(nodes, inputs). Copies that are not asked for are zero."""
        columns = np.zeros((len(self.terms.input_names), self.mesh.n_nodes))
        columns[: self.problem.n_present] = self.present.T
        constants = table.constants(point)
        for copy in (
            range(len(table.families)) if copies is None else np.flatnonzero(copies).tolist()
        ):
            kernel = table.kernel(point, copy)
            columns[self.problem.n_present + copy] = self.delayed(copy, kernel, constants)
        return columns.T

    def columns(self, inputs: Floats, constants: Floats, which: Bools) -> Floats:
        """The integrals of some terms. A term that is mostly undefined comes out as zero."""
        return self.averaged(self.terms.evaluate(inputs, constants, np.flatnonzero(which).tolist()))

    def averaged(self, values: Floats) -> Floats:
        """Map (nodes, columns) to (windows, columns)."""
        self.work += _VALUE_WORK * values.size
        if not -1e100 < values.min(initial=0.0) <= values.max(initial=0.0) < 1e100:
            valid = np.abs(values) < 1e100
            values = np.where(valid & (valid.mean(axis=0) > _LEAST_DEFINED), values, 0.0)
        return self.average @ values

    def fit(self, table: ParameterTable, point: Floats, support: Bools) -> tuple[Floats, Floats]:
        """The chosen terms' coefficients, and the residuals of the equations that have any."""
        inputs = self.inputs(table, point, self.problem.used_copies(support))
        return self.regress(inputs, table.constants(point), support)

    def regress(self, inputs: Floats, constants: Floats, support: Bools) -> tuple[Floats, Floats]:
        """`fit`, for inputs that are already at hand."""
        theta = self.columns(inputs, constants, np.asarray(support.any(axis=0)))
        coefficients, residuals = self._regress_each(theta.T[None], support)
        return coefficients[0], residuals[0].T

    def _regress_each(self, theta: Floats, support: Bools) -> tuple[Floats, Floats]:
        """The same for each of (versions, terms, windows). The residuals have the windows last."""
        which = support.any(axis=0)
        coefficients = np.zeros((len(theta), *support.shape))
        residuals = np.zeros((len(theta), *self.changes.shape[::-1]))
        for state in np.flatnonzero(support.any(axis=1)).tolist():
            own, target = support[state], self.target(state)
            columns = self.weighted(state, theta[:, own[which]])
            bounds = self.problem.lower[state, own], self.problem.upper[state, own]
            coefficients[:, state, own] = fitted = fit_versions(columns, target, *bounds)
            residuals[:, state] = target - (fitted[:, None] @ columns)[:, 0]
            self.work += 2 * _CALL_WORK * len(theta)
        return coefficients, residuals

    def _residuals_at(self, table: ParameterTable, points: Floats, support: Bools) -> Floats:
        """(points, states, windows): those of `fit`, at points that differ in few coordinates."""
        n_nodes, guesses = self.mesh.n_nodes, np.array([table.constants(p) for p in points])
        inputs: list[Any] = [*self.present.T, *[0.0] * len(table.families)]
        for copy in self.problem.copies_in_use(support):
            inputs[self.problem.n_present + copy] = delayed = np.empty((len(points), n_nodes))
            for at, (point, row) in enumerate(zip(points, guesses, strict=True)):
                kernel, source = table.kernel(point, copy), self.source(copy, row)
                weights = self._weights(kernel)
                if at == 0:
                    first_kernel, first_source = kernel, source
                is_same = at > 0 and kernel == first_kernel and source is first_source
                delayed[at] = delayed[0] if is_same else source.delayed(weights)
        terms, constants = np.flatnonzero(support.any(axis=0)).tolist(), guesses.T[:, :, None]
        values = np.empty((len(points), len(terms), n_nodes))
        flows: dict[str, Any] = {}
        with np.errstate(all="ignore"):
            for slot, term in enumerate(terms):
                values[:, slot] = self.terms.expressions[term].evaluate(inputs, constants, flows)
        theta = self.averaged(values.reshape(-1, n_nodes).T).T
        return self._regress_each(theta.reshape(*values.shape[:2], -1), support)[1]

    def with_coefficients(self, candidate: Model) -> Model:
        coefficients = self.fit(candidate.table, candidate.point, candidate.support)[0]
        return replace(candidate, coefficients=coefficients)

    def slope_ratios(
        self, copy: int, constants: Floats, means: Floats | float, delayed: Floats
    ) -> Floats:
        """For each column of ``delayed``, how many times (v - z) / τ shrinks the squares of v'."""
        if self.mesh.sources[copy] >= self.mesh.n_states:
            return np.ones(delayed.shape[1])
        now = self.source(copy, constants).present[:, None]
        change = self._windows @ (self.mesh.increment @ now)
        left = change - self.average @ (now - delayed) / means
        return np.maximum(np.sum(change**2) / (np.sum(left**2, axis=0) + 1e-300), 1.0)

    def may_mimic_slope(self, state: int, copy: int, terms: Ints) -> Bools:
        """Whether some terms of a state's equation, padded with -1, read both it and a copy."""
        # NumPy reduces a short last axis slowly, so the terms go first.
        terms, uses = np.ascontiguousarray(np.moveaxis(terms, -1, 0)), self.terms.uses_input
        reads_state, reads_copy = (
            np.append(uses[:, index], False)[terms].any(axis=0)
            for index in (state, self.problem.n_present + copy)
        )
        return np.asarray(reads_state & reads_copy & ((terms >= 0).sum(axis=0) > 1))

    def own_slope_ratios(self, model: Model) -> Iterator[tuple[int, Floats]]:
        """Each state whose equation `may_mimic_slope`, with the ratio of each such copy."""
        constants = model.parameters.constants
        for copy in self.problem.copies_in_use(model.support):
            for state in np.flatnonzero(
                self.problem.remembers[copy, : self.mesh.n_states]
            ).tolist():
                if self.may_mimic_slope(state, copy, np.flatnonzero(model.support[state])):
                    kernel = model.kernel(copy)
                    delayed = self.delayed(copy, kernel, constants)[:, None]
                    yield state, self.slope_ratios(copy, constants, kernel.mean, delayed)

    def assess(self, model: Model) -> float:
        """The deviance of a model's terms, with that credit taken back."""
        table, point, support = model.table, model.point, model.support
        residuals = self.fit(table, point, support)[1]
        for state in np.flatnonzero(~support.any(axis=1)).tolist():
            residuals[:, state] = self.target(state)
        deviance = float(sum(self.deviance(r @ r, state) for state, r in enumerate(residuals.T)))
        credits = (self.slope_credit(r, state)[0] for state, r in self.own_slope_ratios(model))
        return deviance + sum(credits)

    def polish(self, model: Model, steps: int, needed: float = -math.inf) -> Floats | None:
        """The point to which the kernels and constants of a model's terms move, off the grid.

        Gives None as soon as the deviance cannot fall by ``needed``.
        """
        table, point, support = model.table, model.point, model.support
        places, states = model.free.places, np.flatnonzero(support.any(axis=1))
        if not len(places):
            return point

        def placed(part: Floats) -> Floats:
            whole = point.copy()
            whole[places] = part
            return whole

        def residuals(parts: Floats) -> list[Floats]:
            each = self._residuals_at(table, np.array(list(map(placed, parts))), support)
            return [each[:, state] for state in states]

        objective = Objective(
            residuals,
            lambda squares, k: self.deviance(squares, states[k]),
            table.box[:, places],
            lambda one: model.free.trust_radii(placed(one[0]))[None],
            lambda one: model.free.difference_steps(placed(one[0]), self.mesh.step)[None],
        )
        found = descend(objective, point[None, places], [1] * steps, needed)[0]
        return placed(found[0]) if len(found) else None

    def polished(self, model: Model, steps: int) -> Model:
        """A model with that point, and with the coefficients that go with it."""
        point = self.polish(model, steps)
        return self.with_coefficients(model if point is None else replace(model, point=point))

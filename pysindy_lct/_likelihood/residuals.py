"""How far a trajectory is from obeying a model, and how that changes with the parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._typing import Bools, Floats, Ints
from .candidate import Candidate
from .past import Layout
from .space import used_copies
from .stencils import lag_weights


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A model at one path and one set of parameters.

    ``residual`` is the change of each state over each cell, less the integral of its equation.
    """

    path: Floats
    coefficients: Floats
    point: Floats
    constants: Floats
    lag_cells: dict[int, int]
    weights: dict[int, Floats]
    inputs: Floats
    theta: Floats
    rates: Floats
    residual: Floats


class Equations:
    """A candidate's equations on a layout of nodes.

    The parameters are the coefficients marked in ``varied``, row by row, then the free
    coordinates. Terms that are varied but not in the support have a coefficient of zero.
    """

    def __init__(self, layout: Layout, candidate: Candidate, varied: Bools | None = None) -> None:
        self.layout, self.mesh, self.space = layout, layout.mesh, candidate.space
        problem, self.growth = self.mesh.problem, candidate.growth
        self.terms, self.n_present = problem.terms, problem.n_present
        self.varied = (candidate.support if varied is None else varied) & (
            problem.lower < problem.upper
        )
        needed = self.varied | candidate.support
        self.chosen = np.flatnonzero(needed.any(axis=0))
        self.copies = np.flatnonzero(used_copies(problem, needed)).tolist()
        self.active = np.flatnonzero(used_copies(problem, candidate.support)).tolist()
        self.free = self.space.free(problem, candidate.support)
        # For each varied coefficient: its state, and its term's place among the chosen.
        self.states, self.slots = np.nonzero(self.varied[:, self.chosen])
        self.n_linear = len(self.states)
        self.lower = np.r_[problem.lower[self.varied], self.space.box[0, self.free]]
        self.upper = np.r_[problem.upper[self.varied], self.space.box[1, self.free]]

    def vector(self, at: Evaluation) -> Floats:
        return np.concatenate([at.coefficients[self.varied], at.point[self.free]])

    def unpack(self, at: Evaluation, vector: Floats) -> tuple[Floats, Floats]:
        """The coefficients and the point for a parameter vector."""
        coefficients, point = at.coefficients.copy(), at.point.copy()
        coefficients[self.varied], point[self.free] = (
            vector[: self.n_linear],
            vector[self.n_linear :],
        )
        return coefficients, point

    def evaluate(self, path: Floats, coefficients: Floats, point: Floats) -> Evaluation:
        mesh = self.mesh
        states = path[self.layout.position]
        inputs = np.zeros((len(self.terms.input_names), mesh.n_nodes)).T
        inputs[:, : mesh.n_states], inputs[:, mesh.n_states : self.n_present] = (
            states,
            mesh.controls,
        )
        lag_cells, weights = {}, {}
        for copy in self.copies:
            kernel = self.space.kernel(point, copy)
            lag_cells[copy] = mesh.lag_cells(copy, kernel)
            weights[copy] = lag_weights(kernel, mesh.step, lag_cells[copy])
            inputs[:, self.n_present + copy] = self.layout.delayed(copy, path, weights[copy])
        constants = self.space.constants(point)
        theta = self._theta(inputs, constants)
        rates = theta @ coefficients[:, self.chosen].T
        left = mesh.cells[:, 0]
        residual = states[left + 1] - states[left] - mesh.integral @ rates
        return Evaluation(
            path, coefficients, point, constants, lag_cells, weights, inputs, theta, rates, residual
        )

    def unevenness(self, at: Evaluation) -> Floats:
        """The relative variance of the disturbance in each cell, (cells, states)."""
        squares = at.inputs[self.mesh.cells[:, 0], : self.mesh.n_states] ** 2
        # A state that touches zero is still disturbed a little.
        return (squares / (squares.mean(axis=0) + 1e-300) + 1e-3) ** self.growth

    def _theta(self, inputs: Floats, constants: Floats) -> Floats:
        # Noise can push a state just outside a term's domain, as under a square root.
        return _finite(self.terms.evaluate(inputs, constants, self.chosen.tolist()))

    def term_slopes(self, inputs: Floats, constants: Floats) -> list[tuple[int, int, Floats]]:
        """For each chosen term and each input that the path moves: slot, input and derivative."""
        columns = list(inputs.T)
        slopes = []
        for index in range(len(columns)):
            slots = np.flatnonzero(self.terms.uses_input[self.chosen, index])
            if self.mesh.n_states <= index < self.n_present or len(slots) == 0:
                continue
            nudge = 1e-5 * self.mesh.scale[index]
            moved = columns.copy()
            moved[index] = columns[index] + np.array([[nudge], [-nudge]])
            for slot in slots.tolist():
                above, below = self.terms.expressions[self.chosen[slot]].evaluate(moved, constants)
                slopes.append((slot, index, _finite((above - below) / (2 * nudge))))
        return slopes

    def slopes(self, at: Evaluation, term_slopes: list[tuple[int, int, Floats]]) -> Floats:
        """The derivative of each equation in each input, (nodes, states, inputs)."""
        slopes = np.zeros((self.mesh.n_nodes, self.mesh.n_states, at.inputs.shape[1]))
        for slot, index, values in term_slopes:
            slopes[:, :, index] += values[:, None] * at.coefficients[:, self.chosen[slot]]
        return slopes

    def parameter_columns(self, at: Evaluation, slopes: Floats) -> tuple[Floats, dict[int, Floats]]:
        """The residual's derivative in each parameter, (cells, states, parameters).

        Also returns, for each free coordinate of a kernel, the derivative of its lag weights.
        """
        mesh, space = self.mesh, self.space
        columns = np.zeros((len(mesh.cells), mesh.n_states, self.n_linear + len(self.free)))
        columns[:, self.states, np.arange(self.n_linear)] = -(mesh.integral @ at.theta)[
            :, self.slots
        ]
        weight_slopes = {}
        nudges = space.nudges(at.point, mesh.step)
        for place, coordinate in enumerate(self.free, start=self.n_linear):
            point = at.point.copy()
            point[coordinate] += nudges[coordinate]
            copy = int(space.owners[coordinate])
            if copy < len(space.families):
                weights = lag_weights(space.kernel(point, copy), mesh.step, at.lag_cells[copy])
                weight_slopes[place] = (weights - at.weights[copy]) / nudges[coordinate]
                columns[:, :, place] = self.kernel_column(at, slopes, copy, weight_slopes[place])
            else:
                change = self._theta(at.inputs, space.constants(point)) - at.theta
                rates = change @ at.coefficients[:, self.chosen].T / nudges[coordinate]
                columns[:, :, place] = -(mesh.integral @ rates)
        return columns, weight_slopes

    def kernel_column(self, at: Evaluation, slopes: Floats, copy: int, change: Floats) -> Floats:
        """The residual's response to a change in a copy's lag weights, (cells, states)."""
        moved = self.layout.delayed(copy, at.path, change)
        return -(self.mesh.integral @ (slopes[:, :, self.n_present + copy] * moved[:, None]))

    def links(self, at: Evaluation) -> tuple[list[int], Ints, Floats]:
        """The delayed states in use, with their table and weights for the compiled steps."""
        copies = [j for j in self.active if self.mesh.sources[j] < self.mesh.n_states]
        table = np.zeros((len(copies), 3), dtype=np.int64)
        weights = np.zeros((len(copies), max((len(at.weights[j]) for j in copies), default=1)))
        for k, j in enumerate(copies):
            table[k] = self.n_present + j, self.mesh.sources[j], len(at.weights[j])
            weights[k, : len(at.weights[j])] = at.weights[j]
        return copies, table, weights


def _finite(values: Floats) -> Floats:
    return (
        values if np.isfinite(values.sum()) else np.nan_to_num(values, posinf=1e100, neginf=-1e100)
    )

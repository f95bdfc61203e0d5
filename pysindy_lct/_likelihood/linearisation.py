"""The Gaussian approximation of a model's likelihood around one path.

The samples are the path plus noise, and the equations hold up to a disturbance in each cell.
Integrating the path out gives the deviance

    misfit + log det H - 2 log det A + the logs of all the variances,

where A is the equations' Jacobian in the path and H the misfit's Hessian. As the disturbance
vanishes this is least squares on a simulation. As the noise vanishes it is Itô regression,
which is why det A matters: without it, decay rates are biased toward zero.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError, lapack

from .._typing import Floats
from . import banded
from .past import is_held
from .residuals import Equations, Evaluation
from .stencils import POINTS

# A start is believed to lie within this many spreads of the record's mean.
_START_RANGE = 10.0


class Linearisation:
    """The factored normal equations at ``at``, for given variances of noise and disturbance."""

    def __init__(
        self, equations: Equations, at: Evaluation, noise: Floats, disturbance: Floats
    ) -> None:
        self.equations, self.at, self.noise = equations, at, noise
        self.layout, self.mesh = layout, mesh = equations.layout, equations.mesh
        self.term_slopes = equations.term_slopes(at.inputs, at.constants)
        self.slopes = equations.slopes(at, self.term_slopes)
        self.linked, self.links, self.weights = equations.links(at)
        self.rows, self.offsets = banded.fill_rows(
            self.slopes,
            mesh.cells,
            mesh.quadrature,
            layout.position,
            layout.earliest,
            self.links,
            self.weights,
            max(seen.bands.shape[1] for seen in mesh.observations),
        )
        self.disturbance = disturbance * equations.unevenness(at)
        other_errors = (mesh.truncation @ at.rates) ** 2 + self._unseen_controls()
        self.precision = 1 / (self.disturbance + other_errors)
        self.starts = layout.position[mesh.firsts]
        self.start_precision = (_START_RANGE * mesh.scale[: mesh.n_states]) ** -2.0
        self.factor = self._factorise()

        # A is block triangular, so its determinant is that of the blocks on each cell's new node.
        newest = (layout.position[mesh.cells[:, 0]] + 1) * mesh.n_states - self.offsets
        self.diagonal = (newest[:, None] + np.arange(mesh.n_states))[:, None, :]
        self.blocks = np.take_along_axis(self.rows, self.diagonal, axis=2)
        self.normaliser = float(
            2 * np.log(self.factor[:, 0]).sum()
            - 2 * np.linalg.slogdet(self.blocks)[1].sum()
            - np.log(self.precision).sum()
            - np.log(layout.precision).sum()
            + mesh.n_samples @ np.log(noise)
            + sum(seen.log_determinant for seen in mesh.observations)
        )

    def _unseen_controls(self) -> Floats | float:
        """The variance of each residual that comes from controls before their first row."""
        mesh, equations = self.mesh, self.equations
        copies = [j for j in equations.active if mesh.sources[j] >= mesh.n_states]
        hold = self.layout.hold_unknown
        unknown = np.array([s.record.past is None and not is_held(s, hold) for s in mesh.stretches])
        if not copies or not unknown.any():
            return 0.0
        left = mesh.cells[:, 0]
        seen = (mesh.control_position - mesh.control_earliest)[left] - POINTS
        variance = np.zeros((len(left), mesh.n_states))
        for j in copies:
            source = mesh.sources[j]
            held = mesh.control_values[source - mesh.n_states, mesh.control_earliest[left]]
            doubt = mesh.scale[source] ** 2 + (held - mesh.samples.centre[source]) ** 2
            doubt *= ~mesh.starts_at_rest[mesh.owner[left], source - mesh.n_states]
            beyond = np.r_[np.cumsum(self.at.weights[j][::-1])[::-1], 0.0]
            share = beyond[np.clip(seen - 2, 0, len(beyond) - 1)] * unknown[mesh.owner[left]]
            # The error lasts for several cells, so it weighs more than white noise of its size.
            lasting = 2 * mesh.timescale * mesh.step
            slope = self.slopes[left, :, equations.n_present + j]
            variance += lasting * (share**2 * doubt)[:, None] * slope**2
        return variance

    def _factorise(self) -> Floats:
        layout, mesh, n_states = self.layout, self.mesh, self.mesh.n_states
        band = np.zeros((layout.n_nodes * n_states, self.rows.shape[2]))
        banded.add_normal_matrix(band, self.rows, self.offsets, self.precision)
        by_node = band.reshape(layout.n_nodes, n_states, -1)
        for state, seen in enumerate(mesh.observations):
            own = slice(0, seen.bands.shape[1] * n_states, n_states)
            by_node[layout.position, state, own] += seen.bands / self.noise[state]
        by_node[self.starts, :, 0] += self.start_precision
        by_node[layout.past, :, 0] += layout.precision
        by_node[layout.past + 1, :, 0] += layout.precision * layout.memory**2
        by_node[layout.past, :, n_states] -= layout.precision * layout.memory
        factor, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        if failed or not np.isfinite(factor[0]).all():
            raise LinAlgError("The normal equations of the trajectory are singular.")
        return factor.T

    def solve(self, right: Floats) -> Floats:
        """H⁻¹ times (unknowns, columns)."""
        sides = right.T.copy()
        banded.solve_in_place(self.factor, sides)
        return sides.T

    def sample_misfit(self, path: Floats) -> tuple[Floats, Floats]:
        """Each state's sum of squared residuals, and half its gradient on the mesh's nodes."""
        deviation = path[self.layout.position] - self.mesh.centre
        squares, gradient = np.empty(self.mesh.n_states), np.empty_like(deviation)
        for state, seen in enumerate(self.mesh.observations):
            gradient[:, state] = seen.gram @ deviation[:, state] - seen.moments
            squares[state] = deviation[:, state] @ (gradient[:, state] - seen.moments) + seen.square
        return np.maximum(squares, 0.0), gradient

    def misfit(self, at: Evaluation) -> float:
        """The weighted sum of all squared residuals, with this linearisation's weights."""
        total = (
            np.sum(self.sample_misfit(at.path)[0] / self.noise)
            + np.sum(self.precision * at.residual**2)
            + np.sum(self.layout.precision * self.layout.residual(at.path) ** 2)
            + np.sum(self.start_precision * (at.path[self.starts] - self.mesh.centre) ** 2)
        )
        return float(total) if np.isfinite(total) else np.inf

    def path_gradient(self, at: Evaluation) -> Floats:
        """Half the misfit's gradient in the path, as one column."""
        layout = self.layout
        weighted = (self.precision * at.residual)[:, :, None]
        column = banded.transpose_times(self.rows, self.offsets, weighted, at.path.size)
        gradient = column.reshape(at.path.shape)
        gradient[layout.position] += self.sample_misfit(at.path)[1] / self.noise
        gradient[self.starts] += self.start_precision * (at.path[self.starts] - self.mesh.centre)
        pull = layout.precision * layout.residual(at.path)
        gradient[layout.past] += pull
        gradient[layout.past + 1] -= layout.memory * pull
        return column

    @cached_property
    def columns(self) -> tuple[Floats, dict[int, Floats]]:
        return self.equations.parameter_columns(self.at, self.slopes)

    def eliminate(self, columns: Floats) -> tuple[Floats, Floats, Floats]:
        """The quadratic model in some parameters, with the path following them at its best.

        Returns the information matrix, half the gradient, and the path's moves: one column for
        each parameter, and a last one for no change in any.
        """
        weighted = columns * self.precision[:, :, None]
        cross = banded.transpose_times(self.rows, self.offsets, weighted, self.at.path.size)
        moves = -self.solve(np.hstack([cross, self.path_gradient(self.at)]))
        shape = (self.precision.size, columns.shape[2])
        flat, weighted = columns.reshape(shape), weighted.reshape(shape)
        information = weighted.T @ flat + cross.T @ moves[:, :-1]
        gradient = weighted.T @ self.at.residual.ravel() + cross.T @ moves[:, -1]
        return (information + information.T) / 2, gradient, moves

    @cached_property
    def covariance(self) -> Floats:
        """The band of the path's covariance."""
        return banded.banded_inverse(self.factor)

    @cached_property
    def _row_covariances(self) -> Floats:
        return banded.row_covariances(self.rows, self.offsets, self.covariance)

    def path_variance(self) -> Floats:
        """The variance of each state at each node of the mesh."""
        diagonal = self.covariance[:, self.rows.shape[2] - 1]
        return diagonal.reshape(self.at.path.shape)[self.layout.position]

    def sample_leverages(self) -> Floats:
        """The degrees of freedom that the path takes from each state's samples."""
        n_states, centre = self.mesh.n_states, self.rows.shape[2] - 1
        near = self.covariance[:, centre::n_states].reshape(*self.at.path.shape, -1)
        taken = []
        for state, seen in enumerate(self.mesh.observations):
            products = near[self.layout.position, state, : seen.bands.shape[1]] * seen.bands
            taken.append(2 * products.sum() - products[:, 0].sum())
        return np.array(taken) / self.noise

    def cell_leverages(self) -> Floats:
        """Those that it takes from each equation in each cell."""
        explained = np.einsum("cak,cak->ca", self.rows, self._row_covariances)
        return np.clip(self.precision * explained, 0.0, 1.0)

    def determinant_gradient(self) -> Floats:
        """Half the gradient of the two determinants in the parameters, at a fixed path."""
        equations, mesh, at = self.equations, self.mesh, self.at
        by_row = self._row_covariances * self.precision[:, :, None]
        own = np.take_along_axis(by_row, self.diagonal, axis=2)
        np.put_along_axis(
            by_row, self.diagonal, own - np.linalg.inv(self.blocks).swapaxes(1, 2), axis=2
        )
        by_slope, by_weight = banded.pull_back(
            by_row,
            self.offsets,
            self.slopes,
            mesh.cells,
            mesh.quadrature,
            self.layout.position,
            self.links,
            self.weights,
        )

        def by_term(term_slopes: list[tuple[int, int, Floats]]) -> Floats:
            table = np.zeros((mesh.n_states, len(equations.chosen)))
            for slot, index, values in term_slopes:
                table[:, slot] += values @ by_slope[:, :, index]
            return table

        table = by_term(self.term_slopes)
        gradient = np.r_[table[equations.states, equations.slots], np.zeros(len(equations.free))]
        space, weight_slopes = equations.space, self.columns[1]
        for place, coordinate in enumerate(equations.free, start=equations.n_linear):
            owner = space.owners[coordinate]
            if owner in self.linked:
                change = weight_slopes[place]
                gradient[place] = by_weight[self.linked.index(owner), : len(change)] @ change
            elif owner >= len(space.families):
                point = at.point.copy()
                nudge = 1e-3 if point[coordinate] + 1e-3 < space.box[1, coordinate] else -1e-3
                point[coordinate] += nudge
                moved = by_term(equations.term_slopes(at.inputs, space.constants(point)))
                gradient[place] = (
                    np.sum((moved - table) * at.coefficients[:, equations.chosen]) / nudge
                )
        return gradient

"""How sure a refined model is: its parameters' covariance, intervals and draws."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import signal

from .._results import Parameters, Uncertainty
from .._typing import Floats
from .candidate import Candidate
from .families import Gamma
from .mesh import Mesh
from .newton import bounded_step
from .refine import linearise

Z95 = 1.959963984540054
_DRAWS = 200
# The sandwich is itself noisy: only beyond this factor is it taken as a sign of correlation.
_CLEAR_INFLATION = 2.0


class Posterior:
    """The Gaussian approximation of a refined model's parameters."""

    def __init__(self, mesh: Mesh, model: Candidate) -> None:
        self.mesh, self.model = mesh, model
        self.linear = linearise(mesh, model)
        self.equations, columns = self.linear.equations, self.linear.columns
        self.information, self.gradient = columns.T @ columns, columns.T @ self.linear.residual
        self.vector = self.equations.vector(self.linear.at)
        # What the data say nothing of is as uncertain as its bounds are wide.
        nonlinear = np.arange(self.equations.n_linear, len(self.vector))
        self.information[nonlinear, nonlinear] += (self.equations.upper - self.equations.lower)[
            nonlinear
        ] ** -2.0
        size = np.sqrt(np.maximum(np.diag(self.information), 1e-200))
        values, axes = np.linalg.eigh(self.information / size / size[:, None])
        self.root = axes / np.sqrt(np.maximum(values, 1e-12)) / size[:, None]
        self.covariance = self.root @ self.root.T

    @cached_property
    def widening(self) -> Floats:
        """For each parameter, its variance under correlated, uneven residuals over the plain one.

        This is the sandwich estimate: the scatter, over long windows, of each node's pull.
        """
        linear, mesh = self.linear, self.mesh
        if len(self.vector) == 0:
            return np.ones(0)
        running = np.cumsum(linear.columns * linear.residual[:, None], axis=0)
        running = np.vstack([np.zeros(len(self.vector)), running])
        pulls = np.diff(running[linear.observations.row_ends], axis=0)
        influence = (pulls - pulls.mean(axis=0)) @ self.covariance
        width = round(math.sqrt(mesh.n_nodes))
        sums = signal.oaconvolve(influence, np.ones((width, 1)), axes=0)
        return np.maximum(np.sum(sums**2, axis=0) / width / np.diag(self.covariance), 1.0)

    @property
    def inflation(self) -> float:
        """By how much correlated residuals overstate the evidence; 1 unless they clearly do."""
        typical = float(np.median(self.widening)) if len(self.widening) else 1.0
        return typical if typical > _CLEAR_INFLATION else 1.0

    def standard_error(self, coordinate: int) -> float:
        """That of one free coordinate of the model's point."""
        place = self.equations.n_linear + int(np.searchsorted(self.equations.free, coordinate))
        return math.sqrt(self.covariance[place, place])

    def _parameters(self, vector: Floats) -> Parameters:
        coefficients, point = self.equations.unpack(self.linear.at, vector)
        return replace(self.model, coefficients=coefficients, point=point).parameters

    def uncertainty(self) -> Uncertainty:
        equations, mesh, model = self.equations, self.mesh, self.model
        half = Z95 * np.sqrt(np.diag(self.covariance) * self.widening)
        low, high = (
            self._parameters(np.clip(self.vector + sign * half, equations.lower, equations.upper))
            for sign in (-1, 1)
        )
        draws, starts = self._draws()
        means, lengths = np.empty((2, len(low.kernels), 2))
        for copy, family in enumerate(model.space.families):
            means[copy] = low.kernels[copy].mean, high.kernels[copy].mean
            lengths[copy] = high.kernels[copy].chain_length, low.kernels[copy].chain_length
            if not isinstance(family, Gamma):
                lengths[copy] = np.quantile(
                    [d.kernels[copy].chain_length for d in draws], [0.025, 0.975]
                )
        squares = self.linear.smoothed(np.zeros(len(self.vector))).squares[0] * self.linear.noise
        freedom = np.maximum(self.linear.posterior[0][0], 1.0)
        assert model.disturbance is not None
        return Uncertainty(
            coefficients=np.stack([low.coefficients, high.coefficients], axis=-1),
            means=means,
            chain_lengths=lengths,
            constants=np.stack([low.constants, high.constants], axis=-1),
            draws=draws,
            start_draws=starts,
            noise=np.sqrt(squares / freedom),
            process_noise=np.sqrt(model.disturbance / mesh.step)
            * model.disturbed,
        )

    def _draws(self) -> tuple[tuple[Parameters, ...], Floats]:
        """Parameter sets and the starts that go with them, the same on every run."""
        equations, linear, n_states = self.equations, self.linear, self.mesh.n_states
        chance = np.random.default_rng(0)
        stretch = math.sqrt(np.median(self.widening)) if len(self.vector) else 1.0
        changes = stretch * chance.standard_normal((_DRAWS, len(self.vector))) @ self.root.T
        room = (equations.lower - self.vector, equations.upper - self.vector)
        for change in changes:
            if np.any(change < room[0]) or np.any(change > room[1]):
                # Clipping one parameter alone would break its balance with the others.
                change[:] = bounded_step(self.information, -self.information @ change, *room)
        values, axes = np.linalg.eigh(linear.start_covariance())
        scatter = (chance.standard_normal((_DRAWS, n_states)) * np.sqrt(np.abs(values))) @ axes.T
        first = linear.at.path[equations.layout.starts[0]]
        starts = first + changes @ linear.start_slopes() + scatter
        vectors = np.clip(self.vector + changes, equations.lower, equations.upper)
        return tuple(map(self._parameters, vectors)), starts


def covering(uncertainty: Uncertainty, others: list[Parameters]) -> Uncertainty:
    """The intervals, widened to hold some other values of the same model's parameters."""

    def hull(intervals: Floats, values: Floats | list[float]) -> Floats:
        low, high = np.minimum(intervals[..., 0], values), np.maximum(intervals[..., 1], values)
        return np.stack([low, high], axis=-1)

    for other in others:
        uncertainty = replace(
            uncertainty,
            coefficients=hull(uncertainty.coefficients, other.coefficients),
            means=hull(uncertainty.means, [kernel.mean for kernel in other.kernels]),
            chain_lengths=hull(uncertainty.chain_lengths, [k.chain_length for k in other.kernels]),
            constants=hull(uncertainty.constants, other.constants),
        )
    return uncertainty

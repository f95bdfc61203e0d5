"""How sure a refined model is: the covariance of its parameters."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import signal, special

from pysindy_lct._inference.least_squares import trusted_steps
from pysindy_lct._model.parameters.effects import differences_in
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.parameters.values import Values
from pysindy_lct._util.typing import Floats

from .discretisation.mesh import Mesh
from .model import Model
from .refine import linearise

# The sandwich is itself noisy: only beyond this factor is it taken as a sign of correlation.
_CLEAR_INFLATION = 2.0


class Posterior:
    """The Gaussian approximation of a refined model's parameters."""

    def __init__(self, mesh: Mesh, model: Model) -> None:
        self.mesh, self.model = mesh, model
        self.linear = linearise(mesh, model)
        self.equations, columns = self.linear.equations, self.linear.columns
        self.information, self.gradient = columns.T @ columns, columns.T @ self.linear.residual
        self.free = free = model.free
        # What the data say nothing of is as uncertain as its bounds are wide.
        nonlinear = np.arange(free.n_linear, len(free))
        self.information[nonlinear, nonlinear] += (free.upper - free.lower)[nonlinear] ** -2.0
        self.root = _inverse_root(self.information)
        self.covariance = self.root @ self.root.T

    @cached_property
    def widening(self) -> Floats:
        """For each parameter, its variance under correlated, uneven residuals over the plain one.

        This is the sandwich estimate: the scatter of the nodes' pulls over long windows. What
        varies between records rests on their scatter, and has its `fewness` instead.
        """
        linear, mesh = self.linear, self.mesh
        if len(self.free) == 0:
            return np.ones(0)
        running = np.cumsum(linear.columns * linear.residual[:, None], axis=0)
        running = np.vstack([np.zeros(len(self.free)), running])
        pulls = np.diff(running[linear.observations.row_ends], axis=0)
        influence = (pulls - pulls.mean(axis=0)) @ self.covariance
        width = round(math.sqrt(mesh.n_nodes))
        sums = signal.oaconvolve(influence, np.ones((width, 1)), axes=0)
        widening = np.maximum(
            np.sum(sums**2, axis=0) / width / np.diag(self.covariance), self.shortness
        )
        if linear.population:
            widening[linear.population.places] = self.shortness
        return widening

    @cached_property
    def fewness(self) -> Floats:
        """For each parameter, by how much its variance must grow because the records are few."""
        factors, count = np.ones(len(self.free)), len(np.unique(self.mesh.records))
        for key, effect in differences_in(self.model.effects).items():
            left = max(count - 1 - int(np.count_nonzero(effect.slopes)), 1)
            factors[self.free.index(key)] = _student(count, left)
        return factors

    @cached_property
    def shortness(self) -> float:
        """By how much a variance must grow because the noise was estimated from so few samples."""
        mesh = self.mesh
        given = sum(len(mesh.problem.initial[s.index]) for s in mesh.segments if s.opening)
        count = max(mesh.n_samples.sum() - len(mesh.counts) * mesh.n_dynamic + given, 1)
        return _student(count, max(count - len(self.free), 1))

    @property
    def inflation(self) -> float:
        """By how much correlated residuals overstate the evidence; 1 unless they clearly do."""
        typical = float(np.median(self.widening)) if len(self.widening) else 1.0
        return typical / self.shortness if typical > _CLEAR_INFLATION * self.shortness else 1.0

    @property
    def is_noisy(self) -> bool:
        """False for records so exact that what is left over is only the error of the mesh."""
        return self.model.stochastic or bool(np.any(self.linear.noise > self.mesh.least_noise))

    @cached_property
    def drawing_root(self) -> Floats:
        """`root` for draws: wider for correlated residuals, and kept where a ridge is straight."""
        information = self.information + np.diag([row.prior.spread**-2 for row in self.free.rows])
        widening = math.sqrt(np.median(self.widening)) if len(self.free) else 1.0
        return widening * _inverse_root(information)

    def draw_changes(self, count: int, chance: np.random.Generator) -> Floats:
        """(count, parameters): plausible departures from the fit, within the bounds."""
        changes = chance.standard_normal((count, len(self.free))) @ self.drawing_root.T
        room = self.free.room(self.model.coefficients, self.model.point)
        outside = np.any((changes < room[0]) | (changes > room[1]), axis=1)
        # Clipping one parameter alone would break its balance with the others.
        pulls = -changes[outside] @ self.information
        matrices = np.tile(self.information, (len(pulls), 1, 1))
        rooms = np.tile(room[:, None], (1, len(pulls), 1))
        changes[outside] = trusted_steps(matrices, pulls, rooms, pulls[:, :0], 0.0)
        return changes

    @cached_property
    def own_roots(self) -> Floats:
        """(records, columns, directions): `drawing_root` for each record's own coordinates."""
        root = self.linear.doubts(self.drawing_root)
        if self.linear.population:
            return self.linear.population.doubts(root)
        return np.broadcast_to(root, (len(self.mesh.problem.records), *root.shape))

    def draw_own(
        self, record: int | None, count: int, chance: np.random.Generator
    ) -> tuple[Floats, list[Values]]:
        """`draw_changes` for the columns of one record or the typical one, and their values."""
        population, drift = None if record is None else self.linear.population, self.linear.drift
        if population is None and drift is None:
            changes = self.draw_changes(count, chance)
            return changes, [self.model.moved(change).parameters for change in changes]
        root = self.linear.doubts(self.drawing_root) if record is None else self.own_roots[record]
        changes, values = chance.standard_normal((count, root.shape[1])) @ root.T, []
        for change in changes:
            shared, moves, paths = change[: len(self.free)].copy(), {}, self.model.changes.copy()
            if population:
                shared[population.places] = 0.0
                own = change[population.places] / population.scales
                moves = dict(zip(population.keys, own.tolist(), strict=True))
            for key, part in drift.parts.items() if drift else ():
                paths[key] = paths[key].moved(change[part])
            values.append(self.model.moved(shared).with_changes(paths).own_values(record, moves))
        return changes, values

    def standard_error(self, key: Key) -> float:
        """That of one free parameter's coordinate."""
        return math.sqrt(np.diag(self.covariance)[self.free.index(key)])

    def following(self, key: Key) -> Floats:
        """How the likeliest parameters follow a unit change of that coordinate."""
        place = self.free.index(key)
        return np.asarray(self.covariance[place] / self.covariance[place, place])


def _student(count: int, left: int) -> float:
    """The factor on a variance from so many values, of which so many were left to estimate it."""
    return float(count / left * (special.stdtrit(left, 0.975) / special.ndtri(0.975)) ** 2)


def _inverse_root(information: Floats) -> Floats:
    size = np.sqrt(np.maximum(np.diag(information), 1e-200))
    values, axes = np.linalg.eigh(information / size / size[:, None])
    return np.asarray(axes / np.sqrt(np.maximum(values, 1e-12)) / size[:, None])

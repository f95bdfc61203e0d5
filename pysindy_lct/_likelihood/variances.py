"""The levels of noise and disturbance, moved toward their likeliest values."""

from __future__ import annotations

import numpy as np

from .._typing import Bools, Floats
from .linearisation import Linearisation
from .mesh import Mesh
from .residuals import Evaluation

# A disturbance costs this much deviance for each e-fold above its floor. The price makes an
# equation that holds exactly come out as exact.
_DISTURBANCE_PRICE = 1.0
# An equation is loose when its disturbance is this many times its floor.
_LOOSE = 30.0


def least_disturbance(mesh: Mesh) -> Floats:
    """A disturbance too small for the samples to show, yet large enough to keep H well scaled."""
    noise = np.maximum(mesh.samples.noise**2, mesh.least_noise)
    per_node = noise * mesh.n_nodes / np.maximum(mesh.n_samples, 1)
    return per_node * max(0.1 / mesh.counts.max() ** 2, 1e-7)


def is_loose(mesh: Mesh, disturbance: Floats | None) -> Bools:
    """For each state, whether its equation holds only up to a disturbance."""
    assert disturbance is not None
    return disturbance > _LOOSE * least_disturbance(mesh)


class Variances:
    """Each state's noise and disturbance, updated by MacKay's fixed point."""

    def __init__(self, mesh: Mesh, noise: Floats, disturbance: Floats) -> None:
        self.mesh, self.noise = mesh, np.maximum(noise, mesh.least_noise)
        self.floor = least_disturbance(mesh)
        self.ceiling = 100 * mesh.scale[: mesh.n_states] ** 2
        self.disturbance = np.clip(np.nan_to_num(disturbance, nan=np.inf), self.floor, self.ceiling)
        self._boost, self._last = np.ones((2, mesh.n_states)), np.zeros((2, mesh.n_states))
        self._drift = np.inf
        self._taken: Floats
        self._leverage: Floats
        self._tilt: Floats

    def _at_floor(self) -> bool:
        return bool(np.all(self.disturbance <= self.floor))

    def price(self) -> float:
        return _DISTURBANCE_PRICE * float(np.log(self.disturbance / self.floor).sum())

    def observe(self, linear: Linearisation) -> Floats:
        """Note the path's leverages, and return half the gradient of the determinants.

        Both need the path's covariance, the costliest part of a step, so they are kept for as
        long as the variances hardly move.
        """
        if self._at_floor() and np.sum(linear.precision * linear.at.residual**2) < 1.0:
            # With exact equations the path is free only at its start, and the determinants cancel.
            self._taken = np.full(self.mesh.n_states, float(len(self.mesh.counts)))
            self._leverage = np.ones_like(linear.precision)
            self._tilt, self._drift = np.zeros(len(linear.equations.lower)), np.inf
        elif self._drift > 0.1:
            self._taken, self._leverage = linear.sample_leverages(), linear.cell_leverages()
            self._tilt, self._drift = linear.determinant_gradient(), 0.0
        return self._tilt

    def update(self, linear: Linearisation, at: Evaluation) -> float:
        """Move both variances, and return about how much deviance that gains."""
        share = linear.precision * linear.disturbance
        in_equations = np.sum(share * linear.precision * at.residual**2, axis=0)
        squares = np.array([linear.sample_misfit(at.path)[0] / self.noise, in_equations])
        left_to_equations = np.sum(share * (1 - self._leverage), axis=0) + _DISTURBANCE_PRICE
        freedom = np.array([np.maximum(self.mesh.n_samples - self._taken, 0.5), left_to_equations])
        move = np.log(np.maximum(squares, 1e-300) / freedom)
        # The plain iteration creeps when a variance heads for zero: lengthen steps that agree.
        self._boost = np.where(move * self._last > 0, np.minimum(1.6 * self._boost, 8.0), 1.0)
        self._last = move
        old = np.array([self.noise, self.disturbance])
        furthest = np.clip(self._boost, 2.5, 4.5)
        new = old * np.exp(np.clip(self._boost * move, -furthest, furthest))
        self.noise = np.maximum(new[0], self.mesh.least_noise)
        self.disturbance = np.clip(new[1], self.floor, self.ceiling)
        moved = np.log(np.array([self.noise, self.disturbance]) / old)
        self._drift += np.abs(moved).max() + (0.03 if self._at_floor() else 0.1)
        return float(np.sum((squares - freedom) * moved))

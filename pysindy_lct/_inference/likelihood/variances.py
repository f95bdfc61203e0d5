"""The levels of measurement noise and process noise, moved toward their likeliest values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysindy_lct._util.typing import Bools, Floats

from .discretisation.mesh import Mesh

# Process noise costs this much deviance for each e-fold above its floor. The penalty makes an
# equation that holds exactly come out as exact.
_PROCESS_NOISE_PENALTY = 1.0
# Within this factor of its floor, process noise is too small to show in the samples.
_VISIBLE = 30.0
# Process noise of ten spreads in one cell already leaves the path free.
_CEILING = 100.0
# The fixed point creeps when a variance heads for zero, so steps that agree grow by this factor,
# up to this many times their size.
_ACCELERATION, _FASTEST = 1.6, 8.0
# The most e-folds of one step: at first, and at full speed. Beyond that the path cannot follow.
_LONGEST_STEP = (2.5, 4.5)


@dataclass(frozen=True, eq=False)
class Variances:
    """Each state's noise, and its process noise in one cell, updated by MacKay's fixed point.

    ``excess`` is the log of each process noise over its floor. ``speed`` and ``last_move`` are the
    iteration's memory, as (2, states).
    """

    mesh: Mesh
    noise: Floats
    excess: Floats
    speed: Floats
    last_move: Floats

    @classmethod
    def near(cls, mesh: Mesh, noise: Floats, process_noise: Floats) -> Variances:
        """The nearest allowed values."""
        noise = np.maximum(noise, mesh.noise_floor)
        ceiling = _CEILING * mesh.scale[: mesh.n_states] ** 2
        process_noise = np.fmin(process_noise, ceiling)
        process_noise[mesh.n_dynamic :] = 0.0
        excess = np.log(np.maximum(process_noise / (mesh.least_process_noise * noise), 1.0))
        return cls(mesh, noise, excess, np.ones((2, len(noise))), np.zeros((2, len(noise))))

    @cached_property
    def process_noise(self) -> Floats:
        return self.mesh.least_process_noise * self.noise * np.exp(self.excess)

    @property
    def _felt(self) -> Floats:
        # Where the process noise between two samples dwarfs the noise, less noise changes nothing.
        between = self.process_noise * self.mesh.samples.interval / self.mesh.step
        return np.maximum(self.excess - np.log1p(between / self.noise), 0.0)

    @property
    def penalty(self) -> float:
        return _PROCESS_NOISE_PENALTY * float(self._felt.sum())

    @property
    def disturbed(self) -> Bools:
        """For each state, whether its equation holds only up to process noise."""
        return self.excess > np.log(_VISIBLE)

    @property
    def exact(self) -> bool:
        """Whether every process noise is on its floor."""
        return bool(self.excess.max() < 1e-6)

    def update(self, squares: Floats, freedom: Floats, share: float) -> tuple[Variances, Floats]:
        """The next values, a ``share`` of the way, and about how much deviance is gained
        by those that shrink and by those that grow.

        ``squares`` and ``freedom`` are (2, states), for the samples and for the process noise.
        """
        freedom = np.maximum(freedom + np.array([[0.0], [_PROCESS_NOISE_PENALTY]]), 0.5)
        move = np.log(np.maximum(squares, 1e-300) / freedom)
        agrees = (move * self.last_move > 0) & (share == 1)
        speed = np.where(agrees, np.minimum(_ACCELERATION * self.speed, _FASTEST), 1.0)
        longest = np.clip(speed, *_LONGEST_STEP)
        old = np.array([self.noise, self.process_noise])
        noise, process_noise = old * np.exp(share * np.clip(speed * move, -longest, longest))
        # An exact equation follows its floor when the noise moves.
        stays = (self.excess < 1e-6) & (move[1] < 0)
        new = Variances.near(self.mesh, noise, np.where(stays, 0.0, process_noise))
        moved = np.log(np.array([new.noise, new.process_noise]) / old)
        moved[1, stays] = 0.0
        gains = np.abs((squares - freedom) * moved)
        by_direction = np.array([gains[moved <= 0].sum(), gains[moved > 0].sum()])
        return Variances(self.mesh, new.noise, new.excess, speed, move), by_direction

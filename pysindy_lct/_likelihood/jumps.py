"""Pulses that act with no delay. The states jump, where the nodes can only rise smoothly.

A true state is that of the nodes plus its gain times a *shortfall*: all that has been given so
far, less what the nodes have taken in. Away from a pulse the shortfall is zero.
"""

from __future__ import annotations

import numpy as np

from .._typing import Floats
from .mesh import Mesh
from .residuals import Equations, Evaluation

# The places in each cell over which the shortfall's level is found.
_PROBES = 3


class Jumps:
    """``gains`` is (pulsed controls, states): how far a unit of each moves each state."""

    def __init__(self, equations: Equations, at: Evaluation) -> None:
        self.equations, self.at, self.mesh = equations, at, equations.mesh
        self.gains = self.gains_of(at.coefficients, at.constants)

    @classmethod
    def of(cls, equations: Equations, at: Evaluation) -> Jumps | None:
        """None if no term reads a pulse directly."""
        read = equations.terms.uses_input[equations.chosen][:, equations.mesh.pulsed]
        return cls(equations, at) if read.any() else None

    def gains_of(self, coefficients: Floats, constants: Floats) -> Floats:
        pulsed, chosen = self.mesh.pulsed, self.equations.chosen
        inputs = np.tile(self.at.inputs.mean(axis=0), (len(pulsed) + 1, 1))
        inputs[:, pulsed] = np.eye(len(pulsed) + 1)[:, :-1]

        def changes() -> Floats:
            theta = self.equations.terms.evaluate(inputs, constants, chosen.tolist())
            return np.nan_to_num(theta[:-1] - theta[-1]) @ coefficients[:, chosen].T

        gains, n = changes(), self.mesh.n_dynamic
        if n < self.mesh.n_states:
            # A formula jumps with the states that it reads, here by a pulse of the usual size.
            sizes = np.abs(self.mesh.controls[:, np.subtract(pulsed, self.mesh.n_states)]).max(
                axis=0
            )
            sizes = (sizes * self.mesh.step + 1e-300)[:, None]
            inputs[:-1, :n] += gains[:, :n] * sizes
            gains[:, n:] = changes()[:, n:] / sizes
        return gains

    @property
    def rates(self) -> Floats:
        """The pulses' part of each state's rate at each node."""
        return self.at.inputs[:, self.mesh.pulsed] @ self.gains

    def slopes(self) -> Floats:
        """(pulsed controls, states, parameters): the derivatives of the gains."""
        equations, at = self.equations, self.at
        vector = equations.vector(at)
        nudges = np.r_[
            1 + np.abs(vector[: equations.n_linear]),
            equations.space.nudges(at.point, self.mesh.step)[equations.free],
        ]
        slopes = np.empty((*self.gains.shape, len(vector)))
        for place, change in enumerate(np.diag(nudges)):
            coefficients, point = equations.unpack(at, vector + change)
            moved = self.gains_of(coefficients, equations.space.constants(point))
            slopes[:, :, place] = (moved - self.gains) / nudges[place]
        return slopes


def shortfall(mesh: Mesh, stretch: int, t: Floats, widths: Floats | None = None) -> Floats:
    """(times, pulsed controls): at the times, or as means over ``widths`` around them."""
    if widths is not None and widths.any():
        count = _PROBES * int(np.ceil(4 * widths.max() / mesh.step))
        inside = t[:, None] + widths[:, None] * ((np.arange(count) + 0.5) / count - 0.5)
        return shortfall(mesh, stretch, inside.ravel()).reshape(len(t), count, -1).mean(axis=1)
    slots, nodes = np.subtract(mesh.pulsed, mesh.n_states), mesh.times(stretch)
    probes = nodes[0] + mesh.step * (np.arange(_PROBES * (len(nodes) - 1)) + 0.5) / _PROBES
    times = np.r_[t, probes]
    taken = np.cumsum((mesh.integral @ mesh.controls[:, slots])[mesh.nodes(stretch)], axis=0)
    given = mesh.stretches[stretch].record.drive.integral(times)[:, slots]
    gaps = given - mesh.reader(stretch, times) @ taken
    return gaps[: len(t)] - np.median(gaps[len(t) :], axis=0)


def sample_shortfalls(mesh: Mesh) -> list[Floats]:
    """The shortfall in each state's trusted samples."""
    if mesh.shortfalls is None:
        mesh.shortfalls = [
            np.vstack(
                [shortfall(mesh, k, s.t, s.widths)[s.trusted] for k, s in enumerate(c.series)]
            )
            for c in mesh.samples.columns
        ]
    return mesh.shortfalls

"""A delayed flow on the mesh's nodes and before them, as far back as its variables are known."""

from __future__ import annotations

from typing import Any

import numpy as np

from pysindy_lct._model.terms.expression import defined_values
from pysindy_lct._util.typing import Floats, Ints

from .mesh import Mesh


class FlowHistory:
    """The flow that ``copy`` delays, along a path with ``n_past`` nodes before each segment.

    Before its own past ends, each variable is held.

    Attributes
    ----------
    states, controls : the inputs of each kind that it reads.
    places : those of its own nodes.
    position, earliest : for each node of the mesh, its place here, and that of its segment's first.
    """

    def __init__(self, mesh: Mesh, copy: int, n_past: Ints, held_past: bool) -> None:
        flow, driving = mesh.problem.flow_of(copy, mesh.terms), mesh.driving
        assert flow is not None
        self.mesh, self.tree, self._held_past = mesh, flow.expression, held_past
        self.states = [at for at in mesh.problem.variables[copy] if at < mesh.n_states]
        self.controls = [at for at in mesh.problem.variables[copy] if at >= mesh.n_states]
        before = np.maximum(n_past * bool(self.states), driving.n_past * bool(self.controls))
        self.position, self.earliest = mesh.with_past(before)
        segment = np.repeat(np.arange(len(before)), before + mesh.counts)
        age = np.arange(len(segment)) - self.position[mesh.firsts][segment]
        first = mesh.places.only(mesh.firsts[segment])
        self.places = first._replace(times=first.times + age * mesh.step)
        self._in_path, self._in_controls = (
            starts[mesh.firsts][segment] + np.maximum(age, -count[segment])
            for starts, count in (
                (mesh.with_past(n_past)[0], n_past),
                (driving.position, driving.n_past),
            )
        )

    def values(self, path: Floats, constants: Any) -> Floats:
        """At all of its own nodes."""
        if not self.states:
            return self.mesh.driving.flow(self.tree, constants, self._held_past)
        return defined_values(self.tree, self._inputs(path), constants)

    def slopes(self, path: Floats, constants: Any) -> Floats:
        """(own nodes, states): its derivative in each."""
        inputs = self._inputs(path)
        slopes = np.zeros((len(self._in_path), self.mesh.n_states))
        for state in self.states:
            delta, moved = 1e-5 * self.mesh.scale[state], inputs.copy()
            moved[state] = inputs[state] + np.array([[delta], [-delta]])
            above, below = defined_values(self.tree, moved, constants)
            slopes[:, state] = (above - below) / (2 * delta)
        return slopes

    def _inputs(self, path: Floats) -> list[Any]:
        mesh = self.mesh
        inputs: list[Any] = [None] * mesh.problem.n_present
        for at in self.states:
            inputs[at] = path[self._in_path, at]
        for at in self.controls:
            inputs[at] = mesh.driving.values(at - mesh.n_states, self._held_past)[self._in_controls]
        return inputs

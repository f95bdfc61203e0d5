"""The states before each stretch: held, given, or unknown and fitted with the trajectory."""

from __future__ import annotations

import math

import numpy as np
from scipy import signal

from .._typing import Floats
from .mesh import Mesh
from .samples import Stretch
from .stencils import convolve

# A start that resembles a later part of the record to this share of the spread is taken to
# have been reached in the same way.
_RESEMBLANCE = 0.35


def is_held(stretch: Stretch, hold_unknown: bool) -> bool:
    """Whether the past of a stretch stays at its first value."""
    past = stretch.record.past
    return stretch.opening and (isinstance(past, str) or (past is None and hold_unknown))


def has_choice(mesh: Mesh) -> bool:
    """Whether any past is unknown, so that holding it is a hypothesis to test."""
    return any(is_held(s, True) != is_held(s, False) for s in mesh.stretches)


class Layout:
    """The nodes of a mesh, with ``lead`` more before each stretch whose past is not held.

    Each of those obeys x[j] = memory · x[j + 1] + level + noise. An unknown past thus relaxes
    backward toward the record's mean with the record's spread, and a given one is pinned.
    """

    def __init__(self, mesh: Mesh, lead: int, hold_unknown: bool) -> None:
        self.mesh, self.hold_unknown = mesh, hold_unknown
        self.lead = np.array([0 if is_held(s, hold_unknown) else lead for s in mesh.stretches])
        self.position, self.earliest = mesh.with_lead(self.lead)
        self.n_nodes = mesh.n_nodes + int(self.lead.sum())
        is_past = np.ones(self.n_nodes, dtype=bool)
        is_past[self.position] = False
        self.past = np.flatnonzero(is_past)

        given = np.concatenate([self._given(k) for k in range(len(self.lead))])
        self.known = np.isfinite(given)
        memory = math.exp(-mesh.step / (2 * mesh.timescale))
        variance = mesh.scale[: mesh.n_states] ** 2
        self.memory = np.where(self.known, 0.0, memory)
        self.level = np.where(self.known, given, (1 - memory) * mesh.centre)
        self.precision = 1 / (variance * np.where(self.known, 1e-8, 1 - memory**2))

    def _given(self, k: int) -> Floats:
        stretch, mesh = self.mesh.stretches[k], self.mesh
        if stretch.opening and callable(stretch.record.past) and self.lead[k]:
            t = stretch.start + mesh.step * np.arange(-self.lead[k], 0)
            return stretch.record.past(t)[:, : mesh.n_states]
        return np.full((self.lead[k], mesh.n_states), np.nan)

    def residual(self, path: Floats) -> Floats:
        """How far the past nodes are from their prior."""
        return path[self.past] - self.memory * path[self.past + 1] - self.level

    def delayed(self, copy: int, path: Floats, weights: Floats) -> Floats:
        """A delayed copy of a state or a control, at the mesh's nodes."""
        mesh, source = self.mesh, self.mesh.sources[copy]
        if source < mesh.n_states:
            values = np.ascontiguousarray(path[:, source])
            return convolve(values, weights, self.position, self.earliest)
        values = mesh.control_values[source - mesh.n_states]
        return convolve(values, weights, mesh.control_position, mesh.control_earliest)

    def extend(self, trajectory: Floats, pasts: tuple[Floats, ...] | None = None) -> Floats:
        """A path over all nodes, from a trajectory and the pasts of an earlier fit, or a guess."""
        path = np.empty((self.n_nodes, self.mesh.n_states))
        path[self.position] = trajectory
        parts = []
        for k, lead in enumerate(self.lead):
            own = trajectory[self.mesh.nodes(k)]
            if lead == 0:
                continue
            earlier = self._likely_past(own) if pasts is None else pasts[k]
            joined = np.vstack([earlier, own[:1]])
            parts.append(joined[np.maximum(np.arange(-lead, 0) + len(earlier), 0)])
        if parts:
            path[self.past] = np.where(self.known, self.level, np.concatenate(parts))
        return path

    def split(self, path: Floats) -> tuple[Floats, tuple[Floats, ...]]:
        """The inverse of `extend`."""
        starts = self.position[self.mesh.firsts]
        pasts = tuple(
            path[start - lead : start] for start, lead in zip(starts, self.lead, strict=True)
        )
        return path[self.position], pasts

    def _likely_past(self, own: Floats) -> Floats:
        """What preceded the later passage that best resembles the start; nothing if none does."""
        mesh = self.mesh
        window = max(int(4 * mesh.timescale / mesh.step), 4)
        if len(own) < 4 * window:
            return own[:0]
        scaled = (own[:20_000] - mesh.centre) / mesh.scale[: mesh.n_states]
        head = scaled[:window]
        energy = np.convolve(np.sum(scaled**2, axis=1), np.ones(window), "valid")
        distance = energy - 2 * signal.correlate(scaled, head, "valid")[:, 0] + np.sum(head**2)
        match = window + int(np.argmin(distance[window:]))
        if distance[match] > _RESEMBLANCE**2 * head.size:
            return own[:0]
        return own[:match] + (own[0] - own[match]) * np.exp(np.arange(-match, 0) / window)[:, None]

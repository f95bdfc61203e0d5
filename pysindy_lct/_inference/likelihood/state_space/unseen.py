"""What the controls did before the record, as far as a delay still feels it.

Seen through a broad kernel, all of that past is a few smooth shapes. Their sizes are unknowns in
the filter, with the prior of a control that wanders as it does in the record. What a sharp kernel
passes on beyond them is rough, and counts as a disturbance.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from pysindy_lct._model.kernels.signal import Signal
from pysindy_lct._util.typing import Floats

from .past import ExtendedMesh

# The past is taken as even within each of at most this many blocks, and has this many shapes.
_MOST_BLOCKS, _SHAPES = 32, 6


class UnseenPast:
    """One control's. ``weights`` has the lag weights of each of its copies in use.

    Attributes
    ----------
    shapes : for each copy, (nodes, shapes): what a unit of each shape adds to it.
    roughness : for each copy, the variance that the rest adds to its integral over each cell.
    """

    def __init__(self, extended: ExtendedMesh, control: int, weights: dict[int, Floats]) -> None:
        self.mesh = mesh = extended.mesh
        self.control, self._held_past = control, extended.held_past
        driving, reach = mesh.driving, max(map(len, weights.values()))
        unknown = driving.is_unknown(control, extended.held_past) & (driving.known < reach)
        self._nodes = np.flatnonzero(unknown)
        self._lags = driving.known[self._nodes]
        width = -(-reach // _MOST_BLOCKS)
        self._edges = 1 + width * np.arange(max(-(-reach // width), _SHAPES) + 1)
        cells, variance = driving.cells[control], mesh.scale[mesh.n_states + control] ** 2
        root = np.sqrt(variance) * _prior_root(len(self._edges) - 1, cells / width)
        felt = {copy: self._by_block(own) @ root for copy, own in weights.items()}
        axes = np.linalg.eigh(sum(part.T @ part for part in felt.values()))[1]
        self._blocks = root @ axes[:, -_SHAPES:]
        self.shapes, self.roughness = {}, {}
        for copy, own in weights.items():
            self.shapes[copy] = self._on_nodes(felt[copy] @ axes[:, -_SHAPES:])
            dropped = np.sum((felt[copy] @ axes[:, :-_SHAPES]) ** 2, axis=1)
            within = self._by_block(own**2).sum(axis=1)
            within -= np.sum(self._by_block(own) ** 2, axis=1) / width
            left = dropped + np.maximum(within, 0.0) * variance * min(width / (3 * cells), 1.0)
            lasting = np.clip(reach / _SHAPES, 1.0, 2 * cells)
            self.roughness[copy] = self._on_nodes(left * lasting * mesh.step**2)

    def recalled(self, weights: Floats, sizes: Floats) -> Floats:
        """What the shapes, of these (segments, shapes) ``sizes``, add to a copy at each node."""
        blocks = (sizes @ self._blocks.T)[self.mesh.owner[self._nodes]]
        return self._on_nodes(np.sum(self._by_block(weights) * blocks, axis=1))

    def likeliest(self, segment: int, sizes: Floats) -> Signal:
        """The control before what is known of it in a segment, with shapes of these ``sizes``."""
        mesh, driving, node = self.mesh, self.mesh.driving, self.mesh.firsts[segment]
        lags = driving.known[node] + np.arange(self._edges[-1] - 1, 0, -1)
        places = np.maximum(driving.position[node] - lags, driving.earliest[node])
        values = driving.values(self.control, self._held_past)[places]
        values += np.repeat(self._blocks @ sizes[segment], np.diff(self._edges))[::-1]
        return Signal(mesh.segments[segment].start - mesh.step * lags, values)

    def _by_block(self, weights: Floats) -> Floats:
        """(nodes that feel the past, blocks): the weight that falls on each block."""
        sums = np.r_[0.0, np.cumsum(weights)]
        return np.diff(sums[np.minimum(self._lags[:, None] + self._edges, len(weights))], axis=1)

    def _on_nodes(self, values: Floats) -> Floats:
        result = np.zeros((self.mesh.n_nodes, *values.shape[1:]))
        result[self._nodes] = values
        return result


@lru_cache(maxsize=64)
def _prior_root(count: int, time: float) -> Floats:
    """A root of the covariance of block means, for unit variance, given the value at their end."""
    step = 1 / time
    mean = -np.expm1(-step) / step
    places = step * np.arange(count)
    covariance = np.exp(step - np.maximum(np.abs(places - places[:, None]), step)) * mean**2
    np.fill_diagonal(covariance, 2 * (1 - mean) / step)
    shared = mean * np.exp(-places)
    values, axes = np.linalg.eigh(covariance - np.outer(shared, shared))
    return axes * np.sqrt(np.maximum(values, 0.0))


def unseen_pasts(extended: ExtendedMesh, weights: dict[int, Floats]) -> list[UnseenPast]:
    """One for each control whose past is unknown, and is read through any of ``weights``."""
    mesh, found = extended.mesh, []
    for control in range(mesh.controls.shape[1]):
        own = {j: w for j, w in weights.items() if mesh.sources[j] == mesh.n_states + control}
        reach = max(map(len, own.values()), default=0)
        if np.any(
            mesh.driving.is_unknown(control, extended.held_past) & (mesh.driving.known < reach)
        ):
            found.append(UnseenPast(extended, control, own))
    return found

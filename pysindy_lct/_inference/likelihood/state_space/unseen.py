"""What the controls did before the record, as far as a delay still feels it.

Seen through a broad kernel, all of that past is a few smooth shapes. Their sizes are unknowns in
the filter, with the prior of a control that wanders as it does in the record. What a sharp kernel
passes on beyond them is rough, and counts as process noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from pysindy_lct._util.typing import Bools, Floats, Ints

from .past import ExtendedMesh, Source

# The past is taken as even within each of at most this many blocks, and has this many shapes.
_MOST_BLOCKS, _SHAPES = 32, 6


class UnseenPast:
    """That of one control, or of a flow of some. ``weights`` are those of its copies in use.

    It has the ``variance`` that it has in the record.

    Attributes
    ----------
    shapes : for each copy, (nodes, shapes): what a unit of each shape adds to it.
    roughness : for each copy, the variance that the rest adds to its integral over each cell.
    """

    def __init__(
        self,
        extended: ExtendedMesh,
        controls: list[int],
        weights: dict[int, Floats],
        variance: float,
    ) -> None:
        self.mesh = mesh = extended.mesh
        self.controls, driving, reach = controls, mesh.driving, max(map(len, weights.values()))
        unknown = _feel_it(extended, controls, reach)
        self._nodes = np.flatnonzero(unknown)
        self._lags = driving.known[self._nodes]
        width = -(-reach // _MOST_BLOCKS)
        self._edges = 1 + width * np.arange(max(-(-reach // width), _SHAPES) + 1)
        cells = driving.cells[controls].min()
        steps = any(mesh.segments[0].record.kinds[control].steps for control in controls)
        root = np.sqrt(variance) * _prior_root(len(self._edges) - 1, cells / width, steps)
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

    def recalled(self, weights: Sequence[Floats], sizes: Floats) -> Floats:
        """What the shapes, of these (segments, shapes) ``sizes``, add to a copy at each node.

        It has one set of ``weights`` for all segments, or one for each.
        """
        owners = self.mesh.owner[self._nodes]
        rows = np.split(self._lags, np.searchsorted(owners, range(1, len(weights))))
        felt = np.vstack([self._by_block(*pair) for pair in zip(weights, rows, strict=True)])
        return self._on_nodes(np.sum(felt * (sizes @ self._blocks.T)[owners], axis=1))

    def likeliest(self, source: Source, sizes: Floats, segment: int) -> tuple[Floats, Floats]:
        """Times and values before what is known of one segment, for shapes of these sizes."""
        first = self.mesh.firsts[segment]
        lags = self.mesh.driving.known[first] + np.arange(self._edges[-1] - 1, 0, -1)
        values = source.values[np.maximum(source.position[first] - lags, source.earliest[first])]
        values += np.repeat(self._blocks @ sizes[segment], np.diff(self._edges))[::-1]
        return self.mesh.segments[segment].start - self.mesh.step * lags, values

    def _by_block(self, weights: Floats, lags: Ints | None = None) -> Floats:
        """(nodes that feel the past, blocks): the weight that falls on each block."""
        sums = np.r_[0.0, np.cumsum(weights)]
        lags = self._lags if lags is None else lags
        return np.diff(sums[np.minimum(lags[:, None] + self._edges, len(weights))], axis=1)

    def _on_nodes(self, values: Floats) -> Floats:
        result = np.zeros((self.mesh.n_nodes, *values.shape[1:]))
        result[self._nodes] = values
        return result


@lru_cache(maxsize=64)
def _prior_root(count: int, time: float, steps: bool) -> Floats:
    """A root of the covariance of block means, for unit variance, given the value at their end.

    A record often begins when a control is switched. So one that ``steps`` may have done so there.
    """
    step = 1 / time
    mean = -np.expm1(-step) / step
    places = step * np.arange(count)
    covariance = np.exp(step - np.maximum(np.abs(places - places[:, None]), step)) * mean**2
    np.fill_diagonal(covariance, 2 * (1 - mean) / step)
    shared = mean * np.exp(-places)
    values, axes = np.linalg.eigh(covariance - np.outer(shared, shared) + steps * shared[0] ** 2)
    return axes * np.sqrt(np.maximum(values, 0.0))


def unseen_pasts(
    extended: ExtendedMesh, weights: dict[int, Floats], sources: dict[int, Source]
) -> list[UnseenPast]:
    """One for each control, or flow of controls, whose unknown past any of ``weights`` reads."""
    mesh, found = extended.mesh, []
    by_source: dict[str, dict[int, Floats]] = {}
    for copy, own in weights.items():
        by_source.setdefault(mesh.problem.source_name(copy), {})[copy] = own
    for copies in by_source.values():
        copy = next(iter(copies))
        controls = [
            at - mesh.n_states for at in mesh.problem.variables[copy] if at >= mesh.n_states
        ]
        if controls and _feel_it(extended, controls, max(map(len, copies.values()))).any():
            scale = (
                sources[copy].present.std()
                if extended.flow(copy)
                else mesh.scale[mesh.sources[copy]]
            )
            found.append(UnseenPast(extended, controls, copies, scale**2))
    return found


def _feel_it(extended: ExtendedMesh, controls: list[int], reach: int) -> Bools:
    """The nodes from which so many lags reach into the unknown past of any of these controls."""
    driving = extended.mesh.driving
    unknown = [driving.is_unknown(control, extended.held_past) for control in controls]
    return np.asarray(np.any(unknown, axis=0) & (driving.known < reach))

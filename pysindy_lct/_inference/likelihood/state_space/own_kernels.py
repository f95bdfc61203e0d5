"""The kernels of one copy, where its mean differs between records or changes in time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.discretisation.stencils import convolve, lag_weights, n_cells
from pysindy_lct._model.kernels.kernels import Kernel, stretched
from pysindy_lct._model.parameters.changes import as_a_chain_feels, blend
from pysindy_lct._model.parameters.effects import Effect
from pysindy_lct._model.parameters.shifts import Shifting
from pysindy_lct._util.typing import Floats

from .chains import Chain, as_chain, as_like_chains
from .past import Source

# The anchors of a blend: so many, and one more for each radian by which its delays differ.
_FEWEST_ANCHORS, _MOST_ANCHORS = 3, 10


class OwnKernels(NamedTuple):
    """The typical kernel, stretched once for all segments or once for each.

    With (nodes, stretches) ``shares``, each node has a blend of them instead.
    """

    mesh: Mesh
    stretches: Sequence[float] = (1.0,)
    shares: Floats | None = None

    @classmethod
    def of(cls, mesh: Mesh, typical: Kernel, effect: Shifting | None) -> OwnKernels:
        if effect is None:
            return cls(mesh)
        if isinstance(effect, Effect):
            return cls(mesh, np.exp(effect.at(mesh.places.only(mesh.firsts))).tolist())
        shifts = effect.at(as_a_chain_feels(mesh.places, typical))
        radians = np.ptp(shifts) * typical.mean / max(typical.spread, mesh.timescale)
        anchors, shares = blend(shifts, min(_FEWEST_ANCHORS + math.ceil(radians), _MOST_ANCHORS))
        return cls(mesh, np.exp(anchors).tolist(), shares)

    def weights(self, typical: Kernel, like: Sequence[Floats] = ()) -> list[Floats]:
        """The lag weights of each stretch. They have as many lags as ``like``."""
        kernels = [stretched(typical, stretch) for stretch in self.stretches]
        counts = list(map(n_cells, like)) or list(map(self.mesh.lag_cells, kernels))
        if self.shares is not None:
            counts = [max(counts)] * len(counts)
        return [lag_weights(k, self.mesh.step, n) for k, n in zip(kernels, counts, strict=True)]

    def delayed(self, source: Source, weights: Sequence[Floats]) -> Floats:
        """A source's copy at the nodes, for the weights of each stretch or for one set."""
        if len(weights) == 1:
            return source.delayed(weights[0])
        if self.shares is not None:
            return np.einsum("an,na->n", list(map(source.delayed, weights)), self.shares)
        parts = zip(weights, map(self.mesh.nodes, range(len(weights))), strict=True)
        values, position, earliest = source
        return np.concatenate([convolve(values, w, position[at], earliest[at]) for w, at in parts])

    def at_starts(self, weights: Sequence[Floats]) -> Sequence[Floats]:
        """The same weights as they are at the start of all segments, or of each."""
        if self.shares is None or len(weights) == 1:
            return weights
        return list(self.shares[self.mesh.firsts] @ np.array(weights))

    def chains(self, weights: Sequence[Floats]) -> list[Chain]:
        count = int(self.mesh.n_samples.sum())
        if self.shares is None:
            return [as_chain(own, count) for own in weights]
        return as_like_chains(weights, count)

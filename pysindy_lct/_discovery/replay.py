"""Simulate a candidate over its own record, to see whether it stays finite."""

from __future__ import annotations

import numpy as np

from .._equation.simulation import BlowUpError, integrate
from .._memory.signal import Signal
from .candidate import Candidate
from .mesh import Mesh

# This many spreads from the record's mean counts as blown up.
_FAR = 100.0
_MOST_NODES = 3000


def blows_up(mesh: Mesh, model: Candidate) -> bool:
    """Whether most simulations, from the start and from two typical states, run away.

    One start is not enough: noise can put it just across a boundary that the true state never crosses.
    """
    k = int(np.argmax(mesh.counts))
    record, t = mesh.stretches[k].record, mesh.times(k)[:_MOST_NODES]
    states = (mesh.smoothed if model.trajectory is None else model.trajectory)[mesh.nodes(k)][
        :_MOST_NODES
    ]
    earlier = states[:0] if model.pasts is None else model.pasts[k]
    past = Signal(
        np.r_[t[0] + mesh.step * np.arange(-len(earlier), 0), t], np.vstack([earlier, states])
    )
    rows = slice(0, np.searchsorted(record.t, t[-1]) + 2)
    controls = Signal(record.t[rows], record.u[rows]) if record.u.size else None
    scale = mesh.scale[: mesh.n_states]
    distance = np.sum(((states - mesh.centre) / scale) ** 2, axis=1)
    sixth = max(len(t) // 6, 1)
    starts = [0, *(low + int(np.argmin(distance[low : low + sixth])) for low in (sixth, 2 * sixth))]

    def fails(start: int) -> bool:
        try:
            integrate(
                mesh.problem.terms,
                model.parameters,
                mesh.sources,
                states[start],
                t[[start, -1]],
                controls=controls,
                past=past,
                rtol=1e-3,
                limit=np.abs(mesh.centre) + _FAR * scale,
            )
        except BlowUpError:
            return True
        return False

    first, second = fails(starts[0]), fails(starts[1])
    return first if first == second else fails(starts[2])

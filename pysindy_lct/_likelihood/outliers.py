"""Judge the samples again against a fitted model, which knows more than the smoother did."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._typing import Ints
from .mesh import Mesh
from .posterior import Posterior
from .samples import Samples, wild


def reconsider(posterior: Posterior) -> Samples:
    """The samples with their trust revised; the very same object if none changes."""
    mesh, model = posterior.mesh, posterior.model
    assert model.trajectory is not None and model.noise is not None
    variance = posterior.linear.variances[1]
    stretches, changed = [], False
    for k, stretch in enumerate(mesh.stretches):
        nodes, revised = mesh.nodes(k), []
        for state, series in enumerate(stretch.series):
            noise = model.noise[state]
            residual = series.y - mesh.reader(k, series.t) @ model.trajectory[nodes, state]
            own = np.interp(series.t, mesh.times(k), variance[nodes, state])
            # The path leans toward a sample that it was fitted to, and is unsure where it had none.
            spread = np.sqrt(
                np.where(series.trusted, np.maximum(noise - own, 0.1 * noise), noise + own)
            )
            trusted = ~wild(residual / spread, 1.0)
            changed |= not np.array_equal(trusted, series.trusted)
            revised.append(replace(series, trusted=trusted))
        stretches.append(replace(stretch, series=tuple(revised)))
    return replace(mesh.samples, stretches=tuple(stretches)) if changed else mesh.samples


def set_aside(mesh: Mesh) -> tuple[Ints, ...]:
    """For each record, the (row, state) pairs that are not trusted."""
    found: list[list[tuple[int, int]]] = [[] for _ in mesh.problem.records]
    for stretch in mesh.stretches:
        for state, series in enumerate(stretch.series):
            found[stretch.index] += [(row, state) for row in series.rows[~series.trusted]]
    return tuple(np.array(sorted(pairs), dtype=int).reshape(-1, 2) for pairs in found)

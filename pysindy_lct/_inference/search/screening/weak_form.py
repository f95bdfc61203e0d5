"""The regression for a smoothed record, which needs no model: least squares in weak form."""

from __future__ import annotations

import math
from itertools import compress
from typing import Literal

import numpy as np
from scipy import sparse

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.state_space.past import ExtendedMesh
from pysindy_lct._inference.regression.optimizers import LEAST_MISFIT
from pysindy_lct._util.typing import Floats

from .regression import MOST_PAST_NODES, Regression

# More windows than this only slow the screen, and narrower ones than this are differences.
_MOST_WINDOWS, _NARROWEST = 600, 1.5
# Neighbouring windows overlap by half, so each counts as this much of an independent row.
_INDEPENDENT_SHARE = 0.6
# The errors are far from independent, so no one penalty of a term is right. These multiples of it
# give a generous model and a lean one.
_STRICTNESS = (1.0, 4.0)
# The smoother bridges a gap of this many usual steps, or of this many times its finest detail.
_BRIDGEABLE = (3.0, 1.5)


class WeakForm(Regression):
    """``pasts`` is held, given, or else borrowed from a passage that resembles the start.

    ``rates`` stands in for the trajectory's own derivative when the user supplies one, and
    ``density`` gives the windows to each cell, if the smoother's detail is not to decide.
    The windows that begin within the first ``skipped`` units of time are left out.
    """

    def __init__(
        self,
        mesh: Mesh,
        trajectory: Floats,
        rates: Floats | None = None,
        pasts: tuple[Floats, ...] | Literal["held"] | None = "held",
        density: Floats | float | None = None,
        skipped: float = 0.0,
    ) -> None:
        extended = ExtendedMesh(mesh, min(int(mesh.counts.max()), MOST_PAST_NODES), past_scale=1.0)
        if isinstance(pasts, str):
            pasts = (trajectory[:0],) * len(mesh.counts)
        windows = test_functions(
            mesh,
            np.broadcast_to(
                mesh.widths / mesh.samples.detail if density is None else density, mesh.n_nodes
            ),
        )
        if skipped:
            windows = windows[np.flatnonzero(windows @ (mesh.age * mesh.step < skipped) == 0)]
        super().__init__(extended, extended.extend(trajectory, pasts), windows)
        self.targets = self.changes if rates is None else self.average @ rates
        # A window counts for less where the samples are noisier.
        totals = windows.sum(axis=1)[:, None] + 1e-300
        self.precisions = np.sqrt(totals / (windows @ mesh.noise_profile**2 + 1e-300))
        self.count = max(_INDEPENDENT_SHARE * len(self.targets), 8.0)
        tiny = (1e-6 * mesh.scale[: mesh.n_states]) ** 2
        self.floor = LEAST_MISFIT * np.sum((self.precisions * self.targets) ** 2, axis=0) + tiny
        penalty = math.log(self.count) + math.log(len(self.terms) + 1)
        self.penalties = tuple(strictness * penalty for strictness in _STRICTNESS)

    def target(self, state: int) -> Floats:
        return self.weighted(state, self.targets[:, state])

    def weighted(self, state: int, columns: Floats) -> Floats:
        return columns * self.precisions[:, state]

    def deviance(self, misfit: Floats, state: int) -> Floats:
        return self.count * np.log(np.maximum(misfit, 0) / self.floor[state] + 1)

    def slope_credit(self, ratios: Floats, state: int) -> Floats:
        return self.count * np.log(np.minimum(ratios, 1 / LEAST_MISFIT))


def test_functions(mesh: Mesh, density: Floats) -> sparse.csr_array:
    """Triangles, ``density`` to a cell, each weighted by how well the samples cover it."""
    density = np.minimum(density * min(_MOST_WINDOWS / density.sum(), 1.0), 1 / _NARROWEST)
    blocks = []
    for k in range(len(mesh.segments)):
        middles = mesh.times(k)[1:] - mesh.widths[mesh.nodes(k)][1:] / 2
        covered = np.ones(len(middles))
        for series in compress(mesh.samples.series(k), mesh.is_measured):
            edges = np.r_[-np.inf, series.t[series.trusted & ~series.censored], np.inf]
            gaps = np.diff(edges)
            usual = np.median(gaps[gaps > 0])
            bridgeable = _BRIDGEABLE[0] * usual if np.isfinite(usual) else 0
            bridgeable = max(bridgeable, _BRIDGEABLE[1] * mesh.samples.detail)
            covered *= gaps[np.searchsorted(edges, middles) - 1] <= bridgeable
        own = density[mesh.nodes(k)][1:]
        n_windows = max(int(own.sum() + 0.01) - 1, 1)
        place = (np.cumsum(own) - own / 2) * (n_windows + 1) / own.sum()
        below = np.floor(place).astype(int)
        rows, cells = np.r_[below, below + 1], np.tile(np.arange(len(middles)) + 1, 2)
        shares = np.r_[1 - (place - below), place - below]
        functions = sparse.csr_array((shares, (rows, cells)), (n_windows + 2, len(middles) + 1))[
            1:-1
        ]
        # A window that is a quarter empty keeps a third of its weight, and none loses it all.
        trust = np.maximum((functions[:, 1:] @ covered / (functions.sum(axis=1) + 1e-9)) ** 4, 1e-3)
        blocks.append(sparse.diags_array(trust) @ functions)
    return sparse.csr_array(sparse.block_diag(blocks))

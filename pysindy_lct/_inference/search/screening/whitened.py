"""The regression for a fitted model's path, weighted as that model's likelihood would weigh it.

Plain least squares on such a path only finds the same model again, since it fits the path
perfectly. Here the misfit is what the *samples* would charge for a change of one equation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from pysindy_lct._inference.components.process_noise import believed, process_noise_freedom
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._inference.likelihood.state_space.past import ExtendedMesh, has_choice
from pysindy_lct._util.typing import Floats

from .regression import MIMICRY, MOST_PAST_NODES, Regression, needing_past, pace

# A change of an equation is taken as even within each of at most this many blocks of cells.
_MOST_BLOCKS = 300
# Blocks that no sample sees would leave the weights singular.
_RIDGE = 1e-11
# Between the points of a grid a small model fits worse than it could, so terms are picked at
# these multiples of their penalty.
_STRICTNESS = (1.0, 4.0)
# A model that already has a short delay may shorten it until its slope ratio is this many times.
_OWN_MARGIN = 1.5


class _Metric(NamedTuple):
    """One equation's weights and target, and the misfit of the model's own terms."""

    root: Floats
    target: Floats
    misfit: float


class Whitened(Regression):
    """Its deviance is the change from that of ``model``, which ``linear`` linearises."""

    def __init__(self, linear: Linearisation, model: Model, term_penalty: float) -> None:
        mesh = linear.mesh
        assert model.trajectory is not None
        extended = ExtendedMesh(
            mesh, min(int(mesh.counts.max()), MOST_PAST_NODES), model.past_scale
        )
        # The past was fitted to suit this model's delays, and must not count against others.
        is_fitted = model.past_scale and has_choice(mesh) and linear.equations.delayed_states
        blocks = _blocks(mesh, model.trajectory, needing_past(mesh) if is_fitted else 0.0)
        super().__init__(extended, extended.extend(model.trajectory, model.pasts), blocks)
        self.penalties = tuple(strictness * term_penalty for strictness in _STRICTNESS)
        self.freedom = process_noise_freedom(linear, model)
        self.own_ratios = np.ones(mesh.n_states)
        for state, ratios in self.own_slope_ratios(model):
            self.own_ratios[state] = max(self.own_ratios[state], ratios[0])
        self.linear, self.blocks, self.work = linear, blocks, linear.work
        # Other terms are judged in place of the typical record's, beside what each one adds to it.
        self._rates = linear.at.rates
        if model.effects:
            self._rates = linear.equations.evaluate(
                linear.at.path, model.coefficients, model.point, {}
            ).rates
        self._metrics: dict[int, _Metric] = {}

    def _metric(self, state: int) -> _Metric:
        if state not in self._metrics:
            linear, mesh, before = self.linear, self.mesh, self.linear.work
            forcing = np.zeros((mesh.n_nodes, mesh.n_states, self.blocks.shape[0]))
            forcing[:, state] = (self.blocks.T / self.blocks.sum(axis=1)).toarray()
            # A formula takes the mean over a cell, where an equation takes the integral.
            columns = linear.whiten(forcing if state < mesh.n_dynamic else forcing / mesh.step)
            # The other equations' coefficients are free to follow.
            following = np.flatnonzero(linear.equations.states != state)
            others = np.linalg.qr(linear.columns[:, following])[0]
            columns -= others @ (others.T @ columns)
            gram = columns.T @ columns
            sizes = self.blocks @ mesh.noise_profile[:, state] ** 2 / self.blocks.sum(axis=1)
            gram += np.diag(_RIDGE * np.max(np.diag(gram) * sizes) / sizes + 1e-300)
            root = cholesky(gram, check_finite=False)
            residual = solve_triangular(root, columns.T @ linear.residual, "T", check_finite=False)
            target = root @ (self.average @ self._rates[:, state]) - residual
            self._metrics[state] = _Metric(root, target, residual @ residual)
            self.work += linear.work - before + columns.size * len(gram) / 10
        return self._metrics[state]

    def target(self, state: int) -> Floats:
        return self._metric(state).target

    def weighted(self, state: int, columns: Floats) -> Floats:
        root = self._metric(state).root
        self.work += columns.size * len(root) / 10
        return (columns.reshape(-1, len(root)) @ root.T).reshape(columns.shape)

    def deviance(self, misfit: Floats, state: int) -> Floats:
        return believed(misfit - self._metric(state).misfit, self.freedom[state])

    def slope_credit(self, ratios: Floats, state: int) -> Floats:
        # A finite difference explains process noise, and then any path at all.
        own = self.own_ratios[state]
        credit = self.freedom[state] * np.log(np.maximum(ratios / own, 1.0))
        return np.where(ratios > max(MIMICRY, _OWN_MARGIN * own), math.inf, credit)


def _blocks(mesh: Mesh, trajectory: Floats, skipped: float) -> sparse.csr_array:
    """Sums over runs of cells, short where the path moves fast, in a record's liveliest part."""
    shares = pace(mesh, trajectory)
    cells = np.flatnonzero(mesh.age * mesh.step > skipped)
    edges = np.diff(np.floor(np.cumsum(shares[cells])), prepend=-1) > 0
    rows = np.cumsum(edges | (np.diff(mesh.owner[cells], prepend=-1) > 0)) - 1
    moves = np.abs(mesh.change(trajectory)[cells]) / mesh.scale[: mesh.n_states]
    travelled = np.convolve(np.bincount(rows, moves.sum(axis=1)), np.ones(_MOST_BLOCKS), "valid")
    rows = rows - np.argmax(travelled) * (rows[-1] >= _MOST_BLOCKS)
    cells, rows = (part[(rows >= 0) & (rows < _MOST_BLOCKS)] for part in (cells, rows))
    return sparse.csr_array((np.ones(len(cells)), (rows, cells)), (rows[-1] + 1, mesh.n_nodes))

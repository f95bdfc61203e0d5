"""Fit a candidate's trajectory, parameters and noise levels to the raw samples."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from .._memory.kernels import Kernel, reach
from .._typing import Bools
from .candidate import Candidate
from .linearisation import Linearisation
from .mesh import Mesh
from .newton import newton_step
from .past import Layout
from .residuals import Equations, Evaluation
from .space import used_copies
from .variances import Variances, is_loose

_MOST_STEPS = 60


def refine(
    mesh: Mesh, candidate: Candidate, *, give_up_above: float = math.inf, tolerance: float = 0.1
) -> Candidate:
    """The candidate at its best. Its deviance is infinite if it cannot be fitted.

    The equations start loose, so that the path stays near the data however wrong the start is,
    and tighten as far as the likelihood allows.
    """
    with np.errstate(all="ignore"):
        fitted = _descend(mesh, candidate, give_up_above, tolerance)
        outgrown = _lead(mesh, fitted) > 1.4 * _lead(mesh, candidate) and not fitted.hold_unknown
        if outgrown and fitted.deviance < give_up_above:
            return _descend(mesh, fitted, give_up_above, tolerance)
        return fitted


def linearise(mesh: Mesh, candidate: Candidate, varied: Bools | None = None) -> Linearisation:
    """The Gaussian approximation at a refined candidate."""
    assert candidate.noise is not None and candidate.disturbance is not None
    equations, at = set_up(mesh, candidate, varied)
    return Linearisation(equations, at, candidate.noise, candidate.disturbance)


def band_width(mesh: Mesh, candidate: Candidate) -> int:
    """About how wide the candidate's normal equations are. Their cost grows with its square."""
    lags = [mesh.lag_cells(*pair) for pair in _state_kernels(mesh, candidate)]
    return (max(lags, default=0) + 8) * mesh.n_states


def work(mesh: Mesh, candidate: Candidate) -> float:
    """About the arithmetic of one factorisation."""
    return mesh.n_nodes * mesh.n_states * band_width(mesh, candidate) ** 2


def _state_kernels(mesh: Mesh, candidate: Candidate) -> list[tuple[int, Kernel]]:
    used = np.flatnonzero(used_copies(mesh.problem, candidate.support)).tolist()
    return [
        (j, candidate.space.kernel(candidate.point, j))
        for j in used
        if mesh.sources[j] < mesh.n_states
    ]


def _lead(mesh: Mesh, candidate: Candidate) -> int:
    """How many nodes of the past the candidate's delayed states reach, with room to grow."""
    cells = [
        min(reach(kernel, 10 * mesh.tail) / mesh.step, mesh.lag_cells(copy, kernel))
        for copy, kernel in _state_kernels(mesh, candidate)
    ]
    return int(1.3 * max(cells)) + 4 if cells else 0


def set_up(
    mesh: Mesh, candidate: Candidate, varied: Bools | None = None
) -> tuple[Equations, Evaluation]:
    """A candidate's equations, and their values on its trajectory or else on the smoother's."""
    layout = Layout(mesh, _lead(mesh, candidate), candidate.hold_unknown)
    equations = Equations(layout, candidate, varied)
    trajectory = mesh.smoothed if candidate.trajectory is None else candidate.trajectory
    path = layout.extend(trajectory, candidate.pasts)
    return equations, equations.evaluate(path, candidate.coefficients, candidate.point)


def _first_variances(mesh: Mesh, candidate: Candidate, at: Evaluation) -> Variances:
    """Variances loose enough for the path to absorb all that is wrong with the start."""
    if candidate.disturbance is None or candidate.noise is None:
        # The residuals of a smooth start are correlated, so they weigh more than their variance.
        return Variances(mesh, mesh.samples.noise**2, 3 * np.mean(at.residual**2, axis=0))
    # A change of past upsets only the first cells, and is no reason to loosen the rest.
    left = mesh.cells[:, 0]
    settled = mesh.age[left] >= np.minimum(
        _lead(mesh, candidate), mesh.counts[mesh.owner[left]] // 2
    )
    disturbance = np.mean(at.residual[settled] ** 2, axis=0)
    return Variances(mesh, candidate.noise, np.maximum(disturbance, candidate.disturbance))


def _descend(mesh: Mesh, candidate: Candidate, give_up_above: float, tolerance: float) -> Candidate:
    equations, at = set_up(mesh, candidate)
    variances = _first_variances(mesh, candidate, at)
    candidate = replace(candidate, deviance=math.inf, blows_up=None, echoes=False)
    best = candidate
    history: list[float] = []
    damping = 0.0
    for _ in range(_MOST_STEPS):
        try:
            linear = Linearisation(equations, at, variances.noise, variances.disturbance)
            at, promised, damping = newton_step(linear, variances.observe(linear), damping)
        except LinAlgError:
            break
        deviance = linear.misfit(at) + linear.normaliser + variances.price()
        if not math.isfinite(deviance):
            break
        if deviance < best.deviance + 1.0:
            trajectory, pasts = equations.layout.split(at.path)
            best = replace(
                candidate,
                coefficients=at.coefficients,
                point=at.point,
                trajectory=trajectory,
                pasts=pasts,
                noise=variances.noise,
                disturbance=variances.disturbance,
                deviance=deviance,
                stochastic=bool(is_loose(mesh, variances.disturbance).any()),
            )
        history.append(min([deviance, *history[-1:]]))
        promised += variances.update(linear, at)
        progress = history[-4] - history[-1] if len(history) > 3 else math.inf
        recent = history[-2] - history[-1] if len(history) > 1 else math.inf
        hope = 4 * progress if len(history) > 3 else 40 * recent
        if promised < tolerance or progress < tolerance / 2 or history[-1] - hope > give_up_above:
            break
    return best

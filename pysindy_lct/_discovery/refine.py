"""Fit a candidate's trajectory, parameters and noise levels to the raw samples."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from .._memory.kernels import Kernel, reach
from .._typing import Bools, Floats
from .candidate import Candidate
from .linearisation import Linearisation
from .mesh import Mesh
from .past import Layout
from .residuals import Equations, Evaluation
from .space import used_copies

# A disturbance costs this much deviance for each e-fold above its floor. The price makes an
# equation that holds exactly come out as exact.
_DISTURBANCE_PRICE = 1.0
_MOST_STEPS = 60
# An equation is loose when its disturbance is this many times its floor.
LOOSE = 30.0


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


def least_disturbance(mesh: Mesh) -> Floats:
    """A disturbance too small for the samples to show, yet large enough to keep H well scaled."""
    noise = np.maximum(mesh.samples.noise**2, mesh.least_noise)
    per_node = noise * mesh.n_nodes / np.maximum(mesh.n_samples, 1)
    return per_node * max(0.1 / mesh.counts.max() ** 2, 1e-7)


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


def _descend(mesh: Mesh, candidate: Candidate, give_up_above: float, tolerance: float) -> Candidate:
    equations, at = set_up(mesh, candidate)
    noise = mesh.samples.noise**2 if candidate.noise is None else candidate.noise
    noise = np.maximum(noise, mesh.least_noise)
    # The residuals of a smooth start are correlated, so they weigh more than their variance.
    disturbance = 3 * np.mean(at.residual**2, axis=0)
    if candidate.disturbance is not None:
        disturbance = np.maximum(disturbance / 3, candidate.disturbance)
    variances = _Variances(mesh, noise, disturbance)
    candidate = replace(candidate, deviance=math.inf, blows_up=None, echoes=False)
    best, history = candidate, []
    damping = 0.0
    for _ in range(_MOST_STEPS):
        try:
            linear = Linearisation(equations, at, variances.noise, variances.disturbance)
            exact = variances.at_floor() and np.sum(linear.precision * at.residual**2) < 1.0
            at, promised, damping = _step(linear, exact, damping)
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
                stochastic=not variances.at_floor(LOOSE),
            )
        history.append(min([deviance, *history[-1:]]))
        promised += variances.update(linear, at, exact)
        progress = history[-4] - history[-1] if len(history) > 3 else math.inf
        recent = history[-2] - history[-1] if len(history) > 1 else math.inf
        hope = 4 * progress if len(history) > 3 else 40 * recent
        if promised < tolerance or progress < tolerance / 2 or history[-1] - hope > give_up_above:
            break
    return best


def _step(linear: Linearisation, exact: bool, damping: float) -> tuple[Evaluation, float, float]:
    """One Gauss-Newton step: where it lands, the decrease that it promised, and the next damping."""
    equations, at = linear.equations, linear.at
    information, gradient, moves = linear.eliminate(linear.columns[0])
    # With exact equations the two determinants cancel.
    tilt = np.zeros(len(gradient)) if exact else linear.determinant_gradient()
    gradient = gradient + tilt
    vector = equations.vector(at)
    strides = equations.space.strides(at.point)[equations.free]
    before = linear.misfit(at)
    room = (equations.lower - vector, equations.upper - vector)
    promised = -float(moves[:, -1] @ linear.path_gradient(at)[:, 0])
    if not (np.isfinite(information).all() and np.isfinite(gradient).all()):
        raise LinAlgError("The model overflows.")

    for attempt in range(5):
        share = 1.0 if attempt < 2 else 0.3 ** (attempt - 1)
        change = share * _trusted_step(information, gradient, room, strides, damping)
        if attempt == 0:
            promised -= float(change @ (2 * gradient + information @ change))
        path = at.path + (moves @ np.r_[change, share]).reshape(at.path.shape)
        coefficients, point = equations.unpack(
            at, np.clip(vector + change, equations.lower, equations.upper)
        )
        bar = before - 2 * float(tilt @ change)
        trial = _settle(linear, equations.evaluate(path, coefficients, point), bar - 0.7 * promised)
        if linear.misfit(trial) <= bar + 1e-6:
            return trial, promised, damping / 4 if attempt == 0 else damping
        damping = max(10 * damping, 4.0)
    return at, 0.0, damping


def _settle(linear: Linearisation, trial: Evaluation, goal: float) -> Evaluation:
    """Pull a path back onto the equations, whose curvature a straight step ignores."""
    misfit = linear.misfit(trial)
    for _ in range(3):
        if misfit <= goal or misfit == math.inf:
            break
        path = trial.path - linear.solve(linear.path_gradient(trial)).reshape(trial.path.shape)
        better = linear.equations.evaluate(path, trial.coefficients, trial.point)
        improved = linear.misfit(better)
        if not improved < misfit:
            break
        trial, misfit, gain = better, improved, misfit - improved
        if gain < 0.1 * (misfit - goal) or gain < 0.01:
            break
    return trial


def _trusted_step(
    information: Floats,
    gradient: Floats,
    room: tuple[Floats, Floats],
    strides: Floats,
    damping: float,
) -> Floats:
    """The Newton step within the bounds, damped until no coordinate exceeds its stride."""
    nonlinear = np.arange(len(gradient) - len(strides), len(gradient))
    damping = max(damping, 1e-3)
    for _ in range(40):
        damped = information.copy()
        damped[nonlinear, nonlinear] += damping / strides**2
        change = bounded_step(damped, gradient, *room)
        if np.all(np.abs(change[nonlinear]) <= strides):
            break
        damping = max(4 * damping, 0.1)
    return change


def bounded_step(matrix: Floats, gradient: Floats, lower: Floats, upper: Floats) -> Floats:
    """Newton's step, with parameters that would leave their bounds pinned one at a time."""
    size = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    scaled = matrix / size / size[:, None] + 1e-11 * np.eye(len(size))
    pull, low, high = gradient / size, lower * size, upper * size
    change, free = np.zeros(len(size)), np.ones(len(size), dtype=bool)
    while free.any():
        right = pull[free] + scaled[free][:, ~free] @ change[~free]
        change[free] = -np.linalg.solve(scaled[free][:, free], right)
        excess = np.maximum(low - change, change - high)
        worst = int(np.argmax(excess))
        if not excess[worst] > 0:
            break
        change[worst], free[worst] = np.clip(change[worst], low[worst], high[worst]), False
    return change / size


class _Variances:
    """Noise and disturbance, moved toward their likeliest values by MacKay's fixed point."""

    def __init__(self, mesh: Mesh, noise: Floats, disturbance: Floats) -> None:
        self.mesh, self.noise = mesh, noise
        self.floor = least_disturbance(mesh)
        self.ceiling = 100 * mesh.scale[: mesh.n_states] ** 2
        self.disturbance = np.clip(np.nan_to_num(disturbance, nan=np.inf), self.floor, self.ceiling)
        self.boost, self.last = np.ones((2, mesh.n_states)), np.zeros((2, mesh.n_states))

    def at_floor(self, factor: float = 1.0) -> bool:
        return bool(np.all(self.disturbance <= factor * self.floor))

    def price(self) -> float:
        return _DISTURBANCE_PRICE * float(np.log(self.disturbance / self.floor).sum())

    def update(self, linear: Linearisation, at: Evaluation, exact: bool) -> float:
        """Move both, and return about how much deviance that gains."""
        mesh = self.mesh
        share = linear.precision * linear.disturbance
        if exact:
            taken, leverage = np.full(mesh.n_states, float(len(mesh.counts))), np.ones_like(share)
        else:
            taken, leverage = linear.leverages()
        squares = np.array(
            [
                linear.sample_misfit(at.path)[0] / self.noise,
                np.sum(share * linear.precision * at.residual**2, axis=0),
            ]
        )
        freedom = np.array(
            [
                np.maximum(mesh.n_samples - taken, 0.5),
                np.sum(share * (1 - leverage), axis=0) + _DISTURBANCE_PRICE,
            ]
        )
        move = np.log(np.maximum(squares, 1e-300) / freedom)
        # The plain iteration creeps when a variance heads for zero: lengthen steps that agree.
        self.boost = np.where(move * self.last > 0, np.minimum(1.6 * self.boost, 8.0), 1.0)
        self.last = move
        old = np.array([self.noise, self.disturbance])
        new = old * np.exp(np.clip(self.boost * move, -2.5, 2.5))
        self.noise = np.maximum(new[0], mesh.least_noise)
        self.disturbance = np.clip(new[1], self.floor, self.ceiling)
        return float(
            np.sum((squares - freedom) * np.log(np.array([self.noise, self.disturbance]) / old))
        )

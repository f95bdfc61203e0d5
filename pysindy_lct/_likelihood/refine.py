"""Fit a candidate's trajectory, parameters and noise levels to the raw samples."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from .._typing import Floats
from .candidate import Candidate
from .linearisation import Linearisation
from .mesh import Mesh
from .newton import newton_step
from .past import Layout
from .residuals import Equations, Evaluation
from .space import copies_in_use
from .variances import Variances

# A fit that has not settled after this many steps is lost in a valley, and others may do better.
_MOST_STEPS = 25
# The shares of a step that are tried. The last is taken in any case, for it mostly mends the path.
_SHARES = (1.0, 0.3, 0.05)
# The damping after a step that failed, in deviance for one stride.
_CAUTION = 4.0
# The damping that keeps the kernels and constants where they are.
_FROZEN = 1e12
# A fit is given up when it would not be saved by this multiple of what shrinking variances promise,
# nor by surprises of this size in the parameters and in the variances that grow.
_OPTIMISM, _MOST_SURPRISE = 4.0, 50.0
# A disturbance that takes fewer degrees of freedom than this may be there by chance.
_SLIGHT_FREEDOM = 12.0
# A disturbance that falls by this many e-folds in one step is on its way to nothing.
_COLLAPSE = 0.7
# The residuals of a smoothed start are correlated, so they weigh more than their variance.
_SMOOTH_START = 3.0
# Nodes of the past for each lag of a kernel, so that the kernel has room to grow.
_ROOM_TO_GROW = 1.5


def refine(
    mesh: Mesh, candidate: Candidate, *, give_up_above: float = math.inf, tolerance: float = 0.1
) -> Candidate:
    """The candidate at its best. Its deviance is infinite if it cannot be fitted.

    A candidate with no variances starts with a disturbance so large that the path stays near the
    data however wrong the start is. The equations then tighten as far as the likelihood allows.
    """
    with np.errstate(all="ignore"):
        descent = _Descent(mesh, candidate)
        # A descent that overflows ends at the best point that it had reached.
        with suppress(LinAlgError):
            descent.run(give_up_above, tolerance)
        return descent.result()


def linearise(mesh: Mesh, candidate: Candidate) -> Linearisation:
    """The Gaussian approximation at a refined candidate."""
    assert candidate.noise is not None and candidate.disturbance is not None
    with np.errstate(all="ignore"):
        return Linearisation(*set_up(mesh, candidate), candidate.noise, candidate.disturbance)


def set_up(mesh: Mesh, candidate: Candidate) -> tuple[Equations, Evaluation]:
    """A candidate's equations, and their values on its trajectory or else on the smoother's."""
    lags = [
        mesh.lag_cells(candidate.space.kernel(candidate.point, copy))
        for copy in copies_in_use(mesh.problem, candidate.support)
        if mesh.sources[copy] < mesh.n_states
    ]
    layout = Layout(mesh, int(_ROOM_TO_GROW * max(lags, default=0)), candidate.held_past)
    equations = Equations(layout, candidate)
    trajectory = mesh.smoothed if candidate.trajectory is None else candidate.trajectory
    path = layout.extend(trajectory, candidate.pasts)
    return equations, equations.evaluate(path, candidate.coefficients, candidate.point)


class _Iterate:
    """One point of the descent, and the step from it."""

    def __init__(
        self,
        equations: Equations,
        at: Evaluation,
        variances: Variances,
        damping: float,
        settling: bool = True,
    ) -> None:
        self.variances, self.damping = variances, damping
        self.linear = linear = Linearisation(
            equations, at, variances.noise, variances.disturbance, settling and not variances.exact
        )
        self.deviance = linear.deviance + variances.price
        mesh = equations.mesh
        if variances.exact:
            # The path is then free only at its start, and the logs hardly feel the parameters.
            self.freedom = np.array([mesh.n_samples - len(mesh.counts), np.zeros(mesh.n_states)])
            self.gradient: Floats = np.zeros(len(equations.lower))
        else:
            self.freedom = linear.freedom
            self.gradient = linear.log_gradient() if settling else np.zeros(len(equations.lower))
        self.change, self.promised = newton_step(linear, self.gradient, damping)
        self.smoothed = linear.smoothed(self.change)
        self.next_variances, gains = variances.update(self.smoothed.squares, self.freedom, 1.0)
        self.prospect = self.promised + gains.sum()
        # Variances that shrink go on gaining. Those that grow only make up for a worse model.
        shrinking = self.next_variances.excess < variances.excess - _COLLAPSE / 2
        at_best = _OPTIMISM * (gains[0] + self.freedom[1] @ shrinking) + min(
            gains[1], _MOST_SURPRISE
        )
        self.lower_bound = (
            self.deviance - self.promised - min(self.promised / 2, _MOST_SURPRISE) - at_best
        )

    def advance(self, share: float) -> _Iterate:
        linear = self.linear
        smoothed, variances, damping = self.smoothed, self.next_variances, self.damping / 4
        if share < 1:
            smoothed, damping = linear.smoothed(share * self.change), max(10 * damping, _CAUTION)
            variances = self.variances.update(self.smoothed.squares, self.freedom, share)[0]
        return self._moved(share * self.change, smoothed.path, variances, damping)

    def settled(self) -> _Iterate:
        """The coefficients and the path at their best, for the same kernels and variances."""
        change = newton_step(self.linear, self.gradient, _FROZEN)[0]
        return self._moved(
            change, self.linear.smoothed(change).path, self.variances, 2 * self.damping
        )

    def _moved(
        self, change: Floats, path: Floats, variances: Variances, damping: float
    ) -> _Iterate:
        linear, equations = self.linear, self.linear.equations
        vector = equations.vector(linear.at) + change
        parameters = equations.unpack(linear.at, np.clip(vector, equations.lower, equations.upper))
        # The logs' gradient is dear, and of no use while the disturbances are still collapsing.
        settling = bool(np.min(variances.excess - self.variances.excess) > -_COLLAPSE)
        at = equations.evaluate(path, *parameters)
        return _Iterate(equations, at, variances, damping, settling)


class _Descent:
    """Gauss-Newton steps in the path and the parameters, and MacKay's in the variances.

    A deviance is that of a linearisation, which flatters a path that has yet to obey the
    equations. So a point's deviance counts only as far as the next point bears it out.
    """

    def __init__(self, mesh: Mesh, candidate: Candidate) -> None:
        self.mesh, self.candidate, self.work = mesh, candidate, 0.0
        self.best: _Iterate | None = None
        self.deviance = math.inf

    def run(self, give_up_above: float, tolerance: float) -> None:
        equations, at = set_up(self.mesh, self.candidate)
        current = _Iterate(
            equations, at, self._first_variances(at), 0.0, self.candidate.disturbance is not None
        )
        self.work += current.linear.work
        if current.lower_bound > give_up_above:
            self.best, self.deviance = current, current.deviance
            return
        self._descend(current, give_up_above, tolerance)
        # The price of a disturbance makes an exact equation a peak of its own.
        assert self.best is not None
        slight = self.best.variances.disturbed & (self.best.freedom[1] < _SLIGHT_FREEDOM)
        if slight.any() and self.deviance < give_up_above:
            noise, disturbance = self.best.variances.noise, self.best.variances.disturbance
            variances = Variances.near(self.mesh, noise, disturbance * ~slight)
            current = _Iterate(equations, self.best.linear.at, variances, 0.0)
            self.work += current.linear.work
            if current.lower_bound < self.deviance:
                self._descend(current, self.deviance, tolerance)

    def _descend(self, current: _Iterate, give_up_above: float, tolerance: float) -> None:
        history: list[float] = []
        for _ in range(_MOST_STEPS):
            following = self._step(current, tolerance)
            borne_out = max(following.deviance, current.deviance - current.prospect)
            if borne_out < self.deviance + tolerance:
                self.best, self.deviance = following, borne_out
            history.append(min([borne_out, *history[-1:]]))
            surprise = abs(following.deviance - (current.deviance - current.promised))
            settled = (
                following.prospect < tolerance and surprise < 10 * tolerance + current.prospect
            )
            stalled = len(history) > 3 and history[-4] - history[-1] < tolerance
            if settled or stalled or following.lower_bound > give_up_above:
                return
            current = following

    def _step(self, current: _Iterate, tolerance: float) -> _Iterate:
        bar = current.deviance + tolerance
        for share in _SHARES[:-1]:
            trial = self._advance(current, share)
            if trial is not None and trial.deviance - trial.promised < bar < trial.deviance:
                # In a curved valley a good step climbs the wall, until the coefficients follow.
                trial = self._advance(trial, None)
            if trial is not None and trial.deviance < bar:
                return trial
        self.work += current.linear.work
        return current.advance(_SHARES[-1])

    def _advance(self, current: _Iterate, share: float | None) -> _Iterate | None:
        self.work += current.linear.work
        try:
            return current.settled() if share is None else current.advance(share)
        except LinAlgError:
            return None

    def _first_variances(self, at: Evaluation) -> Variances:
        noise, disturbance = self.candidate.noise, self.candidate.disturbance
        if disturbance is None:
            disturbance = _SMOOTH_START * np.mean(at.residual**2, axis=0)
        return Variances.near(
            self.mesh, self.mesh.samples.noise**2 if noise is None else noise, disturbance
        )

    def result(self) -> Candidate:
        fitted = replace(
            self.candidate,
            deviance=self.deviance,
            work=self.work,
            blows_up=None,
            mimics_slope=False,
        )
        if self.best is None:
            return fitted
        linear, variances = self.best.linear, self.best.variances
        trajectory, pasts = linear.equations.layout.split(linear.at.path)
        return replace(
            fitted,
            coefficients=linear.at.coefficients,
            point=linear.at.point,
            growth=self.candidate.growth if variances.disturbed.any() else 0.0,
            trajectory=trajectory,
            pasts=pasts,
            noise=variances.noise,
            disturbance=variances.disturbance,
            disturbed=tuple(variances.disturbed.tolist()),
            mesh_error=self.best.smoothed.mesh_error,
            correlation=linear.correlation(),
        )

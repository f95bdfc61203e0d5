"""Fit a candidate's trajectory, parameters and noise levels to the raw samples."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import LinAlgError

from pysindy_lct._inference.least_squares import trusted_steps
from pysindy_lct._model.parameters.changes import Change
from pysindy_lct._model.parameters.effects import combined, differences_in
from pysindy_lct._model.parameters.shifts import unit_of
from pysindy_lct._util.typing import Floats

from .discretisation.mesh import Mesh
from .model import Model
from .state_space.linearisation import Linearisation, SmoothedPath
from .state_space.log_gradient import log_gradient
from .state_space.past import ExtendedMesh
from .state_space.residuals import Equations, Evaluation
from .variances import Variances

# A fit that has not settled after this many steps is lost in a valley, and others may do better.
_MOST_STEPS = 25
# So is one that has taken this many multiplications, and at least this many linearisations.
_MOST_WORK, _FEWEST_PASSES = 1e10, 10
# The deviance of each sample is not known more finely than this.
_PRECISION = 1e-6
# Nor need a losing model's deviance be known more finely than this share of what it loses by.
_SHARE_OF_LAG = 0.1
# The shares of a step that are tried. The last is taken in any case, for it mostly mends the path.
_SHARES = (1.0, 0.3, 0.05)
# A step that fails is not tried again if it promised less deviance than one standard error makes.
_NEGLIGIBLE = 1.0
# The damping after a step that failed, in deviance for one trust radius.
_CAUTION = 4.0
# The damping that keeps the kernels and constants where they are, however it decays.
_FROZEN = 1e40
# A fit is given up when it would not be saved by this multiple of what shrinking variances promise,
# nor by surprises of this size in the parameters and in the variances that grow.
_OPTIMISM, _MOST_SURPRISE = 4.0, 50.0
# Process noise that takes fewer degrees of freedom than this may be there by chance.
_SLIGHT_FREEDOM = 12.0
# Process noise that falls by this many e-folds in one step is on its way to nothing.
_COLLAPSE = 0.7
# The residuals of a smoothed start are correlated, so they weigh more than their variance.
_SMOOTH_START = 3.0
# An unmeasured state whose equation is open first wanders by this share of its variance.
_LOOSE_START = 0.03
# Nodes of the past for each lag of a kernel, so that the kernel has room to grow.
_ROOM_TO_GROW = 1.5
# Many proposals in a row test one model. So many linearisations are kept, of so many entries.
_MOST_KEPT, _LARGEST_KEPT = 8, 1.5e6
_RECENT: WeakKeyDictionary[Model, Linearisation] = WeakKeyDictionary()


def refine(
    mesh: Mesh,
    candidate: Model,
    *,
    give_up_above: float = math.inf,
    loses_above: float = math.inf,
    tolerance: float = 0.1,
    pinned: bool = False,
) -> Model:
    """The candidate at its best. Its deviance is infinite if it cannot be fitted.

    A candidate with no variances starts with process noise so large that the path stays near the
    data however wrong the start is. The equations then tighten as far as the likelihood allows.
    A fit whose deviance stays above ``loses_above`` has a looser tolerance. If ``pinned``, the
    kernels and the constants stay where they are.
    """
    with np.errstate(all="ignore"):
        descent = _Descent(mesh, _with_declared_changes(mesh, candidate), loses_above)
        # A descent that overflows ends at the best point that it had reached.
        with suppress(LinAlgError):
            descent.run(
                give_up_above, max(tolerance, _PRECISION * mesh.n_samples.sum()), _FROZEN * pinned
            )
        return replace(descent.best, work=descent.work)


def _with_declared_changes(mesh: Mesh, model: Model) -> Model:
    """Each begins as no change at all. One with no given times begins as a drift."""
    if not (declared := mesh.problem.declared_changes):
        return model
    flat = {
        row.key: Change.flat(unit_of(row), mesh.span, declared[row.key], dated=True)
        for row in model.free.rows
        if row.key in declared
    }
    return model.with_changes(flat | model.changes)


def linearise(mesh: Mesh, candidate: Model) -> Linearisation:
    """The Gaussian approximation at a refined candidate."""
    if (linear := _RECENT.get(candidate)) is None or linear.mesh is not mesh:
        noise, process_noise = candidate.noise, candidate.process_noise
        assert noise is not None and process_noise is not None
        with np.errstate(all="ignore"):
            linear = Linearisation(*set_up(mesh, candidate), noise, process_noise)
        if not linear.can_be_shared or linear.entries(True) > _LARGEST_KEPT:
            return linear
        if len(_RECENT) >= _MOST_KEPT:
            _RECENT.clear()
        _RECENT[candidate] = linear
    # Each caller counts its work from the start, so a search cannot tell whether one was kept.
    return copy.copy(linear)


def set_up(mesh: Mesh, candidate: Model) -> tuple[Equations, Evaluation]:
    """A candidate's equations, and their values on its trajectory or else on the smoother's."""
    lags = [
        mesh.lag_cells(candidate.kernel(j))
        for j in mesh.problem.copies_in_use(candidate.support)
        if mesh.sources[j] < mesh.n_states
    ]
    extended = ExtendedMesh(mesh, int(_ROOM_TO_GROW * max(lags, default=0)), candidate.past_scale)
    equations = Equations(extended, candidate)
    trajectory = mesh.smoothed if candidate.trajectory is None else candidate.trajectory
    path = extended.extend(trajectory, candidate.pasts)
    return equations, equations.evaluate(
        path, candidate.coefficients, candidate.point, equations.first_effects
    )


def path_slopes(mesh: Mesh, candidate: Model) -> Floats:
    """(nodes, states, inputs): how each equation answers each input along the path."""
    with np.errstate(all="ignore"):
        equations, at = set_up(mesh, candidate)
        by_term = equations.term_slopes(at.inputs, at.own_constants, controls=True)
        return equations.slopes(at, by_term)


class _Iterate:
    """One point of the descent, and the step from it.

    Until it is `accepted`, that step uses the ``gradient`` of the log-determinant at the point
    before. Its own costs a further pass of the filter, and differs little.
    """

    def __init__(
        self,
        equations: Equations,
        at: Evaluation,
        variances: Variances,
        damping: float,
        gradient: Floats,
        settling: bool,
        afresh: bool = False,
    ) -> None:
        self.variances, self.damping, self.gradient = variances, damping, gradient
        self._wants_gradient = settling and not variances.exact and damping < math.sqrt(_FROZEN)
        self._linearised = partial(
            Linearisation,
            *(equations, at, variances.noise, variances.process_noise),
            *(self._wants_gradient, afresh),
        )
        self._linear: Linearisation | None = self._linearised()
        self.deviance, self.work = self.linear.deviance + variances.penalty, self.linear.work

    @property
    def linear(self) -> Linearisation:
        """That of a long record is let go with each step, and made again if the step fails."""
        if self._linear is None:
            self._linear = self._linearised()
            if self.gradient.any():
                # The records' shifts follow the gradient that was last asked for.
                log_gradient(self._linear)
        return self._linear

    def could_reach(self, bar: float) -> bool:
        """Whether one step from here promises a deviance below ``bar``."""
        return self.deviance - newton_step(self.linear, self.gradient, self.damping)[1] < bar

    def accepted(self) -> _Iterate:
        """With the rest of its step, which a trial that is turned down does not need."""
        linear, mesh = self.linear, self.linear.mesh
        self.gradient = log_gradient(linear) if self._wants_gradient else 0 * self.gradient
        # The mesh's own error around a pulse frees the path as process noise does.
        if self.variances.exact and not (mesh.feels_floor or mesh.pulsed):
            # The path is then free only at its start.
            left = linear.left_by(mesh.samples.open_starts) - linear.taken_by_shifts[0]
            self.freedom = np.array([left, np.zeros(mesh.n_states)])
        else:
            self.freedom = linear.freedom
        self.change, self.promised = newton_step(linear, self.gradient, self.damping)
        self.work = linear.work
        variances, self.smoothed = self.variances, self.linear.smoothed(self.change)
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
        return self

    def step(self, share: float) -> _Plan:
        """A share of the Newton step, with the variances following."""
        smoothed, variances, damping = self.smoothed, self.next_variances, self.damping / 4
        if share < 1:
            smoothed = self.linear.smoothed(share * self.change, share)
            damping = max(10 * damping, _CAUTION)
            variances = self.variances.update(self.smoothed.squares, self.freedom, share)[0]
        return self._plan(share * self.change, smoothed, variances, damping)

    def correction(self) -> _Plan:
        """The coefficients and the path at their best, for the same kernels and variances."""
        change = newton_step(self.linear, self.gradient, _FROZEN)[0]
        return self._plan(change, self.linear.smoothed(change), self.variances, 2 * self.damping)

    def _plan(
        self, change: Floats, smoothed: SmoothedPath, variances: Variances, damping: float
    ) -> _Plan:
        equations, at = self.linear.equations, self.linear.at
        # The logs' gradient is dear, and of no use while the process noise is still collapsing.
        settling = bool(np.min(variances.excess - self.variances.excess) > -_COLLAPSE)
        numbers = equations.free.moved(at.coefficients, at.point, change)
        if self.linear.is_large:
            self._linear = None
        moved = equations.evaluate(smoothed.path, *numbers, smoothed.effects)
        return partial(_Iterate, equations, moved, variances, damping, self.gradient, settling)


# An iterate that is yet to be computed, so that the one before can be let go of first.
_Plan = Callable[[], _Iterate]


class _Descent:
    """Gauss-Newton steps in the path and the parameters, and MacKay's in the variances.

    A deviance is that of a linearisation, which flatters a path that has yet to obey the
    equations. So a point's deviance counts only as far as the next point bears it out.
    """

    def __init__(self, mesh: Mesh, candidate: Model, loses_above: float) -> None:
        self.mesh, self.candidate, self.loses_above, self.work = mesh, candidate, loses_above, 0.0
        self.best = replace(candidate, deviance=math.inf, blows_up=None, mimics_slope=False)
        self._slight = np.zeros(mesh.n_states, dtype=bool)

    def run(self, give_up_above: float, tolerance: float, damping: float) -> None:
        self._descend(self.candidate, give_up_above, tolerance, damping)
        # The penalty of process noise makes an exact equation a peak of its own.
        if self._slight.any() and self.best.deviance < give_up_above:
            assert self.best.process_noise is not None
            exact = replace(self.best, process_noise=self.best.process_noise * ~self._slight)
            self._descend(exact, self.best.deviance, tolerance, damping)

    def _descend(
        self, start: Model, give_up_above: float, tolerance: float, damping: float
    ) -> None:
        equations, at = set_up(self.mesh, start)
        variances = _first_variances(self.mesh, start, at)
        settling, afresh = start.process_noise is not None, not differences_in(at.effects)
        flat = np.zeros(len(equations.free))
        current = _Iterate(equations, at, variances, damping, flat, settling, afresh).accepted()
        self.work += current.work
        if current.lower_bound > give_up_above:
            self._keep(current, current.deviance, 0.0)
            return
        history: list[float] = []
        for _ in range(_MOST_STEPS):
            lower = self._lower(current, tolerance)
            following = (lower or self._creep(current)).accepted()
            borne_out = max(following.deviance, current.deviance - current.prospect)
            self._keep(following, borne_out, tolerance)
            history.append(min([borne_out, *history[-1:]]))
            surprise = abs(following.deviance - (current.deviance - current.promised))
            enough = max(tolerance, _SHARE_OF_LAG * (history[-1] - self.loses_above))
            predicted = surprise < 10 * tolerance + current.prospect
            settled = predicted and following.prospect < enough
            stalled = len(history) > 3 and history[-4] - history[-1] < enough
            stalled |= lower is None and max(current.prospect, following.prospect) < _NEGLIGIBLE
            spent = self.work > max(_MOST_WORK, _FEWEST_PASSES * following.work)
            if settled or stalled or spent or following.lower_bound > give_up_above:
                return
            current = following

    def _lower(self, current: _Iterate, tolerance: float) -> _Iterate | None:
        for share in _SHARES[:-1]:
            with suppress(LinAlgError):
                if trial := self._below(current.deviance + tolerance, current, share):
                    return trial
        return None

    def _creep(self, current: _Iterate) -> _Iterate:
        self.work += current.work
        return current.step(_SHARES[-1])()

    def _below(self, bar: float, current: _Iterate, share: float) -> _Iterate | None:
        """Where a share of the step lands, if that is below ``bar``."""
        self.work += current.work
        trial = current.step(share)()
        if bar < trial.deviance and trial.could_reach(bar):
            # In a curved valley a good step climbs the wall, until the coefficients follow.
            self.work += trial.work
            plan = trial.correction()
            del trial
            trial = plan()
        return trial if trial.deviance < bar else None

    def _keep(self, point: _Iterate, deviance: float, tolerance: float) -> None:
        """Make a point the result, unless an earlier one is better by more than the tolerance."""
        if deviance >= self.best.deviance + tolerance:
            return
        linear, variances = point.linear, point.variances
        trajectory, pasts = linear.equations.extended.split(linear.at.path)
        self._slight = variances.disturbed & (point.freedom[1] < _SLIGHT_FREEDOM)
        self.best = replace(
            self.best,
            coefficients=linear.at.coefficients,
            point=linear.at.point,
            effects=combined(
                differences_in(linear.at.effects), linear.drift.changes if linear.drift else {}
            ),
            growth=linear.equations.growth if variances.disturbed.any() else None,
            trajectory=trajectory,
            pasts=pasts,
            noise=variances.noise,
            process_noise=variances.process_noise,
            disturbed=tuple(variances.disturbed.tolist()),
            deviance=deviance,
            occam=sum(part.deviance for part in (linear.population, linear.drift) if part),
            mesh_error=point.smoothed.mesh_error,
            correlations=linear.correlations(),
        )


def _first_variances(mesh: Mesh, start: Model, at: Evaluation) -> Variances:
    noise = mesh.samples.noise**2 if start.noise is None else start.noise
    if start.process_noise is None:
        squares = (at.residual / mesh.noise_profile) ** 2 / (
            mesh.exposure[:, None] + (mesh.age == 0)[:, None]
        )
        process_noise = _SMOOTH_START * np.mean(squares, axis=0)
        if (blank := mesh.problem.is_open & ~mesh.is_measured).any():
            # An unmeasured state with an unknown equation takes its path from the stated ones.
            loose = _LOOSE_START * mesh.scale[: mesh.n_states] ** 2 * mesh.step / mesh.timescale
            process_noise = np.maximum(process_noise, blank * loose) * mesh.problem.is_open
        return Variances.near(mesh, noise, process_noise)
    return Variances.near(mesh, noise, start.process_noise)


def newton_step(
    linear: Linearisation, other_gradient: Floats, damping: float
) -> tuple[Floats, float]:
    """The change of the parameters, and the decrease of the deviance that it promises.

    ``other_gradient`` is half that of the part of the deviance that is not a sum of squares.
    """
    equations, at = linear.equations, linear.at
    information = linear.columns.T @ linear.columns
    gradient = linear.columns.T @ linear.residual + other_gradient
    if not (np.isfinite(information).all() and np.isfinite(gradient).all()):
        raise LinAlgError("The model overflows.")
    free = equations.free
    room, radii = free.room(at.coefficients, at.point), free.trust_radii(at.point)
    one = information[None], gradient[None], room[:, None], radii[None]
    change = trusted_steps(*one, damping)[0]
    return change, -float(change @ (2 * gradient + information @ change))


def attainable(linear: Linearisation) -> float:
    """The decrease of the squares that one step promises."""
    return newton_step(linear, np.zeros(linear.columns.shape[1]), 0.0)[1]

"""The Gaussian approximation of a model's likelihood around one path.

The samples are the path plus noise, and the equations hold up to process noise in each cell.
With the equations linearised, the Kalman filter integrates the path out, and gives the deviance

    Σ innovation² / its variance + Σ log of that variance.

As the process noise vanishes this is least squares on a simulation. As the noise vanishes it is Itô
regression, which is why the second sum matters: without it, decay rates are biased toward zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from pysindy_lct._model.parameters.effects import Effects, changes_in, combined, differences_in
from pysindy_lct._util.typing import Floats, Ints

from .drift import Drift, change_forcing
from .dynamics import Dynamics
from .jumps import Jumps, shortfall
from .passes import NOT_WANTED, Passes
from .past import InitialState
from .population import Population
from .residuals import Equations, Evaluation
from .steady import SteadyStarts, run_ins_of
from .unseen import UnseenPast, unseen_pasts

# What a linearisation costs besides the filter's arithmetic, in multiplications: a part that is
# always there, and a part for each node and parameter.
_SET_UP_WORK, _COLUMN_WORK = 5e6, 150.0
# The same for each parameter that may vary between records, and for each record's own kernel.
_CHOICE_WORK, _KERNEL_WORK = 1e6, 1e6
# A shape in time that is smaller than this, in standard errors, takes next to no freedom.
_FELT = 0.3
# With more entries than this, the memory is dearer than the time.
_MOST_IDLE = 1e7
# Further columns are whitened in batches of about this many values.
_BATCH_VALUES = 1_000_000
# The matrix that reads the path is several times as large as its result, so it is made in parts.
_TIMES_AT_ONCE = 100_000


class SmoothedPath(NamedTuple):
    """The likeliest path for some change of the parameters.

    ``squares`` is (2, states): the samples' squared residuals over their variance, and the same
    for the process noise. ``mesh_error`` is that sum for the errors allowed to the quadrature.
    """

    path: Floats
    effects: Effects
    squares: Floats
    mesh_error: float


class Adjoint(NamedTuple):
    """The logs' gradient in what `Dynamics` is made of, and the freedom before any shifts."""

    freedom: Floats
    by_slope: Floats
    by_weight: list[Floats]
    by_feed: list[Floats]


class Linearisation:
    """The filter at ``at``, for given variances of the samples and the process noise.

    ``gradient`` says that the `adjoint` will be asked for, which saves it a pass.
    ``choosing`` is that of its `population`, which is None if no parameter may vary.
    Its `drift` is None if no parameter changes in time.

    Attributes
    ----------
    residual, columns : the whitened residuals, and their derivative in each parameter, with the
        path following. The deviance is a constant plus the squares of the residuals.
    n_columns : the number of parameters, and of the weights of their changes in time.
    work : the multiplications spent so far.
    """

    def __init__(
        self,
        equations: Equations,
        at: Evaluation,
        noise: Floats,
        process_noise: Floats,
        gradient: bool = False,
        choosing: bool | None = None,
    ) -> None:
        self.equations, self.at, self.noise = equations, at, noise
        self.mesh = mesh = equations.mesh
        trajectory = at.path[equations.extended.position]
        self.jumps = jumps = Jumps.of(equations, at)
        offsets: Sequence[Floats | None] = [None] * mesh.n_states
        if jumps is not None:
            offsets = jumps.in_samples(jumps.gains)
        seen = mesh.observations(equations.errors, trajectory, noise, offsets)
        self.observations = seen
        self.term_slopes = equations.term_slopes(at.inputs, at.own_constants)
        self.slopes = equations.slopes(at, self.term_slopes)
        memories = equations.memories(at)
        unseen = unseen_pasts(equations.extended, at.weights, at.sources)
        loads, roughness = self._felt(unseen)
        slots = equations.slots(seen.depths, memories, loads.shape[2])
        self.dynamics = Dynamics(mesh, slots, memories, self.slopes.T[equations.moved].T)
        given = np.zeros((len(mesh.counts), mesh.n_states), dtype=bool)
        for node, state, _ in equations.starts:
            given[mesh.owner[node], state] = True
        self.start = InitialState(equations.extended, self.dynamics, at.path, given)

        waived = np.minimum(process_noise, mesh.least_process_noise * noise) * mesh.floor_relief
        self.process_noise = (process_noise - waived) * equations.unevenness(at)
        self.mesh_variance = mesh.truncation(at.rates - (jumps.rates if jumps else 0)) ** 2
        self.mesh_variance[:, mesh.n_dynamic :] = 0.0
        variances = self.process_noise + self.mesh_variance + roughness
        self.system = system = self.dynamics.system(seen, noise, variances, loads)
        self.passes, self._has_gradient = Passes(system, self.start.covariances, gradient), gradient
        self.innovation_variances = self.passes.innovation_variances
        self._deviations = np.sqrt(self.innovation_variances)
        self._pass_work = (self.dynamics.work + len(seen.y) * slots.size**2) / 2
        self.work = _SET_UP_WORK + self._pass_work

        self._steady = None
        if run_ins := run_ins_of(mesh):
            self._steady = SteadyStarts(mesh, run_ins, self._from_starts)

        misses = seen.y - seen.matrix @ (trajectory - mesh.centre).ravel()
        # The parameters act through the controls' likeliest past, and not through its prior mean.
        self.recalled = self._recalling(unseen, misses) if unseen else at
        forcing, self.weight_slopes = equations.forcing(self.recalled, self.slopes)
        if jumps is not None:
            jumps.mend_starts(forcing)
        if changes := changes_in(at.effects):
            own = (change_forcing(equations, at, forcing, key) for key in changes)
            forcing = np.dstack([forcing[:, :, :-1], *own, forcing[:, :, -1:]])
        self._values, self.n_columns = np.empty(forcing.shape), forcing.shape[2] - 1
        whitened = self._whitened = self._whiten(forcing, self._values, misses)
        self.population = None
        if equations.may_vary and (differences_in(at.effects) or choosing is not None):
            self._records = np.repeat(mesh.records, np.diff(seen.row_ends))
            self.population = Population(equations, at, whitened, self._records, choosing)
            whitened = self.population.whitened
            self.work += _CHOICE_WORK * len(equations.may_vary) + _KERNEL_WORK * sum(
                map(len, at.own_weights.values())
            )
        self.drift = Drift(equations, at, whitened, choosing is not None) if changes else None
        if self.drift:
            whitened = self.drift.whitened
            self.work += _SET_UP_WORK
        self.columns, self.residual = whitened[:, :-1], whitened[:, -1]
        pooled = mesh.n_samples - np.bincount(seen.states, minlength=mesh.n_states)
        self.deviance = float(
            self.residual @ self.residual
            + np.log(self.innovation_variances).sum()
            + np.sum(seen.leftover / noise + (pooled + mesh.n_outliers) * np.log(noise))
            + seen.rest
            + mesh.outlier_penalty
            + sum(part.deviance for part in (self.population, self.drift) if part)
        )
        if not np.isfinite(self.deviance):
            raise LinAlgError("The model overflows.")

    def _felt(self, unseen: list[UnseenPast]) -> tuple[Floats, Floats]:
        """What each unseen shape adds to each cell's change, and the variance that the rest do."""
        mesh, n_present = self.mesh, self.equations.n_present
        loads: list[Floats] = [np.empty((mesh.n_nodes, mesh.n_states, 0))]
        roughness = np.zeros(self.at.rates.shape)
        for past in unseen:
            rates: Floats = np.zeros(1)
            for copy, shapes in past.shapes.items():
                slopes = self.slopes[:, :, n_present + copy]
                rates = rates + slopes[:, :, None] * shapes[:, None, :]
                roughness += slopes**2 * (past.roughness[copy] * (mesh.age > 0))[:, None]
            loads.append(mesh.integrated(rates))
        roughness[:, mesh.n_dynamic :] /= mesh.step**2
        return np.concatenate(loads, axis=2), roughness

    def _recalling(self, unseen: list[UnseenPast], misses: Floats) -> Evaluation:
        means, forcing = self.start.means[:, :, None].copy(), -self.at.residual[:, :, None]
        self.passes.filter_means(means, forcing, misses[:, None].copy())
        sizes = np.split(means[:, self.dynamics.slots.static, 0], len(unseen), axis=1)
        return self.equations.recalling(self.at, tuple(zip(unseen, sizes, strict=True)))

    @property
    def is_large(self) -> bool:
        """Whether it is better made again than kept while another is made."""
        return self.entries(False) > _MOST_IDLE

    @property
    def can_be_shared(self) -> bool:
        """Whether a shallow copy leaves it as it is, whatever that copy is asked."""
        return self.population is None and self._steady is None

    def entries(self, gradient: bool) -> int:
        """How many numbers the filter keeps, with or without the logs' gradient."""
        system, size = self.system, self.dynamics.slots.size
        rows = len(self._deviations) + system.variances.size + gradient * system.targets.size
        return rows * size + 2 * (system.coefficients.size + self._values.size)

    def _whiten(self, forcing: Floats, values: Floats, misses: Floats | None = None) -> Floats:
        """With ``misses``, the last column is the path's own; the others are derivatives."""
        width, size = forcing.shape[2], self.dynamics.slots.size
        means = np.zeros((len(self.mesh.counts), size, width))
        innovations = np.zeros((len(self._deviations), width))
        if misses is not None:
            means[:, :, -1], innovations[:, -1] = self.start.means, misses
            if self.jumps is not None:
                each = zip(
                    self.observations.parts, self.jumps.in_samples(self.jumps.slopes), strict=True
                )
                direct = self.observations.merged([rows.of(a) for rows, a in each])
                innovations[:, : direct.shape[1]] = -direct
        if self._steady is not None:
            forcing = self._at_steady_state(self._steady, forcing, misses is not None)
        if self.start.feeds is not None:
            means += self.start.feeds @ forcing[self.mesh.firsts]
        self.passes.filter_means(means, forcing, innovations, values)
        self.work += width * (self._pass_work / size + _COLUMN_WORK * self.mesh.n_nodes)
        innovations /= self._deviations[:, None]
        return innovations

    def _from_starts(self, forcing: Floats) -> Floats:
        """The `response`, where the forcing of a first node moves a held past along."""
        assert self.start.feeds is not None
        self.work += forcing.shape[2] * _COLUMN_WORK * self.mesh.n_nodes
        return self.response(forcing, self.start.feeds @ forcing[self.mesh.firsts])

    def _at_steady_state(self, steady: SteadyStarts, forcing: Floats, has_path: bool) -> Floats:
        """If it ``has_path``, the columns are the parameters' and last the path's own."""
        paths = self._from_starts(forcing)
        if has_path:
            paths[:, :, -1] += self.at.path[self.equations.extended.position]
        gaps = steady.gaps(paths)
        if has_path and self.jumps is not None:
            added = steady.run_ins.of_jumps(self.jumps)[:, : steady.n]
            gaps[:, :, [*range(added.shape[2] - 1), -1]] += added
        return steady.closing(forcing, gaps)

    def whiten(self, forcing: Floats) -> Floats:
        """The `columns` of other parameters, from what each adds to each cell's change of state."""
        columns = self._whiten(forcing, NOT_WANTED)
        columns = self.population.project(columns) if self.population else columns
        return self.drift.ridge.project(columns) if self.drift else columns

    def batches(self, count: int) -> list[slice]:
        """Runs of so many columns, each small enough to `whiten` at once."""
        size = max(_BATCH_VALUES // (self.mesh.n_nodes * self.mesh.n_states), 1)
        return [slice(first, first + size) for first in range(0, count, size)]

    def within_records(self, columns: Floats) -> Floats:
        """The part of some whitened columns that can be evidence of something missing.

        Each record's path holds that record's own constants. So a further part always seems to
        explain some of why the records differ, and only what it does within a record counts.
        """
        return self.population.within_records(columns) if self.population else columns

    def _smooth(
        self, changes: Floats, own: float, move: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """The two kinds of gradient, and the start's, for a blend of the columns.

        The ``changes`` are one for all records, or a row for each. ``own`` weighs the residual.
        The path's move goes into ``move``, if that is given.
        """
        weights = np.concatenate([changes, np.full((*changes.shape[:-1], 1), own)], axis=-1)
        if weights.ndim == 1:
            blend = self._whitened @ weights
        else:
            blend = np.einsum("rp,rp->r", self._whitened, weights.take(self._records, axis=0))
        if move is not None and weights.ndim == 1:
            np.matmul(self._values.reshape(move.size, -1), weights, out=move.reshape(-1))
        elif move is not None:
            np.einsum("nsp,np->ns", self._values, weights.take(self.mesh.records, axis=0), out=move)
        blend /= self._deviations
        return blend, *self.passes.smooth_means(blend, move)

    def smoothed(self, change: Floats, share: float = 1.0) -> SmoothedPath:
        """``change`` may be only a ``share`` of a step, which the records' shifts then keep to."""
        change, changes = self.drift.step(change, share) if self.drift else (change, {})
        change, own = self.population.step(change, share) if self.population else (change, {})
        move = np.empty(self._values.shape[:2])
        smoothing_errors, process_errors, adjoints = self._smooth(change, 1.0, move)
        path = self.start.moved_past(adjoints)
        path[self.equations.extended.position] += move
        squares = self._squares(smoothing_errors, process_errors)
        squares[0] += self.observations.leftover / self.noise * self.observations.response[0]
        mesh_error = float(np.sum(self.mesh_variance * process_errors**2))
        return SmoothedPath(path, combined(own, changes), squares, mesh_error)

    def _squares(self, smoothing_errors: Floats, process_errors: Floats) -> Floats:
        seen = self.observations
        in_samples = seen.by_state(smoothing_errors**2) * self.noise * seen.response[0]
        return np.array([in_samples, np.einsum("ns,ns->s", self.process_noise, process_errors**2)])

    def path_slopes(self) -> Floats:
        """(nodes, states, columns): how the likeliest path follows each of its own columns."""
        slopes = np.empty((self.n_columns, *self._values.shape[:2]))
        for change, move in zip(np.eye(self.n_columns), slopes, strict=True):
            self._smooth(change, 0.0, move)
        return np.moveaxis(slopes, 0, 2)

    @cached_property
    def taken_by_shifts(self) -> Floats:
        """(2, states): the degrees of freedom that go to find the parameters' shifts."""
        taken, population = np.zeros((2, self.mesh.n_states)), self.population
        for root in np.moveaxis(population.own_roots, 2, 0) if population else ():
            assert population is not None
            changes = np.zeros((len(root), self.n_columns))
            changes[:, population.places] = root * population.scales
            taken += self._squares(*self._smooth(changes, 0.0)[:2])
        if self.drift:
            ridge, none = self.drift.ridge, np.zeros(self.columns.shape[1])
            for root in ridge.root.T[ridge.sizes > _FELT]:
                taken += self._squares(*self._smooth(np.r_[none, root], 0.0)[:2])
        return taken

    def states_at(self, segment: int, t: Floats, widths: Floats | None = None) -> Floats:
        """(times, states): the path at the times, or its means over ``widths`` around them."""
        mesh = self.mesh
        nodes = self.at.path[self.equations.extended.position[mesh.nodes(segment)]]
        states = np.empty((len(t), mesh.n_states))
        for first in range(0, len(t), _TIMES_AT_ONCE):
            own = slice(first, first + _TIMES_AT_ONCE)
            states[own] = (
                mesh.reader(segment, t[own], None if widths is None else widths[own]) @ nodes
            )
        if self.jumps is not None:
            states += self.jumps.added(shortfall(mesh, segment, t, widths), segment, t)
        return states

    def joint_root(self, root: Floats) -> Floats:
        """A root of the covariance of all `n_columns`, from one of the parameters'."""
        return self.drift.joint_root(root) if self.drift else root

    def process_errors(self) -> Floats:
        """(nodes, states): minus half the gradient of the deviance in each cell's forcing."""
        return self._smooth(np.zeros(self.n_columns), 1.0)[1]

    def draw_departures(self, count: int, rng: np.random.Generator) -> Floats:
        """(nodes, states, count): how the true path may differ from the likeliest.

        The smoother of a record whose start, process noise and samples are pure chance gives that.
        """
        system = self.system
        values, axes = np.linalg.eigh(self.start.covariances)
        means = (axes * np.sqrt(np.maximum(values, 0))[:, None]) @ rng.standard_normal(
            (*values.shape, count)
        )
        forcing, misses = (
            np.sqrt(variances)[..., None] * rng.standard_normal((*variances.shape, count))
            for variances in (system.variances, system.row_variances)
        )
        paths = np.empty(forcing.shape)
        self.passes.filter_means(means, forcing, misses, paths)
        for column in range(count):
            move = paths[:, :, column].copy()
            self.passes.smooth_means(misses[:, column] / self.innovation_variances, move)
            paths[:, :, column] = move
        return paths

    def amplification(self) -> float:
        """How many spreads the path would stray, with no samples to hold it, under small errors.

        The errors are relative, are shared evenly among the cells, and add up to 1.
        """
        mesh, n = self.mesh, self.mesh.n_dynamic
        sizes = np.abs(self.at.path[self.equations.extended.position]) / mesh.n_nodes
        paths = self.response(sizes[:, :, None] * np.eye(mesh.n_states, n))
        return float(np.max(np.abs(paths[:, :n]) / mesh.scale[:n, None]))

    def response(self, forcing: Floats, starts: Floats | float = 0.0) -> Floats:
        """(nodes, states, k): how the path answers each forcing, with no samples to hold it."""
        means = starts + np.zeros((*self.start.means.shape, forcing.shape[2]))
        return self.passes.unheard(means, forcing)

    def first_state(self, segment: int) -> tuple[Floats, Floats]:
        """How a segment's start follows each parameter, and its covariance if they are fixed."""
        n, slots = self.mesh.n_states, self.dynamics.slots
        means = np.zeros((len(self.mesh.counts), slots.size, n))
        means[segment] = self.start.covariances[segment][:, slots.firsts[:n]]
        prior = means[segment, slots.firsts[:n]]
        # Filtering its covariance with the slots gives its covariance with each innovation.
        shared = np.zeros((len(self._deviations), n))
        self.passes.filter_means(means, np.zeros((self.mesh.n_nodes, n, n)), shared)
        shared /= -self._deviations[:, None]
        slopes = (
            self._whitened[:, :-1].T @ shared + self._values[self.mesh.firsts[segment], :, :-1].T
        )
        if self.jumps is not None:
            start = self.mesh.times(segment)[:1]
            gap, place = (
                shortfall(self.mesh, segment, start)[0],
                self.jumps.place(segment, start)[0],
            )
            slopes[: self.columns.shape[1]] += np.tensordot(gap, self.jumps.slopes[place], 1).T
        return slopes, prior - shared.T @ shared

    def _smooth_covariance(self, slopes: bool, path: bool) -> tuple[Floats, Floats, Floats]:
        """The degrees of freedom, and if asked the system's gradient and the path's variances."""
        seen, found = self.observations, self.passes.smooth_covariance(slopes, path)
        self.work += (2 + slopes + (slopes and not self._has_gradient)) * self._pass_work
        left = self.left_by(seen.by_state(1 - found.by_row * self.noise[seen.states]))
        freedom = np.array([left, np.einsum("ns,ns->s", self.process_noise, found.by_variance)])
        return freedom, found.by_coefficient, found.path_variances

    def left_by(self, taken: Floats | Ints) -> Floats:
        """The degrees of freedom left for each state's noise, if its path takes so many."""
        _, precision, count = self.observations.response
        return np.asarray(count - taken * precision)

    @cached_property
    def path_variances(self) -> Floats:
        """(nodes, states): the posterior variance of the path, for fixed parameters."""
        return np.maximum(self._smooth_covariance(slopes=False, path=True)[2], 0.0)

    @cached_property
    def adjoint(self) -> Adjoint:
        freedom, by_coefficient, _ = self._smooth_covariance(slopes=True, path=False)
        by_slope = np.zeros(self.slopes.shape[::-1]).T
        by_slope[:, :, self.equations.moved], by_weight, by_feed = self.dynamics.pull_back(
            by_coefficient
        )
        return Adjoint(freedom, by_slope, by_weight, by_feed)

    @cached_property
    def path_freedom(self) -> Floats:
        """The degrees of freedom that go with `SmoothedPath.squares`, but for `taken_by_shifts`."""
        if self._has_gradient:
            return self.adjoint.freedom
        return self._smooth_covariance(slopes=False, path=False)[0]

    @property
    def freedom(self) -> Floats:
        """What the shifts leave of those."""
        return self.path_freedom - self.taken_by_shifts

    def correlations(self) -> tuple[float, ...]:
        """That of each state's successive whitened residuals, in standard errors."""
        scores = np.zeros(self.mesh.n_states)
        for state in np.flatnonzero(self.noise > self.mesh.least_noise):
            own = self.residual[self.observations.states == state]
            # A cycle of about four samples shows only at the second lag.
            products = max(own[1:] @ own[:-1], abs(own[2:] @ own[:-2]))
            scores[state] = np.sqrt(len(own)) * products / (own @ own + 1e-300)
        return tuple(scores.tolist())

"""Starts for a known model: many guesses around its magnitudes, each improved on rough paths."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model, forced_support
from pysindy_lct._inference.search.screening.weak_form import test_functions
from pysindy_lct._inference.space import Space, copies_in_use
from pysindy_lct._util.typing import Floats, Ints

from .magnitudes import Magnitudes
from .rollouts import Rollouts, Trials

# The guesses that are drawn, and how many of the best go on to each damped Newton step.
_DRAWN, _SURVIVORS = 400, (40, 40, 40, 24, 24, 24, 12, 12, 12, 8, 8, 8, 8, 8)
# The rough paths have at most this many nodes. A coarser step must leave this many in a record.
_MOST_NODES, _FEWEST_NODES = 400, 75
# Unknowns are logs. These are their difference step and their longest step.
_DIFFERENCE_STEP, _LONGEST_STEP = 1e-4, 1.2
# Two guesses are the same if no log differs by more than this, or their misfits hardly do.
_SAME_LOG, _SAME_MISFIT = 0.3, 0.5
# An unmeasured state may start from this small a share of its usual size, as an epidemic does.
_SMALLEST_START = 1e-5
# The shapes that are guessed, and those that the steps keep within.
_SHAPES, _SHAPE_BOUNDS = (1.5, 30.0), (1.0, 100.0)

Draw = Callable[[float, float], Floats]
Signs = Callable[[float], Floats]


class Round(NamedTuple):
    """One way to guess: the e-folds around each magnitude, and whether signs may turn."""

    clamped: bool
    spread: float
    signed: bool
    seed: int


class Guesses:
    """The unknowns are the stated constants, the kernels, the starts, and the losses, in turn."""

    def __init__(self, mesh: Mesh, space: Space, magnitudes: Magnitudes, how: Round) -> None:
        self.mesh, self.space, self.magnitudes, self.how = mesh, space, magnitudes, how
        self.problem, self.work = mesh.problem, 0.0
        self.rough = rough = _rough_mesh(mesh)
        self.clamped = mesh.is_measured & (how.clamped | self.problem.is_open)
        self.clamped[mesh.n_dynamic :] = False
        self.rollouts = Rollouts(rough, self.clamped)
        self._chance = np.random.default_rng(how.seed)
        density = rough.step / max(rough.samples.detail, 3 * rough.step)
        self._windows = test_functions(rough, np.full(rough.n_nodes, density))
        counts = np.cumsum([len(space.scalars), *[len(space.families)] * 2, mesh.n_states])
        self._cuts = counts.tolist()

    def best(self, count: int) -> list[Model]:
        """Up to ``count`` distinct models, each with its path on the mesh."""
        with np.errstate(all="ignore"):
            values, low, high = self._draw()
            free = np.flatnonzero(np.ptp(values, axis=1) > 0)
            misfits = self._misfits(self._residuals(values))[0] if len(free) else np.zeros(1)
            order = np.argsort(misfits, kind="stable")[: _SURVIVORS[0]]
            values, misfits = values[:, order], misfits[order]
            if len(free):
                values, misfits = self._descend(values, free, low, high)
            kept = _distinct(values[free], misfits)[:count]
            if not kept:
                return []
            rollouts = Rollouts(self.mesh, self.clamped)
            paths = self._run(rollouts, values[:, kept])[0]
        usable = [at for at in range(len(kept)) if np.isfinite(paths[:, :, at]).all()]
        return [self._candidate(values[:, kept[at]], paths[:, :, at].copy()) for at in usable]

    def _draw(self) -> tuple[Floats, Floats, Floats]:
        """(unknowns, trials), and each unknown's bounds."""
        mesh, problem, chance, how = self.mesh, self.problem, self._chance, self.how

        def between(low: float, high: float) -> Floats:
            return np.exp(chance.uniform(math.log(low), math.log(high), _DRAWN))

        def signs(share: float) -> Floats:
            return np.where(chance.random(_DRAWN) < share, -1.0, 1.0)

        rows: list[tuple[Floats | float, float, float]] = []
        for index, scalar in enumerate(self.space.scalars):
            guess, low, high = scalar.guesses[len(scalar.guesses) // 2], scalar.low, scalar.high
            constant = problem.terms.constants[index]
            if index not in problem.stated_constants or constant.owner:
                rows.append((guess, low, high))
                continue
            spread = 0.6 if index in self.magnitudes.exponents else how.spread
            negative = (low < 0 < high) * (0.3 * how.signed if constant.unknown is None else 0.5)
            drawn = guess * np.exp(spread * chance.standard_normal(_DRAWN)) * signs(negative)
            if low < high and low * high > 0:
                outside = (drawn < low) | (drawn > high)
                drawn[outside] = (
                    math.copysign(1, low) * between(*sorted([abs(low), abs(high)]))[outside]
                )
            rows.append((drawn, low, high))
        used = copies_in_use(problem, forced_support(problem))
        for copy, family in enumerate(self.space.families):
            low, high = family.means
            rows.append(
                (
                    between(min(max(low, self.rough.step), high), high) if copy in used else high,
                    low,
                    high,
                )
            )
        for copy, family in enumerate(self.space.families):
            ends = 1 / np.maximum(family.box()[::-1, 1], 1e-12)
            low, high = np.clip(_SHAPE_BOUNDS, *ends).tolist()
            rows.append((between(*_SHAPES) if copy in used else high, low, high))
        rows += [self._start(state, between, signs) for state in range(mesh.n_states)]
        for state in range(mesh.n_states):
            loses = self._loss_term(state) is not None
            rows.append((loses * between(0.1, 10) / mesh.timescale, 0.0, math.inf))
        lows, highs = np.array([row[1:] for row in rows]).T[:, :, None]
        values = np.array([np.broadcast_to(row[0], _DRAWN) for row in rows], dtype=float)
        return np.clip(values, lows, highs), lows, highs

    def _start(
        self, state: int, between: Draw, signs: Signs
    ) -> tuple[Floats | float, float, float]:
        mesh, problem = self.mesh, self.problem
        low, high, size = -math.inf, math.inf, self.magnitudes.states[state]
        if (tree := dict(problem.initial[0]).get(state)) is not None:
            if tree.op == "number":
                return tree.value, low, high
            low, high = self.space.scalars[tree.value].low, self.space.scalars[tree.value].high
        if mesh.is_measured[state] or state >= mesh.n_dynamic:
            return mesh.smoothed[0, state], low, high
        if not self.rollouts.terms[state]:
            return 0.0, low, high
        small = self._chance.random(_DRAWN) < 0.5
        drawn = size * np.where(
            small, between(_SMALLEST_START, 0.1), between(0.1, 4) * signs(0.3 * self.how.signed)
        )
        return drawn, low, high

    def _loss_term(self, state: int) -> int | None:
        """The library's term that is the state itself, if its unmeasured equation may gain that."""
        problem = self.problem
        if self.mesh.is_measured[state] or not self.rollouts.terms[state]:
            return None
        offered = np.flatnonzero(
            (problem.lower[state] < 0) & (problem.lower[state] < problem.upper[state])
        )
        trees = problem.terms.expressions
        return next(
            (k for k in offered.tolist() if (trees[k].op, trees[k].value) == ("input", state)), None
        )

    def _run(self, rollouts: Rollouts, values: Floats) -> tuple[Floats, Floats]:
        self.work += rollouts.work[0] + rollouts.work[1] * values.shape[1]
        return rollouts.run(Trials(*np.split(values, self._cuts)))

    def _residuals(self, values: Floats) -> list[Floats]:
        """For each column, (rows, trials). They grow only as a log when a path is far off."""
        rough, (path, rates) = self.rough, self._run(self.rollouts, values)
        parts = []
        for state in np.flatnonzero(rough.is_measured).tolist():
            column, reader, profile = (
                rough.samples.columns[state],
                rough.readers[state],
                rough.noise_profile[:, state, None],
            )
            if self.clamped[state]:
                change = rough.change(rough.smoothed[:, state, None]) / profile
                sizes = np.std(self._windows @ change) + 1e-300
                misses = self._windows @ (change - rough.integral @ rates[:, state] / profile)
                parts.append(np.arcsinh(misses / sizes))
            else:
                seen = reader.gauge.values
                floor = (
                    rough.scale[state]
                    if column.noise.name == "constant"
                    else np.abs(seen[seen != 0]).min()
                )
                truth = reader.matrix @ path[:, state]
                parts.append(np.arcsinh(truth / floor) - np.arcsinh(seen / floor)[:, None])
        return parts

    @staticmethod
    def _misfits(parts: list[Floats]) -> tuple[Floats, Floats]:
        """Each trial's deviance, and the weight of each of its residuals."""
        variances = [np.mean(part**2, axis=0) + 1e-12 for part in parts]
        misfits = sum(len(part) * np.log(v) for part, v in zip(parts, variances, strict=True))
        weights = np.vstack(
            [np.broadcast_to(v**-0.5, p.shape) for p, v in zip(parts, variances, strict=True)]
        )
        return np.nan_to_num(misfits, nan=np.inf, posinf=np.inf), weights

    def _descend(
        self, values: Floats, free: Ints, low: Floats, high: Floats
    ) -> tuple[Floats, Floats]:
        """Levenberg's method on each trial, in the logs of the unknowns. The worst drop out."""
        size = len(free)
        deltas = np.ones((len(values), size + 1))
        deltas[free, np.arange(size) + 1] += _DIFFERENCE_STEP
        turning = self.how.signed & (low[free] < 0) & (high[free] > 0)
        trial, misfits, damping = (
            values,
            np.full(values.shape[1], np.inf),
            np.full(values.shape[1], 9.0),
        )
        gram, pull = np.zeros((len(misfits), size, size)), np.zeros((len(misfits), size))
        for count in (*_SURVIVORS[1:], _SURVIVORS[-1]):
            parts = self._residuals((trial[:, :, None] * deltas[:, None]).reshape(len(values), -1))
            found, weights = self._misfits([part[:, :: size + 1] for part in parts])
            rows = np.vstack(parts).reshape(len(weights), -1, size + 1) * weights[:, :, None]
            slopes = np.nan_to_num(
                (rows[:, :, 1:] - rows[:, :, :1]) / _DIFFERENCE_STEP, posinf=0, neginf=0
            ).swapaxes(0, 1)
            better = found < misfits
            values, misfits = np.where(better, trial, values), np.minimum(found, misfits)
            gram[better] = (slopes.swapaxes(1, 2) @ slopes)[better]
            pull[better] = np.einsum("brk,rb->bk", slopes, rows[:, :, 0])[better]
            damping = damping * np.where(better, 1 / 3, 6.0)
            order = np.argsort(misfits, kind="stable")[:count]
            values, misfits, damping, gram, pull = (
                values[:, order],
                misfits[order],
                damping[order],
                gram[order],
                pull[order],
            )
            ridge = damping[:, None] * (1 + 1e-3 * np.diagonal(gram, axis1=1, axis2=2))
            step = -np.linalg.solve(gram + ridge[:, :, None] * np.eye(size), pull[:, :, None])[
                :, :, 0
            ].T
            step /= np.maximum(
                np.abs(step).max(axis=0) / (_LONGEST_STEP * (1 + self.how.signed)), 1.0
            )
            trial = values.copy()
            trial[free] *= np.where(turning & (step < 0), 1 + step, np.exp(step))
            trial = np.clip(trial, low, high)
        return values, misfits

    def _candidate(self, values: Floats, path: Floats) -> Model:
        problem, space = self.problem, self.space
        trials = Trials(*np.split(values, self._cuts))
        constants = trials.constants.copy()
        for state, tree in (start for starts in problem.initial for start in starts):
            constants[list(tree.indices("constant"))] = trials.starts[state]
        kernels = np.column_stack([np.log(trials.means), 1 / trials.shapes]).ravel()
        point = np.r_[
            kernels, [s.coordinate(c) for s, c in zip(space.scalars, constants, strict=True)]
        ]
        support = forced_support(problem).copy()
        coefficients = support * np.clip(0.0, problem.lower, problem.upper)
        for state in np.flatnonzero(trials.losses).tolist():
            term = self._loss_term(state)
            support[state, term] = True
            coefficients[state, term] = -trials.losses[state]
        coefficients = np.clip(coefficients, problem.lower, problem.upper) * support
        return Model(
            support, coefficients, space, np.clip(point, *space.box), True, trajectory=path
        )


def _rough_mesh(mesh: Mesh) -> Mesh:
    samples = mesh.samples
    longest = min(samples.detail / 3, samples.longest / _FEWEST_NODES)
    step = mesh.step * (1 if mesh.pulsed else max(math.floor(longest / mesh.step), 1))
    return Mesh(mesh.problem, samples.leading(_MOST_NODES * step * min(len(mesh.counts), 4)), step)


def _distinct(values: Floats, misfits: Floats) -> list[int]:
    logs = np.log(np.abs(values) + 1e-300)
    kept: list[int] = []
    for at in np.flatnonzero(np.isfinite(misfits)).tolist():
        if not any(
            np.abs(logs[:, at] - logs[:, other]).max(initial=0) < _SAME_LOG
            or abs(misfits[at] - misfits[other]) < _SAME_MISFIT
            for other in kept
        ):
            kept.append(at)
    return kept

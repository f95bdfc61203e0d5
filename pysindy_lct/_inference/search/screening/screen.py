"""Sweep a kernel and its constants over a wide grid, and pick the terms at its peaks."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._model.parameters.families import Gamma
from pysindy_lct._model.parameters.parameter import Key, Parameter
from pysindy_lct._model.parameters.table import ParameterTable
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Bools, Floats, Ints

from .grids import gamma_grid
from .regression import MIMICRY, Regression
from .sweep import Sweep, Sweeper

# Polishing need only bring a kernel within the likelihood's easy reach.
_POLISHING_STEPS = 3
# A delay is short if a finite difference would explain more than half of the slope.
_SHORT = 2.5
# Summits whose log means are this close, at any two shapes, lie on one ridge.
_SAME_PEAK = 0.2
# Each guess of the constants is tried at every kernel, so their number is held down.
_MOST_CONSTANT_GUESSES = 40


@dataclass(frozen=True, eq=False)
class Pick:
    """The terms that the regression prefers at one point, at one ``penalty`` of a term.

    ``mimics_slope`` says that a state and its copy may serve only as a finite difference.
    """

    candidate: Model
    penalty: float
    deviances: Floats
    mimics_slope: bool

    @property
    def score(self) -> float:
        return self.deviances.sum() + self.penalty * self.candidate.support.sum()

    def score_of(self, state: int, penalty: float) -> float:
        return self.deviances[state] + penalty * self.candidate.support[state].sum()


class Screen:
    """Regressions on one path. ``on`` always marks the copies that are in the library.

    A peak is dropped if its score, at the lowest penalty, seems unable to get below ``limit``.
    ``kept`` has the terms of the equations that are to stay as they are.
    """

    def __init__(
        self,
        regression: Regression,
        table: ParameterTable,
        limit: float = math.inf,
        kept: dict[int, Bools] | None = None,
    ) -> None:
        self.regression, self.table, self.limit, self.kept = regression, table, limit, kept or {}
        self.mesh, self.problem, self.terms = regression.mesh, regression.problem, regression.terms
        self.sweeper = sweeper = Sweeper(regression, table, set(self.kept))
        self.forced, self.reads, self.required = sweeper.forced, sweeper.reads, sweeper.required

    def unlike_copies(self, on: Bools) -> list[int]:
        """The copies, without those that are off and only repeat an earlier one that is off."""
        offered = self.problem.open
        kinds = [
            (copy, on[j] and j + 1, offered[:, self.reads[:, j]].tobytes())
            for j, copy in enumerate(self.problem.copies)
        ]
        return [j for j, kind in enumerate(kinds) if kinds.index(kind) == j]

    def at(self, point: Floats, on: Bools) -> list[Pick]:
        """The picks at one point."""
        sweep = self.sweeper.run(point[None, None], on, None, np.zeros(len(self.terms), dtype=bool))
        return [self._pick(sweep, 0, penalty) for penalty in self.regression.penalties]

    def with_constants(self, point: Floats, on: Bools) -> Floats:
        """The point, with the constants of undelayed terms at their best, a term at a time."""
        delayed = {c for copy in range(len(on)) for c in self._constants_of(copy)}
        present = [c for c in self._unknown_constants() if c not in delayed]
        for owner in dict.fromkeys(row.owner for row in present):
            group = [row for row in present if row.owner == owner]
            picks = self._peaks(point, on, None, None, group, 1)
            point = picks[0].candidate.point if picks else point
        return point

    def peaks(
        self, point: Floats, on: Bools, copy: int, count: int, grid: Floats | None = None
    ) -> list[Pick]:
        """The picks with ``copy`` at its best ``count`` kernels for each penalty, best first."""
        if grid is None:
            family = self.table.families[copy]
            assert isinstance(family, Gamma)
            grid = gamma_grid(
                self.table[Key(Role.MEAN, copy)], family, self.regression.timescale(copy)
            )
        on = on | (np.arange(len(on)) == copy)
        return self._peaks(point, on, copy, grid, self._constants_of(copy), count)

    def _peaks(
        self,
        point: Floats,
        on: Bools,
        copy: int | None,
        grid: Floats | None,
        constants: list[Parameter],
        count: int,
    ) -> list[Pick]:
        table, guesses = self.table, self._guesses(constants)
        points = np.tile(point, (1 if grid is None else len(grid), len(guesses), 1))
        places = [table.places[row.key] for row in constants]
        points[:, :, places], moving = guesses, np.asarray(table.reads[:, places].any(axis=1))
        if copy is not None and grid is not None:
            points[:, :, table.parts[copy]] = table.kernel_coordinates(copy, grid)[:, None, :]
            moving = moving | self.reads[:, copy]
        if not (moving & self.sweeper.allowed(on)).any():
            return []
        sweep = self.sweeper.run(points, on, copy, moving)
        rough = {}
        for penalty in self.regression.penalties:
            for index in self._summits(sweep, len(points), moving, penalty, count):
                pick = self._pick(sweep, index, penalty)
                rough[index, pick.candidate.support.tobytes()] = pick
        # A grid's error hides the smallest model, so each peak is polished and picked anew.
        picks: list[Pick] = []
        for pick in rough.values():
            support = pick.candidate.support
            # About half of the terms may be there only to make up for that error.
            needed = (
                pick.deviances.sum() + self.regression.penalties[0] * support.sum() / 2 - self.limit
            )
            better = self.regression.polish(
                table,
                pick.candidate.point,
                self._concerned(support, moving),
                _POLISHING_STEPS,
                needed,
            )
            picks += [] if better is None else self.at(better, on)
        picks = [pick for pick in picks if pick.candidate.support[:, moving].any()]
        return sorted(picks, key=lambda pick: (pick.mimics_slope, pick.penalty, pick.score))

    def _summits(
        self, sweep: Sweep, n_kernels: int, moving: Bools, penalty: float, count: int
    ) -> list[int]:
        """The best points whose terms move, and which their neighbours in the grid do not better.

        Short delays are so often the best, for the wrong reason, that they take no other's place.
        """
        scores, sizes = self._penalised(sweep.deviances, penalty)
        terms = np.take_along_axis(sweep.chosen, sizes[:, :, None, None], axis=2)
        moves = np.append(moving, False)[terms].any(axis=(1, 2, 3)) | self.forced[:, moving].any()
        short = (
            np.take_along_axis(sweep.ratios, sizes[:, :, None], axis=2).max(axis=(1, 2)) > _SHORT
        )
        by_guess = np.where(moves, scores.sum(axis=1), np.inf).reshape(n_kernels, -1)
        totals = by_guess.min(axis=1)
        indices = np.arange(n_kernels) * by_guess.shape[1] + by_guess.argmin(axis=1)
        means = self.table.having(Role.MEAN)
        around = np.r_[np.inf, totals, np.inf]
        tops = np.flatnonzero((totals <= around[:-2]) & (totals <= around[2:]) & (totals < np.inf))
        ranked = indices[tops[np.argsort(totals[tops], kind="stable")]].tolist()
        summits = [index for index in ranked if short[index]][:1]
        taken: list[Floats] = []
        for index in ranked:
            # Means below a step or two all give much the same copy.
            point = np.log(np.exp(sweep.points[index, means]) + 2 * self.mesh.step)
            apart = all(np.abs(point - other).max(initial=0) > _SAME_PEAK for other in taken)
            if len(taken) < count and apart and not short[index]:
                summits.append(index)
                taken.append(point)
        # The grid's first row has the sharpest kernels, whose peaks it underrates the most.
        turns = (np.diff(sweep.points[indices][:, means], axis=0) < 0).any(axis=1)
        first_row = indices[: np.append(turns, True).argmax() + 1]
        sharp = [index for index in ranked if index in first_row and not short[index]]
        return list(dict.fromkeys(summits + sharp[:1]))

    def _penalised(self, deviances: Floats, penalty: float) -> tuple[Floats, Ints]:
        """The least score over the sizes, which are the last axis, and the size that has it."""
        scores = deviances + penalty * np.arange(self.sweeper.largest + 1)
        return scores.min(axis=-1), scores.argmin(axis=-1)

    def _pick(self, sweep: Sweep, index: int, penalty: float) -> Pick:
        sizes = self._penalised(sweep.deviances[index], penalty)[1]
        best = index, np.arange(len(sizes)), sizes
        support = np.zeros((len(sizes), len(self.terms) + 1), dtype=bool)
        np.put_along_axis(support, sweep.chosen[best], True, axis=1)
        for state, terms in self.kept.items():
            support[state, :-1] = terms
        coefficients = np.zeros(self.forced.shape)
        candidate = Model(
            support[:, :-1] | self.forced, coefficients, self.table, sweep.points[index]
        )
        return Pick(candidate, penalty, sweep.deviances[best], sweep.ratios[best].max() > MIMICRY)

    def _unknown_constants(self) -> list[Parameter]:
        return [row for row in self.table.rows if row.role == Role.INNER and row.is_free]

    def _constants_of(self, copy: int) -> list[Parameter]:
        index = self.problem.n_present + copy
        inside = [c.expression.indices("input") for c in self.terms.constants]
        return [row for row in self._unknown_constants() if index in inside[row.key.of]]

    def _guesses(self, constants: list[Parameter]) -> Floats:
        """Coordinates of the constants: every combination of guesses, or an even share of them."""
        axes = [row.coordinate(row.guesses) for row in constants]
        if math.prod(map(len, axes)) <= _MOST_CONSTANT_GUESSES:
            return np.array(list(itertools.product(*axes)))
        chance = np.random.default_rng(0)
        return np.column_stack([chance.choice(axis, _MOST_CONSTANT_GUESSES) for axis in axes])

    def _concerned(self, support: Bools, moving: Bools) -> Bools:
        """The equations that hold a moving term, and those that share a copy with them."""
        direct = np.asarray(support[:, moving].any(axis=1))
        shared = self.reads[:, self.problem.used_copies(support & direct[:, None])].any(axis=1)
        concerned = direct | support[:, shared].any(axis=1)
        concerned[list(self.kept)] = False
        return support & concerned[:, None]

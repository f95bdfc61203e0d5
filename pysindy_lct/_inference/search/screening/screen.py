"""Sweep a kernel and its constants over a wide grid, and pick the terms at its peaks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.regression.subsets import as_mask, best_of_versions
from pysindy_lct._model.parameters.families import Gamma
from pysindy_lct._model.parameters.parameter import Key, Parameter
from pysindy_lct._model.parameters.table import ParameterTable
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Bools, Floats, Ints

from .regression import MIMICRY, Regression

# Their spreads are about evenly spaced, from none to the whole mean.
_GRID_SHAPES = (math.inf, 10.0, 2.5, 1.0)
# Two means of a grid are this many timescales or spreads apart, whichever is more. Their ratio
# stays below the third number, and their count for one shape below the last.
_SPACING_IN_TIMESCALES, _SPACING_IN_SPREADS, _LARGEST_RATIO, _MOST_GRID_MEANS = 0.35, 0.45, 1.4, 250
# The likelihood can add to an equation that needs more terms than this.
_LARGEST_SUBSET = 8
# The subsets of each size that are grown into the next: to rank flows, along a grid, at one point.
_ROUGH_BEAM, _NARROW_BEAM, _WIDE_BEAM = 4, 10, 50
# Values of terms that are held in memory at once.
_BATCH_VALUES = 2_000_000
# The multiplications of one search for subsets, for each term.
_SUBSET_WORK = 3e3
# Polishing need only bring a kernel within the likelihood's easy reach.
_POLISHING_STEPS = 3
# A delay is short if a finite difference would explain more than half of the slope.
_SHORT = 2.5
# Summits whose log means are this close, at any two shapes, lie on one ridge.
_SAME_PEAK = 0.2
# Of the many flows on offer, so many of the likeliest get a sweep of their own.
FLOWS_SWEPT = 2
# Each guess of the constants is tried at every kernel, so their number is held down.
_MOST_CONSTANT_GUESSES = 40


@dataclass(frozen=True, eq=False)
class Sweep:
    """The best terms of each (point, state, size), their deviance, and their slope ratio."""

    points: Floats
    deviances: Floats
    chosen: Ints
    ratios: Floats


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
    ``kept`` has the terms of the equations that are to stay as they are. The others get none of
    the ``barred`` terms.
    """

    def __init__(
        self,
        regression: Regression,
        table: ParameterTable,
        limit: float = math.inf,
        kept: dict[int, Bools] | None = None,
        barred: Bools | None = None,
    ) -> None:
        self.regression, self.table, self.limit, self.kept = regression, table, limit, kept or {}
        self.mesh, self.problem, self.terms = regression.mesh, regression.problem, regression.terms
        self.barred = np.zeros(len(self.terms), dtype=bool) if barred is None else barred
        self.forced, self.reads = self.problem.required, self.problem.reads
        self.required = self.problem.used_copies(self.forced)
        self._constants = [row for row in table.rows if row.role == Role.INNER and row.is_free]
        room = min(len(self.terms), _LARGEST_SUBSET, len(regression.changes) // 3)
        self.largest = max(room, 1, int(self.forced.sum(axis=1).max()))

    def offered(self, on: Bools) -> list[int]:
        """The copies, without those that are off and only repeat another that is off."""
        problem, seen = self.problem, dict[object, int]()
        offered = problem.open | self.forced
        # Of two equal flows, that one comes first which could still take the paper's form.
        flows = map(problem.flow_of, range(len(on)))
        taken = [bool(flow and on[list(flow.parents)].any()) for flow in flows]
        for j, copy in sorted(enumerate(problem.copies), key=lambda pair: taken[pair[0]]):
            if (pattern := offered[:, self.reads[:, j]]).any():
                kind = copy, problem.source_name(j), on[j] and j + 1, pattern.tobytes()
                seen.setdefault(kind, j)
        return list(seen.values())

    def worth_sweeping(self, point: Floats, on: Bools, work: float = math.inf) -> list[int]:
        """The same, with only the likeliest of the flows that are off.

        The flows are ranked for as long as that has taken less than so much ``work``.
        """
        copies, limit = self.offered(on), self.regression.work + work
        flows = [j for j in copies if self.problem.flow_of(j) and not on[j]]
        others = [j for j in copies if j not in flows]
        if len(flows) > FLOWS_SWEPT:
            afforded = itertools.takewhile(lambda _: self.regression.work < limit, flows)
            scores = {copy: self.rough_best(point, on, copy)[0] for copy in afforded}
            flows = sorted(scores, key=scores.__getitem__)
        return others + flows[:FLOWS_SWEPT]

    def rough_best(self, point: Floats, on: Bools, copy: int) -> tuple[float, Floats]:
        """The best score of a quick sweep over kernels that are not sharp, and its point."""
        starts = self._starts(point, copy, self._gamma_grid(copy, _GRID_SHAPES[1:]))
        points, moving = self._with_guesses(starts, copy, self._constants_of(copy))
        sweep = self._sweep(points, on | (np.arange(len(on)) == copy), copy, moving, _ROUGH_BEAM)
        scores, moves, short = self._best_terms(sweep, moving, self.regression.penalties[0])
        scores = np.where(moves & ~short, scores, np.inf)
        return float(scores.min()), sweep.points[np.argmin(scores)]

    def sweep_at(self, point: Floats, on: Bools) -> Sweep:
        """The sweep of one point."""
        return self._sweep(
            point[None, None], on, None, np.zeros(len(self.terms), dtype=bool), _WIDE_BEAM
        )

    def at(self, point: Floats, on: Bools) -> list[Pick]:
        """The picks at one point."""
        sweep = self.sweep_at(point, on)
        return [self._pick(sweep, 0, penalty) for penalty in self.regression.penalties]

    def support(self, chosen: Ints) -> Bools:
        """A sweep's terms for each equation, together with the kept and the required ones."""
        support = as_mask(chosen, len(self.terms))
        for state, terms in self.kept.items():
            support[state] = terms
        return support | self.forced

    def with_constants(self, point: Floats, on: Bools) -> Floats:
        """The point, with the constants of undelayed terms at their best, a term at a time."""
        delayed = {c for copy in range(len(on)) for c in self._constants_of(copy)}
        present = [c for c in self._constants if c not in delayed]
        for owner in dict.fromkeys(row.owner for row in present):
            group = [row for row in present if row.owner == owner]
            picks = self._peaks(point[None], on, None, group, 1)
            point = picks[0].candidate.point if picks else point
        return point

    def peaks(
        self, point: Floats, on: Bools, copy: int, count: int, grid: Floats | None = None
    ) -> list[Pick]:
        """The picks with ``copy`` at its best ``count`` kernels for each penalty, best first."""
        starts = self._starts(point, copy, self._gamma_grid(copy) if grid is None else grid)
        on = on | (np.arange(len(on)) == copy)
        return self._peaks(starts, on, copy, self._constants_of(copy), count)

    def _starts(self, point: Floats, copy: int, grid: Floats) -> Floats:
        starts = np.tile(point, (len(grid), 1))
        starts[:, self.table.parts[copy]] = self.table.kernel_coordinates(copy, grid)
        return starts

    def _with_guesses(
        self, starts: Floats, copy: int | None, constants: list[Parameter]
    ) -> tuple[Floats, Bools]:
        """Each start with each guess of the constants, and the terms that differ among them."""
        guesses, places = self._guesses(constants), [self.table.places[c.key] for c in constants]
        points = np.repeat(starts[:, None], len(guesses), axis=1)
        points[:, :, places], moving = guesses, np.asarray(self.table.reads[:, places].any(axis=1))
        return points, moving if copy is None else moving | self.reads[:, copy]

    def _gamma_grid(self, copy: int, shapes: Sequence[float] = _GRID_SHAPES) -> Floats:
        """Points close enough that the delayed signal changes little from one to the next."""
        means, family = self.table[Key(Role.MEAN, copy)], self.table.families[copy]
        assert isinstance(family, Gamma)
        low, high, timescale = means.low, means.high, self.regression.timescale(copy)
        points = []
        lengths = np.clip(shapes, family.shortest, family.longest)
        for length in dict.fromkeys(lengths.tolist()):
            mean, blur = low, _SPACING_IN_SPREADS / math.sqrt(length)
            while mean < high * (1 - 1e-9):
                points.append((mean, length))
                step = max(
                    _SPACING_IN_TIMESCALES * timescale, blur * mean, (high - low) / _MOST_GRID_MEANS
                )
                mean += min(step, (_LARGEST_RATIO - 1) * mean)
            points.append((high, length))
        return np.array(points)

    def _peaks(
        self, starts: Floats, on: Bools, copy: int | None, constants: list[Parameter], count: int
    ) -> list[Pick]:
        points, moving = self._with_guesses(starts, copy, constants)
        if not (moving & self._allowed(on)).any():
            return []
        sweep = self._sweep(
            points, on, copy, moving, _NARROW_BEAM if points[..., :1].size > 1 else _WIDE_BEAM
        )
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
            concerned = replace(pick.candidate, support=self._concerned(support, moving))
            better = self.regression.polish(concerned, _POLISHING_STEPS, needed)
            picks += [] if better is None else self.at(better, on)
        picks = [pick for pick in picks if pick.candidate.support[:, moving].any()]
        return sorted(picks, key=lambda pick: (pick.mimics_slope, pick.penalty, pick.score))

    def _allowed(self, on: Bools) -> Bools:
        """The terms that some equation may use."""
        offered = self.problem.open & ~self.reads[:, ~on].any(axis=1)
        return np.asarray(((offered & ~self.barred) | self.forced).any(axis=0))

    def _sweep(
        self, points: Floats, on: Bools, copy: int | None, moving: Bools, beam: int
    ) -> Sweep:
        """Regress at ``points``, (kernels, guesses, coordinates). Only ``moving`` terms differ."""
        regression, table, n_present = self.regression, self.table, self.problem.n_present
        on = on | self.required
        allowed, base = self._allowed(on), points[0, 0]
        terms, inputs = np.flatnonzero(allowed), regression.inputs(table, base, on)
        fixed = regression.columns(inputs, table.constants(base), allowed).T
        which = np.flatnonzero(moving[terms])
        guesses = np.array([table.constants(point) for point in points[0]])
        constants, ratios = list(guesses.T), np.ones((len(points), len(on)))
        for other in np.flatnonzero(on).tolist():
            mean, delayed = table.kernel(base, other).mean, inputs[:, n_present + other, None]
            ratios[:, other] = regression.slope_ratios(other, guesses[0], mean, delayed)
        results = []
        batch = max(_BATCH_VALUES // (len(inputs) * points.shape[1] * max(len(which), 1)), 1)
        for first in range(0, len(points), batch):
            part = points[first : first + batch]
            columns = [column[:, None, None] for column in inputs.T]
            if copy is not None:
                delayed, means = regression.delayed_by_each(copy, table, part[:, 0], guesses)
                columns[n_present + copy], middle = delayed, delayed.shape[2] // 2
                ratios[first : first + batch, copy] = regression.slope_ratios(
                    copy, guesses[middle], means, delayed[:, :, middle]
                )
            values = np.empty((len(inputs), *part.shape[:2]))
            averages = np.empty((values[0].size, len(which), fixed.shape[1]))
            for slot, term in enumerate(terms[which]):
                with np.errstate(all="ignore"):
                    values[:] = self.terms.expressions[term].evaluate(columns, constants)
                averages[:, slot] = regression.averaged(values.reshape(len(inputs), -1)).T
            versions = np.repeat(ratios[first : first + batch], points.shape[1], axis=0)
            by_state = [
                self._subsets(state, terms, fixed, which, averages, versions, beam)
                for state in range(self.mesh.n_states)
            ]
            results.append([np.stack(arrays, axis=1) for arrays in zip(*by_state, strict=True)])
        deviances, chosen, ratios = (
            np.concatenate(arrays) for arrays in zip(*results, strict=True)
        )
        return Sweep(points.reshape(len(chosen), -1), deviances, chosen, ratios)

    def _subsets(
        self,
        state: int,
        terms: Ints,
        fixed: Floats,
        which: Ints,
        moving: Floats,
        ratios: Floats,
        beam: int,
    ) -> tuple[Floats, Ints, Floats]:
        """One equation's part of a `Sweep`, over each version of the terms ``terms[which]``."""
        regression, shape = self.regression, (len(moving), self.largest + 1)
        if state in self.kept:
            return np.zeros(shape), np.full((*shape, self.largest), -1), np.ones(shape)
        columns = np.vstack([regression.weighted(state, fixed), regression.target(state)])
        versions = np.ascontiguousarray(regression.weighted(state, moving))
        own = np.flatnonzero(self.problem.remembers[:, state] & (ratios.max(axis=0) > 1)).tolist()

        def best(barred: Bools) -> tuple[Floats, Ints, Floats]:
            lower = np.where(barred, 0.0, self.problem.lower[state, terms])
            upper = np.where(barred, 0.0, self.problem.upper[state, terms])
            misfits, places = best_of_versions(
                columns, versions, which, lower, upper, self.largest, beam
            )
            regression.work += len(terms) * (
                (moving.size + fixed.size) / 4
                + _SUBSET_WORK * len(moving) * min(beam / _NARROW_BEAM, 1)
            )
            chosen = np.append(terms, -1)[places]
            deviances, mimics = regression.deviance(misfits, state), np.ones(misfits.shape)
            for copy in own:
                may, ratio = regression.may_mimic_slope(state, copy, chosen), ratios[:, copy, None]
                deviances += np.where(may, regression.slope_credit(ratio, state), 0.0)
                mimics = np.maximum(mimics, may * ratio)
            return deviances, chosen, mimics

        deviances, chosen, mimics = best(np.zeros(len(terms), dtype=bool))
        if mimics.max() > MIMICRY:
            # A short delay of this state may still be right for the other equations.
            short = [copy for copy in own if ratios[:, copy].max() > MIMICRY]
            other = best(self.reads[terms][:, short].any(axis=1) & ~self.forced[state, terms])
            better = other[0] < deviances
            deviances[better], chosen[better], mimics[better] = (part[better] for part in other)
        return deviances, chosen, mimics

    def _summits(
        self, sweep: Sweep, n_kernels: int, moving: Bools, penalty: float, count: int
    ) -> list[int]:
        """The best points whose terms move, and which their neighbours in the grid do not better.

        Short delays are so often the best, for the wrong reason, that they take no other's place.
        """
        scores, moves, short = self._best_terms(sweep, moving, penalty)
        by_guess = np.where(moves, scores, np.inf).reshape(n_kernels, -1)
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

    def _best_terms(
        self, sweep: Sweep, moving: Bools, penalty: float
    ) -> tuple[Floats, Bools, Bools]:
        """At each point their score, whether any moves, and whether their delay is short."""
        scores, sizes = self._penalised(sweep.deviances, penalty)
        terms = np.take_along_axis(sweep.chosen, sizes[:, :, None, None], axis=2)
        moves = np.append(moving, False)[terms].any(axis=(1, 2, 3)) | self.forced[:, moving].any()
        ratios = np.take_along_axis(sweep.ratios, sizes[:, :, None], axis=2)
        return scores.sum(axis=1), np.asarray(moves), ratios.max(axis=(1, 2)) > _SHORT

    def _penalised(self, deviances: Floats, penalty: float) -> tuple[Floats, Ints]:
        """The least score over the sizes, which are the last axis, and the size that has it."""
        scores = deviances + penalty * np.arange(self.largest + 1)
        return scores.min(axis=-1), scores.argmin(axis=-1)

    def _pick(self, sweep: Sweep, index: int, penalty: float) -> Pick:
        sizes = self._penalised(sweep.deviances[index], penalty)[1]
        best = index, np.arange(len(sizes)), sizes
        support = self.support(sweep.chosen[best])
        candidate = Model(support, np.zeros(support.shape), self.table, sweep.points[index])
        return Pick(candidate, penalty, sweep.deviances[best], sweep.ratios[best].max() > MIMICRY)

    def _constants_of(self, copy: int) -> list[Parameter]:
        if flow := self.problem.flow_of(copy):
            return [
                row for row in self._constants if row.key.of in flow.expression.indices("constant")
            ]
        index, constants = self.problem.n_present + copy, self.terms.constants
        return [
            r for r in self._constants if index in constants[r.key.of].expression.indices("input")
        ]

    def _guesses(self, constants: list[Parameter]) -> Floats:
        """Coordinates of the constants: every combination of guesses, or an even share of them."""
        axes = [row.coordinate(row.guesses) for row in constants]
        if math.prod(map(len, axes)) <= _MOST_CONSTANT_GUESSES:
            return np.array(list(itertools.product(*axes)))
        rng = np.random.default_rng(0)
        return np.column_stack([rng.choice(axis, _MOST_CONSTANT_GUESSES) for axis in axes])

    def _concerned(self, support: Bools, moving: Bools) -> Bools:
        """The equations that hold a moving term, and those that share a copy with them."""
        direct = np.asarray(support[:, moving].any(axis=1))
        shared = self.reads[:, self.problem.used_copies(support & direct[:, None])].any(axis=1)
        concerned = direct | support[:, shared].any(axis=1)
        concerned[list(self.kept)] = False
        return support & concerned[:, None]

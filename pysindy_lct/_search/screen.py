"""Scan kernels and constants over a wide grid, and shortlist models of every size."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numba import njit

from .._likelihood.candidate import Candidate, forced_support
from .._likelihood.families import Gamma
from .._likelihood.space import Space, used_copies
from .._regression.subsets import NARROW_BEAM, best_subsets
from .._typing import Bools, Floats, Ints
from .ranges import gamma_grid
from .weak_form import WeakForm

_LARGEST_SUBSET = 8
_KEPT_OF_EACH_SIZE = 3
_MOST_CONSTANT_GUESSES = 40
_BATCH_VALUES = 2_000_000
# The multiplications of one search for subsets, for each term.
_SUBSET_WORK = 5e3
# Two means within this ratio are taken for the same optimum.
_SAME_MEAN = 1.4


@dataclass(frozen=True, eq=False)
class Entry:
    """A model that did well in the regression."""

    score: float
    support: Bools
    point: Floats


@njit(cache=True)
def _scan(
    fixed: Floats,
    moving: Floats,
    which: Ints,
    targets: Floats,
    lower: Floats,
    upper: Floats,
    largest: int,
) -> tuple[Floats, Ints]:
    """Misfits and terms of the best subsets, for each version in ``moving`` of some terms."""
    n_states, n_terms = lower.shape
    misfits = np.empty((len(moving), n_states, largest + 1, _KEPT_OF_EACH_SIZE))
    chosen = np.empty((len(moving), n_states, largest + 1, _KEPT_OF_EACH_SIZE, largest), np.int64)
    columns = np.concatenate((fixed, targets))
    full = columns @ columns.T
    gram, moments = np.empty((n_terms, n_terms)), np.empty(n_terms)
    for g in range(len(moving)):
        for k in range(len(which)):
            for i in range(columns.shape[1]):
                columns[which[k], i] = moving[g, k, i]
        if len(which):
            products = moving[g] @ columns.T
            for k in range(len(which)):
                for j in range(len(columns)):
                    full[which[k], j] = full[j, which[k]] = products[k, j]
        for i in range(n_terms):
            for j in range(n_terms):
                gram[i, j] = full[i, j]
        for a in range(n_states):
            total = full[n_terms + a, n_terms + a]
            for j in range(n_terms):
                moments[j] = full[n_terms + a, j]
            for j in range(n_terms):
                if lower[a, j] == upper[a, j] and lower[a, j] != 0:
                    total -= lower[a, j] * (2 * moments[j] - lower[a, j] * gram[j, j])
                    for i in range(n_terms):
                        moments[i] -= lower[a, j] * gram[j, i]
            gains, terms = best_subsets(
                gram, moments, lower[a], upper[a], largest, _KEPT_OF_EACH_SIZE, NARROW_BEAM
            )
            for size in range(largest + 1):
                for rank in range(_KEPT_OF_EACH_SIZE):
                    misfits[g, a, size, rank] = total - gains[size, rank]
                    for slot in range(largest):
                        chosen[g, a, size, rank, slot] = terms[size, rank, slot]
    return misfits, chosen


class Screen:
    """Sweeps one kernel at a time, with the others at their best, and pools what it finds."""

    def __init__(self, weak: WeakForm, space: Space) -> None:
        self.weak, self.space = weak, space
        self.mesh, self.problem, self.terms = weak.mesh, weak.problem, weak.terms
        self.forced = forced_support(self.problem)
        self.largest = max(min(len(self.terms), _LARGEST_SUBSET, len(weak.targets) // 3), 1)
        self.reads = self.terms.uses_input[:, self.problem.n_present :]
        self.pool: list[Entry] = []
        self.point = self._centre()

    def run(self, point: Floats | None = None) -> None:
        """Sweep every unknown until none moves, from ``point`` if given."""
        n_copies = len(self.space.families)
        # A copy joins the library only once it has had its own sweep.
        on = np.full(n_copies, point is not None)
        point = self.point if point is None else point
        tied = [self._constants_of(copy) for copy in range(n_copies)]
        loose = [c for c in self._unknown_constants() if not any(c in group for group in tied)]
        groups = [
            (None, [c for c in loose if self._owner(c) == name])
            for name in dict.fromkeys(map(self._owner, loose))
        ]
        jobs: list[tuple[int | None, list[int]]] = [*groups, *enumerate(tied)]
        self.assess(point, on)
        settled = 0
        for copy, constants in jobs * 3:
            if copy is not None:
                on[copy] = True
            before = min(entry.score for entry in self.pool)
            grid = None if copy is None else gamma_grid(self._gamma(copy), self.mesh.timescale)
            point = self.sweep(point, on, copy, grid, constants)
            gained = min(entry.score for entry in self.pool) < before - self.weak.price
            settled = 1 if gained else settled + 1
            if settled >= len(jobs) and on.all():
                break
        self.point = point

    def _gamma(self, copy: int) -> Gamma:
        family = self.space.families[copy]
        assert isinstance(family, Gamma)
        return family

    def _centre(self) -> Floats:
        kernels = [family.box().mean(axis=0) for family in self.space.families]
        constants = [s.coordinate(s.guesses[len(s.guesses) // 2]) for s in self.space.scalars]
        return np.concatenate([*kernels, constants])

    def _unknown_constants(self) -> list[int]:
        return [c for c, scalar in enumerate(self.space.scalars) if scalar.low < scalar.high]

    def _owner(self, constant: int) -> str:
        return self.terms.constants[constant].owner

    def _constants_of(self, copy: int) -> list[int]:
        index = self.problem.n_present + copy
        inside = [c.expression.indices("input") for c in self.terms.constants]
        return [c for c in self._unknown_constants() if index in inside[c]]

    def _guesses(self, constants: list[int]) -> Floats:
        """Coordinates of the constants: every combination of guesses, or an even share of them."""
        scalars = [self.space.scalars[c] for c in constants]
        axes = [[scalar.coordinate(guess) for guess in scalar.guesses] for scalar in scalars]
        if math.prod(map(len, axes)) <= _MOST_CONSTANT_GUESSES:
            return np.array(list(itertools.product(*axes)))
        chance = np.random.default_rng(0)
        return np.column_stack([chance.choice(axis, _MOST_CONSTANT_GUESSES) for axis in axes])

    def sweep(
        self, point: Floats, on: Bools, copy: int | None, grid: Floats | None, constants: list[int]
    ) -> Floats:
        """Try each point of ``grid`` for one copy, with each guess of some constants."""
        space, guesses = self.space, self._guesses(constants)
        points = np.tile(point, (1 if grid is None else len(grid), len(guesses), 1))
        points[:, :, len(point) - len(space.scalars) + np.array(constants, dtype=int)] = guesses
        moving = np.asarray(self.terms.uses_constant[:, constants].any(axis=1))
        if copy is not None and grid is not None:
            points[:, :, space.owners == copy] = grid[:, None, :]
            moving = moving | self.reads[:, copy]
        found = self._entries(points, on, copy, moving, point)
        # Polish the best of each neighbourhood, for a grid's error hides the smallest model.
        users = [entry for entry in found if entry.support[:, moving].any()]
        polished = []
        for entry in self._worth_polishing(users):
            better = self.weak.polish(space, entry.point, self._concerned(entry.support, moving))
            polished += self.assess(better, on)
        self.pool += found
        users += [entry for entry in polished if entry.support[:, moving].any()]
        return min(users, key=lambda entry: entry.score).point if users else point

    def _worth_polishing(self, entries: list[Entry]) -> list[Entry]:
        """The best few neighbourhoods, and the smallest models, which a grid hurts most."""
        few = len(self.space.families) <= 2
        chosen = self._distinct(entries, 3 if few else 2, by_terms=False)
        for size in sorted({entry.support.sum() for entry in entries})[: 3 if few else 0]:
            chosen += self._distinct([entry for entry in entries if entry.support.sum() == size], 2)
        return list(dict.fromkeys(chosen))

    def _concerned(self, support: Bools, moving: Bools) -> Bools:
        """The equations that hold a moving term, and those that share a copy with them."""
        direct = np.asarray(support[:, moving].any(axis=1))
        shared = self.reads[:, used_copies(self.problem, support & direct[:, None])].any(axis=1)
        return support & (direct | support[:, shared].any(axis=1))[:, None]

    def assess(self, point: Floats, on: Bools) -> list[Entry]:
        """Pool and return the best models at one point."""
        found = self._entries(point[None, None], on, None, np.zeros(len(self.terms), bool), point)
        self.pool += found
        return found

    def _entries(
        self, points: Floats, on: Bools, copy: int | None, moving: Bools, base: Floats
    ) -> list[Entry]:
        """The best models among ``points``, (kernels, guesses, coordinates)."""
        weak, space = self.weak, self.space
        allowed = ~self.reads[:, ~on].any(axis=1)
        lower, upper = (
            np.where(allowed | self.forced, end, 0.0)
            for end in (self.problem.lower, self.problem.upper)
        )
        inputs = weak.inputs(space, base)
        fixed = np.ascontiguousarray(
            weak.columns(inputs, space.constants(base), np.ones_like(allowed)).T
        )
        which = np.flatnonzero(moving & (allowed | self.forced.any(axis=0)))
        constants = np.array([space.constants(point) for point in points[0]]).T
        targets = np.ascontiguousarray(weak.targets.T)
        batch = max(_BATCH_VALUES // (len(inputs) * points.shape[1] * max(len(which), 1)), 1)
        credits = np.zeros((*points.shape[:2], len(space.families)))
        for other in np.flatnonzero(on).tolist():
            credits[:, :, other] = weak.slope_credit(
                other, space.kernel(base, other).mean, inputs[:, self.problem.n_present + other]
            )
        results, done = [], 0
        for part in np.split(points, range(batch, len(points), batch)):
            columns = [column[:, None, None] for column in inputs.T]
            if copy is not None:
                delayed = [weak.delayed(copy, space.kernel(row[0], copy)) for row in part]
                columns[self.problem.n_present + copy] = np.transpose(delayed)[:, :, None]
                for row, signal in zip(part, delayed, strict=True):
                    credits[done, :, copy] = weak.slope_credit(copy, space.kernel(row[0], copy).mean, signal)
                    done += 1
            values = np.empty((len(which), len(inputs), *part.shape[:2]))
            averages = np.empty((part.shape[0] * part.shape[1], len(which), fixed.shape[1]))
            for slot, term in enumerate(which):
                with np.errstate(all="ignore"):
                    values[slot] = self.terms.expressions[term].evaluate(columns, list(constants))
                averages[:, slot] = weak.averaged(values[slot].reshape(len(inputs), -1)).T
            pairs = len(fixed) * (len(which) * fixed.shape[1] + _SUBSET_WORK * len(targets))
            weak.work += len(averages) * pairs + fixed.size * len(fixed)
            results.append(_scan(fixed, averages, which, targets, lower, upper, self.largest))
        misfits, chosen = (np.concatenate(arrays) for arrays in zip(*results, strict=True))
        scores = np.moveaxis(weak.deviance(np.moveaxis(misfits, 1, -1)), -1, 1)
        self._discount_slopes(scores, chosen, credits.reshape(len(scores), -1))
        return self._pick(points.reshape(len(scores), -1), copy, scores, chosen)

    def _discount_slopes(self, scores: Floats, chosen: Ints, credits: Floats) -> None:
        """Take back what a state and its own delayed copy would explain of any signal's slope."""
        for copy, state in enumerate(self.mesh.sources):
            if state < self.mesh.n_states:
                terms = chosen[:, state]
                delayed = np.r_[self.reads[:, copy], False][terms].any(axis=-1)
                present = np.r_[self.terms.uses_input[:, state], False][terms].any(axis=-1)
                several = np.arange(self.largest + 1)[:, None] > 1
                scores[:, state] += (delayed & present & several) * credits[:, copy, None, None]

    def _pick(self, points: Floats, copy: int | None, scores: Floats, chosen: Ints) -> list[Entry]:
        """For each equation and size, its best few sets of terms, each at its own best point."""
        weak = self.weak
        sizes = np.arange(self.largest + 1)[:, None]
        scores = scores + weak.price * sizes
        # The regression overfits, so the other equations are held to a stricter price.
        strict = (scores + 2 * weak.price * sizes).reshape(*scores.shape[:2], -1)
        leaders = strict.argmin(axis=2)
        leading = np.take_along_axis(scores.reshape(strict.shape), leaders[:, :, None], 2)[:, :, 0]
        flat = chosen.reshape(*strict.shape, -1)
        means = (
            np.zeros(len(points)) if copy is None else points[:, self.space.owners == copy][:, 0]
        )
        varies = (
            np.r_[self.reads[:, copy], False]
            if copy is not None
            else np.zeros(len(self.terms) + 1, bool)
        )
        entries = []
        for state, size in np.ndindex(scores.shape[1:3]):
            totals = scores[:, state, size] + (leading.sum(axis=1) - leading[:, state])[:, None]
            subsets = np.sort(chosen[:, state, size], axis=-1)
            for _ in range(_KEPT_OF_EACH_SIZE if size < 5 else 1):
                g, rank = np.unravel_index(np.argmin(totals), totals.shape)
                if not np.isfinite(totals[g, rank]):
                    break
                terms = flat[g, np.arange(flat.shape[1]), leaders[g]]
                terms[state] = subsets[g, rank]
                support = np.zeros((len(terms), len(self.terms) + 1), dtype=bool)
                np.put_along_axis(support, terms, True, axis=1)
                entries.append(
                    Entry(float(totals[g, rank]), support[:, :-1] | self.forced, points[g])
                )
                near = (np.abs(means - means[g]) < math.log(_SAME_MEAN)) | ~varies[
                    terms[state]
                ].any()
                totals[(subsets == subsets[g, rank]).all(axis=-1) & near[:, None]] = np.inf
        return entries

    def _distinct(self, entries: list[Entry], count: int, by_terms: bool = True) -> list[Entry]:
        """The best entries that differ in a mean delay or, if ``by_terms``, in their terms."""
        kept: list[Entry] = []
        firsts = np.searchsorted(self.space.owners, np.arange(len(self.space.families)))
        for entry in sorted(entries, key=lambda entry: entry.score):
            if len(kept) == count:
                break
            means = firsts[used_copies(self.problem, entry.support)]
            if not any(
                (not by_terms or _adds_little(entry.support, other.support))
                and np.all(np.abs(entry.point - other.point)[means] < math.log(_SAME_MEAN))
                for other in kept
            ):
                kept.append(entry)
        return kept

    def shortlist(self, count: int, largest: int | None = None) -> list[Candidate]:
        """Models worth refining, likeliest first: if given, of ``largest`` terms or one less.

        The regression's errors are not independent and it favours large models, so the list is
        drawn up under several prices for a term, in turn.
        """
        pool = [
            e for e in self.pool if largest is None or largest - 1 <= e.support.sum() <= largest
        ]
        sizes = np.array(
            [
                entry.support.sum() + 2 * used_copies(self.problem, entry.support).sum()
                for entry in pool
            ]
        )
        scores = np.array([entry.score for entry in pool])
        by_price = []
        for price in np.array([1, 0, 4]) * self.weak.price:
            order = np.argsort(scores + price * sizes, kind="stable")
            by_price.append(
                [Entry(rank, pool[i].support, pool[i].point) for rank, i in enumerate(order)]
            )
        rankings = [self._distinct(ranked, count) for ranked in by_price]
        # Whatever the regression prefers, several different delays get a hearing.
        delayed = [entry for entry in by_price[0] if self.reads[entry.support.any(axis=0)].any()]
        rankings.append(self._distinct(delayed, count, by_terms=False))
        merged = [
            Entry(rank, e.support, e.point)
            for ranking in rankings
            for rank, e in enumerate(ranking)
        ]
        return [
            self.candidate(entry.support, entry.point) for entry in self._distinct(merged, count)
        ]

    def without_delay(self) -> Candidate:
        """The best model with no delay. A walk from it adds copies at their best kernels."""
        entries = self.assess(self.point, np.zeros(len(self.space.families), dtype=bool))
        best = min(entries, key=lambda entry: entry.score + self.weak.price * entry.support.sum())
        return self.candidate(best.support, self.point)

    def candidate(self, support: Bools, point: Floats) -> Candidate:
        return Candidate(support, self.weak.fit(self.space, point, support)[0], self.space, point)


def _adds_little(support: Bools, other: Bools) -> bool:
    """Whether the terms are another model's and at most one more, which a later step would try."""
    return not (other & ~support).any() and support.sum() <= other.sum() + (other.sum() > 1)

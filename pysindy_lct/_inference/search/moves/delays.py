"""The move that changes the delays: every kernel of every copy, with the terms that suit it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pysindy_lct._inference.likelihood.model import Model, distinct
from pysindy_lct._inference.likelihood.refine import linearise
from pysindy_lct._inference.search.screening.screen import Pick, Screen
from pysindy_lct._inference.search.screening.whitened import Whitened
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.tasks import REACH, Need, Task, Turn
from pysindy_lct._model.parameters.table import ParameterTable
from pysindy_lct._util.typing import Bools, Floats

# The peaks that are polished: for a copy alone, and beside the model's others.
_PEAKS_ALONE, _PEAKS_BESIDE = 3, 2
# A pick may be this much better than is foreseen, once its other parameters are free to follow.
_PICK_GAIN = 15.0
# A sweep is worth repeating when the best score has improved by this much.
_WORTH_ANOTHER_SWEEP = 30.0


def change_delays(search: Search, model: Model, task: Task) -> Iterator[Task]:
    """Sweep the kernels around the best model, unless that was done for one nearly as good.

    An exact model is first trusted to weigh a change, and a disturbed one is first doubted.
    """
    # A complete model that explains the record has no terms to trade for another kernel.
    doubted = model.leaves_structure or model.changes
    idle = not (search.problem.open.any() or (doubted and search.problem.copies))
    if model is search.best and len(model.point) and not idle:
        for trusting in (True, False):
            if search.score(model) < search.swept_at.get(trusting, math.inf) - _WORTH_ANOTHER_SWEEP:
                sweeps = Sweeps(search, model, trusting)
                if trusting != model.stochastic:
                    yield Task(sweeps.likely, handicap=Turn.SWEEP, only_for=model)
                else:
                    yield Task(sweeps.likely, None, Turn.SECOND_SWEEP, model, Need.IF_UNEXPLAINED)


class Sweeps:
    """Screens of one fitted model's path. Unless ``trusting``, they allow for a wrong Jacobian."""

    def __init__(self, search: Search, model: Model, trusting: bool = True) -> None:
        self.search, self.model, self.trusting = search, model, trusting
        self.used = search.problem.used_copies(model.support)
        # Which equations read each copy, and which read any.
        self.readers = model.support @ search.problem.reads
        self.delayed = np.asarray(self.readers.any(axis=1))

    @cached_property
    def regression(self) -> Whitened:
        mesh, model = self.search.mesh, self.model
        linear = linearise(mesh, model)
        if not self.trusting:
            # Slopes that are wrong by one in a timescale turn the path's error into a disturbance.
            from_parameters = linear.noise * linear.columns.shape[1] / mesh.n_samples.sum()
            error = linear.variances[1].mean(axis=0) + from_parameters
            self.search.budget.spend(linear.work)
            extra = error * mesh.step / mesh.timescale
            linear = linearise(mesh, replace(model, disturbance=model.disturbance + extra))
        return Whitened(linear, model, self.search.score.term_penalty)

    def screen(self, table: ParameterTable, changing: Bools) -> Screen:
        """A screen that picks the terms of the ``changing`` equations, and of the disturbed."""
        limit = self.search.score.penalty(self.model) + REACH + _PICK_GAIN
        kept = {
            a: row
            for a, row in enumerate(self.model.support)
            if not (changing[a] or self.model.disturbed[a])
        }
        return Screen(self.regression, table, limit, kept)

    def likely(self) -> Iterator[Task]:
        """Each copy alone, and then beside the others wherever there is a reason to."""
        search, model = self.search, self.model
        search.swept_at[self.trusting] = search.score(model)
        # Spare copies can imitate the terms of a plainer model, which no small move then reaches.
        screen = self.screen(search.table, self.delayed | (not self.used.any()))
        start = search.table.point(model.parameters)
        point, on = screen.with_constants(start, self.used), screen.required
        picks, beside = screen.at(point, on), {}
        for copy in search.affords(screen.worth_sweeping(point, on)):
            picks += screen.peaks(point, on, copy, _PEAKS_ALONE)
            search.budget.spend(self.regression.take_work())
        if (self.used & ~on).any():
            used = np.flatnonzero(self.used).tolist()
            for copy in search.affords(
                self._worth_sweeping_beside(self.delayed) if model.stochastic else used
            ):
                if np.delete(self.used & ~on, copy).any():
                    beside[copy] = self._beside(copy, self.readers[:, copy])
                    picks += beside[copy]
                    search.budget.spend(self.regression.take_work())
            if self.trusting and not model.stochastic:
                yield Task(self._weak_delays, None, Turn.WEAK_DELAY, model, Need.IF_UNEXPLAINED)
        yield from self.tasks([*picks, *self._together(beside)])

    def _worth_sweeping_beside(self, changing: Bools) -> list[int]:
        point = self.search.table.point(self.model.parameters)
        return self.screen(self.search.table, changing).worth_sweeping(point, self.used)

    def _weak_delays(self) -> Iterator[Task]:
        """A further delay can hide in equations that hold exactly without it."""
        picks, every = [], np.ones(len(self.readers), dtype=bool)
        unused = [j for j in self._worth_sweeping_beside(every) if not self.used[j]]
        for copy in self.search.affords(unused):
            picks += self._beside(copy, every)
            self.search.budget.spend(self.regression.take_work())
        return self.tasks(picks)

    def _beside(self, copy: int, changing: Bools) -> list[Pick]:
        start = self.model.with_family(copy, self.search.table.families[copy])
        return self.screen(start.table, changing).peaks(start.point, self.used, copy, _PEAKS_BESIDE)

    def _together(self, beside: dict[int, list[Pick]]) -> list[Pick]:
        """Each disturbed equation with the new copy that helps it most, all in one model."""
        model, table = self.model, self.search.table
        options = [(c, pick) for c, picks in beside.items() if not self.used[c] for pick in picks]
        if model.table.families != table.families or not options:
            return []
        support, point, taken = model.support.copy(), model.point.copy(), []
        deviances: Floats = np.zeros(len(support))
        for state in np.flatnonzero(model.disturbed).tolist():
            copy, pick = min(
                options, key=lambda option: option[1].score_of(state, self.regression.penalties[0])
            )
            if copy not in taken:
                taken.append(copy)
                support[state], deviances[state] = (
                    pick.candidate.support[state],
                    pick.deviances[state],
                )
                own = table.used(pick.candidate.support) & ~table.used(model.support)
                point[own] = pick.candidate.point[own]
        joined = replace(pick.candidate, support=support, point=point)
        return [replace(pick, candidate=joined, deviances=deviances)] * (len(taken) > 1)

    def tasks(self, picks: list[Pick]) -> Iterator[Task]:
        """A task for each pick that stands a chance against the model."""
        search, model, ranking = self.search, self.model, self.search.ranking
        scores: dict[Model, float] = {}
        for pick in picks:
            candidate = model.with_terms_of(pick.candidate)
            if self.trusting and not model.stochastic:
                candidate = replace(candidate, disturbance=model.disturbance)
            score = model.deviance + pick.deviances.sum() + search.score.penalty(candidate)
            if score - _PICK_GAIN < ranking.bar + search.reach and ranking.is_new(candidate, score):
                scores[candidate] = score
        for rank, one in enumerate(
            distinct(search.problem, sorted(scores, key=scores.__getitem__))
        ):
            yield search.in_turn(
                self.regression.with_coefficients(one), scores[one], rank, _PICK_GAIN
            )
        search.budget.spend(self.regression.take_work())

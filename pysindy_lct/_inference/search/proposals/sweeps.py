"""Restart from a sweep over every kernel of every copy, each with the terms that suit it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysindy_lct._inference.likelihood.model import SAME_MEAN, Model, distinct
from pysindy_lct._inference.likelihood.refine import linearise
from pysindy_lct._inference.search.screening.screen import Pick, Screen
from pysindy_lct._inference.search.screening.whitened import Whitened
from pysindy_lct._inference.search.search import FAR, REACH, Search, Start
from pysindy_lct._model.parameters.table import ParameterTable
from pysindy_lct._util.typing import Bools

# The peaks of each copy that are polished, and the picks of a whole sweep that are fitted.
PEAKS, _MOST_STARTS = 3, 5
# A pick may do this much better than is predicted, once its other parameters are free to follow.
_PICK_GAIN = 15.0


def other_delays(search: Search) -> Iterator[Start]:
    """Sweep around the best model. Its Jacobian is trusted if it has no process noise."""
    if _has_choice(search) and search.is_due(other_delays, FAR / 2):
        sweep = KernelSweep(search, search.best, trusting=not search.best.stochastic)
        # Process noise can stand for a missing delay, and so can a crowd of doubtful terms.
        new = search.best.stochastic or (
            search.is_in_doubt() and search.is_due(further_delays, FAR / 2)
        )
        yield from sweep.starts(sweep.alone() + sweep.beside(new))


def delays_if_disturbed(search: Search) -> Iterator[Start]:
    """Process noise may stand for a missing delay."""
    if search.ranking.leader and search.best.stochastic:
        yield from other_delays(search)


def other_delays_again(search: Search) -> Iterator[Start]:
    """Each copy alone again, with the opposite trust."""
    if _has_choice(search) and search.is_due(other_delays_again, FAR / 2):
        sweep = KernelSweep(search, search.best, trusting=search.best.stochastic)
        yield from sweep.starts(sweep.alone())


def further_delays(search: Search) -> Iterator[Start]:
    """Each further copy beside those in use, with the Jacobian trusted."""
    if _has_choice(search) and search.is_due(further_delays, FAR / 2):
        sweep = KernelSweep(search, search.best)
        yield from sweep.starts(sweep.beside(new=True))


def _has_choice(search: Search) -> bool:
    """A stated model that explains the record has no terms to trade for another kernel."""
    best, problem = search.ranking.leader, search.problem
    if best is None or not len(best.point):
        return False
    return bool(problem.open.any() or (problem.copies and (best.leaves_structure or best.changes)))


class KernelSweep:
    """Regressions on one fitted model's path. Unless ``trusting``, its Jacobian may be wrong."""

    def __init__(self, search: Search, model: Model, trusting: bool = True) -> None:
        self.search, self.model, self.trusting = search, model, trusting
        self.used = search.problem.used_copies(model.support)
        # Which equations read each copy, and which read any.
        self.readers = model.support @ search.problem.reads
        self.delayed = np.asarray(self.readers.any(axis=1))
        mesh, linear = search.mesh, linearise(search.mesh, model)
        if not trusting:
            # Slopes that are wrong by one in a timescale turn the path's error into process noise.
            from_parameters = linear.noise * linear.columns.shape[1] / mesh.n_samples.sum()
            error = linear.path_variances.mean(axis=0) + from_parameters
            search.budget.spend(linear.work)
            extra = error * mesh.step / mesh.timescale
            linear = linearise(mesh, replace(model, process_noise=model.process_noise + extra))
        self.regression = Whitened(linear, model, search.score.term_penalty)

    def screen(self, table: ParameterTable, changing: Bools) -> Screen:
        """It picks the terms of the ``changing`` equations, and of those with process noise."""
        limit = self.search.score.penalty(self.model) + REACH + _PICK_GAIN
        kept = {
            a: row
            for a, row in enumerate(self.model.support)
            if not (changing[a] or self.model.disturbed[a])
        }
        return Screen(self.regression, table, limit, kept)

    def alone(self) -> list[Pick]:
        """No copy, and each copy alone. Spare copies can imitate the terms of a plainer model."""
        search = self.search
        screen = self.screen(search.table, self.delayed | (not self.used.any()))
        start = search.table.point(self.model.parameters)
        point, on = screen.with_constants(start, self.used), screen.required
        picks = screen.at(point, on)
        for copy in search.affords(screen.worth_sweeping(point, on, search.sweep_work)):
            picks += screen.peaks(point, on, copy, PEAKS)
            search.budget.spend(self.regression.take_work())
        return picks

    def beside(self, new: bool) -> list[Pick]:
        """Each copy in use beside the others, and if ``new`` each further copy too."""
        search, picks = self.search, []
        every = np.ones(len(self.readers), dtype=bool)
        screen, copies = self.screen(search.table, every), np.flatnonzero(self.used).tolist()
        if new:
            point = search.table.point(self.model.parameters)
            copies = screen.worth_sweeping(point, self.used, search.sweep_work)
        for copy in search.affords(copies):
            if np.delete(self.used & ~screen.required, copy).any():
                start = self.model.with_family(copy, search.table.families[copy])
                changing = self.readers[:, copy] | (not (self.used[copy] or self.model.stochastic))
                own = self.screen(start.table, changing)
                picks += own.peaks(start.point, self.used, copy, PEAKS - 1)
                search.budget.spend(self.regression.take_work())
        return picks

    def starts(self, picks: list[Pick]) -> list[Start]:
        """The picks that stand the best chance against the model."""
        search, model = self.search, self.model
        scores: dict[Model, float] = {}
        for pick in picks:
            start = model.with_terms_of(pick.candidate)
            score = model.deviance + pick.deviances.sum() + search.score.penalty(start)
            if score - _PICK_GAIN < search.bar + REACH and search.ranking.is_new(start, score):
                scores[start] = score
        best = distinct(search.problem, sorted(scores, key=scores.__getitem__))[:_MOST_STARTS]
        starts = []
        for one in best:
            start = model.with_terms_of(
                self.regression.with_coefficients(self._with_known_kernels(one))
            )
            is_exact = self.trusting and not model.stochastic
            starts.append(Start(start.in_place_of(model) if is_exact else start, scores[one]))
        search.budget.spend(self.regression.take_work())
        return starts

    def _with_known_kernels(self, pick: Model) -> Model:
        """The sweep sees only means over blocks, so a kernel near the fitted one becomes that."""
        model, point = self.model, pick.point.copy()
        for copy in np.flatnonzero(self.used).tolist():
            is_alike = pick.table.families[copy] == model.table.families[copy]
            if (
                is_alike
                and abs(math.log(pick.kernel(copy).mean / model.kernel(copy).mean)) < SAME_MEAN
            ):
                point[pick.table.parts[copy]] = model.point[model.table.parts[copy]]
        return replace(pick, point=point)

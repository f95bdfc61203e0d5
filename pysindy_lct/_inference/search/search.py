"""The search: one loop of rounds, in each of which one kind of proposal is fitted.

The proposals are ordered from the cheapest to the dearest. A round takes the first kind that has
anything new to offer, and fits all of its starts before it ranks any. The next round begins with
the cheapest kind again. This is known as variable neighbourhood descent.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from pysindy_lct._inference.evidence import Score
from pysindy_lct._inference.likelihood.correlation import with_best_times
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model, distinct
from pysindy_lct._inference.likelihood.refine import refine
from pysindy_lct._inference.likelihood.resolution import carried
from pysindy_lct._model.parameters.table import ParameterTable
from pysindy_lct._util.parallel import count_workers, parallel_map

from .budget import Budget
from .guards import GUARD_WORK, guarded
from .ranking import Ranking

# A model that scores this far behind the best has under 1% of its probability.
REACH = 10.0
# A model that is this far behind may still win once its terms or its noise are mended.
FAR = 60.0
# Process noise and the like can hide so great a flaw that a model this far behind is the true one.
MENDABLE = 4 * FAR
# A fit is given up when it must end this far behind the best.
_HOPELESS = 25.0
# The rivals that are fitted again on another mesh. The best model's neighbours supply the rest.
_SURVIVORS = 3
# One sweep may use this share of the budget that is left, since its picks must still be fitted.
_SWEEP_SHARE = 0.4
# Fits that take fewer multiplications than this cost more to send to a worker than to do.
_WORTH_SENDING = 5e7


class Start(NamedTuple):
    """A model to fit, with its ``predicted`` score if there is one.

    If it is to be fitted ``in_full``, its first steps say little of where it will end.
    """

    model: Model
    predicted: float | None = None
    in_full: bool = False


Proposal = Callable[["Search"], Iterable[Start]]


class Search:
    """``proposals`` always run, and ``long_shots`` only while the budget has patience for them.

    Attributes
    ----------
    table : the gamma kernels and the constants, within their bounds.
    first_point : where in that table the sweeps begin.
    rival : the score of a model from another search, which this one must come near to matter.
    reserve : starts that have been put by, each with its rank and its mesh.
    grown : the supports that were grown on purpose, and are to be pruned.
    cut_short : whether the budget ended before the proposals did.
    failures : the predicted scores of the starts that could not be fitted at all.
    """

    def __init__(
        self,
        mesh: Mesh,
        table: ParameterTable,
        budget: Budget,
        proposals: Sequence[Proposal],
        long_shots: Sequence[Proposal] = (),
        rival: float = math.inf,
    ) -> None:
        self.mesh, self.problem, self.table, self.budget = mesh, mesh.problem, table, budget
        self.proposals, self.long_shots, self.rival = proposals, long_shots, rival
        self.ranking, self.first_point = Ranking(mesh), table.centre()
        self.reserve: list[tuple[int, Mesh, Model]] = []
        self.grown: set[bytes] = set()
        self.cut_short = False
        self.failures: list[float] = []
        self._tried: set[Hashable] = set()
        self._ran_at: dict[Hashable, float] = {}
        self._last_work = 0.0
        # The best model when the proposals last had nothing to offer.
        self._settled: Model | None = None

    @property
    def best(self) -> Model:
        return self.ranking.best

    @property
    def score(self) -> Score:
        return self.ranking.score

    @property
    def bar(self) -> float:
        """The score to beat."""
        return min(self.ranking.bar, self.rival)

    def run(self, starts: Iterable[Start] = ()) -> None:
        self._fit(self._new(starts))
        while self._round():
            pass
        self._guard(REACH)

    def _round(self) -> bool:
        """Whether there was anything to do."""
        if self._must_stop():
            self.cut_short |= self.best is not self._settled
            return False
        mesh = self.mesh
        for proposal in self._on_offer():
            try:
                with np.errstate(all="ignore"):
                    starts = self._new(list(proposal(self)))
            except LinAlgError:
                # A model that is too unstable to be linearised has no neighbours.
                continue
            if starts or self.mesh is not mesh:
                self._fit(starts)
                return True
        return False

    def _must_stop(self) -> bool:
        # However small the budget, there must be a model to return.
        if (best := self.ranking.leader) is None:
            return False
        return not self.budget.left or (best is self._settled and self.budget.is_wasted())

    def _on_offer(self) -> Iterator[Proposal]:
        yield from self.proposals
        self._settled = self.ranking.leader
        in_doubt = self.is_in_doubt()
        for proposal in self.long_shots:
            if self.ranking.leader is None or self.budget.allows_long_shots(in_doubt):
                yield proposal

    def _new(self, starts: Iterable[Start]) -> list[Start]:
        new = []
        for start in starts:
            if self.ranking.is_new(start.model, start.predicted):
                self.ranking.note(start.model)
                new.append(start)
        return new

    def _fit(self, starts: list[Start]) -> None:
        """Each fit knows only the models of earlier rounds, so workers cannot change a result."""
        bar, jobs = self.bar, [(start, self.deviance_to_match(start.model)) for start in starts]
        work = partial(_fitted, self.mesh, self.score, bar)
        is_shared = self._last_work > _WORTH_SENDING and count_workers(None) > 1
        fits = (parallel_map if is_shared else map)(work, jobs)
        for start, model in zip(starts, fits, strict=False):
            self.budget.spend(model.work)
            self._last_work = model.work
            if math.isfinite(model.deviance):
                self.ranking.add(model)
            elif start.predicted is not None:
                self.failures.append(start.predicted)
            if self._must_stop():
                break
        self._guard(0.0)
        if self.bar < bar - REACH:
            self.budget.renew_patience()
        if self.bar < self.rival and self.is_due(Budget.extend, FAR):
            self.budget.extend()

    def _guard(self, reach: float) -> None:
        """Run the guards on the models that are so near the best. They simulate, which is slow."""
        for model in self.ranking.ordered():
            if self.ranking.scores[model] > self.bar + reach:
                return
            if model.stochastic and model.blows_up is None:
                self.ranking.swap(model, guarded(self.mesh, model))
                self.budget.spend(GUARD_WORK)

    def deviance_to_match(self, model: Model) -> float:
        """The deviance with which a model would tie with the best of its kind.

        Terms to spare can be dropped later, and a change in time can be added later. So neither
        counts against a model yet.
        """
        scores, is_steady = self.ranking.scores, not model.changes and self.problem.varying is None
        peers = [one for one in scores if not (one.set_aside or (is_steady and one.changes))]
        peer = min(peers, key=scores.__getitem__, default=model)
        bar = min(scores[peer] if peers else math.inf, self.rival)
        return bar - min(self.score.penalty(model), self.score.penalty(peer))

    def is_in_doubt(self) -> bool:
        """Whether the best model needs patches, or a close rival lacks one of its terms."""
        best, forms = self.ranking.leader, self.problem.terms.in_both_forms
        if best is None or self.is_patched(best):
            return True
        return any(
            score < self.bar + REACH and np.any(best.support > forms(model.support))
            for model, score in self.ranking.scores.items()
        )

    def is_patched(self, model: Model) -> bool:
        """Whether it leans on anything that could hide a missing term."""
        found_change = bool(model.changes) and self.problem.varying is None
        return model.is_rough or model.correlated or found_change or not model.support.any()

    def untried(self, proposal: Hashable, models: Iterable[Model | None] = ()) -> list[Model]:
        """Those of the models, by default the best, that a proposal has not yet been given."""
        new = [m for m in models or [self.ranking.leader] if m and (proposal, m) not in self._tried]
        self._tried.update((proposal, model) for model in new)
        return new

    def is_due(self, proposal: Hashable, gain: float = math.inf) -> bool:
        """Whether it has never run, or the best score has improved by ``gain`` since it did."""
        best = self.ranking.leader
        score = self.ranking.scores[best] if best else math.inf
        if proposal in self._ran_at and not score < self._ran_at[proposal] - gain:
            return False
        self._ran_at[proposal] = score
        return True

    def survivors(self, reach: float) -> list[Model]:
        """The closest rivals. Those that only add terms to the best are found again from it."""
        ranking = self.ranking
        close = (m for m in ranking.ordered() if ranking.scores[m] < self.bar + reach)
        best, *others = distinct(self.problem, close)
        extends = (m for m in others if m.includes(best) and not best.includes(m))
        dropped = {*extends, *(m for m in others if m.set_aside)}
        return [model for model in others if model not in dropped][:_SURVIVORS]

    def move_to(self, mesh: Mesh, best: Model) -> list[Start]:
        """Go on from ``best`` on another mesh. Returns its rivals, to be scored there too."""
        old, beam = self.mesh, self.ranking.beam()[1:]
        hopeful = [one for one in beam if one.deviance < self.deviance_to_match(one) + FAR]
        survivors = [*self.survivors(_HOPELESS), *hopeful]
        self.mesh, self.ranking, self.failures = mesh, Ranking(mesh), []
        self.ranking.add(guarded(mesh, best) if best.stochastic else best)
        return [Start(replace(carried(m, old, mesh), noise=best.noise)) for m in survivors]

    @property
    def sweep_work(self) -> float:
        """What one sweep may take."""
        return _SWEEP_SHARE * self.budget.left

    def affords(self, copies: list[int]) -> Iterator[int]:
        """The copies that a sweep may take, for as long as it keeps to its share of the budget."""
        limit = self.budget.spent + self.sweep_work
        for copy in copies:
            if self.budget.spent >= limit:
                self.cut_short = True
                return
            yield copy


def _fitted(mesh: Mesh, score: Score, bar: float, job: tuple[Start, float]) -> Model:
    start, deviance = job
    limit = math.inf if start.in_full else deviance + _HOPELESS
    # A model within reach carries probability, so its score must be as exact as the best one's.
    losing = bar + REACH - score.penalty(start.model)
    fit = partial(refine, mesh, give_up_above=limit, loses_above=losing)
    model = fit(start.model)
    if not math.isfinite(model.deviance) and start.model.process_noise is not None:
        model = fit(replace(start.model, process_noise=None))
    work = model.work
    # A first guess takes all columns' errors to be correlated, though only one's may be.
    allowance = FAR + (mesh.n_samples.sum() - mesh.n_samples.max()) / 2
    if model.noise_times and model.deviance < deviance + start.in_full * allowance:
        model = with_best_times(mesh, model, score.unknown_penalty)
        work += model.work
    return replace(model, work=work)

"""The search: one queue of tasks, best first, until none can win or the budget ends."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.resolution import carried
from pysindy_lct._model.parameters.table import ParameterTable

from .budget import Budget
from .fitter import Fitter, Job
from .ranking import SAME_MODE, Ranking
from .score import Score
from .tasks import REACH, Need, Task, Turn
from .vetting import VETTING_WORK, mimics_noise, vetted

# A fit that will end this far behind the best is not finished.
_HOPELESS = 25.0
# The rivals that are fitted again on a finer mesh. The best model's neighbours supply the rest.
_RIVALS_CARRIED = 3
# One screen may use this share of the budget that is left. Its picks must still be fitted.
_SCREEN_SHARE = 0.4
# The proposals of one move that are fitted even when the search has lost patience.
_ALWAYS_TRIED = 4
# The share of a foreseen gain that keeps later proposals in their order, and no more.
_TIE_BREAK = 0.01

Move = Callable[["Search", Model, Task], Iterable[Task]]


class Search:
    """The queue, and the models so far. Each of ``moves`` gives the tasks that a new model opens.

    Attributes
    ----------
    table : the gamma kernels and the constants, within their bounds.
    first_point : where in it the screens begin.
    cut_short : whether the budget ended with more than long shots left to try.
    changes_were_idle : whether changes in time have been dropped for following the noise.
    swept_at : the best score when the kernels were last swept, by the kind of sweep.
    rescalings : how often the unmeasured states were given new scales.
    tried : what the moves have tried with which terms, such as kinds of noise.
    """

    def __init__(
        self,
        mesh: Mesh,
        table: ParameterTable,
        moves: Iterable[Move],
        budget: Budget,
        fitter: Fitter,
        reach: float = REACH,
    ) -> None:
        self.mesh, self.problem, self.table, self.moves = mesh, mesh.problem, table, tuple(moves)
        self.budget, self.fitter, self.reach = budget, fitter, reach
        self.ranking, self.first_point = Ranking(mesh), table.centre()
        self.cut_short = self.changes_were_idle = False
        self.swept_at: dict[object, float] = {}
        self.rescalings = 0
        self.tried: set[object] = set()
        self._queue: list[Task] = []
        self._starts: list[Task] = []
        self._found_at = 0.0

    @property
    def best(self) -> Model:
        return self.ranking.best

    @property
    def score(self) -> Score:
        return self.ranking.score

    def run(self, starts: Iterable[Task]) -> None:
        self._starts = list(starts)
        self._queue += self._starts
        while waiting := self._within_reach():
            # However small the budget, there must be a model to return.
            if self.budget.left == 0 and self.ranking.leader is not None:
                self.cut_short |= any(task.need < Need.IF_PATIENT for task in waiting)
                return
            task = waiting[0]
            self._queue.remove(task)
            if isinstance(task.action, Model):
                opened = self._fit(task, waiting[1:])
            else:
                opened = _proposed(task.action)
            self._queue += opened

    def _within_reach(self) -> list[Task]:
        """The tasks that are wanted now, the most promising first."""
        ranking, best = self.ranking, self.ranking.leader
        self._queue = [task for task in self._queue if task.only_for in (None, best)]
        if best is None or self.budget.is_patient(self._found_at, ranking.is_contested(REACH)):
            need = Need.IF_PATIENT
        else:
            explained = best.support.any() and not (best.leaves_structure or best.noise_times)
            # A change that was found can make up for a poor start, and so explains nothing yet.
            explained &= not (best.changes and self.problem.varying is None)
            need = Need.ALWAYS if explained else Need.IF_UNEXPLAINED
        score = math.inf if best is None else ranking.scores[best]
        wanted = [t for t in self._queue if t.need <= need and t.lag(score) <= self.reach]
        return sorted(wanted, key=lambda task: task.lag(score))

    def _fit(self, task: Task, upcoming: list[Task]) -> list[Task]:
        job = next(self._jobs([task]), None)
        if job is None:
            return []
        model = self.fitter.fit(self.mesh, job, self._jobs(upcoming))
        self.budget.spend(model.work)
        self.ranking.note(job[0])
        return self.enter(model, task) if math.isfinite(model.deviance) else []

    def _jobs(self, tasks: list[Task]) -> Iterator[Job]:
        for task in tasks:
            candidate = task.action
            if isinstance(candidate, Model) and self.ranking.is_new(candidate, task.foreseen):
                # Terms to spare can be dropped later, so they do not count against finishing.
                penalty = min(
                    map(self.score.penalty, (candidate, self.ranking.leader or candidate))
                )
                yield candidate, self.ranking.bar_for(candidate) + _HOPELESS - penalty

    def enter(self, model: Model, task: Task) -> list[Task]:
        """Rank a fitted model, and return the tasks that it opens."""
        score, bar = self.score(model), self.ranking.bar
        if model.stochastic and score < self.ranking.bar_for(model):
            model = vetted(self.mesh, model)
            self.budget.spend(VETTING_WORK)
            if model.mimics_slope and isinstance(task.action, Model):
                self._put_off(task.action, model)
        if not self.ranking.add(model):
            return []
        if self._finds_changes_idle(model):
            self.changes_were_idle = True
            self.ranking.keep(lambda other: not (other.changes and other.stochastic))
            if model.changes:
                return []
        if model is self.best and score < bar - REACH:
            self._found_at = self.budget.spent
        return [opened for move in self.moves for opened in move(self, model, task)]

    def _finds_changes_idle(self, entered: Model) -> bool:
        """Whether the best model's changes only follow the noise, as far as can now be told."""
        best, scores = self.best, self.ranking.scores
        if not (best.changes and best.stochastic and self.problem.varying is None):
            return False
        if (steady := self.ranking.steady) is None or entered not in (best, steady):
            return False
        lead = scores[steady] - scores[best]
        return mimics_noise(self.mesh, best, steady, lead, self.changes_were_idle)

    def _put_off(self, start: Model, trapped: Model) -> None:
        """A start has slid into a slope. So would those like it, however well foreseen."""
        reads = self.problem.terms.uses_input
        inputs, means = trapped.support @ reads, self.ranking.log_means

        def is_alike(task: Task) -> bool:
            other = task.action
            if not isinstance(other, Model) or np.any(inputs & ~(other.support @ reads)):
                return False
            return bool(np.all(means(other) < means(start) + SAME_MODE))

        self._queue = [
            Task(task.action, None, Turn.LAST, need=Need.IF_PATIENT) if is_alike(task) else task
            for task in self._queue
        ]

    def move_to(self, mesh: Mesh, best: Model) -> list[Task]:
        """Go on from ``best`` on another mesh. Its closest rivals become tasks again."""
        (score, _), *rivals = self.ranking.ranked()[: 1 + _RIVALS_CARRIED]
        shift, found_at = self.score(best) - score, self._found_at
        waiting = [task for task in self._queue if task.foreseen is None]
        waiting += [Task(model, score + shift, -REACH) for score, model in rivals]
        # Moves from a fitted model belong to the old mesh, but the starts do not.
        self._queue = [task for task in waiting if task in self._starts and callable(task.action)]
        self._queue += [
            replace(task, action=carried(task.action, self.mesh, mesh))
            for task in waiting
            if isinstance(task.action, Model)
        ]
        self.mesh, self.ranking = mesh, Ranking(mesh)
        opened = self.enter(best, Task(best))
        self._found_at = found_at
        return opened

    def afresh(self, mesh: Mesh, moves: Iterable[Move], reach: float = REACH) -> Search:
        """A further search with no models yet, and a budget of its own."""
        search = Search(
            mesh, self.table, moves, Budget(mesh, self.budget.effort), self.fitter, reach
        )
        search.cut_short = self.cut_short
        return search

    def in_turn(self, candidate: Model, foreseen: float, rank: int, gain: float = 0.0) -> Task:
        """The task for one of a move's proposals, which may do ``gain`` better than foreseen.

        Only the first may jump the queue: if it wins, the others are better foreseen from there.
        """
        best = self.ranking.scores[self.best]
        if foreseen < best:
            foreseen, gain = best + (foreseen - best) * (_TIE_BREAK if rank else 1.0), 0.0
        need = Need.ALWAYS if rank < _ALWAYS_TRIED else Need.IF_PATIENT
        return Task(candidate, foreseen, -gain, need=need, climbing=True)

    def affords(self, copies: list[int]) -> Iterator[int]:
        """The copies that a screen may sweep, for as long as it keeps to its share."""
        limit = self.budget.spent + _SCREEN_SHARE * self.budget.left
        for copy in copies:
            if self.budget.spent >= limit:
                self.cut_short = True
                return
            yield copy


def _proposed(move: Callable[[], Iterable[Task]]) -> list[Task]:
    """A move's tasks; none if the model that it starts from is too wild to be linearised."""
    try:
        with np.errstate(all="ignore"):
            return list(move())
    except LinAlgError:
        return []

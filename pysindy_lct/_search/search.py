"""The search: one queue of tasks, best first, until none can win or the budget ends."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from .._likelihood.candidate import Candidate, distinct, same_model
from .._likelihood.mesh import Mesh
from .._likelihood.refine import refine
from .._likelihood.resolution import carried
from .._likelihood.space import Space, used_copies
from .._typing import Floats
from .budget import Budget
from .score import Score
from .tasks import Need, Task
from .vetting import VETTING_WORK, vetted

# A task that stands further behind the best than this can neither win nor be a close rival.
REACH = 10.0
# A fit that will end this far behind the best is not finished.
_HOPELESS = 25.0
# Fits of one model whose scores are this close have ended on the same peak.
_SAME_SCORE = 0.4
# The rivals that are fitted again on a finer mesh. The best model's neighbours supply the rest.
_RIVALS_CARRIED = 3
# Models whose log mean delays are this close are on the same hill.
_SAME_HILL = 0.25
# Residuals that are correlated by this many standard errors hold structure.
CLEAR_CORRELATION = 3.5

Move = Callable[["Search", Candidate, Task], Iterable[Task]]


class Search:
    """The queue, and the models fitted so far. Each of ``moves`` gives tasks for a new model."""

    def __init__(self, mesh: Mesh, space: Space, budget: Budget, moves: Iterable[Move], reach: float = REACH) -> None:
        self.mesh, self.problem, self.budget = mesh, mesh.problem, budget
        self.space, self.moves, self.score = space, tuple(moves), Score(mesh)
        self.queue: list[Task] = []
        self.reach, self.cut_short, self.found_at = reach, False, 0.0
        self.swept_at = {True: math.inf, False: math.inf}
        self._starts: list[Task] = []
        self._scores: dict[Candidate, float] = {}
        self._delays: dict[Candidate, Floats] = {}
        self._tried: defaultdict[tuple[object, ...], list[Candidate]] = defaultdict(list)
        self._best: Candidate | None = None

    def run(self, tasks: Iterable[Task]) -> None:
        self._starts = list(tasks)
        self.queue += self._starts
        while (task := self._next()) is not None:
            # However small the budget, there must be a model to return.
            if self.budget.left == 0 and self._best is not None:
                self.cut_short = True
                return
            self.queue.remove(task)
            if not isinstance(task.action, Candidate):
                tasks = _proposed(task.action)
            elif (model := self._fit(task.action)) is not None:
                tasks = [new for move in self.moves for new in move(self, model, task)]
            else:
                tasks = []
            self.queue += tasks

    def _next(self) -> Task | None:
        """The most promising task that is within reach."""
        best = self._best
        self.queue = [task for task in self.queue if task.only_for in (None, best)]
        if best is None or self.budget.is_patient(self.found_at, self.contested):
            need = Need.IF_PATIENT
        else:
            need = Need.IF_UNEXPLAINED if self.unexplained else Need.ALWAYS
        wanted = [task for task in self.queue if task.need <= need]
        score = math.inf if best is None else self._scores[best]
        task = min(wanted, key=lambda task: task.lag(score), default=None)
        return task if task is not None and task.lag(score) <= self.reach else None

    def _fit(self, candidate: Candidate) -> Candidate | None:
        if not self.is_new(candidate):
            return None
        # Terms to spare can be dropped later, so they do not count against finishing the fit.
        price = min(self.score.price(model) for model in (candidate, self._best or candidate))
        model = refine(self.mesh, candidate, give_up_above=self.bar + _HOPELESS - price)
        self.budget.spend(model.work)
        self._tried[_kind(candidate)].append(candidate)
        return self.add(model) if math.isfinite(model.deviance) else None

    def add(self, model: Candidate) -> Candidate | None:
        """Enter a fitted model. None is returned if it has only ended where another did."""
        score = self.score(model)
        if model.stochastic and score < self.bar:
            model = vetted(self.mesh, model)
            self.budget.spend(VETTING_WORK)
        repeats = any(
            self._scores.get(other, math.inf) < score + _SAME_SCORE and same_model(self.problem, model, other)
            for other in self._tried[_kind(model)]
        )
        self._tried[_kind(model)].append(model)
        self._scores[model] = score
        means = [kernel.mean for kernel in model.space.kernels(model.point)]
        self._delays[model] = np.where(used_copies(self.problem, model.support), np.log(means), -1e3)
        if self._best is None or self._rank(model) < self._rank(self._best) and not repeats:
            if score < self.bar - REACH:
                self.found_at = self.budget.spent
            self._best = model
        return None if repeats else model

    def is_new(self, candidate: Candidate) -> bool:
        tried = self._tried[_kind(candidate)]
        return not any(same_model(self.problem, candidate, other) for other in tried)

    def _rank(self, model: Candidate) -> tuple[bool, float]:
        return model.set_aside, self._scores[model]

    @property
    def best(self) -> Candidate:
        if self._best is None:
            raise ValueError(
                "No model could be fitted: the library's terms overflow or are undefined on these "
                "data. Check the library and the constraints against the range of the data."
            )
        return self._best

    @property
    def bar(self) -> float:
        """The score that a model must beat to become the best."""
        return math.inf if self._best is None or self._best.set_aside else self._scores[self._best]

    @property
    def unexplained(self) -> bool:
        """Whether the best model leaves something that another start might explain."""
        best = self.best
        return leaves_structure(best) or best.noise_time > 0 or not best.support.any()

    @property
    def contested(self) -> bool:
        """Whether a close rival lacks some of the best model's terms, as on a rugged plateau."""
        best, bar = self.best, self.bar + REACH
        return any(
            score < bar and not np.all(model.support >= best.support)
            for model, score in self._scores.items()
        )

    def best_with_delays_of(self, model: Candidate) -> float:
        """The best score of the models that delay the same variables by about as much."""
        own = self._delays[model]
        return min(
            score
            for other, score in self._scores.items()
            if np.all(np.abs(self._delays[other] - own) <= _SAME_HILL)
        )

    def ranked(self) -> list[tuple[float, Candidate]]:
        """The distinct models with their scores, best first."""
        models = distinct(self.problem, [self.best, *sorted(self._scores, key=self._rank)])
        return [(self._scores[model], model) for model in models]

    def move_to(self, mesh: Mesh, best: Candidate) -> list[Task]:
        """Go on from ``best`` on another mesh. Its closest rivals become tasks again."""
        shift = self.score(best) - self._scores[self.best]
        rivals = self.ranked()[1 : 1 + _RIVALS_CARRIED]
        waiting = [task for task in self.queue if task.foreseen is None]
        waiting += [Task(model, score + shift, -REACH) for score, model in rivals]
        # Moves from a fitted model belong to the old mesh, but the starts do not.
        self.queue = [task for task in waiting if task in self._starts and callable(task.action)]
        self.queue += [
            replace(task, action=carried(task.action, self.mesh, mesh))
            for task in waiting
            if isinstance(task.action, Candidate)
        ]
        self.mesh, found_at = mesh, self.found_at
        self._scores, self._best = {}, None
        self._tried.clear()
        model = self.add(best)
        assert model is not None
        self.found_at = found_at
        return [new for move in self.moves for new in move(self, model, Task(best))]


def _proposed(move: Callable[[], Iterable[Task]]) -> list[Task]:
    """A move's tasks; none if the model that it starts from is too wild to be linearised."""
    try:
        with np.errstate(all="ignore"):
            return list(move())
    except LinAlgError:
        return []


def leaves_structure(model: Candidate) -> bool:
    """Whether a model needs a disturbance, or has residuals that are not white."""
    return model.stochastic or model.correlation > CLEAR_CORRELATION


def _kind(model: Candidate) -> tuple[object, ...]:
    return model.support.tobytes(), model.held_past, model.growth, model.noise_time

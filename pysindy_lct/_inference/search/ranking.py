"""The models that have been fitted on one mesh, and which of them is best."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from itertools import compress

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model, distinct, same_model
from pysindy_lct._util.typing import Floats

from .score import Score

# Fits of one model whose scores are this close have ended on the same peak.
_SAME_SCORE = 0.4
# A fit that ends this far behind what is later foreseen for it may have had a poor start.
_WORTH_A_RETRY = 20.0
# Models whose log mean delays are this close are on the same mode.
SAME_MODE = 0.25
# An equation with more terms than this is more often an approximation than a law.
_MOST_PLAUSIBLE_TERMS = 6


class Ranking:
    """``leader`` is the best model, if there is any. One that is set aside ranks last."""

    def __init__(self, mesh: Mesh) -> None:
        self.problem, self.score = mesh.problem, Score(mesh)
        self.leader: Model | None = None
        self.scores: dict[Model, float] = {}
        self._log_means: dict[Model, Floats] = {}
        self._tried: defaultdict[tuple[object, ...], list[Model]] = defaultdict(list)

    @property
    def best(self) -> Model:
        if self.leader is None:
            own = self.problem.required.any(), self.problem.open.any()
            what = " or ".join(compress(["the stated formulas", "the library's terms"], own))
            raise ValueError(
                f"No model could be fitted: {what} overflow or are undefined on these data. Check "
                "them against the range and the units of the data."
            )
        return self.leader

    @property
    def bar(self) -> float:
        """The score that a model must beat to become the best."""
        return (
            math.inf if self.leader is None or self.leader.set_aside else self.scores[self.leader]
        )

    def bar_for(self, model: Model) -> float:
        """The score that it must beat to matter. If the best model's changes turn out to follow
        its disturbance, the best with fixed constants takes over."""
        best = self.leader
        doubted = best and best.changes and best.stochastic and not model.changes
        steady = self.steady if doubted else None
        return max(self.bar, self.scores[steady]) if steady else self.bar

    @property
    def steady(self) -> Model | None:
        """The best of those that are not set aside, and in which nothing changes in time."""
        models = (model for model in self.scores if not (model.changes or model.set_aside))
        return min(models, key=self._rank, default=None)

    def is_new(self, candidate: Model, foreseen: float | None = None) -> bool:
        """Whether it is untried, or is foreseen to do far better than its one fit so far did."""
        twins = self._twins(candidate)
        scores = [self.scores[twin] for twin in twins if twin in self.scores]
        if foreseen is None or len(scores) != 1 or len(twins) > 2:
            return not twins
        return foreseen < scores[0] - _WORTH_A_RETRY

    def note(self, candidate: Model) -> None:
        """Remember a start, so that it is not tried again."""
        self._tried[_kind(candidate)].append(candidate)

    def add(self, model: Model) -> bool:
        """Enter a fitted model, and say whether it is more than a repeat of another."""
        score = self.score(model)
        if any(
            self.scores.get(twin, math.inf) < score + _SAME_SCORE for twin in self._twins(model)
        ):
            return False
        self.note(model)
        self.scores[model] = score
        self._log_means[model] = self.log_means(model)
        if self.leader is None or self._rank(model) < self._rank(self.leader):
            self.leader = model
        return True

    def keep(self, wanted: Callable[[Model], bool]) -> None:
        """Drop the other models. They still count as tried."""
        self.scores = {model: score for model, score in self.scores.items() if wanted(model)}
        if self.leader not in self.scores:
            self.leader = min(self.scores, key=self._rank)

    def discard(self, model: Model) -> None:
        """Drop a model that is not the best, under any assumptions."""
        self.keep(lambda other: not same_model(self.problem, other, model))

    def log_means(self, model: Model) -> Floats:
        """An unused copy lies far from every delay, and beside every other unused one."""
        means = [kernel.mean for kernel in model.parameters.kernels]
        return np.log(self.problem.used_copies(model.support) * means + 1e-300)

    def ranked(self) -> list[tuple[float, Model]]:
        """The distinct models with their scores, best first."""
        models = distinct(self.problem, [self.best, *sorted(self.scores, key=self._rank)])
        return [(self.scores[model], model) for model in models]

    def leads_its_hill(self, model: Model) -> bool:
        """Whether no better model delays the same variables by as much, from the same past, and
        lays as much to a change in time. One that has been dropped leads nothing."""
        if model not in self.scores:
            return False
        score, own = self.scores[model], self._log_means[model]
        return not any(
            other.held_past == model.held_past
            and _laid_to_changes(other) >= _laid_to_changes(model)
            and np.all(np.abs(self._log_means[other] - own) <= SAME_MODE)
            for other, value in self.scores.items()
            if value < score
        )

    def is_apart(self, model: Model, others: list[Model]) -> bool:
        """Whether it delays other variables than each of ``others``, or by clearly more or less."""
        own = self._log_means[model]
        return all(np.any(np.abs(self._log_means[other] - own) > SAME_MODE) for other in others)

    def is_contested(self, within: float) -> bool:
        """Whether the best model is bloated, or a close rival has one of its terms in no form."""
        own, limit, terms = self.best.support, self.bar + within, self.problem.terms
        return own.sum(axis=1).max() > _MOST_PLAUSIBLE_TERMS or any(
            score < limit and np.any(own > terms.in_both_forms(model.support))
            for model, score in self.scores.items()
        )

    def _twins(self, model: Model) -> list[Model]:
        return [one for one in self._tried[_kind(model)] if same_model(self.problem, model, one)]

    def _rank(self, model: Model) -> tuple[bool, float]:
        return model.set_aside, self.scores[model]


def _laid_to_changes(model: Model) -> int:
    """Nothing, a part or all. Noise can imitate a change, which pays only once it takes over."""
    return bool(model.changes) * (1 if model.is_rough else 2)


def _kind(model: Model) -> tuple[object, ...]:
    return model.support.tobytes(), model.assumptions

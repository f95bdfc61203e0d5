"""The models that have been fitted on one mesh, in the order of their scores."""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import compress

import numpy as np

from pysindy_lct._inference.evidence import Score
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model, same_model
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Floats

# Fits of one model whose scores are this close have ended on the same optimum.
_SAME_SCORE = 0.4
# A fit that ends this far behind what is later predicted for it may have had a poor start.
_WORTH_A_RETRY, _MOST_TRIES = 20.0, 3
# Models whose log mean delays are this close lie on the same mode.
_SAME_MODE = 0.25
# The modes that the beam follows.
_BEAM_WIDTH = 4


class Ranking:
    """Each distinct model is kept once. ``leader`` is the best, and one set aside ranks last."""

    def __init__(self, mesh: Mesh) -> None:
        self.problem, self.score = mesh.problem, Score(mesh)
        self.leader: Model | None = None
        self.scores: dict[Model, float] = {}
        self._modes: dict[Model, Floats] = {}
        self._starts: defaultdict[object, list[Model]] = defaultdict(list)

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
        best = self.leader
        return math.inf if best is None or best.set_aside else self.scores[best]

    def is_new(self, start: Model, predicted: float | None = None) -> bool:
        """Whether it is untried, or is predicted to do far better than any fit of it has.

        Its earlier tries may have ended with other assumptions, such as process noise.
        """
        tries = sum(same_model(self.problem, start, one) for one in self._starts[_kind(start)])
        twin = self._twin(start)
        if not (tries or twin):
            return True
        alike = [twin] if twin else [m for m in self.scores if same_model(self.problem, start, m)]
        reached = min((self.scores[one] for one in alike), default=-math.inf)
        return (
            predicted is not None and tries < _MOST_TRIES and predicted < reached - _WORTH_A_RETRY
        )

    def note(self, start: Model) -> None:
        """Remember a start, so that it is not tried again."""
        self._starts[_kind(start)].append(start)

    def add(self, model: Model) -> None:
        """Enter a fitted model, in place of any worse fit of the same one."""
        score = self.score(model)
        if twin := self._twin(model):
            if self.scores[twin] < score + _SAME_SCORE:
                return
            del self.scores[twin], self._modes[twin]
        self.scores[model], self._modes[model] = score, self._mode(model)
        self.leader = min(self.scores, key=self._rank)

    def swap(self, old: Model, new: Model) -> None:
        """Put a model in the place of one that has the same fit."""
        self.scores[new], self._modes[new] = self.scores.pop(old), self._modes.pop(old)
        self.leader = min(self.scores, key=self._rank)

    def discard(self, model: Model) -> None:
        """Drop a model that is not the best, under any assumptions."""
        self.scores = {
            m: s for m, s in self.scores.items() if not same_model(self.problem, m, model)
        }

    def ordered(self) -> list[Model]:
        """All the models, the best first."""
        return sorted(self.scores, key=lambda model: (model is not self.leader, self._rank(model)))

    def beam(self) -> list[Model]:
        """The models that are worth improving, the best first.

        They are the best of each mode, and the best at three times the penalties. That one has
        only the terms that the record insists on, and lacks those that patch up another flaw.
        """
        if self.leader is None:
            return []
        usable = [m for m in self.ordered() if m is self.leader or not m.mimics_slope]
        places = np.array([self._modes[model] for model in usable])
        changing = np.array([bool(model.changes) for model in usable])
        modes, is_covered = [], np.zeros(len(usable), dtype=bool)
        for at, model in enumerate(usable):
            if not is_covered[at]:
                modes.append(model)
                is_near = (np.abs(places - places[at]) <= _SAME_MODE).all(axis=1)
                is_covered |= is_near & (changing[at] >= changing)
        # Terms to spare can be dropped, so they do not count against a mode.
        own_penalty = self.scores[self.leader] - self.leader.deviance
        hopeful = sorted(
            modes[1:],
            key=lambda model: min(self.scores[model], model.deviance + own_penalty),
        )
        lean = min(usable, key=lambda model: 3 * self.scores[model] - 2 * model.deviance)
        return list(dict.fromkeys([self.leader, *hopeful[: _BEAM_WIDTH - 1], lean]))

    def _mode(self, model: Model) -> Floats:
        """The logs of its means, and the coordinates of the stated constants, which are like logs.

        An unused copy lies far from every delay, and beside every other unused one.
        """
        means = [kernel.mean for kernel in model.parameters.kernels]
        logs = np.log(self.problem.used_copies(model.support) * means + 1e-300)
        return np.r_[logs, model.point[model.table.having(Role.CONSTANT)]]

    def _twin(self, model: Model) -> Model | None:
        alike = (other for other in self.scores if same_model(self.problem, model, other))
        return next((other for other in alike if other.assumptions == model.assumptions), None)

    def _rank(self, model: Model) -> tuple[bool, float, bytes]:
        """Ties go by the terms, and not by the order in which the models were found."""
        return model.set_aside, round(float(self.scores[model]), 3), (~model.support).tobytes()


def _kind(model: Model) -> tuple[object, ...]:
    return model.support.tobytes(), model.assumptions

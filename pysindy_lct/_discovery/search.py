"""Refine candidates, rank them, and walk from the best to its neighbours."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from .._parallel import parallel_map
from .._typing import Bools
from .candidate import Candidate, same_model
from .mesh import Mesh
from .moves import propose
from .past import has_choice
from .refine import refine
from .replay import blows_up
from .space import Space

# Candidates are refined in batches of a fixed size, so that the number of workers cannot matter.
_BATCH = 4
# A candidate that will end this far behind the best is not refined to the end.
_HOPELESS = 25.0


def _refine_job(mesh: Mesh, job: tuple[Candidate, float]) -> Candidate:
    return refine(mesh, job[0], give_up_above=job[1])


class Search:
    """The models refined on one mesh. The score is an extended BIC: lower is better.

    ``temper`` divides the deviance when residuals are correlated, so that a term must earn its
    place against the independent evidence only.
    """

    def __init__(self, mesh: Mesh, n_jobs: int | None, verbose: bool, temper: float = 1.0) -> None:
        self.mesh, self.problem = mesh, mesh.problem
        self.n_jobs, self.verbose, self.temper = n_jobs, verbose, temper
        self.models: list[Candidate] = []
        self._started: list[Candidate] = []
        self._walked: list[Candidate] = []
        self._parameter_price = math.log(max(mesh.n_samples.sum(), 8))
        # Picking the luckiest of many terms costs more than estimating a given one.
        self._term_price = self._parameter_price + 2 * math.log(len(self.problem.terms))

    def price(self, space: Space, support: Bools) -> float:
        optional = np.count_nonzero(support & (self.problem.lower < self.problem.upper))
        return (
            optional * self._term_price
            + len(space.free(self.problem, support)) * self._parameter_price
        )

    def score(self, model: Candidate) -> float:
        return model.deviance / self.temper + self.price(model.space, model.support)

    def _rank(self, model: Candidate) -> tuple[bool, float]:
        return is_set_aside(model), self.score(model)

    def ranked(self) -> list[Candidate]:
        """The distinct models, best first."""
        kept: list[Candidate] = []
        for model in sorted(self.models, key=self._rank):
            if not any(same_model(self.problem, model, other) for other in kept):
                kept.append(model)
        return kept

    def best(self) -> Candidate:
        """The leader, which has been simulated to see that it does not blow up."""
        if not self.models:
            raise ValueError(
                "No model could be fitted: the library's terms overflow or are undefined on these "
                "data. Check the library and the constraints against the range of the data."
            )
        while True:
            index = min(range(len(self.models)), key=lambda i: self._rank(self.models[i]))
            leader = self.models[index]
            if leader.blows_up is not None:
                return leader
            self.models[index] = replace(leader, blows_up=blows_up(self.mesh, leader))

    def refine_all(
        self, candidates: Iterable[Candidate], bar: float | None = None
    ) -> list[Candidate]:
        """Refine and remember candidates, giving up on those far behind ``bar`` or the best."""
        waiting, refined = list(candidates), []
        while waiting:
            size = _BATCH if self.models else 2
            batch, waiting = waiting[:size], waiting[size:]
            best = self._bar() if bar is None else bar
            jobs = [
                (c, (best + _HOPELESS - self.price(c.space, c.support)) * self.temper)
                for c in batch
            ]
            done = parallel_map(
                partial(_refine_job, self.mesh),
                jobs,
                n_jobs=self.n_jobs,
                verbose=self.verbose,
                label="Refining",
            )
            self._started += batch
            done = [model for model in done if math.isfinite(model.deviance)]
            self.models += done
            refined += done
        return refined

    def _bar(self) -> float:
        leader = self.best() if self.models else None
        return math.inf if leader is None or is_set_aside(leader) else self.score(leader)

    def is_new(self, candidate: Candidate) -> bool:
        return not self._among(candidate, self.models + self._started)

    def was_walked(self, model: Candidate) -> bool:
        return self._among(model, self._walked)

    def _among(self, model: Candidate, others: list[Candidate]) -> bool:
        return any(
            other.hold_unknown == model.hold_unknown and same_model(self.problem, model, other)
            for other in others
        )

    def walk(
        self, start: Candidate, breadth: int = 2, slack: float = 6.0, most_steps: int = 12
    ) -> Candidate:
        """Add, drop and swap terms for as long as that lowers the score."""
        current = start
        for _ in range(most_steps):
            self._walked.append(current)
            moves = propose(self.mesh, current, partial(self.price, current.space), self.temper)
            # Where the equations are loose, a right term gains far more than is foreseen.
            limit = slack + (self._term_price if current.stochastic else 0.0)
            fresh = [move for foreseen, move in moves if foreseen < limit and self.is_new(move)]
            if len(fresh) > 1 and moves[0][0] < -slack and fresh[0] is moves[0][1]:
                fresh_rounds = [fresh[:1], fresh[1 : breadth + 1]]
            else:
                fresh_rounds = [fresh[:breadth]]
            for batch in fresh_rounds:
                better = min(
                    self.refine_all(batch, self.score(current)), key=self.score, default=current
                )
                if self.score(better) < self.score(current):
                    current = better
                    break
            else:
                break
        return current

    def test_past(self, margin: float = 30.0) -> None:
        """Try the leading models with the other view of an unknown past."""
        if not has_choice(self.mesh):
            return
        ranked = self.ranked()
        close = [m for m in ranked if self.score(m) < self.score(ranked[0]) + margin][:6]
        flipped = [replace(model, hold_unknown=not model.hold_unknown) for model in close]
        self.refine_all(filter(self.is_new, flipped[:2]))
        if self.best().hold_unknown or ranked[0].hold_unknown:
            self.refine_all(filter(self.is_new, flipped[2:]))


def is_set_aside(model: Candidate) -> bool:
    """Whether a model only fits because a disturbance keeps it from blowing up.

    On an oscillating record, a delay half a period too long fits so, with flipped signs.
    """
    return bool(model.blows_up) and model.stochastic

"""Refine candidates, rank them, and walk from the best to its neighbours."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from .._likelihood.candidate import Candidate, distinct, same_model
from .._likelihood.families import Gamma
from .._likelihood.mesh import Mesh
from .._likelihood.past import has_choice
from .._likelihood.refine import refine, work
from .._likelihood.space import Space, used_copies
from .._typing import Bools
from .moves import propose
from .running import Runner
from .vetting import vetted
from .weak_form import WeakForm

# Candidates are refined in batches of a fixed size, so that the number of workers cannot matter.
_BATCH = 4
# A candidate that will end this far behind the best is not refined to the end.
_HOPELESS = 25.0
# A free past must beat a constant one by this much, for it costs most of the precision.
_FREE_PAST_PRICE = 3.0
# Of two terms that fit alike, such as u and u² for a switch, the one of lower degree wins.
_DEGREE_PRICE = 2.5
_SINGULAR_PRICE = 5.0
# Models this close to the best are walked from too: their neighbours may be better still.
_WORTH_A_WALK = 30.0
_COSTLY = 1e8
_MOVES_TRIED = 2
_LONGEST_WALK = 15
# What a term and a nonlinear unknown cost for each unit of inflation. The second is Takeuchi's.
_TERM_SURCHARGE, _SHAPE_SURCHARGE = 5.0, 2.0


def _refine_job(mesh: Mesh, job: tuple[Candidate, float]) -> Candidate:
    return refine(mesh, job[0], give_up_above=job[1])


class Search:
    """The models refined on one mesh. The score is an extended BIC: lower is better.

    ``inflation`` is the factor by which correlated residuals overstate the evidence. A useless
    parameter gains that much more by chance, so it is charged more.
    """

    def __init__(self, mesh: Mesh, runner: Runner, inflation: float = 1.0) -> None:
        self.mesh, self.problem, self.runner, self.inflation = mesh, mesh.problem, runner, inflation
        self.models: list[Candidate] = []
        self._started: list[Candidate] = []
        self._walked: list[Candidate] = []
        self._log_size = math.log(max(mesh.n_samples.sum(), 8))
        degrees = np.array([expression.degree for expression in self.problem.terms.expressions])
        self._degree_prices = _DEGREE_PRICE * np.clip(degrees - 1, 0, 3)

    @property
    def _term_price(self) -> float:
        # Picking the luckiest of many terms costs more than estimating a given one.
        choice = 2 * math.log(len(self.problem.terms))
        return self._log_size + choice + _TERM_SURCHARGE * (self.inflation - 1)

    def price(self, space: Space, support: Bools) -> float:
        """The penalty for a set of terms and for the unknowns inside them."""
        terms = np.sum(support & (self.problem.lower < self.problem.upper), axis=0)
        shape_price = self._log_size + _SHAPE_SURCHARGE * (self.inflation - 1)
        owners = space.owners[space.free(self.problem, support)]
        # Past two components, a mixture only draws its curve more finely: Akaike's price serves.
        fine = int(np.maximum(np.bincount(owners) - 4, 0).sum())
        inner = (len(owners) - fine) * shape_price + fine * _SHAPE_SURCHARGE * self.inflation
        return float(terms @ (self._term_price + self._degree_prices)) + inner

    def score(self, model: Candidate) -> float:
        copies = np.flatnonzero(used_copies(self.problem, model.support)).tolist()
        free_past = bool(copies) and not model.hold_unknown and has_choice(self.mesh)
        return (
            model.deviance
            + self.price(model.space, model.support)
            + sum(self._kernel_price(model, copy) for copy in copies)
            + free_past * _FREE_PAST_PRICE
            + ((model.growth > 0) + (self.mesh.samples.noise_time > 0)) * self._log_size
        )

    def regression_score(self, weak: WeakForm, model: Candidate) -> float:
        """A cheap stand-in for the score that refining would give."""
        deviance = weak.assess(model.space, model.point, model.support)[1]
        return deviance + self.price(model.space, model.support)

    def _kernel_price(self, model: Candidate, copy: int) -> float:
        """What a kernel pays for lying where it could imitate another model."""
        family, kernel = model.space.families[copy], model.space.kernel(model.point, copy)
        lower, upper = family.box()
        price = 0.0
        if lower[0] < upper[0]:
            # A delay of many periods is one of many that fit alike.
            period = 2 * math.pi * self.mesh.timescale
            price += 2 * math.log(1 + (kernel.mean - family.means[0]) / period)
        if isinstance(family, Gamma) and lower[1] < upper[1]:
            # Below one stage the density is infinite at lag 0: the copy is in part the present.
            price += _SINGULAR_PRICE * math.log(1 / min(kernel.chain_length, 1.0))
        if not isinstance(family, Gamma):
            # So it is with a mixture's spike at the shortest lags.
            price += 5 * _SINGULAR_PRICE * kernel.cdf(self.mesh.timescale / 2)
        return price

    def _rank(self, model: Candidate) -> tuple[bool, float]:
        return model.set_aside, self.score(model)

    def ranked(self) -> list[Candidate]:
        """The distinct models, best first."""
        return distinct(self.problem, sorted(self.models, key=self._rank))

    def best(self) -> Candidate:
        """The leader, vetted."""
        if not self.models:
            raise ValueError(
                "No model could be fitted: the library's terms overflow or are undefined on these "
                "data. Check the library and the constraints against the range of the data."
            )
        while (leader := min(self.models, key=self._rank)).blows_up is None:
            self._vet(leader)
        return leader

    def _vet(self, model: Candidate) -> Candidate:
        verdict = vetted(self.mesh, model)
        self.models = [verdict if other is model else other for other in self.models]
        return verdict

    def refine_all(
        self, candidates: Iterable[Candidate], bar: float | None = None
    ) -> list[Candidate]:
        """Refine and remember candidates, giving up on those far behind ``bar`` or the best."""
        waiting, refined = list(candidates), []
        while waiting:
            size = _BATCH if self.models else 2
            batch, waiting = waiting[:size], waiting[size:]
            limit = (self._bar() if bar is None else bar) + _HOPELESS
            jobs = [(c, limit - self.price(c.space, c.support)) for c in batch]
            done = self.runner.map(partial(_refine_job, self.mesh), jobs)
            self.runner.tick("Refining", len(batch))
            self._started += batch
            done = [model for model in done if math.isfinite(model.deviance)]
            self.models += done
            refined += done
        return refined

    def _bar(self) -> float:
        leader = self.best() if self.models else None
        return math.inf if leader is None or leader.set_aside else self.score(leader)

    def is_new(self, candidate: Candidate) -> bool:
        return not self._among(candidate, self.models + self._started)

    def _among(self, model: Candidate, others: list[Candidate]) -> bool:
        return any(
            (other.hold_unknown, other.growth) == (model.hold_unknown, model.growth)
            and same_model(self.problem, model, other)
            for other in others
        )

    def walk(self, start: Candidate, slack: float = 6.0, new_delays: bool = True) -> None:
        """Add, drop and swap terms for as long as that lowers the score.

        A move is tried if it is foreseen to lose less than ``slack``.
        """
        current: Candidate | None = start
        for _ in range(_LONGEST_WALK):
            if current is None:
                break
            self._walked.append(current)
            current = self._better_neighbour(current, slack, new_delays)

    def walk_leaders(self, count: int) -> None:
        """Walk from up to ``count`` of the leading models that have not been walked from."""
        for _ in range(count):
            bar = self.score(self.best()) + _WORTH_A_WALK
            leaders = [m for m in self.ranked() if self.score(m) < bar and not m.set_aside]
            for rank, model in enumerate(leaders):
                # A model that only adds terms to a better one leads straight back to it.
                inside = (
                    o.support.any() and np.all(model.support >= o.support) for o in leaders[:rank]
                )
                # The other view of the past rarely changes which terms help: ask only if cheap.
                views = [model, replace(model, hold_unknown=not model.hold_unknown)]
                views = views[: 1 + (work(self.mesh, model) > _COSTLY)]
                if not any(self._among(view, self._walked) for view in views) and not any(inside):
                    self.walk(model)
                    break

    def _better_neighbour(
        self, current: Candidate, slack: float, new_delays: bool
    ) -> Candidate | None:
        bar = self.score(current)
        # Where the equations are loose, a right term gains far more than is foreseen.
        limit = slack + (self._term_price if current.stochastic else 0.0)
        moves = propose(self.mesh, current, partial(self.price, current.space), new_delays)
        fresh = [(change, move) for change, move in moves if change < limit and self.is_new(move)]
        # A clear gain is tried alone, and the runners-up only if it fails.
        alone = int(bool(fresh) and fresh[0][0] < -slack)
        for batch in (fresh[:alone], fresh[alone : alone + _MOVES_TRIED]):
            for model in sorted(self.refine_all((move for _, move in batch), bar), key=self.score):
                if self.score(model) < bar and not (model := self._vet(model)).echoes:
                    return model
        return None

    def test_past(self, margin: float = 60.0) -> None:
        """Try the leading models with the other view of an unknown past."""
        if not has_choice(self.mesh):
            return
        leader = self.best()
        flipped = [
            replace(model, hold_unknown=not model.hold_unknown)
            for model in self.ranked()[:6]
            if self.score(model) < self.score(leader) + margin
            and used_copies(self.problem, model.support).any()
        ]
        self.refine_all(filter(self.is_new, flipped[:2]))
        if self.best().hold_unknown or leader.hold_unknown:
            self.refine_all(filter(self.is_new, flipped[2:]))

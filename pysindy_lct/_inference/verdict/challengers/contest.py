"""Explanations from outside the library, which the winner and its delays must beat.

A delay is the most flexible term on offer, so it absorbs whatever is missing. Each challenger is a
model of the same samples, fitted by the same likelihood. One with no memory need only fit as well.
One that keeps the memory must fit clearly better.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from pysindy_lct._data.filling import interval_widths
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import linearise, refine
from pysindy_lct._inference.likelihood.resolution import carried
from pysindy_lct._inference.likelihood.sampling.samples import read_samples
from pysindy_lct._inference.search.screening.neighbours import Neighbourhood
from pysindy_lct._inference.search.search import Search
from pysindy_lct._model.results import Check
from pysindy_lct._util.typing import Bools

from .memoryless import AS_WELL, Memoryless
from .widening import Widened

# A challenger that keeps the memory must lead by this much. So many are fitted at most.
_CLEARLY_BETTER, _MOST_ADDITIONS = 6.0, 2
# Averaging over the rows can pass for a delay of up to this many of them.
_SHORT_IN_ROWS = 4.0


class Challenge(NamedTuple):
    """A challenger that stands. It leads the winner by ``lead``, and does without ``copies``."""

    check: Check
    lead: float
    copies: list[int]


class _Explanation(NamedTuple):
    key: str
    text: str
    remedy: str


def challenge(search: Search, inflation: float) -> list[Challenge]:
    """What stands against the search's best model. What is required is the user's own claim."""
    if not search.problem.open.any():
        return []
    contest = _Contest(search, inflation)
    found: list[Challenge] = []
    for challenger in (contest.wider_library, contest.averaging):
        try:
            with np.errstate(all="ignore"):
                found += challenger()
        except LinAlgError:
            continue
    return found


class _Contest:
    """``doubted`` has the copies at stake: those of states, or else those of controls."""

    def __init__(self, search: Search, inflation: float) -> None:
        self.mesh, self.model, self.inflation = search.mesh, search.best, inflation
        problem, self.score = search.problem, search.score
        self.penalty = float(self.score.penalties(self.model.table, self.model.support[None])[0])
        required = problem.copies_in_use(problem.required)
        used = [copy for copy in problem.copies_in_use(self.model.support) if copy not in required]
        self.doubted = [copy for copy in used if self.mesh.sources[copy] < problem.n_states] or used

    def wider_library(self) -> Iterator[Challenge]:
        wide = Widened(linearise(self.mesh, self.model), self.model)

        def lead_of(support: Bools, rival: Model, deviance: float) -> float:
            return self._lead(deviance, wide.penalty(support, rival))

        if self.doubted:
            search, reads = Memoryless(wide.mesh, wide.model, lead_of), self._reads(wide.mesh)
            for barred in (wide.cycles, wide.curves):
                lead, rival = search.best(reads | barred)
                if lead <= -AS_WELL:
                    continue
                explanation = self._explain(wide, rival)
                if not wide.has_odd_period(rival):
                    yield self._unestablished(explanation, lead)
                    return
                # Some sine imitates any steady oscillation, so this alone refutes no delay.
                message = f"With no memory, {explanation.text} would fit as well."
                yield Challenge(Check(explanation.key, message, explanation.remedy), lead, [])

        near = Neighbourhood(linearise(wide.mesh, wide.model), wide.model, wide.score)
        for change, support in near.neighbours()[:_MOST_ADDITIONS]:
            if change < 0 and support[:, wide.n_own :].any():
                rival = refine(wide.mesh, near.candidate(support))
                doubt = (self.model.deviance - rival.deviance) * (1 - 1 / self.inflation)
                lead = lead_of(support, rival, rival.deviance) - max(doubt, 0.0)
                if lead > _CLEARLY_BETTER:
                    key, text, remedy = self._explain(wide, rival)
                    message = (
                        f"Something is missing: {text} fits clearly better, by {lead:.0f} in BIC. "
                        "The terms and delays here may only stand in for it."
                    )
                    yield Challenge(Check(key, message, remedy, serious=True), lead, [])
                    return

    def averaging(self) -> Iterator[Challenge]:
        """Means over the rows show the recent slope of a disturbed state, as a short delay does."""
        mesh, model, problem = self.mesh, self.model, self.mesh.problem
        means = [model.kernel(copy).mean for copy in self.doubted]
        short = max(means, default=math.inf) < _SHORT_IN_ROWS * mesh.samples.interval
        if not (short and model.stochastic) or any(how.over for how in problem.measurements):
            return
        how = tuple(replace(problem.measurements[a], over="mean") for a in range(mesh.n_states))
        records = tuple(
            replace(r, given=replace(r.readings, widths=interval_widths(r.t, r.x, how)))
            for r in problem.records
        )
        averaged = replace(problem, records=records, measurements=how)
        samples = read_samples(averaged)
        if mesh.samples.duration < 0.9 * samples.duration:
            return
        other = Mesh(averaged, samples.like(mesh.samples), min(mesh.step, samples.interval / 2))

        def lead_of(support: Bools, rival: Model, deviance: float) -> float:
            return self._lead(deviance, self.score.penalties(rival.table, support[None])[0])

        lead, _ = Memoryless(other, carried(model, mesh, other), lead_of).best(self._reads(other))
        if lead > -AS_WELL:
            text = "taking each value as a mean over the interval before its row"
            remedy = "If the values are such means, declare it with Measurement(over='mean')."
            yield self._unestablished(_Explanation("", text, remedy), lead)

    def _lead(self, deviance: float, penalty: float) -> float:
        return self.model.deviance - deviance + self.penalty - penalty

    def _reads(self, mesh: Mesh) -> Bools:
        """The terms that read a doubted copy."""
        return np.asarray(mesh.problem.reads[:, self.doubted].any(axis=1))

    def _explain(self, wide: Widened, rival: Model) -> _Explanation:
        extras, names = wide.used(rival.support), self.mesh.problem.terms.input_names
        if cycles := [extra.cycle for extra in extras if extra.cycle is not None]:
            period = f"{wide.period(rival, cycles[0]):.4g}"
            return _Explanation(
                "hidden_cycle",
                f"a cycle of period {period} that drives the system from outside",
                f"If there is such a season, add periods=[{period}].",
            )
        if not extras:
            return _Explanation(
                "missing_term",
                "another choice of the library's terms",
                "Compare a fit with delayed=[].",
            )
        variables = ", ".join(dict.fromkeys(names[v] for extra in extras for v in extra.variables))
        return _Explanation(
            "missing_term",
            f"a function of {variables} that the library lacks",
            "Widen the library, with a higher degree or with saturating or periodic terms.",
        )

    def _unestablished(self, explanation: _Explanation, lead: float) -> Challenge:
        problem = self.mesh.problem
        names = ", ".join(problem.copy_names[j] for j in self.doubted)
        how = "better" if lead > AS_WELL else "as well"
        message = (
            f"The delay in {names} is not established: with no such memory, "
            f"{explanation.text} fits {how}."
        )
        return Challenge(
            Check("delay_not_established", message, explanation.remedy, serious=True),
            lead,
            self.doubted,
        )

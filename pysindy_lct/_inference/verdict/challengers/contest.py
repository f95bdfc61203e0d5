"""Explanations from outside the library, which the winner and its delays must beat.

A delay is the most flexible term on offer, so it absorbs whatever is missing. Each challenger is a
model of the same samples, fitted by the same likelihood. One with no memory need only fit as well.
One that keeps the memory must fit better.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import LinAlgError

from pysindy_lct._data.filling import interval_widths
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.posterior import Posterior
from pysindy_lct._inference.likelihood.refine import linearise, refine
from pysindy_lct._inference.likelihood.resolution import carried
from pysindy_lct._inference.likelihood.sampling.samples import read_samples
from pysindy_lct._inference.search.screening.neighbours import Neighbourhood
from pysindy_lct._inference.search.search import Search
from pysindy_lct._model.results import Check
from pysindy_lct._util.typing import Bools

from .challenge import AS_WELL, FAR_BEHIND, Challenge
from .cycles import frequencies, search_with_cycles
from .memoryless import Memoryless
from .smooth import smooth_challenges
from .widening import Widened

# Challengers that keep the memory are tried in so many rounds, each with so many that drop terms.
_ROUNDS, _SWAPS_A_ROUND = 2, 2
# Averaging over the rows can pass for a delay of up to this many of them.
_SHORT_IN_ROWS = 4.0


def challenge(search: Search, posterior: Posterior) -> list[Challenge]:
    """What stands against the search's best model. What is required is the user's own claim."""
    if not search.problem.open.any():
        return []
    contest = _Contest(search, posterior.inflation)
    found: list[Challenge] = []
    # Of a long record, all challengers see only the part that the search saw.
    if posterior.mesh.samples.duration > search.mesh.samples.duration:
        posterior = Posterior(search.mesh, search.best)
    for challenger in (
        contest.wider_library,
        contest.averaging,
        contest.no_change,
        contest.with_cycles,
        partial(smooth_challenges, posterior, search.score),
    ):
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
        self.search, problem, self.score = search, search.problem, search.score
        self.penalty = self._penalty(self.model.support, self.model)
        required = problem.copies_in_use(problem.required)
        used = [copy for copy in problem.copies_in_use(self.model.support) if copy not in required]
        self.doubted = [copy for copy in used if self.mesh.sources[copy] < problem.n_states] or used

    def wider_library(self) -> Iterator[Challenge]:
        wide = self._widened(self.model)
        if self.doubted:
            search = Memoryless(wide.mesh, wide.model, self.doubted, wide.penalty)
            for barred in (wide.cycles, wide.curves):
                lead, rival = search.best(search.doubted | barred)
                if lead <= -AS_WELL:
                    continue
                explanation = self._explain(wide, rival)
                if not wide.has_odd_period(rival):
                    yield Challenge(lead, rival, self._unestablished(explanation, lead))
                    return
                # Some sine imitates any steady oscillation, so this alone refutes no delay.
                message = f"With no memory, {explanation.message} would fit as well."
                yield Challenge(lead, None, replace(explanation, message=message))

        yield from self._missing(wide, *self._best_addition(wide, self.doubted))

    def with_cycles(self) -> Iterator[Challenge]:
        """A winner that needed patches, or all of the budget, may only imitate a driven system."""
        found_change = self.model.changes and self.mesh.problem.varying is None
        if self.model.is_rough or found_change or self.search.cut_short:
            wide, rivals = search_with_cycles(self.search)
            # Some sine helps any poor model of an oscillation. A true one leaves no misfit.
            rivals = [one for one in rivals if not (one.is_rough and wide.has_odd_period(one))]
            if rival := max(rivals, key=partial(self._lead, wide), default=None):
                yield from self._missing(wide, self._lead(wide, rival), rival)

    def _widened(self, model: Model) -> Widened:
        linear = linearise(self.mesh, model)
        return Widened(linear, model, list(frequencies(linear)))

    def _missing(self, wide: Widened, lead: float, rival: Model) -> Iterator[Challenge]:
        if lead > -AS_WELL:
            found = self._explain(wide, rival)
            message = f"Something is missing: {found.message} fits better, by {lead:.0f} in BIC."
            check = replace(found, message=message, serious=True) if lead > 0 else None
            yield Challenge(lead, rival, check)

    def _best_addition(self, wide: Widened, kept: list[int]) -> tuple[float, Model]:
        """The best model with a curve or a cycle, and any of the ``kept`` copies, and its lead."""
        remembers = wide.mesh.problem.reads[:, kept].any(axis=1) | (not kept)
        lead, rival = -math.inf, wide.model
        for _ in range(_ROUNDS):
            base, near = rival, Neighbourhood(linearise(wide.mesh, rival), rival, wide.score)
            supports = [
                support
                for change, support in near.neighbours()
                if change < 0 and support[:, wide.n_own :].any() and support[:, remembers].any()
            ]
            # What is foreseen for the loss of terms often fails, so some keep them all.
            grown = [
                s for s in map(near.grown, (wide.cycles, wide.curves)) if s is not base.support
            ]
            tried = {s.tobytes(): s for s in (*grown, *supports[:_SWAPS_A_ROUND])}
            for support in tried.values():
                limit = base.deviance + FAR_BEHIND
                fitted = refine(wide.mesh, near.candidate(support), give_up_above=limit)
                if (found := self._lead(wide, fitted)) > lead:
                    lead, rival = found, fitted
            if lead > AS_WELL or rival.deviance > base.deviance - AS_WELL:
                break
        return lead, rival

    def _lead(self, wide: Widened, rival: Model) -> float:
        gain = self.model.deviance - rival.deviance
        # A curve that is placed on the path can stand in for several true terms. Without memory,
        # where the delay bears the burden of proof, its place is only a choice among the curves.
        penalty = wide.penalty(rival.support, rival) + wide.placing_penalty(rival.support)
        # Some sine imitates any steady oscillation, so an odd period must lead clearly.
        penalty += AS_WELL * wide.has_odd_period(rival)
        return min(gain, gain / self.inflation) + self.penalty - penalty

    def no_change(self) -> Iterator[Challenge]:
        """A change that was found may stand in for a cycle, or a term that the library lacks."""
        if not self.model.changes or self.mesh.problem.varying is not None:
            return
        steady = refine(self.mesh, replace(self.model.with_changes({}), disturbance=None))
        if not math.isfinite(steady.deviance):
            return
        wide = self._widened(steady)
        lead, rival = self._best_addition(wide, [])
        if lead > (0.0 if wide.has_odd_period(rival) else -AS_WELL):
            found = self._explain(wide, rival)
            message = (
                f"The change in time is not established: with fixed constants, {found.message} "
                f"fits {'better' if lead > AS_WELL else 'as well'}."
            )
            check = replace(found, message=message, serious=True)
            yield Challenge(lead, rival, check)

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
        spacing = replace(mesh.spacing, step=min(mesh.step, samples.interval / 2))
        other = Mesh(averaged, samples.like(mesh.samples), spacing)
        search = Memoryless(other, carried(model, mesh, other), self.doubted, self._penalty)
        lead, rival = search.best(search.doubted)
        if lead > -AS_WELL:
            text = "taking each value as a mean over the interval before its row"
            remedy = "If the values are such means, declare it with Measurement(over='mean')."
            yield Challenge(lead, rival, self._unestablished(Check("", text, remedy), lead))

    def _penalty(self, support: Bools, model: Model) -> float:
        return float(self.score.penalties(model.table, support[None])[0])

    def _explain(self, wide: Widened, rival: Model) -> Check:
        """A check whose message so far only names what the rival has in place of the winner's."""
        extras, names = wide.used(rival.support), self.mesh.problem.terms.input_names
        if rates := wide.rates(rival.support):
            period = f"{2 * math.pi / rival.parameters[rates[0].key]:.4g}"
            return Check(
                "hidden_cycle",
                f"a cycle of period {period} that drives the system from outside",
                f"If there is such a season, add periods=[{period}].",
            )
        if not extras:
            return Check(
                "missing_term",
                "another choice of the library's terms",
                "Compare a fit with delayed=[].",
            )
        variables = ", ".join(dict.fromkeys(names[v] for extra in extras for v in extra.variables))
        return Check(
            "missing_term",
            f"a function of {variables} that the library lacks",
            "Widen the library with a term that suits your system, or state the one that was "
            f"tried: {self._statement(wide.formulas(rival.support))}.",
        )

    def _statement(self, formulas: dict[str, list[str]]) -> str:
        """Code that adds these curves, each with a coefficient of its own."""
        problem, equations, constants = self.mesh.problem, {}, list[str]()
        taken = {*problem.terms.input_names, *(one.name for one in problem.terms.constants)}
        unused = (name for k in itertools.count(1) if (name := f"c{k}") not in taken)
        for state in problem.terms.input_names[: problem.n_dynamic]:
            own = {next(unused): formula for formula in formulas.get(state, ())}
            equations[state] = "".join(f"{c} * {formula} + " for c, formula in own.items()) + "..."
            constants += own
        signed = ", ".join(f"{name!r}: Between(-np.inf, np.inf)" for name in constants)
        code = f"known=KnownModel({equations!r}, constants={{{signed}}})"
        return code + ", where the dots hold what you have stated" * bool(problem.is_stated.any())

    def _unestablished(self, explanation: Check, lead: float) -> Check:
        problem = self.mesh.problem
        names = ", ".join(problem.copy_names[j] for j in self.doubted)
        how = "better" if lead > AS_WELL else "as well"
        message = (
            f"The delay in {names} is not established: with no such memory, "
            f"{explanation.message} fits {how}."
        )
        return Check("delay_not_established", message, explanation.remedy, serious=True)

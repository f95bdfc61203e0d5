"""Challengers that the search itself finds, in a library with curves or with cycles.

A delay is the most flexible term on offer, so it absorbs whatever is missing. The search is
therefore run again in each wider library, once with the memory and once without it.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pysindy_lct._inference.components.cycles import HARMONICS, frequencies
from pysindy_lct._inference.components.shocks import Shocks
from pysindy_lct._inference.components.wider_library import Widened
from pysindy_lct._inference.likelihood.laplace import Laplace
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import linearise
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._inference.posterior.member import Member
from pysindy_lct._inference.problem import Problem
from pysindy_lct._inference.search.budget import Budget
from pysindy_lct._inference.search.proposals.terms import better_terms
from pysindy_lct._inference.search.screening.regression import pace
from pysindy_lct._inference.search.screening.screen import Screen
from pysindy_lct._inference.search.screening.weak_form import WeakForm
from pysindy_lct._inference.search.search import MENDABLE, REACH, Search, Start
from pysindy_lct._inference.search.starts.smoothings import second_picks, swept
from pysindy_lct._model.results import Check

from .challenger import LONG_ODDS, Challenger, untested

# Each of these searches may use this share of the first one's budget.
_BUDGET_SHARE = 0.064
# A sum of more curves than this is too long to read, and is no hint at the missing term.
_MOST_CURVES_SHOWN = 4


def wider_libraries(search: Search, laplace: Laplace) -> Iterator[Challenger]:
    best, problem, linear = search.best, search.problem, linearise(search.mesh, search.best)
    required = problem.copies_in_use(problem.required)
    used = [copy for copy in problem.copies_in_use(best.support) if copy not in required]
    # The delays of states are challenged all at once. If there are none, those of controls are.
    doubted = [copy for copy in used if problem.sources[copy] < problem.n_states] or used
    for rates in (None, list(frequencies(linear))):
        wide = Widened(linear, best, rates)
        own = _search_in(search, wide)
        own.ranking.add(wide.model)
        steady = replace(wide.model.with_changes({}), process_noise=None)
        own.run([Start(steady, in_full=True)] * bool(_found_changes(problem, best)))
        yield from _best_of(search, laplace, wide, own)
        if doubted:
            wide = wide.without(doubted)
            own = _search_in(search, wide)
            own.run(_without_memory(wide))
            yield from _best_of(search, laplace, wide, own, doubted)
    if search.is_patched(best) or search.cut_short:
        yield from _restarted_with_cycles(search, laplace, linear)


def _search_in(search: Search, wide: Widened) -> Search:
    budget = Budget(wide.mesh, _BUDGET_SHARE * search.budget.effort)
    rival = search.score(search.best)
    return Search(wide.mesh, wide.table_of(search.table), budget, [better_terms], rival=rival)


def _found_changes(problem: Problem, model: Model) -> bool:
    return bool(model.changes) and problem.varying is None


def _without_memory(wide: Widened) -> Iterator[Start]:
    """A false delay often comes with large terms that cancel, so the terms are picked afresh."""
    model, mesh = wide.model, wide.mesh
    assert model.trajectory is not None
    weak = WeakForm(mesh, model.trajectory, pasts=model.pasts, density=pace(mesh, model.trajectory))
    kept = {a: row for a, row in enumerate(model.support) if not (row & wide.is_barred).any()}
    on = mesh.problem.used_copies(model.support & ~wide.is_barred)
    for pick in Screen(weak, model.table, kept=kept).at(model.point, on):
        yield Start(model.with_terms_of(weak.with_coefficients(pick.candidate)))


def _restarted_with_cycles(
    search: Search, laplace: Laplace, linear: Linearisation
) -> Iterator[Challenger]:
    """False terms, delays and changes can imitate a cycle so well that no step leads to it.

    They absorb its frequency too, which shows best in what a plain model leaves.
    """
    best, score = search.best, search.score
    rough = [m for m in search.ranking.scores if m.is_rough and m.support.any()]
    steady = [model for model in rough if not (model.changes or model.set_aside)]
    plain = min(steady, key=lambda model: score(model) + 2 * score.penalty(model), default=best)
    if rates := list(frequencies(linearise(search.mesh, plain), HARMONICS)):
        wide = Widened(linear, best, rates)
        budget = Budget(wide.mesh, 2 * _BUDGET_SHARE * search.budget.effort)
        # Its first models are rough, so they are given up only if they lose by very far.
        proposals, rival = [better_terms, second_picks], score(best) + MENDABLE
        own = Search(wide.mesh, wide.table_of(search.table), budget, proposals, rival=rival)
        point = np.r_[search.first_point, wide.model.point[-len(rates) :]]
        assert best.trajectory is not None
        own.run(swept(own, WeakForm(wide.mesh, best.trajectory), point, trajectory=best.trajectory))
        yield from _best_of(search, laplace, wide, own)


def _best_of(
    search: Search, laplace: Laplace, wide: Widened, own: Search, barred: Sequence[int] = ()
) -> Iterator[Challenger]:
    """A delay or a change must beat its challenger at long odds. Any other challenger must win."""
    if own.ranking.leader is None:
        yield untested("a model with curves or cycles")
        return
    best, problem, leads = search.best, search.problem, {}
    for model in own.ranking.scores:
        if not model.set_aside and (barred or wide.used(model.support)):
            lead = search.score.tempered(best, laplace.inflation)
            lead -= own.score.tempered(model, laplace.inflation)
            is_plainer = bool(barred) or _found_changes(problem, best) > bool(model.changes)
            leads[model] = lead - LONG_ODDS * (not is_plainer)
    if not leads:
        return
    model = max(leads, key=leads.__getitem__)
    found, lead = _explanation(problem, wide, model), leads[model]
    if best.stochastic and lead > -REACH:
        # Some cycle will always follow process noise that is correlated, so both may have that.
        lead -= max(Shocks(laplace).gain - Shocks(Laplace(wide.mesh, model)).gain, 0.0)
    fits = f"{found.message} fits {'better' if lead > LONG_ODDS else 'as well'}"
    if barred:
        names = ", ".join(problem.copy_names[copy] for copy in barred)
        text = f"The delay in {names} is not established: without that delay, {fits}."
        found = Check("delay_not_established", text, found.remedy)
    elif _found_changes(problem, best) and not model.changes:
        text = f"The change in time is not established: with constants that do not change, {fits}."
    else:
        text = (
            f"Something is missing from the model: {found.message} fits better, and lowers the "
            f"score by {lead + LONG_ODDS:.0f}."
        )
    member = Member.of(wide.mesh, model)
    yield Challenger(lead, member, replace(found, message=text, serious=True))
    # Its search was short, and its library is only a guess. So it is as likely to be an imitation.
    yield Challenger(lead, replace(member, loose=tuple(np.flatnonzero(problem.is_open).tolist())))


def _explanation(problem: Problem, wide: Widened, model: Model) -> Check:
    """A check whose message so far only names what the challenger has."""
    extras, names = wide.used(model.support), problem.terms.input_names
    if periods := wide.periods(model):
        return Check(
            "hidden_cycle",
            f"a cycle of period {periods[0]:.4g} that drives the system from outside",
            f"If the system has such a season or cycle, add periods=[{periods[0]:.4g}]. If not, a "
            "state may be unmeasured: write it into a KnownModel.",
        )
    if not extras:
        text = "another choice of the library's terms"
        remedy = (
            "Compare this fit with one that has delayed=[]. If each sample is a mean over an "
            "interval, declare that with Measurement(over='mean')."
        )
        return Check("missing_term", text, remedy)
    variables = ", ".join(dict.fromkeys(names[v] for extra in extras for v in extra.variables))
    remedy = "Add a term that suits your system to the library."
    if len(extras) <= _MOST_CURVES_SHOWN:
        statement = _statement(problem, wide.formulas(model.support))
        remedy += f" Or add the function that was tried here: {statement}."
    return Check("missing_term", f"a function of {variables} that the library lacks", remedy)


def _statement(problem: Problem, formulas: dict[str, list[str]]) -> str:
    """Code that adds these curves, each with a coefficient of its own."""
    equations, constants = {}, list[str]()
    taken = {*problem.terms.input_names, *(one.name for one in problem.terms.constants)}
    unused = (name for k in itertools.count(1) if (name := f"c{k}") not in taken)
    for state in problem.terms.input_names[: problem.n_dynamic]:
        own = {next(unused): formula for formula in formulas[state]}
        equations[state] = "".join(f"{c} * {formula} + " for c, formula in own.items()) + "..."
        constants += own
    signed = ", ".join(f"{name!r}: Between(-np.inf, np.inf)" for name in constants)
    code = f"known=KnownModel({equations!r}, constants={{{signed}}})"
    return code + ", where ... stands for your own formulas" * bool(problem.is_stated.any())

"""The most flexible challenger: any smooth function, beside or in place of an equation's terms."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysindy_lct._inference.likelihood.posterior import Posterior
from pysindy_lct._inference.likelihood.refine import linearise
from pysindy_lct._inference.likelihood.state_space.drift import triangle
from pysindy_lct._inference.search.score import Score
from pysindy_lct._inference.verdict.checks.model import bound_checks
from pysindy_lct._inference.verdict.checks.rivals import IMITATION_REMEDY
from pysindy_lct._model.results import Check
from pysindy_lct._model.terms.term_set import TIME

from .challenge import AS_WELL, NO_EVIDENCE, Challenge
from .process import Process, forcing_of, lead_of, mixed

# The prior is even over these distances, in standard deviations, within which the function bends.
_LENGTHS = (1.0, 2.0, 4.0)
# A state that is not measured is itself a function of the past, so a record cannot tell the two.
_CAUSES = "The cause is a state that is not measured, or a function that the library lacks."


def smooth_challenges(posterior: Posterior, score: Score) -> Iterator[Challenge]:
    """The function reads the present, or else the winner's memories too."""
    mesh, problem = posterior.mesh, posterior.mesh.problem
    names, spans = problem.terms.input_names, np.ptp(posterior.linear.recalled.inputs, axis=0)
    states = np.flatnonzero(problem.is_open).tolist()
    present = [v for v in (*range(mesh.n_dynamic), *problem.controls) if v not in mesh.pulsed]
    present = [v for v in present if names[v] != TIME and spans[v] > 0]
    copies = [problem.n_present + j for j in posterior.equations.copies]
    # A bound that holds the winner back is cause enough for a misfit.
    if not (states and present and posterior.is_noisy) or any(bound_checks(posterior.model)):
        return
    choices = [present, *[present + copies] * bool(copies)]
    beside = np.empty((len(choices), len(states)))
    for row, variables in zip(beside, choices, strict=True):
        processes = [Process(posterior, variables, length) for length in _LENGTHS]
        row[:] = [mixed([process.beside(state) for process in processes]) for state in states]

    # What a function does to a disturbance is known only roughly, so there it must lead clearly.
    needed = AS_WELL if posterior.model.stochastic else NO_EVIDENCE
    if (lead := mixed(beside)) > needed:
        remembers, at = np.unravel_index(np.argmax(beside), beside.shape)
        read = ", ".join(names[v] for v in choices[remembers])
        check = _lack(names[states[at]], read, bool(remembers), lead)
        weak = _weak_term(posterior, states, needed=max(lead - AS_WELL, 0.0))
        yield weak or Challenge(lead, None, check)
    instead = [_instead(processes, score, state) for state in states]
    # Terms that still pay their way beside the function are incomplete, but no imitation.
    if (lead := mixed(instead)) > max(needed, mixed(beside)):
        yield Challenge(lead, None, _imitation(names[states[int(np.argmax(instead))]], lead))


def _instead(processes: list[Process], score: Score, state: int) -> float:
    """The lead of a function in place of all the terms that were chosen for one equation."""
    posterior = processes[0].posterior
    mesh, model = posterior.mesh, posterior.model
    own = np.zeros_like(model.support)
    own[state] = (model.support & ~mesh.problem.required)[state]
    # The path of a disturbed state holds its disturbance, which a function of it would fit.
    if model.disturbed[state] or not own.any():
        return -math.inf
    rest = replace(model, support=model.support & ~own, coefficients=model.coefficients * ~own)
    # Their feedback goes with them. The winner's own linearisation would keep it free of charge.
    stripped = linearise(mesh, rest)
    left = triangle(stripped.columns, stripped.residual)[stripped.columns.shape[1] :, -1]
    deviance = stripped.deviance - stripped.residual @ stripped.residual + left @ left
    loss = (deviance - posterior.linear.deviance) / posterior.inflation
    lead = mixed([process.within(state, stripped) for process in processes])
    return float(lead - loss + score.of_terms(model.table, own))


def _lack(state: str, read: str, remembers: bool, lead: float) -> Check:
    start = f"Something is {'probably ' * (lead < AS_WELL)}missing from the equation of {state}"
    if remembers:
        message = f"{start}: a free smooth function of {read} improves it. {_CAUSES}"
        return Check("unmeasured_state", message, IMITATION_REMEDY, serious=True)
    message = f"{start}: a function of {read} that the library lacks."
    return Check("missing_term", message, "Offer a term that suits your system.", serious=True)


def _imitation(state: str, lead: float) -> Check:
    message = (
        f"The terms in the equation of {state} are {'probably ' * (lead < AS_WELL)}an imitation: a "
        f"free smooth function fits better in their place, by {lead:.0f} in BIC. {_CAUSES}"
    )
    return Check("not_sparse", message, IMITATION_REMEDY, serious=True)


def _weak_term(posterior: Posterior, states: list[int], needed: float) -> Challenge | None:
    """The library is not to blame if one of its own terms does as well, under the same prior."""
    model, problem, at = posterior.model, posterior.mesh.problem, posterior.linear.recalled
    absent = problem.open & ~model.support
    absent[:, problem.reads[:, ~problem.used_copies(model.support)].any(axis=1)] = False
    leads, linear = {}, posterior.linear
    for state in (state for state in states if absent[state].any()):
        terms = np.flatnonzero(absent[state]).tolist()
        shapes = problem.terms.evaluate(at.inputs, at.own_constants, terms)
        shapes = np.nan_to_num(shapes / np.sqrt(np.mean(shapes**2, axis=0)), posinf=0, neginf=0)
        columns = linear.whiten(forcing_of(linear, state, shapes))
        for term, column in zip(terms, columns.T, strict=True):
            leads[state, term] = lead_of(linear, column[:, None], posterior.inflation)
    if not leads or mixed([*leads.values()]) <= needed:
        return None
    state, term = max(leads, key=leads.__getitem__)
    support = model.support.copy()
    support[state, term] = True
    check = Check(
        "uncertain_terms",
        "A term is probably missing that is too weak for this record to name. The likeliest is "
        f"{problem.terms.names[term]} in {problem.terms.input_names[state]}'.",
        "Add records from other starts or inputs, or require that term with constraints.",
        serious=True,
    )
    lead = leads[state, term] - 2 * math.log(len(leads))
    return Challenge(lead, replace(model, support=support), check)

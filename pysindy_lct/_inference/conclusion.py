"""From a finished search to a Fit: the last refinement, the posterior, and the checks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import LinAlgError

from pysindy_lct._model.parameters.effects import differences_in
from pysindy_lct._model.results import Check

from .diagnostics.causes import shows_a_lack
from .diagnostics.model import density_checks, model_checks, residual_checks, search_checks
from .diagnostics.parameters import constant_checks, kernel_checks, mean_checks
from .diagnostics.records import shared_shape_checks, unfit_record_checks
from .diagnostics.rivals import (
    change_checks,
    solution_checks,
    step_checks,
    term_checks,
    unstable_checks,
)
from .fit import Fit, Rival
from .likelihood.discretisation.mesh import Mesh
from .likelihood.laplace import Laplace
from .likelihood.model import Model, same_model
from .likelihood.outliers import scaled_residuals, set_aside
from .likelihood.refine import linearise, refine
from .likelihood.resolution import SEARCH_NODES, carried, halved, is_resolved
from .likelihood.rounding import round_orders, sharpen
from .likelihood.sampling.samples import Samples
from .likelihood.simulation_errors import simulation_errors
from .posterior.average import weigh
from .posterior.challengers.autoregression import autoregression
from .posterior.challengers.challenger import Challenger, standing, untested
from .posterior.challengers.searched import wider_libraries
from .posterior.challengers.tested import free_functions, loosened, missing_parts, other_shapes
from .posterior.changes import changes
from .posterior.forms import drop_equivalent_forms
from .posterior.marginals import Marginals
from .posterior.member import Member
from .posterior.mirrors import prefer_constant_past, prefer_faster_first
from .posterior.profile import Trace, profile
from .posterior.uncertainty import uncertainty_of
from .posterior.variations import variations
from .posterior.weak_terms import weak_terms
from .problem import Problem
from .search.guards import guarded
from .search.search import REACH, Search
from .whole_study import on_whole_study

# A profile that finds a fit this much better has found another optimum, so many times at most.
_OTHER_OPTIMUM, _MOST_PROFILES = 1.0, 3
# Each side of a profile may take this share of the search's budget.
_PROFILE_SHARE = 0.1


def conclude(
    search: Search,
    samples: Samples,
    places: Sequence[int],
    choose_terms: bool,
    early: Sequence[Check] = (),
) -> Fit:
    """Finish the best model of ``search``; its terms stay as they are unless ``choose_terms``.

    ``places`` has the problem's record for each of the user's, and ``early`` the checks that were
    made before the search.
    """
    problem, samples = search.problem, samples.like(search.mesh.samples)
    last = on_whole_study(search, samples, choose_terms)
    traces = _profiled(last)
    drop_equivalent_forms(last)
    laplace = _polished(last.mesh, guarded(last.mesh, last.best))
    mesh, model, refit = laplace.mesh, laplace.model, partial(_refit, laplace.mesh)
    final = round_orders(problem, sharpen(mesh, model, refit), refit)

    outliers = set_aside(mesh)
    linear_share, flaws = autoregression(laplace, last.score.penalty(model))
    flaws += [*search_checks(last, mesh, samples), *model_checks(mesh, model)]
    weak = weak_terms(laplace, last.score) if choose_terms else []
    simulated = list(simulation_errors(laplace))
    flaws += [*unfit_record_checks(laplace, simulated), *shared_shape_checks(laplace)]
    flaws += [*density_checks(problem, model)] * choose_terms
    challengers = _challengers(search, laplace, shows_a_lack([*early, *flaws]))
    best = replace(Member.of(mesh, model), traces=traces)
    posterior, shares = weigh(last, best, laplace.inflation, challengers)
    posterior = replace(posterior.beside(weak), linear_share=linear_share, places=tuple(places))
    marginals = Marginals(posterior, laplace)
    uncertainty = uncertainty_of(marginals, laplace, final, simulated)
    del simulated

    checks = (
        *standing(challengers),
        *flaws,
        *term_checks(problem, model.support, posterior.term_probabilities(), shares),
        *change_checks(posterior),
        *step_checks(posterior),
        *solution_checks(marginals),
        *unstable_checks(last.ranking.scores, last.best),
        *constant_checks(laplace, uncertainty),
        *kernel_checks(laplace, uncertainty),
        *mean_checks(laplace, uncertainty),
        *residual_checks(laplace, outliers),
    )
    varied, changed = variations(laplace), changes(marginals, laplace)
    log_likelihood = laplace.log_likelihood
    if final is not model:
        laplace.release()
    linear = laplace.linear if final is model else linearise(mesh, final)
    first = mesh.first_segment(places[0])
    records = range(len(problem.records) if differences_in(final.effects) else 0)
    # The scores of the search are all moved by what the last refinement gained.
    gain = last.score(last.best) - last.score(model)
    scores = {one: score - gain for one, score in last.ranking.scores.items()}
    return Fit(
        parameters=final.own_values(None),
        rivals=listed(problem, final, scores, shares),
        trajectories=mesh.at_rows(linear.states_at),
        uncertainty=uncertainty,
        checks=checks,
        outliers=outliers,
        posterior=posterior,
        residuals=scaled_residuals(linear),
        variations=varied,
        by_record=tuple(map(final.own_values, records)),
        changes=changed,
        log_likelihood=log_likelihood,
        n_parameters=laplace.n_parameters,
        origin=(float(mesh.times(first)[0]), linear.states_at(first, mesh.times(first)[:1])[0]),
    )


def listed(
    problem: Problem, final: Model, scores: Mapping[Model, float], shares: Mapping[Model, float]
) -> tuple[Rival, ...]:
    """Each equation once, whatever it assumes of the noise. The first is reported as ``final``."""
    totals: dict[Model, float] = {}
    for model, share in shares.items():
        twin = next((one for one in totals if same_model(problem, one, model)), model)
        totals[twin] = totals.get(twin, 0.0) + share
    (best, total), *others = totals.items()
    rivals = (
        Rival(math.inf if m.set_aside else scores[m], m.own_values(None), p) for m, p in others
    )
    return Rival(scores[best], final.own_values(None), total), *sorted(
        rivals, key=lambda r: r.score
    )


def _profiled(search: Search) -> tuple[Trace, ...]:
    """The traces of the best model. A better optimum that they find goes back into the search."""
    work = _PROFILE_SHARE * search.budget.allowed
    for left in reversed(range(_MOST_PROFILES)):
        prefer_constant_past(search)
        prefer_faster_first(search)
        traces, lowest = profile(Laplace(search.mesh, search.best), work)
        if (
            not (left and search.budget.left)
            or lowest.deviance > search.best.deviance - _OTHER_OPTIMUM
        ):
            break
        search.ranking.add(guarded(search.mesh, _refit(search.mesh, lowest)))
        search.run()
    return traces


def _challengers(search: Search, laplace: Laplace, is_lacking: bool) -> list[Challenger]:
    """Open equations meet them all. Stated ones meet only a missing part and another kernel."""
    states = np.flatnonzero(search.problem.is_open).tolist()
    own = laplace
    # Of a large study, the challengers see only the part that the search saw.
    if laplace.mesh.samples.duration > search.mesh.samples.duration:
        own = Laplace(search.mesh, search.best)
    # A flaw that has no likelihood of its own leaves even odds that the terms are an imitation.
    found = [Challenger(0.0, loosened(own, states))] * bool(states and is_lacking)
    kinds = {"a mixture kernel": other_shapes}
    if not search.problem.is_open[: search.problem.n_dynamic].all():
        kinds["a missing term"] = missing_parts
    if states:
        kinds |= {"a free function": free_functions, "curves and cycles": wider_libraries}
    for what, challenge in kinds.items():
        try:
            with np.errstate(all="ignore"):
                found += challenge(search, own)
        except LinAlgError:
            found.append(untested(what))
    return found


def _polished(mesh: Mesh, model: Model) -> Laplace:
    """The best model fitted to a tight tolerance, on a mesh twice as fine where that can matter."""
    if mesh.n_nodes < SEARCH_NODES and not is_resolved(mesh, model):
        finer = halved(mesh)
        fitted = _refit(finer, carried(model, mesh, finer))
        # The search has tested its mesh, so a fit that is far worse has only failed to converge.
        if fitted.deviance < model.deviance + REACH:
            return Laplace(finer, fitted)
    # An unstable model may overflow or run away at any further step. It then stays where it is.
    fitted = _refit(mesh, model)
    return Laplace(mesh, fitted if fitted.deviance < model.deviance + REACH else model)


def _refit(mesh: Mesh, model: Model) -> Model:
    fitted = refine(mesh, model, tolerance=0.01)
    if not math.isfinite(fitted.deviance):
        fitted = refine(mesh, replace(model, process_noise=None), tolerance=0.01)
    return replace(fitted, blows_up=model.blows_up, mimics_slope=model.mimics_slope)

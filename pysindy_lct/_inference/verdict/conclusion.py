"""From a finished search to a Fit: a last refinement on all the data, intervals and checks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import softmax

from pysindy_lct._inference.fit import Fit
from pysindy_lct._inference.likelihood.cohorts import by_cohorts
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model, same_model
from pysindy_lct._inference.likelihood.outliers import (
    reconsider,
    scaled_residuals,
    set_aside,
    with_fitted_cycles,
)
from pysindy_lct._inference.likelihood.posterior import Posterior
from pysindy_lct._inference.likelihood.refine import linearise, refine
from pysindy_lct._inference.likelihood.resolution import SEARCH_NODES, carried, halved, is_resolved
from pysindy_lct._inference.likelihood.rounding import round_orders, sharpen
from pysindy_lct._inference.likelihood.sampling.samples import Samples
from pysindy_lct._inference.likelihood.solution import Solution
from pysindy_lct._inference.search.moves.changes import change_in_time
from pysindy_lct._inference.search.moves.terms import change_terms
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.tasks import REACH, Task
from pysindy_lct._inference.search.vetting import vetted
from pysindy_lct._model.parameters.effects import differences_in
from pysindy_lct._model.parameters.values import Values
from pysindy_lct._model.results import Check

from .averaging import weigh_models
from .causes import shows_a_lack
from .challengers.challenge import standing
from .challengers.contest import challenge
from .challengers.linear import linear_challenge
from .changes import chances_of_change, change_checks, changes
from .checks.model import model_checks, residual_checks, search_checks
from .checks.parameters import constant_checks, kernel_checks, mean_checks
from .checks.rivals import (
    density_checks,
    other_delay_checks,
    rival_checks,
    term_checks,
    twin_checks,
)
from .forms import drop_equivalent_forms
from .intervals import intervals
from .mirrors import prefer_faster_first, with_other_solutions
from .profile import profile_parameters
from .variations import variations
from .window import over_the_window

# The most numbers that the filter may keep for a whole record.
_MOST_ENTRIES = 8e7
# The close rivals that are fitted to a whole record too.
_RIVALS_CARRIED = 2
# A path that misses the rest of a record by this many times the variance of its start has lost it.
_LOST = 1.3
# A forecast allows for this many rivals at most, each with this share of the evidence at least.
_RIVALS_FORECAST, _LEAST_SHARE = 3, 0.05
# Setting a sample aside can expose another, but seldom more than twice over.
_ROUNDS_OF_OUTLIERS = 3


def conclude(
    search: Search, samples: Samples, choose_terms: bool, early: Sequence[Check] = ()
) -> Fit:
    """Finish the best model of ``search``; its terms stay as they are unless ``choose_terms``.

    ``early`` has the checks that were made before the search.
    """
    problem = search.problem
    prefer_faster_first(search)
    profile = profile_parameters(search)
    samples = samples.like(search.mesh.samples)
    last = _on_whole_record(search, samples, choose_terms)
    for each in dict.fromkeys([search, last]):
        drop_equivalent_forms(each)
    posterior = _polished(last.mesh, vetted(last.mesh, last.best))
    mesh, model = posterior.mesh, posterior.model
    ranked = _merged_ranking(search, last, last.score(model))

    refit = partial(_refit, mesh)
    final = round_orders(problem, sharpen(mesh, model, refit), refit)
    challenges = challenge(search, posterior)
    plainest = linear_challenge(posterior, penalty := last.score.penalty(model))
    odds = weigh_models(last, model, posterior.inflation, challenges)
    if last is not search:
        profile = profile._replace(intervals={})
    uncertainty = intervals(posterior, profile, odds, final)
    uncertainty, solutions = with_other_solutions(uncertainty, search, posterior)
    chances = chances_of_change(last.ranking, posterior.inflation)
    changed = changes(last, posterior, chances)
    at_end = {key: one.last for key, one in changed.items()}
    uncertainty = replace(uncertainty, intervals=uncertainty.intervals | at_end)
    outliers = set_aside(mesh)
    checks = [
        *standing(challenges),
        *solutions,
        *search_checks(last, mesh, samples),
        *model_checks(mesh, model),
        *plainest.checks,
        *twin_checks(problem, search.ranking.ranked()),
        *(change_checks(model, chances) if problem.varying is None else ()),
        *rival_checks(ranked),
        *other_delay_checks(problem, odds),
        *constant_checks(posterior, uncertainty),
        *kernel_checks(posterior, uncertainty),
        *(density_checks(problem, model) if choose_terms else ()),
        *residual_checks(posterior, outliers),
    ]
    doubts = [*early, *checks]
    if problem.open.any() and (not odds.settled or shows_a_lack(doubts)):
        uncertainty = over_the_window(uncertainty, posterior, ranked, penalty, challenges, doubts)
    checks += [
        *term_checks(problem, model, odds.in_library, uncertainty),
        *mean_checks(posterior, uncertainty),
    ]
    linear = posterior.linear if final is model else linearise(mesh, final)
    start = mesh.times(0)[:1]
    records = range(len(problem.records) if differences_in(final.effects) else 0)
    return Fit(
        parameters=final.own_values(None),
        rivals=listed(ranked, final),
        trajectories=mesh.at_rows(linear.states_at),
        uncertainty=uncertainty,
        checks=tuple(checks),
        outliers=outliers,
        solution=Solution(
            mesh.problem, mesh.samples, mesh.spacing, final, _plausible(last), plainest.share
        ),
        residuals=scaled_residuals(linear),
        variations=variations(posterior),
        by_record=tuple(map(final.own_values, records)),
        changes=changed,
        origin=(float(start[0]), linear.states_at(0, start)[0]),
    )


def _plausible(search: Search) -> tuple[tuple[float, Solution], ...]:
    """The rivals that a forecast must allow for."""
    ranked = [pair for pair in search.ranking.ranked()[1:] if not pair[1].set_aside]
    shares = softmax([-search.score(search.best) / 2, *(-score / 2 for score, _ in ranked)])[1:]
    return tuple(
        (float(share), Solution(search.problem, search.mesh.samples, search.mesh.spacing, model))
        for share, (_, model) in zip(shares[:_RIVALS_FORECAST], ranked, strict=False)
        if share > _LEAST_SHARE
    )


def listed(ranked: list[tuple[float, Model]], winner: Model) -> tuple[tuple[float, Values], ...]:
    """The models as a `Fit` lists them: ``winner`` for the first, and those set aside last."""
    rivals = [(math.inf if m.set_aside else score, m.own_values(None)) for score, m in ranked[1:]]
    return (ranked[0][0], winner.own_values(None)), *sorted(rivals, key=lambda pair: pair[0])


def _polished(mesh: Mesh, model: Model) -> Posterior:
    """The winner on a mesh twice as fine where that can matter, with its outliers judged anew."""
    refitted = None
    if mesh.n_nodes < SEARCH_NODES and not is_resolved(mesh, model):
        finer = halved(mesh)
        refitted = _refit(finer, carried(model, mesh, finer))
    # The search has tested its mesh, so a fit that is far worse has only failed to converge.
    if refitted is not None and refitted.deviance < model.deviance + REACH:
        posterior = Posterior(finer, refitted)
    else:
        # A wild model may overflow at any further step. It then stays where it is.
        fitted = _refit(mesh, model)
        posterior = Posterior(mesh, fitted if math.isfinite(fitted.deviance) else model)
    if any(column.cycle for column in mesh.samples.columns):
        posterior = _with_samples(posterior, with_fitted_cycles(posterior.linear))
    for _ in range(_ROUNDS_OF_OUTLIERS):
        if (revised := reconsider(posterior)) is posterior.mesh.samples:
            break
        posterior = _with_samples(posterior, revised)
    return posterior


def _with_samples(posterior: Posterior, samples: Samples) -> Posterior:
    """Refitted to samples that are read otherwise, if it can be."""
    mesh = posterior.mesh.with_samples(samples)
    fitted = _refit(mesh, posterior.model)
    return Posterior(mesh, fitted) if math.isfinite(fitted.deviance) else posterior


def _refit(mesh: Mesh, model: Model) -> Model:
    fitted = refine(mesh, model, tolerance=0.01)
    if not math.isfinite(fitted.deviance):
        fitted = refine(mesh, replace(model, disturbance=None), tolerance=0.01)
    return replace(fitted, blows_up=model.blows_up, mimics_slope=model.mimics_slope)


def _on_whole_record(search: Search, samples: Samples, choose_terms: bool) -> Search:
    """If the search saw only the start of a long record, a short one on all that fits in memory."""
    mesh, best = search.mesh, search.best
    if mesh.samples.duration >= samples.duration:
        return search
    share = _MOST_ENTRIES / linearise(mesh, best).entries(best.stochastic)
    whole = mesh.with_samples(samples.leading(max(share, 1.0) * mesh.samples.duration))
    last = search.afresh(whole, [*[change_terms] * choose_terms, change_in_time], reach=0.0)
    extended = partial(_extended, int(mesh.counts.max()))
    if start := by_cohorts(whole, best, extended, search.budget.is_shown):
        # The cohorts' own paths flatter this start, so its first step may raise the deviance.
        model = refine(whole, start, tolerance=REACH / 2)
    else:
        model = extended(whole, carried(best, mesh, whole))
    if not math.isfinite(model.deviance):
        return search
    last.run(last.enter(model, Task(model)))
    # The rivals that only add terms are among its neighbours.
    close = [
        model
        for score, model in search.ranking.ranked()[1:]
        if score < search.ranking.bar + REACH and not (model.set_aside or model.includes(best))
    ]
    last.run(Task(last.best.with_terms_of(model)) for model in close[:_RIVALS_CARRIED])
    return last


def _extended(seen: int, whole: Mesh, start: Model) -> Model:
    """A model fitted to a whole record, for most of which it has only the smoother's path.

    The search has ``seen`` so many nodes of its longest segment.
    """
    fits = []
    if whole.n_nodes <= SEARCH_NODES or whole.counts.max() <= seen:
        fits.append(model := refine(whole, start))
        assert model.noise is not None and start.noise is not None
        lost = model.leaves_structure or np.any(model.noise > _LOST * start.noise)
        if math.isfinite(model.deviance) and not lost:
            return model
    # The errors of that path add up over many cycles, and would drag the kernels along.
    fits.append(refine(whole, refine(whole, replace(start, disturbance=None), pinned=True)))
    return min(fits, key=lambda fit: fit.deviance)


def _merged_ranking(search: Search, last: Search, score: float) -> list[tuple[float, Model]]:
    """Every model with its score, the winner first. The scores are shifted to its final one."""
    ranked: list[tuple[float, Model]] = []
    for each in dict.fromkeys([last, search]):
        own = [
            (model.deviance + last.score.penalty(model), model)
            for _, model in each.ranking.ranked()
        ]
        ranked += [
            (score + max(value - own[0][0], -math.inf if model.set_aside else 0.0), model)
            for value, model in own
            # What a spare term gained by chance on a part of the record says nothing of the whole.
            if (each is last or not model.includes(last.best))
            and not any(same_model(search.problem, model, other) for _, other in ranked)
        ]
    return ranked[:1] + sorted(ranked[1:], key=lambda pair: (pair[1].set_aside, pair[0]))

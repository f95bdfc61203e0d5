"""From a finished search to a Fit: a last refinement on all the data, intervals and checks."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .._likelihood.candidate import Candidate, same_model
from .._likelihood.mesh import Mesh
from .._likelihood.outliers import reconsider, set_aside
from .._likelihood.posterior import Posterior, covering
from .._likelihood.refine import linearise, refine
from .._likelihood.resolution import SEARCH_NODES, carried, halved, is_resolved
from .._likelihood.rounding import round_orders, sharpen
from .._likelihood.samples import Samples
from .._results import Check, Fit
from .._search.budget import Budget
from .._search.moves import change_terms
from .._search.search import REACH, Search
from .._search.tasks import Task
from .._search.vetting import vetted
from .checks import kernel_checks, model_checks, residual_checks, rival_checks
from .profile import profile_shapes

# The most numbers that the filter may keep for a whole record.
_MOST_ENTRIES = 1.2e8
_RIVALS_CARRIED = 2


def conclude(search: Search, samples: Samples, choose_terms: bool) -> Fit:
    """Finish the best model of ``search``; its terms stay as they are unless ``choose_terms``."""
    problem = search.problem
    plausible = profile_shapes(search)
    last = _on_whole_record(search, samples, choose_terms)
    mesh, model = last.mesh, vetted(last.mesh, last.best)
    if mesh.n_nodes < SEARCH_NODES and not is_resolved(mesh, model):
        finer = halved(mesh)
        # The search has tested this mesh, so a fit that is far worse has only failed to converge.
        if (refitted := _refit(finer, carried(model, mesh, finer))).deviance < model.deviance + REACH:
            mesh, model = finer, refitted
    for _ in range(3):
        revised = reconsider(mesh, model)
        if revised is mesh.samples:
            break
        mesh = Mesh(problem, revised, mesh.step)
        model = _refit(mesh, model)
    if mesh is last.mesh:
        model = _refit(mesh, model)
    ranked = _merged_ranking(search, last, last.score(model))

    posterior = Posterior(mesh, model)
    refit = partial(_refit, mesh)
    final = round_orders(problem, sharpen(mesh, model, refit), refit)
    same_terms = [
        other.parameters for other in plausible if np.array_equal(other.support, model.support)
    ]
    uncertainty = covering(posterior.uncertainty(), same_terms)
    if problem.kernel == "erlang":
        low, high = uncertainty.chain_lengths.T
        whole = np.column_stack([np.ceil(low - 1e-9), np.floor(high + 1e-9)])
        uncertainty = replace(uncertainty, chain_lengths=whole)
    if problem.kernel == "mixture":
        # Rounding the orders moves the mean, and its interval must go along.
        pairs = zip(final.parameters.kernels, model.parameters.kernels, strict=True)
        ratios = np.array([[whole.mean / real.mean] for whole, real in pairs]).reshape(-1, 1)
        stretch = np.hstack([np.minimum(ratios, 1), np.maximum(ratios, 1)])
        uncertainty = replace(uncertainty, means=uncertainty.means * stretch)
    uncertainty = covering(uncertainty, [final.parameters])
    outliers = set_aside(mesh)
    checks = [
        *model_checks(mesh, model),
        *rival_checks(ranked),
        *kernel_checks(posterior, uncertainty),
        *residual_checks(posterior, outliers),
    ]
    if mesh.samples.duration < 0.99 * samples.duration:
        share = mesh.samples.duration / samples.duration
        message = f"Only {share:.0%} of the record was fitted, to keep within memory."
        checks.append(
            Check("partial_record", message, "Fit the rest apart and compare the results.")
        )
    rivals = [(math.inf if m.set_aside else score, m.parameters) for score, m in ranked[1:]]
    assert final.trajectory is not None
    return Fit(
        parameters=final.parameters,
        rivals=((ranked[0][0], final.parameters), *rivals),
        trajectories=mesh.at_rows(final.trajectory),
        uncertainty=uncertainty,
        checks=tuple(sorted(checks, key=lambda check: not check.serious)),
        outliers=outliers,
    )


def _refit(mesh: Mesh, model: Candidate) -> Candidate:
    fitted = refine(mesh, model, tolerance=0.01)
    return replace(fitted, blows_up=model.blows_up, mimics_slope=model.mimics_slope)


def _on_whole_record(search: Search, samples: Samples, choose_terms: bool) -> Search:
    """If the search saw only the start of a long record, a short one on all that fits in memory."""
    mesh, best = search.mesh, search.best
    if mesh.samples.duration >= samples.duration:
        return search
    share = _MOST_ENTRIES / linearise(mesh, best).entries
    whole = Mesh(mesh.problem, samples.leading(max(share, 1.0) * mesh.samples.duration), mesh.step)
    last = Search(whole, search.space, Budget(whole, 1.0), [change_terms] * choose_terms, reach=0.0)
    last.run([Task(replace(carried(best, mesh, whole), disturbance=None))])
    # The rivals that only add terms are among its neighbours.
    close = [
        model
        for score, model in search.ranked()[1:]
        if score < search.bar + REACH and not (model.set_aside or np.all(model.support >= best.support))
    ]
    last.run(Task(last.best.with_terms_of(model)) for model in close[:_RIVALS_CARRIED])
    return last


def _merged_ranking(search: Search, last: Search, score: float) -> list[tuple[float, Candidate]]:
    """Every model with its score, the winner first. The scores are shifted to its final one."""
    ranked: list[tuple[float, Candidate]] = []
    for each in dict.fromkeys([last, search]):
        own = [(model.deviance + last.score.price(model), model) for _, model in each.ranked()]
        ranked += [
            (score + max(value - own[0][0], -math.inf if model.set_aside else 0.0), model)
            for value, model in own
            if not any(same_model(search.problem, model, other) for _, other in ranked)
        ]
    return ranked[:1] + sorted(ranked[1:], key=lambda pair: (pair[1].set_aside, pair[0]))

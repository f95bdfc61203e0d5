"""From a finished search to a Fit: a last refinement on all the data, intervals and checks."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .._likelihood.candidate import Candidate, same_model
from .._likelihood.intervals import Posterior, covering
from .._likelihood.mesh import Mesh
from .._likelihood.outliers import reconsider, set_aside
from .._likelihood.refine import band_width, refine
from .._likelihood.samples import Samples
from .._results import Check, Fit
from .._search.rounding import round_orders, sharpen
from .._search.search import Search
from .checks import kernel_checks, model_checks, residual_checks, rival_checks
from .profile import profile_shapes

# Bounds on the last mesh: the entries of one band, and the work of one factorisation.
_MOST_BAND_ENTRIES = 2.5e7
_MOST_WORK_TO_HALVE = 1e8
_RIVALS_CARRIED = 2
_CARRIED_WITHIN = 10.0


def conclude(search: Search, samples: Samples, choose_terms: bool) -> Fit:
    """Finish the best model of ``search``; its terms stay as they are unless ``choose_terms``."""
    problem, searched = search.problem, search.mesh.samples
    if searched.duration >= samples.duration:
        samples = searched
    else:
        samples = replace(samples, noise=searched.noise, noise_time=searched.noise_time)
    plausible = profile_shapes(search)
    last = _carry_over(search, _last_mesh(search.mesh, samples, search.best()))
    if choose_terms and last is not search:
        last.test_past(_CARRIED_WITHIN)
        last.walk(last.best(), slack=0.0)
    mesh, model = last.mesh, last.best()
    ranked = _merged_ranking(search, last)
    for _ in range(3):
        revised = reconsider(mesh, model)
        if revised is mesh.samples:
            break
        mesh = Mesh(problem, revised, mesh.step)
        model = _refit(mesh, model)
    model = _refit(mesh, model)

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
    return replace(fitted, blows_up=model.blows_up, echoes=model.echoes)


def _last_mesh(mesh: Mesh, samples: Samples, model: Candidate) -> Mesh:
    """A mesh over all the samples that fit in memory, twice as fine where that pays."""
    width = band_width(mesh, model)
    entries = samples.duration / mesh.step * mesh.n_states * width
    # Between the samples of a disturbed system there is nothing more to resolve.
    resolved = (
        model.stochastic
        and mesh.step <= 1.001 * samples.interval
        and samples.detail < 4 * samples.interval
    )
    if not resolved and 8 * entries * width < _MOST_WORK_TO_HALVE:
        return Mesh(mesh.problem, samples, mesh.step / 2)
    if mesh.samples is samples:
        return mesh
    affordable = samples.duration * min(_MOST_BAND_ENTRIES / entries, 1.0)
    return Mesh(mesh.problem, samples.leading(max(affordable, mesh.samples.duration)), mesh.step)


def _carry_over(search: Search, mesh: Mesh) -> Search:
    """A search on another mesh, holding the winner and its closest rivals."""
    if mesh is search.mesh:
        return search
    best = search.score(search.best())
    close = [
        m for m in search.ranked() if not m.set_aside and search.score(m) < best + _CARRIED_WITHIN
    ]
    moved = []
    for model in close[: 1 + _RIVALS_CARRIED] or [search.best()]:
        assert model.trajectory is not None and model.disturbance is not None
        trajectory = mesh.resample(search.mesh, model.trajectory)
        disturbance = model.disturbance * mesh.step / search.mesh.step
        pasts = mesh.resample_pasts(search.mesh, model.pasts)
        moved.append(replace(model, trajectory=trajectory, pasts=pasts, disturbance=disturbance))
    last = Search(mesh, search.runner, search.inflation)
    last.refine_all(moved)
    return last if last.models else search


def _merged_ranking(search: Search, last: Search) -> list[tuple[float, Candidate]]:
    """Every model with its score, the winner first. Earlier scores are shifted to match."""
    ranked = [(last.score(model), model) for model in last.ranked()]
    shift = ranked[0][0] - search.score(search.best())
    for model in search.ranked():
        if not any(same_model(search.problem, model, other) for _, other in ranked):
            ranked.append((search.score(model) + shift, model))
    return ranked[:1] + sorted(ranked[1:], key=lambda pair: (pair[1].set_aside, pair[0]))

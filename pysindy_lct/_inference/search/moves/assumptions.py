"""The move that changes what a model assumes of the past, the disturbance and the noise."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pysindy_lct._inference.likelihood.correlation import with_best_times
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import CLEAR_CORRELATION, Model
from pysindy_lct._inference.likelihood.refine import path_slopes, refine
from pysindy_lct._inference.likelihood.state_space.past import has_choice
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.starts.smoothings import FIRST_CORRELATION
from pysindy_lct._inference.search.tasks import Task, Turn

# Rivals are tried with the assumptions of the best, if they could gain this much from them.
_RIVALS, _RIVALS_GAIN = 7, 15.0
# Chance births and deaths grow as the root of a population; a changing rate, as all of it.
_GROWTHS = (0.0, 0.5, 1.0)
# Correlated errors that start out this far behind the best model will not catch up.
_HOPELESS = 60.0
# One that makes up more than this share of a state's variance is its dynamics, and no error.
_MOST_ERROR = 0.5
# A disturbance may be correlated errors if, between two samples, it has this share of their noise.
_SUSPECT = 0.3
# A drifting sensor is first taken to forget in this many rows.
_DRIFT_ROWS = 200.0


def change_assumptions(search: Search, model: Model, task: Task) -> Iterator[Task]:
    """Try the best model with another past, disturbance or noise, and its rivals with what wins."""
    if model is not search.best:
        return
    for other in _other_assumptions(search, model):
        yield Task(
            other,
            handicap=Turn.ASSUMPTIONS,
            only_for=model,
            climbing=other.held_past > model.held_past,
        )
    if model.noise_times or model.leaves_structure:
        for start in _correlated_starts(search.mesh, model):
            yield Task(partial(_correlate, search, start), None, Turn.ASSUMPTIONS, model)
    for score, other in search.ranking.ranked()[1 : 1 + _RIVALS]:
        if (alike := other.assuming(model)).assumptions != other.assumptions:
            yield Task(alike, score, -_RIVALS_GAIN)


def _other_assumptions(search: Search, model: Model) -> Iterator[Model]:
    mesh = search.mesh
    if has_choice(mesh) and search.problem.used_copies(model.support).any():
        yield replace(model, held_past=not model.held_past)
    if model.stochastic:
        # With noise of one size, a disturbance that follows the noise is already of one size.
        even = np.allclose(mesh.noise_profile, 1.0)
        yield from (replace(model, growth=power) for power in (None, *_GROWTHS[even:]))


def _correlated_starts(mesh: Mesh, model: Model) -> Iterator[Model]:
    """The model itself if its errors are correlated. Those that are not fitted have no deviance."""
    assert model.noise is not None and model.disturbance is not None
    guess = replace(model, deviance=math.inf)
    if model.noise_times:
        yield model
    else:
        interval, noise = mesh.samples.interval, model.noise
        if model.stochastic:
            # Errors that are correlated pass for a disturbance that is large beside the noise.
            suspects = model.disturbance * interval / mesh.step > _SUSPECT * noise
            suspects &= mesh.is_measured
            correlations = FIRST_CORRELATION * (suspects | (mesh.is_measured & ~suspects.any()))
            wider = np.maximum(noise, mesh.samples.noise**2) / (1 - correlations)
            noise = np.where(correlations > 0, wider, noise)
        else:
            clear = np.array(model.correlations) > CLEAR_CORRELATION
            correlations = np.minimum(clear * model.correlations / np.sqrt(mesh.n_samples + 1), 0.9)
        times = tuple(-interval / math.log(c) if c else 0.0 for c in correlations)
        yield replace(guess, noise_times=times, noise=noise)
    if (
        model.stochastic
        and mesh.is_measured.all()
        and (rates := -path_slopes(mesh, model).mean(axis=0).diagonal()).min() > 0
    ):
        # A disturbance that decays looks like errors that are correlated for as long.
        wander = model.disturbance / (2 * mesh.step * rates)
        if np.all(
            (wander > model.noise) & (wander < _MOST_ERROR * mesh.scale[: mesh.n_states] ** 2)
        ):
            yield replace(
                guess,
                noise_times=tuple((1 / rates).tolist()),
                noise=model.noise + wander,
                disturbance=0 * wander,
                growth=None,
            )


def with_drifting_errors(search: Search, start: Model, fitted: Model) -> list[Task]:
    """Fit ``start`` as exact, with errors that drift as far as ``fitted`` leaves unexplained."""
    mesh = search.mesh
    assert fitted.noise is not None and fitted.disturbance is not None
    interval, before = mesh.samples.interval, np.array(fitted.noise_times or 0.0)
    drifting = (np.array(fitted.disturbed) | (before > 0)) & mesh.is_measured
    # The variance of the change of an error from one sample to the next stays as it was.
    fresh = -np.expm1(-interval / np.maximum(before, 1e-9 * interval))
    steps = fitted.disturbance * interval / mesh.step + 2 * fresh * fitted.noise
    noise = np.where(drifting, steps * _DRIFT_ROWS / 2, fitted.noise)
    drifts = drifting * _DRIFT_ROWS * interval
    times = tuple(drifts.tolist())
    exact = replace(
        start, noise=noise, noise_times=times, white_shares=(), disturbance=0 * noise, growth=None
    )
    # Its first step says little of where it ends, so it is not given up early.
    model = refine(mesh, exact)
    search.budget.spend(model.work)
    return _correlate(search, model) if model.deviance < fitted.deviance + _HOPELESS else []


def _correlate(search: Search, start: Model) -> list[Task]:
    """Fit a model, and the correlation of each column's errors."""
    mesh, model = search.mesh, start
    if not math.isfinite(start.deviance):
        tried = start.support.tobytes(), start.assumptions, bool(np.any(start.disturbance))
        if tried in search.tried:
            return []
        search.tried.add(tried)
        limit = search.best.deviance + _HOPELESS
        model = refine(mesh, start, give_up_above=limit)
        search.budget.spend(model.work)
        if not model.deviance < limit:
            return []
    model = with_best_times(mesh, model, search.score.unknown_penalty)
    search.budget.spend(model.work)
    return search.enter(model, Task(model))

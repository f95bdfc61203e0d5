"""Change what a model assumes of the past, the process noise and the errors of measurement."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import CLEAR_CORRELATION, Model, distinct
from pysindy_lct._inference.likelihood.refine import path_slopes
from pysindy_lct._inference.likelihood.state_space.past import has_choice, reads_unknown_past
from pysindy_lct._inference.search.search import FAR, MENDABLE, REACH, Search, Start

# Chance births and deaths grow as the root of a population, and a changing rate as all of it.
_GROWTHS = (0.0, 0.5, 1.0)
# The scales of an unknown past, from constant to free.
_PAST_SCALES = (0.0, 0.1, 0.3, 1.0)
# So many rivals are tried with a free past.
_RIVAL_PASTS = 2
# The correlation of successive errors from which a fit starts.
_FIRST_CORRELATION = 0.78


def other_noise_models(search: Search) -> Iterator[Start]:
    """Each other assumption for the best model, one at a time."""
    mesh = search.mesh
    for model in search.untried(other_noise_models):
        if reads_unknown_past(mesh, model.support):
            yield Start(replace(model, past_scale=float(model.held_past)))
        if model.stochastic:
            # With errors of one size, process noise that follows them is already of one size.
            even = np.allclose(mesh.noise_profile, 1.0)
            yield from (Start(replace(model, growth=power)) for power in (None, *_GROWTHS[even:]))
        if model.leaves_structure and not model.noise_times:
            yield from (Start(one, in_full=True) for one in _with_correlated_errors(mesh, model))


def other_pasts(search: Search) -> Iterator[Start]:
    """Every scale of the states' unknown past, so that the posterior can average over them.

    A record that begins just after its system left a constant past is fitted well by a constant
    one, but with the wrong delay.
    """
    problem = search.problem
    for model in search.untried(other_pasts) if has_choice(search.mesh) else ():
        if problem.remembers[problem.used_copies(model.support), : problem.n_states].any():
            yield from (Start(replace(model, past_scale=scale)) for scale in _PAST_SCALES)


def free_pasts_of_rivals(search: Search) -> Iterator[Start]:
    """False terms and a false delay can stand in for a past that was not constant."""
    if search.ranking.leader and search.best.held_past and has_choice(search.mesh):
        plain = [
            m for m in search.ranking.ordered() if m.support.sum() <= search.best.support.sum()
        ]
        close = (m for m in plain if search.score(m) < search.bar + FAR and not m.set_aside)
        for model in distinct(search.problem, close)[1 : 1 + _RIVAL_PASTS]:
            if reads_unknown_past(search.mesh, model.support):
                yield Start(replace(model, past_scale=1.0))


def correlated_errors_of_rivals(search: Search) -> Iterator[Start]:
    """Correlated errors pass for process noise, and false terms then follow them better."""
    if not any(m.noise_times and s < search.bar + REACH for m, s in search.ranking.scores.items()):
        return
    for model in search.untried(correlated_errors_of_rivals, search.ranking.beam()[1:]):
        is_near = model.deviance < search.deviance_to_match(model) + FAR
        # With no terms at all, correlated errors would only be another name for a decay.
        is_open = model.stochastic and not model.noise_times and model.support.any(axis=1).all()
        if is_near and is_open and search.best.stochastic:
            yield from (Start(m, in_full=True) for m in _with_correlated_errors(search.mesh, model))


def without_process_noise(search: Search) -> Iterator[Start]:
    """Process noise or correlated errors can take up what varies, which then does not pay."""
    for model in search.untried(without_process_noise, search.ranking.beam()):
        # A rival with other terms is mended first, but a stated model has nothing else to mend.
        could_win = search.is_patched(search.best) or search.score(model) < search.bar + MENDABLE
        is_due = model is search.best or (could_win and not search.problem.is_open.any())
        varies = model.changes or (search.problem.may_differ and is_due)
        if model.is_rough and varies:
            yield Start(replace(model.exact(), effects=model.changes), in_full=True)


def rivals_with_same_noise(search: Search) -> Iterator[Start]:
    """The close rivals under the best model's assumptions, so that they are compared fairly."""
    for best in search.untried(rivals_with_same_noise):
        for model in distinct(search.problem, search.ranking.ordered())[1:]:
            if search.ranking.scores[model] < search.bar + 2 * REACH and not model.includes(best):
                yield Start(model.assuming(best))


def _with_correlated_errors(mesh: Mesh, model: Model) -> Iterator[Model]:
    assert model.noise is not None and model.process_noise is not None
    interval, noise = mesh.samples.interval, model.noise
    if not model.stochastic:
        clear = np.array(model.correlations) > CLEAR_CORRELATION
        correlations = np.minimum(clear * model.correlations / np.sqrt(mesh.n_samples + 1), 0.9)
        times = tuple(-interval / math.log(c) if c else 0.0 for c in correlations)
        yield replace(model, noise_times=times)
        return
    # Correlated errors pass for process noise, in the equations of the states that they are of.
    suspects = mesh.is_measured & model.disturbed
    suspects |= mesh.is_measured & ~suspects.any()
    wider = np.maximum(noise, mesh.samples.noise**2) / (1 - _FIRST_CORRELATION)
    times = tuple((suspects * -interval / math.log(_FIRST_CORRELATION)).tolist())
    yield replace(model, noise_times=times, noise=np.where(suspects, wider, noise))
    # Process noise in a state that decays looks like errors that are correlated for as long.
    rates = -path_slopes(mesh, model).mean(axis=0).diagonal()
    wander = model.process_noise / (2 * mesh.step * rates)
    if mesh.is_measured.all() and rates.min() > 0 and np.all(wander > noise):
        yield replace(model.exact(), noise_times=tuple((1 / rates).tolist()), noise=noise + wander)

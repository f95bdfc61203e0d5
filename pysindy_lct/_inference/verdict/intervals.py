"""The intervals of a fitted model, and the draws of its parameters for bands."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pysindy_lct._inference.fit import Uncertainty
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.outliers import judged
from pysindy_lct._inference.likelihood.posterior import Posterior
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._model.measurements.gauge import Scatter
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.parameters.values import Values
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Floats

from .averaging import Odds
from .profile import Z95, Profile

# Enough to place the limits of a 95% band within a tenth of its width.
_DRAWS = 200


def intervals(posterior: Posterior, profile: Profile, odds: Odds, final: Model) -> Uncertainty:
    """From the curvature, widened to hold the refits of ``profile`` and the ``final`` rounding."""
    mesh, model = posterior.mesh, posterior.model
    draws, first_draws, starts = _draws(posterior)
    half = Z95 * np.sqrt(np.diag(posterior.covariance) * posterior.widening * posterior.fewness)
    low, high = model.moved(-half).parameters, model.moved(half).parameters
    # The values that each interval must hold.
    held = {row.key: [low[row.key], high[row.key]] for row in model.free.rows}
    for key in [key for key in held if key.role == Role.SHAPE and key.part]:
        # A mixture is reported by its chain length, which is no parameter of its own.
        del held[key]
        held[key._replace(part=0)] = np.quantile([d[key] for d in draws], [0.025, 0.975]).tolist()
    if profile.plausible and np.array_equal(profile.plausible[0].support, model.support):
        held |= {key: list(ends) for key, ends in profile.intervals.items()}
        for other in (one.parameters for one in profile.plausible):
            held = {key: [*values, other[key]] for key, values in held.items()}
    for copy, ends in odds.means.items():
        # Where the likelihood is no parabola, the averages overstate what the profile has found.
        key = Key(Role.MEAN, copy)
        if key in held and (key not in profile.intervals or not odds.settled):
            held[key] += ends
    real, rounded, found = model.parameters, final.parameters, {}
    for key, values in held.items():
        first, last = min(values), max(values)
        if key.role == Role.SHAPE and mesh.problem.kernel == "erlang":
            first, last = np.ceil(first - 1e-9), np.floor(last + 1e-9)
        if key.role == Role.MEAN and mesh.problem.kernel == "mixture":
            # Rounding the orders moves the mean, and its interval must go along.
            ratio = rounded[key] / real[key]
            first, last = first * min(ratio, 1), last * max(ratio, 1)
        found[key] = float(min(first, rounded[key])), float(max(last, rounded[key]))
    assert model.disturbance is not None
    process_noise = np.sqrt(model.disturbance / mesh.step) * model.disturbed
    noise = tuple(_scatters(posterior.linear))
    explained = _explained(posterior, noise)
    return Uncertainty(
        found, draws, first_draws, starts, noise, process_noise, explained, odds.terms, odds.copies
    )


def _explained(posterior: Posterior, noise: tuple[Scatter, ...]) -> Floats:
    """What the noise leaves of each column, less the disturbance's share in the path's moves."""
    mesh, model = posterior.mesh, posterior.model
    assert model.trajectory is not None
    # Over a timescale the path moves by about its spread.
    starts = np.flatnonzero(mesh.age % max(round(mesh.timescale / mesh.step), 1) == 0)
    pushed, moved = (
        np.sum(np.add.reduceat(cells * (mesh.age > 0)[:, None], starts) ** 2, axis=0)
        for cells in (posterior.linear.at.residual, mesh.change(model.trajectory))
    )
    disturbed = pushed / (moved + 1e-300) * model.disturbed
    disturbed[mesh.n_dynamic :] = disturbed.max()
    shares = np.zeros(mesh.n_states)
    for state in mesh.problem.columns:
        column = mesh.samples.columns[state]
        variance = np.var(column.whole.values[column.whole.trusted]) / column.unit**2
        shares[state] = max(1 - noise[state].size ** 2 / variance, 0.0) if variance else 0.0
    return np.asarray(shares * np.maximum(1 - disturbed, 0.0))


def _scatters(linear: Linearisation) -> Iterator[Scatter]:
    # The fit keeps the noise above a floor, but what is reported is what the samples show.
    squares = linear.smoothed(np.zeros(linear.columns.shape[1])).squares[0] * linear.noise
    levels = squares / np.maximum(linear.variances[0][0], 1.0)
    parts = list(judged(linear))
    for state, column in enumerate(linear.mesh.samples.columns):
        kind = column.noise
        level = float(linear.noise[state] if kind.least else levels[state])
        if not linear.mesh.is_measured[state]:
            yield Scatter(kind, 0.0, 1.0, 0.0, 0.0)
            continue
        truth = np.concatenate([part.truth for part in parts if part.state == state])
        size = math.sqrt(np.mean(kind.variance(truth, level) / column.whole.weights)) / column.unit
        yield Scatter(kind, level, column.unit, size, linear.equations.errors[state].time)


def _draws(posterior: Posterior) -> tuple[tuple[Values, ...], tuple[Values, ...], Floats]:
    """Those of the typical record and of the first, with its starts. Every run has the same."""
    linear, n_states = posterior.linear, posterior.mesh.n_states
    chance = np.random.default_rng(0)
    changes, own = posterior.draw_own(int(posterior.mesh.records[0]), _DRAWS, chance)
    slopes, covariance = linear.first_state()
    values, axes = np.linalg.eigh(covariance)
    scatter = (chance.standard_normal((_DRAWS, n_states)) * np.sqrt(np.abs(values))) @ axes.T
    first = linear.states_at(0, posterior.mesh.times(0)[:1])[0]
    starts = first + changes @ slopes + scatter
    typical = posterior.draw_own(None, _DRAWS, chance)[1] if linear.population else own
    return tuple(typical), tuple(own), starts

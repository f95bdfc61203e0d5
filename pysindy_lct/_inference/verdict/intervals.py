"""The intervals of a fitted model, and the draws of its parameters for bands."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.outliers import judged
from pysindy_lct._inference.likelihood.posterior import Posterior
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._model.families import Gamma
from pysindy_lct._model.measurements.gauge import Scatter
from pysindy_lct._model.results import Uncertainty, Values
from pysindy_lct._util.typing import Floats

from .averaging import Odds
from .profile import Z95, Profile

# Enough to place the limits of a 95% band within a tenth of its width.
_DRAWS = 200


def intervals(posterior: Posterior, profile: Profile, odds: Odds, final: Model) -> Uncertainty:
    """From the curvature, widened to hold the refits of ``profile`` and the ``final`` rounding."""
    model, kernel = posterior.model, posterior.mesh.problem.kernel
    uncertainty = _from_curvature(posterior)
    if profile.plausible and np.array_equal(profile.plausible[0].support, model.support):
        for copy, ends in profile.means.items():
            uncertainty.means[copy] = ends
        uncertainty = _covering(uncertainty, [one.parameters for one in profile.plausible])
    for copy, (low, high) in odds.means.items():
        # Where the likelihood is no parabola, the averages overstate what the profile has found.
        if copy not in profile.means or not odds.settled:
            ends = uncertainty.means[copy]
            uncertainty.means[copy] = min(ends[0], low), max(ends[1], high)
    uncertainty = replace(
        uncertainty, term_probabilities=odds.terms, delay_probabilities=odds.copies
    )
    if kernel == "erlang":
        low, high = uncertainty.chain_lengths.T
        whole = np.column_stack([np.ceil(low - 1e-9), np.floor(high + 1e-9)])
        uncertainty = replace(uncertainty, chain_lengths=whole)
    if kernel == "mixture":
        # Rounding the orders moves the mean, and its interval must go along.
        pairs = zip(final.parameters.kernels, model.parameters.kernels, strict=True)
        ratios = np.array([[whole.mean / real.mean] for whole, real in pairs]).reshape(-1, 1)
        factors = np.hstack([np.minimum(ratios, 1), np.maximum(ratios, 1)])
        uncertainty = replace(uncertainty, means=uncertainty.means * factors)
    return _covering(uncertainty, [final.parameters])


def _parameters(posterior: Posterior, change: Floats) -> Values:
    return posterior.moved(posterior.model, change).parameters


def _from_curvature(posterior: Posterior) -> Uncertainty:
    mesh, model = posterior.mesh, posterior.model
    half = Z95 * np.sqrt(np.diag(posterior.covariance) * posterior.widening)
    low, high = _parameters(posterior, -half), _parameters(posterior, half)
    draws, starts = _draws(posterior)
    means, lengths = np.empty((2, len(low.kernels), 2))
    for copy, family in enumerate(model.space.families):
        means[copy] = low.kernels[copy].mean, high.kernels[copy].mean
        lengths[copy] = high.kernels[copy].chain_length, low.kernels[copy].chain_length
        if not isinstance(family, Gamma):
            lengths[copy] = np.quantile(
                [d.kernels[copy].chain_length for d in draws], [0.025, 0.975]
            )
    assert model.disturbance is not None
    return Uncertainty(
        coefficients=np.stack([low.coefficients, high.coefficients], axis=-1),
        means=means,
        chain_lengths=lengths,
        constants=np.stack([low.constants, high.constants], axis=-1),
        draws=draws,
        start_draws=starts,
        noise=tuple(_scatters(posterior.linear)),
        process_noise=np.sqrt(model.disturbance / mesh.step) * model.disturbed,
    )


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
        yield Scatter(kind, level, column.unit, size, linear.equations.noise_times[state])


def _draws(posterior: Posterior) -> tuple[tuple[Values, ...], Floats]:
    """Parameter sets and the starts that go with them, the same on every run."""
    linear, n_states = posterior.linear, posterior.mesh.n_states
    chance = np.random.default_rng(0)
    changes = posterior.draw_changes(_DRAWS, chance)
    slopes, covariance = linear.first_state()
    values, axes = np.linalg.eigh(covariance)
    scatter = (chance.standard_normal((_DRAWS, n_states)) * np.sqrt(np.abs(values))) @ axes.T
    first = linear.states_at(0, posterior.mesh.times(0)[:1])[0]
    starts = first + changes @ slopes + scatter
    return tuple(_parameters(posterior, change) for change in changes), starts


def _covering(uncertainty: Uncertainty, others: list[Values]) -> Uncertainty:
    """The intervals, widened to hold some other values of the same model's parameters."""

    def hull(intervals: Floats, values: Floats | list[float]) -> Floats:
        low, high = np.minimum(intervals[..., 0], values), np.maximum(intervals[..., 1], values)
        return np.stack([low, high], axis=-1)

    for other in others:
        uncertainty = replace(
            uncertainty,
            coefficients=hull(uncertainty.coefficients, other.coefficients),
            means=hull(uncertainty.means, [kernel.mean for kernel in other.kernels]),
            chain_lengths=hull(uncertainty.chain_lengths, [k.chain_length for k in other.kernels]),
            constants=hull(uncertainty.constants, other.constants),
        )
    return uncertainty

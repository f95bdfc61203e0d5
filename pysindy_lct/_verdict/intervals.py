"""The intervals of a fitted model, and the draws of its parameters for bands."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._likelihood.candidate import Candidate
from .._likelihood.families import Gamma
from .._likelihood.newton import bounded_step
from .._likelihood.posterior import Posterior
from .._results import Parameters, Uncertainty
from .._typing import Floats

Z95 = 1.959963984540054
# Enough to place the limits of a 95% band within a tenth of its width.
_DRAWS = 200


def intervals(posterior: Posterior, plausible: list[Candidate], final: Candidate) -> Uncertainty:
    """From the curvature, widened to hold the ``plausible`` refits and the ``final`` rounding."""
    model, kernel = posterior.model, posterior.mesh.problem.kernel
    same_terms = [one.parameters for one in plausible if np.array_equal(one.support, model.support)]
    uncertainty = _covering(_from_curvature(posterior), same_terms)
    if kernel == "erlang":
        low, high = uncertainty.chain_lengths.T
        whole = np.column_stack([np.ceil(low - 1e-9), np.floor(high + 1e-9)])
        uncertainty = replace(uncertainty, chain_lengths=whole)
    if kernel == "mixture":
        # Rounding the orders moves the mean, and its interval must go along.
        pairs = zip(final.parameters.kernels, model.parameters.kernels, strict=True)
        ratios = np.array([[whole.mean / real.mean] for whole, real in pairs]).reshape(-1, 1)
        stretch = np.hstack([np.minimum(ratios, 1), np.maximum(ratios, 1)])
        uncertainty = replace(uncertainty, means=uncertainty.means * stretch)
    return _covering(uncertainty, [final.parameters])


def _parameters(posterior: Posterior, vector: Floats) -> Parameters:
    coefficients, point = posterior.equations.unpack(posterior.linear.at, vector)
    return replace(posterior.model, coefficients=coefficients, point=point).parameters


def _from_curvature(posterior: Posterior) -> Uncertainty:
    equations, mesh, model = posterior.equations, posterior.mesh, posterior.model
    half = Z95 * np.sqrt(np.diag(posterior.covariance) * posterior.widening)
    low, high = (
        _parameters(
            posterior, np.clip(posterior.vector + sign * half, equations.lower, equations.upper)
        )
        for sign in (-1, 1)
    )
    draws, starts = _draws(posterior)
    means, lengths = np.empty((2, len(low.kernels), 2))
    for copy, family in enumerate(model.space.families):
        means[copy] = low.kernels[copy].mean, high.kernels[copy].mean
        lengths[copy] = high.kernels[copy].chain_length, low.kernels[copy].chain_length
        if not isinstance(family, Gamma):
            lengths[copy] = np.quantile(
                [d.kernels[copy].chain_length for d in draws], [0.025, 0.975]
            )
    squares = (
        posterior.linear.smoothed(np.zeros(len(posterior.vector))).squares[0]
        * posterior.linear.noise
    )
    freedom = np.maximum(posterior.linear.variances[0][0], 1.0)
    assert model.disturbance is not None
    return Uncertainty(
        coefficients=np.stack([low.coefficients, high.coefficients], axis=-1),
        means=means,
        chain_lengths=lengths,
        constants=np.stack([low.constants, high.constants], axis=-1),
        draws=draws,
        start_draws=starts,
        noise=np.sqrt(squares / freedom),
        process_noise=np.sqrt(model.disturbance / mesh.step) * model.disturbed,
    )


def _draws(posterior: Posterior) -> tuple[tuple[Parameters, ...], Floats]:
    """Parameter sets and the starts that go with them, the same on every run."""
    equations, linear, n_states = posterior.equations, posterior.linear, posterior.mesh.n_states
    chance = np.random.default_rng(0)
    stretch = math.sqrt(np.median(posterior.widening)) if len(posterior.vector) else 1.0
    changes = stretch * chance.standard_normal((_DRAWS, len(posterior.vector))) @ posterior.root.T
    room = (equations.lower - posterior.vector, equations.upper - posterior.vector)
    for change in changes:
        if np.any(change < room[0]) or np.any(change > room[1]):
            # Clipping one parameter alone would break its balance with the others.
            change[:] = bounded_step(posterior.information, -posterior.information @ change, *room)
    slopes, covariance = linear.first_state()
    values, axes = np.linalg.eigh(covariance)
    scatter = (chance.standard_normal((_DRAWS, n_states)) * np.sqrt(np.abs(values))) @ axes.T
    first = linear.at.path[equations.layout.starts[0]]
    starts = first + changes @ slopes + scatter
    vectors = np.clip(posterior.vector + changes, equations.lower, equations.upper)
    return tuple(_parameters(posterior, vector) for vector in vectors), starts


def _covering(uncertainty: Uncertainty, others: list[Parameters]) -> Uncertainty:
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

"""What a report shows of the posterior: intervals, draws for bands, and the size of the noise."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pysindy_lct._inference.fit import Uncertainty
from pysindy_lct._inference.likelihood.laplace import Laplace
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.outliers import judged
from pysindy_lct._inference.likelihood.simulation_errors import Simulated
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._model.measurements.gauge import Scatter
from pysindy_lct._util.typing import Floats

from .marginals import Marginals

# Enough to place the limits of a 95% band within a tenth of its width.
_BAND_DRAWS = 200


def uncertainty_of(
    marginals: Marginals, laplace: Laplace, final: Model, simulated: Sequence[Simulated]
) -> Uncertainty:
    """``laplace`` is the best member's, and ``final`` is that model as it is reported."""
    posterior, model = marginals.posterior, laplace.model
    first, samplers = posterior.places[0], list(posterior.samplers(_BAND_DRAWS, marginals.ready))
    draws = first_draws = tuple(one for sampler in samplers for one in sampler.values(None))
    if any(sampler.laplace.linear.population for sampler in samplers):
        first_draws = tuple(one for sampler in samplers for one in sampler.values(first))
    assert model.process_noise is not None
    noise = tuple(_scatters(laplace.linear))
    return Uncertainty(
        marginals.intervals(final),
        draws,
        first_draws,
        np.vstack([sampler.starts(first) for sampler in samplers]),
        noise,
        np.sqrt(model.process_noise / laplace.mesh.step) * model.disturbed,
        _explained(laplace, simulated),
        posterior.term_probabilities(),
        posterior.delay_probabilities(),
    )


def _explained(laplace: Laplace, simulated: Sequence[Simulated]) -> Floats:
    """The R² of the simulation, for each column's trusted samples. It is at least 0."""
    mesh = laplace.mesh
    shares = np.zeros(mesh.n_states)
    for state in mesh.problem.columns:
        whole = mesh.samples.columns[state].whole
        errors = np.concatenate(
            [one.errors[one.trusted] for one in simulated if one.state == state]
        )
        if len(errors) and (variance := np.var(whole.values[whole.trusted])):
            shares[state] = max(1 - np.mean(errors**2) / variance, 0.0)
    return shares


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

"""What a report shows of the posterior: intervals, draws for bands, and the size of the noise."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import nnls

from pysindy_lct._inference.fit import Uncertainty
from pysindy_lct._inference.likelihood.laplace import Laplace
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.outliers import judged
from pysindy_lct._inference.likelihood.simulation_errors import Simulated
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._model.measurements.gauge import Scatter
from pysindy_lct._util.typing import Floats

from .marginals import Marginals

# A noise level is taken to rest on at least so many degrees of freedom.
_LEAST_FREEDOM = 3.0


def uncertainty_of(
    marginals: Marginals, laplace: Laplace, final: Model, simulated: Sequence[Simulated]
) -> Uncertainty:
    """``laplace`` is the best member's, and ``final`` is that model as it is reported."""
    posterior, model = marginals.posterior, laplace.model
    assert model.process_noise is not None
    noise = tuple(_scatters(laplace.linear))
    deviations = np.sqrt(model.process_noise / laplace.mesh.step) * model.disturbed
    return Uncertainty(
        marginals.quantiles(final),
        tuple(marginals.tables[one] for one in posterior.equations if one in marginals.tables),
        noise,
        deviations,
        np.maximum(
            laplace.linear.freedom - [[len(laplace.free) / len(noise)], [0]], _LEAST_FREEDOM
        ),
        _process_variances(laplace.linear, deviations),
        _explained(laplace, simulated),
        posterior.term_probabilities(),
        posterior.delay_probabilities(),
    )


def _process_variances(linear: Linearisation, deviations: Floats) -> Floats:
    """(states, 3): a + b x + c x², fitted to the variance per unit time along the path."""
    table, at = np.zeros((len(deviations), 3)), linear.at
    states = at.inputs[:: 1 + len(at.inputs) // 200, : len(deviations)]
    for state in np.flatnonzero(deviations):
        relative = linear.equations.unevenness_after(states, at)[:, state]
        powers = states[:, state, None] ** np.arange(3) / relative[:, None]
        sizes = np.linalg.norm(powers, axis=0) + 1e-300
        table[state] = (
            deviations[state] ** 2 * nnls(powers / sizes, np.ones(len(powers)))[0] / sizes
        )
    return table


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
    levels = squares / np.maximum(linear.freedom[0], 1.0)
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

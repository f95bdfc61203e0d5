"""Records whose constants differ. A disturbance or correlated errors would absorb that, and bias
the constants as they did so. The curve that is common to all is then the safer estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pysindy_lct._inference.likelihood.refine import linearise
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.tasks import Task
from pysindy_lct._model.results import Check

# Fewer records cannot show how far their common curve is to be trusted.
_FEWEST_RECORDS = 4
# The scatters of the constants' logarithms that are tried, if the noise kept its pooled level.
_SCATTERS = np.geomspace(0.01, 30, 36)
# The models that are fitted again, so that no separate optimum is lost.
_MODELS_POOLED = 4


def pool_if_records_differ(search: Search) -> tuple[Search, list[Check]]:
    """A search among pooled models, if scattered constants explain more than the best model."""
    best, problem = search.best, search.problem
    absorbs = best.stochastic or bool(best.noise_times)
    if problem.open.any() or len(problem.records) < _FEWEST_RECORDS or not absorbs:
        return search, []
    pooled, exact = search.afresh(search.mesh, ()), np.zeros(problem.n_states)
    pooled.run(
        Task(replace(model, pooled=True, disturbance=exact, noise_times=(), growth=None))
        for _, model in search.ranking.ranked()[:_MODELS_POOLED]
    )
    if pooled.ranking.leader is None:
        return search, []
    change, scatter = _random_effects(linearise(search.mesh, pooled.best))
    if not pooled.ranking.bar + change + search.score.unknown_penalty < search.ranking.bar:
        return search, []
    check = Check(
        "records_differ",
        f"The records differ in their constants, by roughly {scatter:.0%}. "
        "These values draw one curve through them all, and may lie off the typical record's.",
        "Fit each record or group apart, or write what differs into the model as a control.",
        serious=True,
    )
    return pooled, [check]


def _random_effects(linear: Linearisation) -> tuple[float, float]:
    """To first order, the change of deviance if all constants scatter alike, and that scatter."""
    mesh, residual = linear.mesh, linear.residual
    owners = np.repeat(mesh.records, np.diff(linear.observations.row_ends))
    left, logs = np.full(len(_SCATTERS), residual @ residual), np.zeros(len(_SCATTERS))
    for rows in (owners == record for record in np.unique(owners)):
        axes, sizes, _ = np.linalg.svd(linear.columns[rows], full_matrices=False)
        widening = 1 + np.outer(_SCATTERS, sizes) ** 2
        left -= (1 - 1 / widening) @ (residual[rows] @ axes) ** 2
        logs += np.log(widening).sum(axis=1)
    shares = np.maximum(left / (residual @ residual), 1e-12)
    best = np.argmin(changes := len(residual) * np.log(shares) + logs)
    return float(changes[best]), float(_SCATTERS[best] * np.sqrt(shares[best]))

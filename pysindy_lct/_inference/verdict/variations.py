"""What the records say of each parameter that differs between them."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import expit

from pysindy_lct._inference.fit import Varied
from pysindy_lct._inference.likelihood.posterior import Posterior
from pysindy_lct._inference.likelihood.state_space.relevance import SPREADS
from pysindy_lct._model.parameters.effects import differences_in
from pysindy_lct._model.parameters.parameter import Key

from .profile import Z95


def variations(posterior: Posterior) -> dict[Key, Varied]:
    """Each with its intervals."""
    population, model = posterior.linear.population, posterior.model
    if population is None:
        return {}
    # The typical values follow each spread, as they did when it was chosen.
    relevance = population.relevance
    relevance.follow()
    errors = np.linalg.norm(posterior.own_roots[:, population.places], axis=2) / np.abs(
        population.scales
    )
    found, root = {}, posterior.linear.doubts(posterior.root)
    for at, (key, place) in enumerate(zip(population.keys, population.places, strict=True)):
        effect, evidence = (
            differences_in(model.effects)[key],
            relevance.evidence(population.own[at]),
        )
        columns = relevance.covariates.columns(effect.linked)
        spreads = np.r_[0.0, np.geomspace(SPREADS[0], SPREADS[-1], 8 * len(SPREADS))]
        deviances = evidence.regress(spreads, columns)[0]
        gain = evidence.regress(spreads[:1], columns & False)[0][0] - deviances.min()
        penalty = relevance.penalties.spread + effect.linked @ relevance.penalties.covariates
        # Each slope and the typical value have used up one record.
        count = len(np.unique(posterior.mesh.records))
        wider = math.sqrt(count / max(count - 1 - columns.sum(), 1))
        plausible = spreads[deviances <= deviances.min() + Z95**2]
        half = Z95 * math.sqrt(posterior.fewness[place]) * population.slope_errors(at, root)
        shifts = effect.shifts + Z95 * errors[:, at] * np.array([[0], [-1], [1]])
        values = effect.value(model.parameters[key], shifts)
        unit = effect.unit or 1.0
        found[key] = Varied(
            1.0 if posterior.mesh.problem.varying else float(expit((gain - penalty) / 2)),
            np.array([values[0], *np.sort(values[1:], axis=0)]),
            unit
            * np.array([effect.spread, min(plausible[0], effect.spread), wider * plausible[-1]]),
            unit * (effect.slopes + half * np.array([[0], [-1], [1]])),
            effect.linked,
            bool(effect.unit),
        )
    return found

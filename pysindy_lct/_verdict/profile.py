"""The likelihood along each kernel's shape, which is often lopsided and may have two peaks."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._likelihood.candidate import Candidate
from .._likelihood.families import Gamma
from .._likelihood.posterior import Posterior
from .._likelihood.refine import refine
from .._likelihood.space import copies_in_use
from .._search.search import Search
from .intervals import Z95

# Values of 1/p that are tried, unless they lie more standard errors away than this.
_RUNGS = (0.0, 0.07, 0.17, 0.33, 0.55, 1.0, 2.0)
_OUT_OF_REACH = 12.0
# Two more lie at these multiples of the interval's half-width, in case its end is further out.
_BEYOND_THE_END = (1.25, 1.6)
# Refits are converged only to about this much deviance.
_ROUNDING = 0.5
# The walk along the rungs ends this far above the least deviance.
_GIVE_UP = 25.0
# A model whose linearisation takes more multiplications than this is not profiled.
_MOST_WORK = 1e8


def profile_shapes(search: Search) -> list[Candidate]:
    """Refit the best model at other shapes. A better peak joins ``search``.

    Returns the refits that the data do not reject at the 5% level. The standard errors, which
    only see the curvature at the peak, can miss them.
    """
    model, mesh = search.best, search.mesh
    posterior = Posterior(mesh, model)
    if posterior.linear.work > _MOST_WORK:
        return []
    tried: list[Candidate] = []
    for copy in copies_in_use(mesh.problem, model.support):
        family = model.space.families[copy]
        if isinstance(family, Gamma) and family.chain_lengths[0] < family.chain_lengths[1]:
            for direction in (-1, 1):
                tried += _ladder(posterior, copy, family, direction)
    lowest = min(tried, key=lambda other: other.deviance, default=model)
    if lowest.deviance < model.deviance - _ROUNDING:
        search.ranking.add(refine(mesh, lowest))
    limit = search.best.deviance + Z95**2 * posterior.inflation + _ROUNDING
    return [other for other in [model, *tried] if other.deviance <= limit]


def _ladder(posterior: Posterior, copy: int, family: Gamma, direction: int) -> list[Candidate]:
    model, mesh = posterior.model, posterior.mesh
    coordinate = int(np.flatnonzero(model.space.owners == copy)[1])
    centre, error = model.point[coordinate], posterior.standard_error(coordinate)
    low, high = family.box()[:, 1]
    near = [centre + direction * factor * Z95 * error for factor in _BEYOND_THE_END]
    rungs = [
        rung
        for rung in _RUNGS
        if 2 * Z95 * error < direction * (rung - centre) < _OUT_OF_REACH * error
    ]
    found: list[Candidate] = []
    current = model
    for value in dict.fromkeys(np.clip([*near, *sorted(rungs, reverse=direction < 0)], low, high)):
        rejected = current.deviance > model.deviance + Z95**2
        if value == centre or (value == near[1] and rejected) or error < 1e-3 * centre:
            continue
        length = math.inf if value == 0 else 1 / value
        held = Gamma(family.means, (length, length))
        mean = current.space.kernel(current.point, copy).mean
        space, point = model.space.with_family(current.point, copy, held, held.point(mean, length))
        start = replace(current, space=space, point=point)
        current = refine(mesh, start, give_up_above=model.deviance + _GIVE_UP)
        if current.deviance > model.deviance + _GIVE_UP:
            break
        found.append(replace(current, space=model.space))
    return found

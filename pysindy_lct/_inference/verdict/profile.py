"""The likelihood along each kernel's shape and mean. It may be lopsided, or have two peaks."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.posterior import Posterior
from pysindy_lct._inference.likelihood.refine import refine
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.space import copies_in_use
from pysindy_lct._model.families import Gamma

Z95 = 1.959963984540054
# Values of 1/p that are tried, unless they lie more standard errors away than this.
_RUNGS = (0.0, 0.07, 0.17, 0.33, 0.55, 1.0, 2.0)
_OUT_OF_REACH = 12.0
# Two more lie at these multiples of the interval's half-width, in case its end is further out.
_BEYOND_THE_END = (1.25, 1.6)
# A mean is first moved by this many standard errors. If the deviance rises by this share of what
# the curvature foresees, the curvature is believed.
_PROBE, _AS_FORESEEN = 3.0, 0.7
# Otherwise it walks on, by logs within these bounds, until the deviance has risen by so much.
_LEAST_STEP, _LONGEST_STEP, _MOST_STEPS, _LAST_RISE = 1e-4, 0.16, 10, 9.0
# Refits are converged only to about this much deviance.
_ROUNDING = 0.5
# The walk along the rungs ends this far above the least deviance.
_GIVE_UP = 25.0
# A model whose linearisation takes more multiplications than this is not profiled.
_MOST_WORK = 1e8


class Profile(NamedTuple):
    """What the standard errors, which only see the curvature at the peak, can miss.

    ``plausible`` has refits that the data do not reject at the 5% level. ``means`` has the
    interval of each copy whose likelihood along the mean is far from a parabola.
    """

    plausible: list[Model]
    means: dict[int, tuple[float, float]]


def profile_kernels(search: Search) -> Profile:
    """Refit the best model at other shapes and means. A better peak joins ``search``."""
    model, mesh = search.best, search.mesh
    posterior = Posterior(mesh, model)
    if posterior.linear.work > _MOST_WORK:
        return Profile([], {})
    tried: list[Model] = []
    walks: dict[int, list[Model]] = {}
    for copy in copies_in_use(mesh.problem, model.support):
        family = model.space.families[copy]
        if isinstance(family, Gamma) and family.chain_lengths[0] < family.chain_lengths[1]:
            for direction in (-1, 1):
                tried += _ladder(posterior, copy, family, direction)
        if isinstance(family, Gamma) and family.means[0] < family.means[1]:
            (down, even), (up, level) = (_walk(posterior, copy, family, way) for way in (-1, 1))
            if not (even and level):
                walks[copy] = [*down[::-1], model, *up]
                tried += down + up
    lowest = min(tried, key=lambda other: other.deviance, default=model)
    if lowest.deviance < model.deviance - _ROUNDING:
        search.ranking.add(refine(mesh, lowest))
    least, rise = (
        min(search.best.deviance, lowest.deviance),
        Z95**2 * posterior.inflation * posterior.shortness,
    )
    fits = dict.fromkeys([model, *tried, search.best])
    plausible = [other for other in fits if other.deviance <= least + rise + _ROUNDING]
    means = {copy: _ends(walk, copy, rise, plausible) for copy, walk in walks.items()}
    return Profile(plausible, means)


def _walk(
    posterior: Posterior, copy: int, family: Gamma, direction: int
) -> tuple[list[Model], bool]:
    """Refits at means ever further to one side, and whether the first was as foreseen."""
    model, mesh = posterior.model, posterior.mesh
    coordinate = int(np.flatnonzero(model.space.owners == copy)[0])
    error = posterior.standard_error(coordinate) * math.sqrt(posterior.inflation)
    step = min(_PROBE * error, _LONGEST_STEP)
    found, current, trend = [], model, posterior.following(coordinate)
    for _ in range(_MOST_STEPS):
        mean = float(np.clip(math.exp(current.point[coordinate] + direction * step), *family.means))
        move = math.log(mean) - current.point[coordinate]
        if abs(move) < _LEAST_STEP:
            break
        start = posterior.moved(current, move * trend)
        held = replace(family, means=(mean, mean))
        part = np.r_[math.log(mean), model.space.part(start.point, copy)[1:]]
        space, point = model.space.with_family(start.point, copy, held, part)
        fitted = refine(mesh, replace(start, space=space, point=point), tolerance=_ROUNDING / 2)
        rise = (fitted.deviance - model.deviance) / posterior.inflation
        if _PROBE * error < _LONGEST_STEP:
            # Beside a sharp peak, a far steeper rise than foreseen is a refit that got stuck.
            distance = (math.log(mean) - model.point[coordinate]) / error
            rise = min(rise, distance**2 / _AS_FORESEEN)
        deviance = model.deviance + rise * posterior.inflation
        fitted = replace(fitted, space=model.space, deviance=deviance)
        found.append(fitted)
        if len(found) == 1 and rise > _AS_FORESEEN * _PROBE**2 and step < _LONGEST_STEP:
            return found, True
        if not rise < _LAST_RISE:
            break
        trend = (posterior.vector_of(fitted) - posterior.vector_of(current)) / move
        current, step = (
            fitted,
            min(step, _LONGEST_STEP / 2) if len(found) < 4 else 1.5 * step,
        )
    return found, not found


def _ends(walk: list[Model], copy: int, rise: float, plausible: list[Model]) -> tuple[float, float]:
    """Where the deviance last rises by ``rise`` on each side. Its root is nearly linear.

    The rise counts from the walk's own least. A higher peak elsewhere must not narrow this one.
    """
    least = min(one.deviance for one in walk)
    logs = np.log([one.space.kernel(one.point, copy).mean for one in walk])
    roots = np.sqrt(np.clip([one.deviance - least for one in walk], 0, 1e3) / rise)
    ends = [math.log(one.space.kernel(one.point, copy).mean) for one in plausible]
    for a, b in zip(range(len(walk)), range(1, len(walk)), strict=False):
        if min(roots[a], roots[b]) <= 1 < max(roots[a], roots[b]):
            ends.append(logs[a] + (logs[b] - logs[a]) * (1 - roots[a]) / (roots[b] - roots[a]))
    return math.exp(min(ends)), math.exp(max(ends))


def _ladder(posterior: Posterior, copy: int, family: Gamma, direction: int) -> list[Model]:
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
    found: list[Model] = []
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

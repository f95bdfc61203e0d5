"""The likelihood along each kernel and constant. It may be lopsided, or have two peaks."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.posterior import Posterior
from pysindy_lct._inference.likelihood.refine import refine
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.tasks import REACH, Task
from pysindy_lct._model.parameters.parameter import Key, Parameter
from pysindy_lct._model.parameters.priors import RatherPositive
from pysindy_lct._model.unknowns import Role

Z95 = 1.959963984540054
# Values of 1/p that are tried, unless they lie more standard errors away than this.
_RUNGS = (0.0, 0.07, 0.17, 0.33, 0.55, 1.0, 2.0)
_OUT_OF_REACH = 12.0
# Two more lie at these multiples of the interval's half-width, in case its end is further out.
_BEYOND_THE_END = (1.25, 1.6)
# A walk first moves by this many standard errors. If the deviance of a mean rises by this share of
# what the curvature foresees, the curvature is believed.
_PROBE, _AS_FORESEEN = 3.0, 0.7
# Otherwise it walks on, by logs within these bounds, until the deviance has risen by so much.
_LEAST_STEP, _LONGEST_STEP, _MOST_STEPS, _LAST_RISE = 1e-4, 0.16, 10, 9.0
# A constant's likelihood has no periods, so its first step may be this long, and each next double.
_LONGEST_STRIDE = 1.0
# It is a parabola if its logarithm has a standard error below this.
_SHARP = 0.08
# A stride that rises by this many times the limit may have stuck, and is tried again shorter.
_OVERSHOOT = 5.0
# Refits are converged only to about this much deviance.
_ROUNDING = 0.5
# The walk along the rungs ends this far above the least deviance.
_GIVE_UP = 25.0
# A model whose linearisation takes more multiplications than this is not profiled.
_MOST_WORK = 1e8


class Profile(NamedTuple):
    """What the standard errors, which only see the curvature at the peak, can miss.

    ``plausible`` has refits that the data do not reject at the 5% level. ``intervals`` has
    that of each parameter along which the likelihood is far from a parabola.
    """

    plausible: list[Model]
    intervals: dict[Key, tuple[float, float]]


def profile_parameters(search: Search) -> Profile:
    """Refit the best model at other values of each. A better peak joins ``search``."""
    model, mesh = search.best, search.mesh
    posterior = Posterior(mesh, model)
    if posterior.linear.work > _MOST_WORK:
        return Profile([], {})
    tried: list[Model] = []
    walks: dict[Key, list[Model]] = {}
    rise = Z95**2 * posterior.inflation * posterior.shortness
    for row in model.free.rows:
        # A typical value is a mean over records, whose likelihood is a parabola.
        if row.key in model.effects:
            continue
        if row.role.of_kernel and Key(Role.SHAPE, row.key.of) not in model.table.places:
            continue
        if row.role == Role.SHAPE:
            tried += _ladder(posterior, row, -1) + _ladder(posterior, row, 1)
        elif row.role == Role.MEAN:
            (down, even), (up, level) = (_walk(posterior, row, way) for way in (-1, 1))
            if not (even and level):
                walks[row.key] = [*down[::-1], model, *up]
        elif (
            row.role in (Role.CONSTANT, Role.INITIAL) and posterior.standard_error(row.key) > _SHARP
        ):
            down, up = (_stride(posterior, row, way, rise) for way in (-1, 1))
            walks[row.key] = [*down[::-1], model, *up]
    tried += [one for walk in walks.values() for one in walk if one is not model]
    lowest = min(tried, key=lambda other: other.deviance, default=model)
    if lowest.deviance < model.deviance - _ROUNDING:
        fitted = refine(mesh, lowest)
        if fitted.deviance < model.deviance - REACH:
            # The moves from the old peak say little of this one.
            search.run(search.enter(fitted, Task(fitted)))
            return profile_parameters(search) if search.best is not model else Profile([], {})
        search.ranking.add(fitted)
        if search.best.deviance < model.deviance - rise / 2:
            # The walks were around the wrong peak.
            return profile_parameters(search)
    least = min(search.best.deviance, lowest.deviance)
    fits = dict.fromkeys([model, *tried, search.best])
    plausible = [other for other in fits if other.deviance <= least + rise + _ROUNDING]
    ends = {key: _ends(walk, model.table[key], rise, plausible) for key, walk in walks.items()}
    return Profile(plausible, ends)


def _walk(posterior: Posterior, row: Parameter, direction: int) -> tuple[list[Model], bool]:
    """Refits at values ever further to one side, and whether the first was as foreseen."""
    model, mesh = posterior.model, posterior.mesh
    place = model.table.places[row.key]
    error = posterior.standard_error(row.key) * math.sqrt(posterior.inflation)
    step = min(_PROBE * error, _LONGEST_STEP)
    found, current, trend = [], model, posterior.following(row.key)
    for _ in range(_MOST_STEPS):
        value = row.value(current.point[place] + direction * step)
        move = row.coordinate(value) - current.point[place]
        if abs(move) < _LEAST_STEP:
            break
        start = current.moved(move * trend).fixing(row.key, value)
        fitted = refine(mesh, start, tolerance=_ROUNDING / 2)
        rise = (fitted.deviance - model.deviance) / posterior.inflation
        if _PROBE * error < _LONGEST_STEP:
            # Beside a sharp peak, a far steeper rise than foreseen is a refit that got stuck.
            distance = (fitted.point[place] - model.point[place]) / error
            rise = min(rise, distance**2 / _AS_FORESEEN)
        deviance = model.deviance + rise * posterior.inflation
        fitted = replace(fitted, table=model.table, deviance=deviance)
        found.append(fitted)
        if len(found) == 1 and rise > _AS_FORESEEN * _PROBE**2 and step < _LONGEST_STEP:
            return found, True
        if not rise < _LAST_RISE:
            break
        before = model.free.vector(current.coefficients, current.point)
        trend = (model.free.vector(fitted.coefficients, fitted.point) - before) / move
        current, step = (
            fitted,
            min(step, _LONGEST_STEP / 2) if len(found) < 4 else 1.5 * step,
        )
    return found, not found


def _stride(posterior: Posterior, row: Parameter, direction: int, limit: float) -> list[Model]:
    """Refits at values of a constant to one side, until the deviance has risen by ``limit``."""
    model, mesh = posterior.model, posterior.mesh
    place, error = model.table.places[row.key], posterior.standard_error(row.key)
    if isinstance(row.prior, RatherPositive) and model.point[place] > 0:
        row = replace(row, low=max(row.low, 0.0))
    step = min(1.1 * math.sqrt(limit) * error, _LONGEST_STRIDE)
    found, current, trend = [], model, posterior.following(row.key)
    for _ in range(_MOST_STEPS):
        value = row.value(current.point[place] + direction * step)
        if abs(move := row.coordinate(value) - current.point[place]) < _LEAST_STEP:
            break
        # The others follow, but no further than this one moves.
        change = move * trend / max(np.abs(trend[model.free.n_linear :]).max() / 2, 1.0)
        start = current.moved(change).fixing(row.key, value)
        fitted = refine(mesh, start, tolerance=_ROUNDING / 2)
        rise = fitted.deviance - model.deviance
        if not rise < _OVERSHOOT * limit and abs(move) > min(error, _LONGEST_STRIDE) / 2:
            step = abs(move) / 3
            continue
        found.append(fitted := replace(fitted, table=model.table))
        if not rise < limit:
            break
        before = model.free.vector(current.coefficients, current.point)
        trend = (model.free.vector(fitted.coefficients, fitted.point) - before) / move
        distance = abs(fitted.point[place] - model.point[place])
        left = distance * (1.15 * math.sqrt(limit / max(rise, 1e-9)) - 1)
        current, step = fitted, min(left, 2 * step)
    return found


def _ends(
    walk: list[Model], row: Parameter, rise: float, plausible: list[Model]
) -> tuple[float, float]:
    """Where the deviance last rises by ``rise`` on each side. Its root is nearly linear.

    The rise counts from the walk's own least. A higher peak elsewhere must not narrow this one.
    """
    least = min(one.deviance for one in walk)
    places = [row.coordinate(one.parameters[row.key]) for one in walk]
    roots = np.sqrt(np.clip([one.deviance - least for one in walk], 0, 1e3) / rise)
    ends = [row.coordinate(one.parameters[row.key]) for one in plausible]
    for a, b in zip(range(len(walk)), range(1, len(walk)), strict=False):
        if min(roots[a], roots[b]) <= 1 < max(roots[a], roots[b]):
            ends.append(
                places[a] + (places[b] - places[a]) * (1 - roots[a]) / (roots[b] - roots[a])
            )
    return row.value(min(ends)), row.value(max(ends))


def _ladder(posterior: Posterior, row: Parameter, direction: int) -> list[Model]:
    model, mesh = posterior.model, posterior.mesh
    centre, error = model.point[model.table.places[row.key]], posterior.standard_error(row.key)
    low, high = row.box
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
        start = replace(current, table=model.table).fixing(row.key, row.value(value))
        current = refine(mesh, start, give_up_above=model.deviance + _GIVE_UP)
        if current.deviance > model.deviance + _GIVE_UP:
            break
        found.append(replace(current, table=model.table))
    return found

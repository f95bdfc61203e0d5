"""Round shapes: to whole numbers of stages, for a plain ODE, or up to a discrete delay."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pysindy_lct._inference.problem import Problem
from pysindy_lct._inference.space import copies_in_use
from pysindy_lct._model.families import Family, Gamma, WholeMixture
from pysindy_lct._util.typing import Floats

from .discretisation.mesh import Mesh
from .model import Model

# Longer chains than this cannot be told from a discrete delay.
_LONGEST_CHAIN = 100_000
# A spread below this share of the mean, and of the time in which the record changes, is slight.
_SLIGHT_SPREAD = 0.1


def round_orders(problem: Problem, model: Model, fit: Callable[[Model], Model]) -> Model:
    """Round each kernel in turn to the whole orders that have the least deviance after ``fit``."""
    for copy in copies_in_use(problem, model.support):
        options = []
        for family, part in _whole_neighbours(problem, model, copy):
            space, point = model.space.with_family(model.point, copy, family, part)
            options.append(fit(replace(model, space=space, point=point)))
        model = min(options, key=lambda option: option.deviance, default=model)
    return model


def sharpen(mesh: Mesh, model: Model, fit: Callable[[Model], Model]) -> Model:
    """Make a discrete delay of each kernel whose spread is slight and does not earn its place.

    A spread fitted to noise also pulls the mean with it.
    """
    for copy in copies_in_use(mesh.problem, model.support):
        family, kernel = model.space.families[copy], model.space.kernel(model.point, copy)
        allowed = isinstance(family, Gamma) and family.chain_lengths[1] == math.inf
        if allowed and 0 < kernel.spread < _SLIGHT_SPREAD * min(mesh.timescale, kernel.mean):
            sharp = Gamma(family.means, (math.inf, math.inf))
            part = sharp.point(kernel.mean, math.inf)
            space, point = model.space.with_family(model.point, copy, sharp, part)
            option = fit(replace(model, space=space, point=point))
            if option.deviance < model.deviance + math.log(mesh.n_samples.sum()):
                model = option
    return model


def _whole_neighbours(problem: Problem, model: Model, copy: int) -> list[tuple[Family, Floats]]:
    family, kernel = model.space.families[copy], model.space.kernel(model.point, copy)
    if isinstance(family, Gamma):
        shortest, longest = family.chain_lengths
        if problem.kernel != "erlang" or shortest == longest:
            return []
        length = kernel.chain_length
        near = (
            [math.floor(length), math.ceil(length)]
            if length < _LONGEST_CHAIN
            else [np.floor(longest)]
        )
        wholes = [float(p) for p in dict.fromkeys(near) if max(shortest, 1) <= p <= longest]
        fixed = [Gamma(family.means, (p, p)) for p in wholes]
        return [(one, one.point(kernel.mean, one.chain_lengths[0])) for one in fixed]
    weights, _, orders = np.array(kernel.components).T
    # The rate is free to change, so the orders are rounded at several scales.
    choices = dict.fromkeys(
        tuple(np.maximum(np.round(scale * orders), 1.0).tolist()) for scale in (1, 0.85, 1.15)
    )
    found: list[tuple[Family, Floats]] = []
    for choice in choices:
        whole = WholeMixture(family.means, choice)
        found.append(
            (whole, np.clip(np.log(np.r_[kernel.mean, weights[1:] / weights[0]]), *whole.box()))
        )
    return found

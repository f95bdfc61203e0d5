"""Round shapes: to whole numbers of stages, for a plain ODE, or up to a discrete delay."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pysindy_lct._inference.problem import Problem
from pysindy_lct._model.parameters.families import Tailed, WholeMixture
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.unknowns import Role

from .discretisation.mesh import Mesh
from .model import Model

# Longer chains than this cannot be told from a discrete delay.
_LONGEST_CHAIN = 100_000
# A spread below this share of the mean, and of the time in which the record changes, is slight.
_SLIGHT_SPREAD = 0.1
# For a flow of several variables, so is one below this share of the mean.
_SLIGHT_IN_FLOW = 0.2


def round_orders(problem: Problem, model: Model, fit: Callable[[Model], Model]) -> Model:
    """Round each kernel in turn to the whole orders that have the least deviance after ``fit``."""
    for copy in problem.copies_in_use(model.support):
        options = map(fit, _whole_neighbours(problem, model, copy))
        model = min(options, key=lambda option: option.deviance, default=model)
    return model


def sharpen(mesh: Mesh, model: Model, fit: Callable[[Model], Model]) -> Model:
    """Make a discrete delay of each kernel whose spread is slight and does not earn its place.

    A spread fitted to noise also pulls the mean with it.
    """
    for copy in mesh.problem.copies_in_use(model.support):
        shape, kernel = Key(Role.SHAPE, copy), model.kernel(copy)
        allowed = shape in model.table.places and model.table[shape].high == math.inf
        slight = _SLIGHT_SPREAD * min(mesh.timescale, kernel.mean)
        if flow := mesh.problem.flow_of(copy):
            # No rival in the paper's form gives several variables one sharp lag.
            slight = max(slight, _SLIGHT_IN_FLOW * kernel.mean * (len(flow.parents) > 1))
        if allowed and 0 < kernel.spread < slight:
            option = fit(model.fixing(shape, math.inf))
            if option.deviance < model.deviance + math.log(mesh.n_samples.sum()):
                model = option
    return model


def _whole_neighbours(problem: Problem, model: Model, copy: int) -> list[Model]:
    shape, kernel = Key(Role.SHAPE, copy), model.kernel(copy)
    if shape in model.table.places:
        row, length = model.table[shape], kernel.chain_length
        if problem.kernel != "erlang" or not row.is_free:
            return []
        near = (
            [np.floor(length), np.ceil(length)] if length < _LONGEST_CHAIN else [np.floor(row.high)]
        )
        wholes = [float(p) for p in dict.fromkeys(near) if max(row.low, 1) <= p <= row.high]
        return [model.fixing(shape, whole) for whole in wholes]
    if isinstance(model.table.families[copy], Tailed):
        # Its orders are whole already.
        return []
    weights, _, orders = np.array(kernel.components).T
    # The rate is free to change, so the orders are rounded at several scales.
    choices = dict.fromkeys(
        tuple(np.maximum(np.round(scale * orders), 1.0).tolist()) for scale in (1, 0.85, 1.15)
    )
    values = np.r_[kernel.mean, weights[1:] / weights[0]]
    return [model.with_family(copy, WholeMixture(choice), values) for choice in choices]

"""The gradient of the filter's sum of logs in the parameters, at a fixed path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pysindy_lct._model.parameters.effects import own_constants
from pysindy_lct._util.typing import Floats

from .chains import Chain

if TYPE_CHECKING:
    from .linearisation import Linearisation

TermSlopes = Sequence[tuple[int, int, Floats]]


def term_gradient(linear: Linearisation, term_slopes: TermSlopes, n_terms: int) -> Floats:
    """(states, terms): half of it, in the coefficients of any terms."""
    table = np.zeros((linear.mesh.n_states, n_terms))
    for place, index, values in term_slopes:
        table[:, place] += values @ linear.adjoint.by_slope[:, :, index]
    return table / 2


def log_gradient(linear: Linearisation) -> Floats:
    """Half of it, in the free parameters, with the random effects profiled out."""
    gradient = plain_log_gradient(linear)
    own = linear.population.profiled(gradient) if linear.population else gradient
    return own[: len(linear.equations.free)]


def plain_log_gradient(linear: Linearisation) -> Floats:
    """Half of it, for each column. A change in time has a mean of 0, and so feels none."""
    equations, at, by_weight = linear.equations, linear.at, linear.adjoint.by_weight
    table, free = equations.table, equations.free
    by_term = _own_term_gradient(linear, linear.term_slopes)
    gradient = np.zeros(linear.n_columns)
    gradient[: free.n_linear] = by_term[equations.states, equations.places]
    for place, coordinate in enumerate(free.places, free.n_linear):
        role, owner, _ = table.rows[coordinate].key
        if role.of_kernel and owner in equations.delayed_states:
            k = equations.delayed_states.index(owner)
            chains = linear.dynamics.memories[k].chains
            change = np.concatenate(list(map(Chain.express, chains, linear.weight_slopes[place])))
            gradient[place] = by_weight[k] @ change / 2
        elif not role.of_kernel:
            # Slopes are differences already, so this step must be far above their rounding.
            delta = 1e-3 if at.point[coordinate] + 1e-3 < table.box[1, coordinate] else -1e-3
            point = at.point + delta * (np.arange(len(at.point)) == coordinate)
            constants = table.constants(point)
            own = own_constants(at.effects, constants, linear.mesh.places)
            moved = _own_term_gradient(linear, equations.term_slopes(at.inputs, own))
            change = (moved - by_term) * at.coefficients[:, equations.chosen]
            gradient[place] = (change.sum() + _through_flows(linear, constants)) / delta
    return gradient


def _own_term_gradient(linear: Linearisation, term_slopes: TermSlopes) -> Floats:
    """`term_gradient` for the model's own terms, with each node's factors on them."""
    chosen = linear.equations.chosen
    table = term_gradient(linear, term_slopes, len(chosen))
    for (state, term), factor in linear.at.factors.items():
        own = [(0, index, (factor - 1) * v) for at, index, v in term_slopes if chosen[at] == term]
        table[state, chosen == term] += term_gradient(linear, own, 1)[state]
    return table


def _through_flows(linear: Linearisation, constants: Floats) -> float:
    """Half the change of the logs, as other constants change the slopes of the flows."""
    total, at = 0.0, linear.at
    for memory, by_feed in zip(linear.dynamics.memories, linear.adjoint.by_feed, strict=True):
        if history := memory.history:
            slopes = history.slopes(at.path, own_constants(at.effects, constants, history.places))
            total += np.sum(by_feed * (slopes - memory.slopes)[history.position]) / 2
    return total

"""The move to models that fit alike with quite another kernel, which no small step reaches.

A kernel and a decay are two filters in a row, and can swap roles. And a power of a spread pulse is
itself a spread pulse. A term's two forms differ only as far as its function bends.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import path_slopes
from pysindy_lct._inference.search.screening.weak_form import WeakForm
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.tasks import Task, Turn
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.terms.expression import variable
from pysindy_lct._model.unknowns import Role

from .assumptions import with_drifting_errors

# Two times within this factor of each other lie on one mode.
_APART = 1.6
# A kernel can play a decay's role only if its shape is below this.
_BROAD = 2.5
# A state that decays by less than this many e-folds in a delay only sums it up.
_NO_DECAY = 0.5
_POLISHING_STEPS = 6


def trade_kernels(search: Search, model: Model, task: Task) -> Iterator[Task]:
    """Open the trades of the best model."""
    if model is search.best and model.table.families == search.table.families:
        yield Task(partial(_trades, search, model), None, Turn.TRADE, model)
        if model.leaves_structure or model.noise_times:
            yield Task(partial(_plain_responses, search, model), None, Turn.TRADE, model)


def _trades(search: Search, model: Model) -> Iterator[Task]:
    kinds = _swaps, _other_powers, _other_forms, _delayed_controls
    starts = [start for kind in kinds for start in kind(search, model)]
    if not (starts := [start for start in starts if search.ranking.is_new(start)]):
        return
    assert model.trajectory is not None
    weak = WeakForm(search.mesh, model.trajectory, pasts=model.pasts)
    for start in starts:
        if model.includes(start):
            start = weak.with_coefficients(start)
        else:
            start = weak.polished(start, _POLISHING_STEPS)
        # In their new roles the parameters differ between records in quite other ways.
        start = replace(model.with_terms_of(start), effects={})
        yield Task(start, handicap=Turn.TRADE, climbing=True)
    search.budget.spend(weak.take_work())


def _plain_responses(search: Search, model: Model) -> Iterator[Task]:
    """Each state that only sums up a control's past, as one delay and one decay instead.

    The sum of u - z is a response of finite length, and so is that pair. But a decay would pull a
    drifting sensor back too, so only a fit with such errors can find it.
    """
    problem = search.problem
    rates = -path_slopes(search.mesh, model).mean(axis=0).diagonal()
    felt = model.support @ problem.reads
    for state, copy in np.argwhere(felt).tolist():
        control, mean = problem.variables[copy][-1], model.kernel(copy).mean
        if control < problem.n_states or rates[state] * mean > _NO_DECAY:
            continue
        # The mean time of the sum is about half the delay, and is shared between the two.
        if (start := _as_response(search, model, state, [control], mean / 4)) is None:
            continue
        assert model.trajectory is not None
        weak = WeakForm(search.mesh, model.trajectory, pasts=model.pasts)
        yield from with_drifting_errors(search, weak.with_coefficients(start), model)


def _delayed_controls(search: Search, model: Model) -> Iterator[Model]:
    """A control that acts at once, drawn out by copies of its state, as a delayed one instead."""
    problem = search.problem
    felt, present = model.support @ problem.reads, model.support @ problem.terms.uses_input
    for state, copy in np.argwhere(felt).tolist():
        for control in range(problem.n_states, problem.n_present):
            if problem.remembers[copy, state] and present[state, control]:
                start = _as_response(
                    search, model, state, [control, state], model.kernel(copy).mean
                )
                yield from filter(None, [start])


def _as_response(
    search: Search, model: Model, state: int, replaced: list[int], mean: float
) -> Model | None:
    """With a decay and a copy of the first of ``replaced``, for a state's terms in any of them."""
    problem = search.problem
    if replaced[0] not in problem.sources:
        return None
    own = problem.sources.index(replaced[0])
    wanted = variable(state), variable(problem.n_present + own)
    pair = np.array([tree in wanted for tree in problem.terms.expressions])
    if np.sum(pair & problem.open[state]) < 2:
        return None
    inputs = np.r_[
        np.isin(np.arange(problem.n_present), replaced), problem.remembers[:, replaced].any(axis=1)
    ]
    support, point = model.support.copy(), model.point.copy()
    support[state] &= ~(problem.terms.uses_input @ inputs)
    support[state] |= pair | problem.required[state]
    point[model.table.parts[own]] = model.table.kernel_coordinates(own, [mean, _BROAD])
    return replace(model, support=support, point=point)


def _swaps(search: Search, model: Model) -> Iterator[Model]:
    """Each broad kernel with the response time of the state that it feeds.

    Copies of that state only draw its response out, so they go into the kernel too. So does the
    present value of a delayed control.
    """
    problem, mesh = search.problem, search.mesh
    used, reads = problem.copies_in_use(model.support), problem.reads
    kernels = model.parameters.kernels
    for state, copy in np.argwhere(model.support @ reads).tolist():
        kernel = kernels[copy]
        if problem.remembers[copy, state] or kernel.chain_length >= _BROAD:
            continue
        own = [j for j in used if mesh.sources[j] == state and not problem.flow_of(j)]
        slopes = path_slopes(mesh, model).mean(axis=0)[state]
        echoes = slopes[problem.n_present :][own]
        rate, lag = -slopes[state] - echoes.sum(), echoes @ [kernels[j].mean for j in own]
        if (
            rate > 0
            and lag > -1
            and abs(math.log((1 + lag) / rate / kernel.mean)) > math.log(_APART)
        ):
            support = model.support.copy()
            shaping = reads[:, own].any(axis=1)
            if not problem.flow_of(copy) and mesh.sources[copy] >= problem.n_states:
                shaping |= problem.terms.uses_input[:, mesh.sources[copy]]
            support[state] &= ~shaping | problem.required[state]
            point = model.fixing(Key(Role.MEAN, copy), (1 + lag) / rate).point
            yield replace(model, support=support, point=np.clip(point, *model.table.box))


def _other_powers(search: Search, model: Model) -> Iterator[Model]:
    """Each power of a copy with a lower one in its place. For a control, also the next higher."""
    problem, terms = search.problem, search.problem.terms
    alone = terms.uses_input * ((terms.uses_input.sum(axis=1) == 1) & ~terms.is_flow_form)[:, None]
    degrees = terms.degrees
    for state, term in np.argwhere(model.support & ~problem.required):
        if alone[term, problem.n_present :].any():
            source = search.mesh.sources[int(np.argmax(alone[term, problem.n_present :]))]
            highest = degrees[term] + (1 if source >= problem.n_states else -1)
            offered = problem.open[state] & ~model.support[state]
            for other in np.flatnonzero(offered & (alone @ alone[term]) & (degrees <= highest)):
                support = model.support.copy()
                support[state, [term, other]] = False, True
                yield replace(model, support=support)


def _other_forms(search: Search, model: Model) -> Iterator[Model]:
    """Each flow in the paper's form, and each such function as a flow, from the same kernel."""
    problem, table = search.problem, model.table
    used = problem.used_copies(model.support)
    for copy, flow in enumerate(problem.terms.delayed_flows, problem.n_variable_copies):
        pairs = np.array([pair for pair in problem.terms.forms if problem.reads[pair[1], copy]])
        old, new = pairs.T[::-1] if used[copy] else pairs.T
        changing = model.support[:, old]
        if not changing.any() or (changing & ~problem.open[:, new]).any():
            continue
        support, point = model.support.copy(), model.point.copy()
        support[:, old], support[:, new] = False, support[:, new] | changing
        links: list[tuple[Any, Any]] = [
            (table.parts[parent], table.parts[copy])
            for parent in flow.parents
            if not (used[copy] and used[parent])
        ]
        links += [
            (table.places[Key(Role.INNER, twin)], table.places[Key(Role.INNER, own)])
            for twin, own in zip(flow.twins, flow.expression.indices("constant"), strict=True)
        ]
        for ends in links:
            source, target = ends[::-1] if used[copy] else ends
            point[target] = model.point[source]
        yield replace(model, support=support, point=np.clip(point, *table.box))

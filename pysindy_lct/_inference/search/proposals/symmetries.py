"""Models that fit alike with quite other parameters, so that no small step leads to them.

A kernel and a decay are two filters in a row, and can swap roles. A term's two forms differ only as
far as its function bends.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import path_slopes
from pysindy_lct._inference.search.screening.weak_form import WeakForm
from pysindy_lct._inference.search.search import Search, Start
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.unknowns import Role

# Two times within this factor of each other lie on one mode.
_APART = 1.6
# A kernel can play a decay's role only if its shape is below this.
_BROAD = 2.5
_POLISHING_STEPS = 6


def symmetric_models(search: Search) -> Iterator[Start]:
    for model in search.untried(symmetric_models):
        if model.table.families != search.table.families:
            return
        others = [*_swaps(search, model), *_other_forms(search, model)]
        for other in filter(search.ranking.is_new, others):
            assert model.trajectory is not None
            weak = WeakForm(search.mesh, model.trajectory, pasts=model.pasts)
            start = weak.polished(other, 0 if model.includes(other) else _POLISHING_STEPS)
            search.budget.spend(weak.take_work())
            # In their new roles the parameters differ between records in quite other ways.
            start = replace(model.with_terms_of(start), effects=model.changes)
            # The modes of one equation can be so shallow that fresh process noise would blur them.
            is_alike = model.includes(other) and not model.effects
            yield Start(start.in_place_of(model) if is_alike else start)


def _swaps(search: Search, model: Model) -> Iterator[Model]:
    """Each broad kernel, and one stage of it, with the response time of the state that it feeds.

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
        if not (rate > 0 and lag > -1):
            continue
        support, response = model.support.copy(), (1 + lag) / rate
        shaping = reads[:, own].any(axis=1)
        if not problem.flow_of(copy) and mesh.sources[copy] >= problem.n_states:
            shaping |= problem.terms.uses_input[:, mesh.sources[copy]]
        support[state] &= ~shaping | problem.required[state]
        stage = kernel.mean / max(kernel.chain_length, 1.0)
        means = [response] * (abs(math.log(response / kernel.mean)) > math.log(_APART))
        # The two filters together keep their mean delay.
        for mean in (*means, kernel.mean - stage + response):
            point = model.fixing(Key(Role.MEAN, copy), mean).point
            yield replace(model, support=support, point=np.clip(point, *model.table.box))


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

"""Starts from sweeps in weak form: over two smoothings, single records and a fitted path."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model, distinct
from pysindy_lct._inference.likelihood.resolution import carried
from pysindy_lct._inference.likelihood.sampling.series import Series
from pysindy_lct._inference.likelihood.state_space.past import has_choice
from pysindy_lct._inference.search.screening.regression import needing_past, pace
from pysindy_lct._inference.search.screening.screen import Pick, Screen
from pysindy_lct._inference.search.screening.weak_form import WeakForm
from pysindy_lct._inference.search.search import FAR, Search, Start
from pysindy_lct._model.kernels.signal import Signal
from pysindy_lct._util.typing import Floats

# The peaks of each copy that are polished, and the picks of a sweep that are kept.
_PEAKS, _MOST_PICKS = 2, 8
# The rank of the best pick with a flow, unless it leads.
_FIRST_FLOW = 2
# After a first sweep that took this share of the budget, there is none of a second smoothing.
_DEAR_SWEEP = 0.06
# A fit from the samples themselves starts with this share of the smoother's variance of the noise.
_INTERPOLATED_NOISE = 0.25
# A record is swept alone if it has this many samples, but only so many records are.
_ENOUGH_ALONE, _MOST_ALONE = 30, 2


def first_starts(search: Search, first: WeakForm) -> list[Start]:
    """The best pick of each sweep. ``first`` is the likeliest smoothing, or the user's own."""
    mesh = search.mesh
    if not (mesh.problem.open.any() and mesh.is_measured.all()):
        return []
    starts = swept(search, first)
    if mesh.follows_every_sample and search.budget.spent < _DEAR_SWEEP * search.budget.allowed:
        # The smoother may have blurred the fastest motion, or taken it for noise.
        path = mesh.on_nodes(_through_samples)
        density = np.minimum(pace(mesh, path), mesh.step / mesh.samples.interval)
        noise = _INTERPOLATED_NOISE * mesh.samples.noise**2
        starts += swept(search, WeakForm(mesh, path, density=density), trajectory=path, noise=noise)
    # Records that differ drift out of phase, and then no one equation fits them all.
    for k in _liveliest(mesh) if mesh.problem.may_differ else ():
        alone = mesh.with_samples(mesh.samples.within([(k, mesh.segments[k])]))
        starts += swept(search, WeakForm(alone, alone.smoothed))
    return starts


def second_picks(search: Search) -> Iterator[Start]:
    """The runner-up of each sweep, which has fewer terms. In doubt, the best two flows too."""
    return _from_reserve(search, _FIRST_FLOW + 1 if search.is_in_doubt() else 1)


def later_picks(search: Search) -> Iterator[Start]:
    """The next rank of all the picks that were put by."""
    while search.reserve:
        starts = list(_from_reserve(search, min(rank for rank, _, _ in search.reserve)))
        if starts := [start for start in starts if search.ranking.is_new(start.model)]:
            return iter(starts)
    return iter(())


def sweep_of_path(search: Search) -> list[Start]:
    """Sweep on the best fitted path, which is all there is of an unmeasured state."""
    best = search.ranking.leader
    is_needed = search.problem.is_open.any() and not search.mesh.is_measured.all()
    if not (best and is_needed and search.is_due(sweep_of_path, FAR)):
        return []
    assert best.trajectory is not None
    weak, point = WeakForm(search.mesh, best.trajectory), search.table.point(best.parameters)
    return swept(search, weak, point, trajectory=best.trajectory, noise=best.noise)


def sweep_without_start(search: Search) -> list[Start]:
    """Sweep where no past is needed. A wrong guess at it spoils the true delay most of all."""
    mesh, problem = search.mesh, search.problem
    delays = problem.remembers[problem.used_copies(problem.open), : mesh.n_states].any()
    if not (delays and has_choice(mesh) and search.ranking.leader and search.is_in_doubt()):
        return []
    if not search.is_due(sweep_without_start):
        return []
    path = mesh.smoothed if mesh.is_measured.all() else search.best.trajectory
    assert path is not None
    weak = WeakForm(mesh, path, skipped=needing_past(mesh))
    return swept(search, weak, past_scale=1.0, trajectory=path)


def _from_reserve(search: Search, rank: int) -> Iterator[Start]:
    due = [(mesh, model) for own, mesh, model in search.reserve if own <= rank]
    search.reserve = [entry for entry in search.reserve if entry[0] > rank]
    return (Start(carried(model, mesh, search.mesh)) for mesh, model in due)


def _liveliest(mesh: Mesh) -> list[int]:
    """The segments that move most, of those that have enough samples to be swept alone."""
    counts = [min(len(one.t) for one in mesh.samples.series(k)) for k in range(len(mesh.segments))]
    moves = np.abs(mesh.change(mesh.smoothed)) / mesh.scale[: mesh.n_states]
    travelled = np.add.reduceat(moves.sum(axis=1), mesh.firsts)
    return [k for k in np.argsort(-travelled).tolist() if counts[k] >= _ENOUGH_ALONE][:_MOST_ALONE]


def _through_samples(series: Series) -> Callable[[Floats], Floats] | None:
    if not series.trusted.any():
        return None
    curve = Signal(series.t[series.trusted], series.y[series.trusted])
    return lambda t: curve(t)[:, 0]


def swept(
    search: Search, weak: WeakForm, point: Floats | None = None, **fields: Any
) -> list[Start]:
    """Sweep one path for each copy alone, and for no delay. Each pick gets ``fields``.

    The best are returned, and the others join the search's reserve.
    """
    problem, fields = search.problem, {"past_scale": 0.0} | fields
    closed = np.flatnonzero(~problem.is_open).tolist()
    screen = Screen(weak, search.table, kept={a: problem.required[a] for a in closed})
    on = screen.required
    point = screen.with_constants(search.first_point if point is None else point, on)
    plain = screen.at(point, on)
    of_variables, of_flows = list[Pick](), list[Pick]()
    felt = np.delete((problem.lower != 0) | (problem.upper != 0), closed, axis=0) @ screen.reads
    copies = screen.worth_sweeping(point, on, search.sweep_work)
    for copy in search.affords([j for j in copies if felt[:, j].any()]):
        peaks = screen.peaks(point, on, copy, _PEAKS)
        (of_flows if problem.flow_of(copy) else of_variables).extend(peaks)
        search.budget.spend(weak.take_work())
        if on[copy] and peaks:
            point = peaks[0].candidate.point

    # The two forms rank apart, so that neither crowds the other out. Flows wait unless they lead.
    orders = [_in_order(of_variables, plain), _in_order(of_flows, [])]
    leads = [min((p.score for p in own if not p.mimics_slope), default=math.inf) for own in orders]
    ranked: list[tuple[int, Mesh, Model]] = []
    for order, first in zip(orders, (0, _FIRST_FLOW * (leads[1] > leads[0])), strict=True):
        found = distinct(problem, (pick.candidate for pick in order))[:_MOST_PICKS]
        models = (replace(weak.with_coefficients(one), **fields) for one in found)
        ranked += [(rank, search.mesh, model) for rank, model in enumerate(models, first)]
    search.budget.spend(weak.take_work())
    search.reserve += [entry for entry in ranked if entry[0]]
    return [Start(model) for rank, _, model in ranked if not rank]


def _in_order(picks: list[Pick], plain: list[Pick]) -> list[Pick]:
    """The best generous pick, the best lean one, those with no delay, and the rest in turn."""
    picks = sorted(picks, key=lambda pick: (pick.mimics_slope, pick.score))
    least = min((pick.penalty for pick in picks), default=0.0)
    generous, lean = (
        [p for p in picks if (p.penalty > least) == strict] for strict in (False, True)
    )
    others = chain.from_iterable(zip_longest(lean[1:], generous[1:]))
    return [*generous[:1], *lean[:1], *reversed(plain), *filter(None, others)]

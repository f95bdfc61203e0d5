"""The first candidates: screens of several smoothings, so that no one smoother's guess decides."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import distinct
from pysindy_lct._inference.likelihood.sampling.series import Series
from pysindy_lct._inference.likelihood.state_space.past import has_choice
from pysindy_lct._inference.regression.smoother import fit_smooth
from pysindy_lct._inference.search.screening.regression import pace
from pysindy_lct._inference.search.screening.screen import Pick, Screen
from pysindy_lct._inference.search.screening.weak_form import WeakForm
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.tasks import REACH, Need, Task, Turn
from pysindy_lct._model.kernels.signal import Signal
from pysindy_lct._util.typing import Floats

from .responses import linear_response

# When each candidate of a screen is wanted: a generous one, a lean one, one with no delay, others.
_NEEDS = (*[Need.ALWAYS] * 2, *[Need.IF_UNEXPLAINED] * 2, *[Need.IF_PATIENT] * 4)
# The peaks of each copy that are polished.
_PEAKS = 2
# After a first screen of this many multiplications, the second waits until it is needed.
_DEAR_SCREEN = 8e8
# A fit from the samples themselves starts with this share of the smoother's variance of the noise.
_INTERPOLATED_NOISE = 0.25
# A record is screened alone if it has this many samples, but only so many records are.
_ENOUGH_ALONE, _MOST_ALONE = 30, 2
# Means of this many samples hide correlated noise, if they leave this many means.
_BLOCK_SIZES, _FEWEST_BLOCKS = (3, 10), 80
# The correlation of successive errors from which a fit of correlated noise starts.
FIRST_CORRELATION = 0.78


def screens(search: Search, first: WeakForm) -> list[Task]:
    """``first``, which is the likeliest smoothing or the user's own, and the others."""
    mesh = search.mesh
    if not (mesh.problem.open.any() and mesh.is_measured.all()):
        return []
    tasks = [Task(partial(screened, search, first, held_past=True), handicap=Turn.FIRST_SCREENS)]
    if mesh.follows_every_sample:
        tasks.append(Task(partial(_interpolated_if_cheap, search), handicap=Turn.FIRST_SCREENS))
    if mesh.problem.may_differ:
        tasks += [
            Task(partial(_alone, search, k), None, Turn.FIRST_SCREENS) for k in _telling(mesh)
        ]
    if mesh.pulsed:
        tasks += linear_response(search)
    fallbacks = (
        [_block_means, _borrowed_past] if has_choice(mesh) and mesh.sources else [_block_means]
    )
    return tasks + [_fallback(start, search) for start in fallbacks]


def _telling(mesh: Mesh) -> list[int]:
    """The segments that move most, of those that have enough samples to be screened alone."""
    counts = [min(len(one.t) for one in mesh.samples.series(k)) for k in range(len(mesh.segments))]
    moves = np.abs(mesh.change(mesh.smoothed)) / mesh.scale[: mesh.n_states]
    travelled = np.add.reduceat(moves.sum(axis=1), mesh.firsts)
    return [k for k in np.argsort(-travelled).tolist() if counts[k] >= _ENOUGH_ALONE][:_MOST_ALONE]


def _alone(search: Search, segment: int) -> Iterator[Task]:
    """Records that differ drift out of phase, and then no one equation fits them all."""
    mesh = search.mesh.with_samples(search.mesh.samples.only(segment))
    return screened(search, WeakForm(mesh, mesh.smoothed), held_past=True)


def _interpolated_if_cheap(search: Search) -> Iterator[Task]:
    if search.budget.spent < _DEAR_SCREEN * search.budget.effort:
        return _interpolated(search)
    return iter([_fallback(_interpolated, search)])


def _fallback(start: Callable[[Search], Iterator[Task]], search: Search) -> Task:
    return Task(partial(start, search), handicap=Turn.OTHER_SCREENS, need=Need.IF_UNEXPLAINED)


def _interpolated(search: Search) -> Iterator[Task]:
    """For a record whose fastest motion the smoother has blurred, or taken for noise."""
    mesh = search.mesh
    path = mesh.on_nodes(_through_samples)
    density = np.minimum(pace(mesh, path), mesh.step / mesh.samples.interval)
    noise = _INTERPOLATED_NOISE * mesh.samples.noise**2
    weak = WeakForm(mesh, path, density=density)
    return screened(search, weak, held_past=True, trajectory=path, noise=noise)


def _through_samples(series: Series) -> Callable[[Floats], Floats] | None:
    if not series.trusted.any():
        return None
    curve = Signal(series.t[series.trusted], series.y[series.trusted])
    return lambda t: curve(t)[:, 0]


def _borrowed_past(search: Search) -> Iterator[Task]:
    """For a record that starts in motion: the past of a passage that resembles its start."""
    weak = WeakForm(search.mesh, search.mesh.smoothed, pasts=None)
    return screened(search, weak, fallback=True, pasts=weak.extended.split(weak.path)[1])


def _block_means(search: Search) -> Iterator[Task]:
    """For a record whose noise is correlated, so that the smoother has followed it."""
    mesh, samples = search.mesh, search.mesh.samples
    block = min(round(samples.longest / samples.interval) // _FEWEST_BLOCKS, _BLOCK_SIZES[1])
    if block < _BLOCK_SIZES[0] or samples.detail > block * samples.interval:
        return
    path = mesh.on_nodes(partial(_through_blocks, block))
    each = zip(mesh.readers, path.T, samples.noise**2, mesh.least_noise, strict=True)
    noise = [reader.gauge.likeliest(reader.truth(x), *levels)[0] for reader, x, *levels in each]
    yield from screened(
        search,
        WeakForm(mesh, path, density=mesh.step / (2 * block * samples.interval)),
        fallback=True,
        held_past=True,
        trajectory=path,
        noise=np.array(noise),
        noise_times=(-samples.interval / math.log(FIRST_CORRELATION),) * mesh.n_states,
    )


def _through_blocks(block: int, series: Series) -> Callable[[Floats], Floats] | None:
    t, y = series.t[series.trusted], series.stabilised[series.trusted]
    if series.smooth is None or len(t) < _FEWEST_BLOCKS:
        return series.smooth
    edges = np.arange(0, len(t), block)
    sizes = np.diff(edges, append=len(t))
    times, means = (np.add.reduceat(values, edges) / sizes for values in (t - t[0], y))
    # The end samples keep the curve from stopping half a block short.
    curve = fit_smooth(np.r_[t[0], t[0] + times, t[-1]], np.r_[y[0], means, y[-1]])
    return replace(series.smooth, stabilised=curve)


def screened(
    search: Search,
    weak: WeakForm,
    fallback: bool = False,
    point: Floats | None = None,
    **fields: Any,
) -> Iterator[Task]:
    """Screen one path for each copy alone, and for no delay. Each candidate gets ``fields``."""
    problem = search.problem
    closed = np.flatnonzero(~problem.is_open).tolist()
    screen = Screen(weak, search.table, kept={a: problem.required[a] for a in closed})
    on = screen.required
    point = screen.with_constants(search.first_point if point is None else point, on)
    plain = screen.at(point, on)
    of_variables, of_flows = list[Pick](), list[Pick]()
    felt = np.delete((problem.lower != 0) | (problem.upper != 0), closed, axis=0) @ screen.reads
    for copy in search.affords([j for j in screen.worth_sweeping(point, on) if felt[:, j].any()]):
        peaks = screen.peaks(point, on, copy, _PEAKS)
        (of_flows if problem.flow_of(copy) else of_variables).extend(peaks)
        search.budget.spend(weak.take_work())
        if on[copy] and peaks:
            point = peaks[0].candidate.point
    # The two forms queue apart, so that neither crowds the other out. Flows wait unless they lead.
    orders = [_in_order(of_variables, plain), _in_order(of_flows, [])]
    leads = [
        min((p.score for p in order if not p.mimics_slope), default=math.inf) for order in orders
    ]
    for order, waits in zip(orders, (fallback, fallback or leads[1] > leads[0]), strict=True):
        found = distinct(search.problem, (pick.candidate for pick in order))
        for rank, (candidate, need) in enumerate(zip(found, _NEEDS, strict=False)):
            yield Task(
                replace(weak.with_coefficients(candidate), **fields),
                # The first of each main smoothing is fitted before any is improved.
                handicap=REACH * rank / len(_NEEDS) if rank or waits else Turn.FIRST_FITS,
                need=max(need, Need.IF_UNEXPLAINED) if waits else need,
                climbing=True,
            )
    search.budget.spend(weak.take_work())


def _in_order(picks: list[Pick], plain: list[Pick]) -> list[Pick]:
    """The best generous pick, the best lean one, those with no delay, and the rest in turn."""
    picks = sorted(picks, key=lambda pick: (pick.mimics_slope, pick.score))
    least = min((pick.penalty for pick in picks), default=0.0)
    generous, lean = (
        [p for p in picks if (p.penalty > least) == strict] for strict in (False, True)
    )
    others = chain.from_iterable(zip_longest(lean[1:], generous[1:]))
    return [*generous[:1], *lean[:1], *reversed(plain), *filter(None, others)]

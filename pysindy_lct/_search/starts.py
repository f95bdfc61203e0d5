"""The first candidates: screens of several smoothings, so that no one smoother's guess decides."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from .._likelihood.candidate import distinct
from .._likelihood.past import has_choice
from .._likelihood.samples import Series
from .._likelihood.space import Space
from .._memory.signal import Signal
from .._regression.smoother import fit_smooth
from .._typing import Floats
from .regression import pace
from .screen import Pick, Screen
from .search import REACH, Search
from .tasks import Need, Task
from .weak_form import WeakForm

# The candidates taken from a screen. The later ones wait until the best model proves inadequate.
_SHORTLIST, _ALWAYS_TRIED = 8, 2
# Means of this many samples hide correlated noise, if they leave this many means.
_LARGEST_BLOCK, _FEWEST_BLOCKS = 10, 80
# The correlation of successive errors from which a fit of correlated noise starts.
FIRST_CORRELATION = 0.78


def starts(search: Search, space: Space, first: WeakForm | None = None) -> list[Task]:
    """The likeliest smoothing or the user's own, ``first``, and the others to fall back on."""
    mesh = search.mesh
    tasks = [Task(partial(_likeliest, search, space, first), handicap=-math.inf)]
    tasks += [
        Task(partial(start, search, space), handicap=REACH / 3, need=Need.IF_UNEXPLAINED)
        for start in (_borrowed_past, _interpolated, _block_means)
        if start is not _borrowed_past or (has_choice(mesh) and mesh.sources)
    ]
    return tasks


def _likeliest(search: Search, space: Space, first: WeakForm | None) -> Iterator[Task]:
    weak = first or WeakForm(search.mesh, search.mesh.smoothed)
    return screened(search, weak, space, held_past=True)


def _borrowed_past(search: Search, space: Space) -> Iterator[Task]:
    """For a record that starts in mid-motion, with the past of a passage that resembles its start."""
    weak = WeakForm(search.mesh, search.mesh.smoothed, pasts=None)
    return screened(search, weak, space, fallback=True, pasts=weak.layout.split(weak.path)[1])


def _interpolated(search: Search, space: Space) -> Iterator[Task]:
    """For a record whose fastest motion the smoother has taken for noise."""
    mesh, interval = search.mesh, search.mesh.samples.interval
    if mesh.step <= 1.001 * interval:
        path = mesh.on_nodes(_through_samples)
        weak = WeakForm(mesh, path, density=np.minimum(pace(mesh, path), mesh.step / interval))
        noise = mesh.samples.noise**2 / 10
        yield from screened(search, weak, space, True, held_past=True, trajectory=path, noise=noise)


def _through_samples(series: Series) -> Callable[[Floats], Floats] | None:
    if not series.trusted.any():
        return None
    curve = Signal(series.t[series.trusted], series.y[series.trusted])
    return lambda t: curve(t)[:, 0]


def _block_means(search: Search, space: Space) -> Iterator[Task]:
    """For a record whose noise is correlated, so that the smoother has followed it."""
    mesh, samples = search.mesh, search.mesh.samples
    block = min(round(samples.longest / samples.interval) // _FEWEST_BLOCKS, _LARGEST_BLOCK)
    if block >= 3 and samples.detail <= block * samples.interval:
        path = mesh.on_nodes(partial(_through_blocks, block))
        misses = (c.y - c.matrix @ x for c, x in zip(mesh.columns, (path - mesh.centre).T, strict=True))
        yield from screened(
            search,
            WeakForm(mesh, path, density=mesh.step / (2 * block * samples.interval)),
            space,
            fallback=True,
            held_past=True,
            trajectory=path,
            noise=np.array([miss @ miss / max(len(miss), 1) for miss in misses]),
            noise_time=-samples.interval / math.log(FIRST_CORRELATION),
        )


def _through_blocks(block: int, series: Series) -> Callable[[Floats], Floats] | None:
    t, y = series.t[series.trusted], series.y[series.trusted]
    if len(t) < _FEWEST_BLOCKS:
        return series.smooth
    edges = np.arange(0, len(t), block)
    sizes = np.diff(edges, append=len(t))
    times, means = (np.add.reduceat(values, edges) / sizes for values in (t - t[0], y))
    # The end samples keep the curve from stopping half a block short.
    return fit_smooth(np.r_[t[0], t[0] + times, t[-1]], np.r_[y[0], means, y[-1]])


def screened(
    search: Search, weak: WeakForm, space: Space, fallback: bool = False, **fields: Any
) -> Iterator[Task]:
    """Screen one path for no delay and for each copy alone. Each candidate gets ``fields``."""
    screen = Screen(weak, space)
    on = screen.required
    point = screen.with_constants(screen.centre(), on)
    plain = screen.at(point, on)
    picks: list[Pick] = []
    for copy in screen.unlike_copies(on):
        picks += (peaks := screen.peaks(point, on, copy, 2))
        if on[copy] and peaks:
            point = peaks[0].candidate.point
    picks.sort(key=lambda pick: (pick.mimics_slope, pick.score))
    generous, lean = ([pick for pick in picks if pick.price == price] for price in weak.prices)
    order = [*generous[:1], *lean[:1], plain[1], *(pick for pair in zip_longest(lean[1:], generous[1:]) for pick in pair if pick)]
    found = distinct(search.problem, (pick.candidate for pick in order))[:_SHORTLIST]
    for rank, candidate in enumerate(found):
        yield Task(
            replace(weak.with_coefficients(candidate), **fields),
            handicap=REACH * rank / len(found),
            need=Need.IF_PATIENT if rank >= 2 * _ALWAYS_TRIED else Need.IF_UNEXPLAINED if fallback or rank >= _ALWAYS_TRIED else Need.ALWAYS,
            climbing=True,
        )
    search.budget.spend(weak.take_work())

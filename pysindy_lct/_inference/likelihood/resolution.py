"""How fine a mesh must be: a first step from the records, and what a finer mesh needs."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pysindy_lct._inference.problem import Problem

from .discretisation.mesh import Mesh
from .discretisation.spacing import Spacing, breaks
from .model import Model
from .refine import path_slopes
from .sampling.parts import representative
from .sampling.samples import Samples, Segment
from .sampling.series import Series, outlier_limit

# Models are compared on at most this many nodes, which is only a part of a large study.
SEARCH_NODES = 5000
# A node costs about the square of the number of states, so a large system gets fewer.
_SEARCH_SIZE, _FEWEST_SEARCH_NODES = 25_000, 600
# A long record is seen in windows of at least this many nodes.
_WINDOW_NODES = 1200
# Further segments do not make the step longer: the search sees fewer of them instead.
_SEARCH_SEGMENTS = 32
# An error of the mesh that takes up less deviance than this is not felt.
_UNFELT_ERROR = 2.0
# Nodes for each degree of freedom of the smoothed record, and the fewest for the longest segment.
_NODES_IN_DETAIL, _FEWEST_NODES = 4, 150
# The nodes in the shortest of the periods that the library is offered.
_NODES_IN_PERIOD = 12
# A control that changes much from node to node makes the mesh up to this many times finer.
_FINER_FOR_CONTROLS = 3
# Nodes between the samples help a sparse record, and only slow one with more samples than this.
_SPARSE_RECORD = 300
# A few close samples may ask for this many nodes in the longest segment.
_MOST_NODES_FOR_A_BURST = 2000
# A graded mesh: its fewest steps, how fast its first cells grow, and the most breaks in a segment.
_FEWEST_GRADED_NODES, _GROWTH, _MOST_BREAKS = 60, 0.16, 80
# Past this many e-folds in one step, a decay needs a backward rule.
_STIFF = 1.0
# No cell should span a change of this many spreads that the samples show.
_LARGE_CHANGE = 0.25
# Samples closer than this share of their mean gap lie on the two sides of a pulse.
_INSTANT = 1e-5


def search_mesh(problem: Problem, samples: Samples) -> Mesh:
    """The mesh on which the search starts."""
    spacing = _first_spacing(problem, samples)
    nodes = np.clip(
        _SEARCH_SIZE / max(problem.n_dynamic, 1) ** 2, _FEWEST_SEARCH_NODES, SEARCH_NODES
    )
    # A state that is not measured can be followed only from the start of its record.
    windows = max(int(nodes // _WINDOW_NODES), 1) * bool(
        problem.is_measured[: problem.n_dynamic].all()
    )
    return Mesh(problem, representative(samples, nodes * spacing.step, windows), spacing)


def _first_spacing(problem: Problem, samples: Samples) -> Spacing:
    """The samples bound the rates of open terms, but a fixed term may be of any speed."""
    segments, period = samples.segments, min(problem.periods, default=math.inf)
    fixed = (problem.required & ~problem.open)[: problem.n_dynamic].any()
    # A function may jump anywhere, and each break costs a dozen nodes.
    broken = any(s.record.followed or len(breaks(s)) > _MOST_BREAKS for s in segments)
    if problem.copies or broken or not fixed:
        return Spacing(_first_step(samples, period))
    step = min(samples.detail / _NODES_IN_DETAIL, samples.longest / _FEWEST_GRADED_NODES)
    step = min(max(step, samples.longest / _SPARSE_RECORD), period / _NODES_IN_PERIOD)
    step = min(step, max(_late_interval(samples), samples.detail / _NODES_IN_DETAIL))
    return Spacing(step, backward=True, ramp=step / _GROWTH)


def _late_interval(samples: Samples) -> float:
    """The usual gap, among samples that are too close for a graded mesh's first cells to follow."""
    close = [np.empty(0)]
    for k, segment in enumerate(samples.segments):
        t = np.unique(np.concatenate([series.t for series in samples.series(k)]))
        close.append(np.diff(t)[np.diff(t) < _GROWTH / 2 * (t[:-1] - segment.start)])
    gaps = np.concatenate(close)
    return float(np.median(gaps)) if len(gaps) else math.inf


def _first_step(samples: Samples, period: float) -> float:
    longest, interval = samples.longest, samples.interval
    step = min(
        samples.detail / _NODES_IN_DETAIL, longest / _FEWEST_NODES, period / _NODES_IN_PERIOD
    )
    if any(_is_rough(segment, step) for segment in samples.segments):
        step = max(step / _FINER_FOR_CONTROLS, min(step, interval))
    seen = min(samples.duration, _SEARCH_SEGMENTS * longest)
    step = max(step, min(interval, max(longest / _SPARSE_RECORD, seen / SEARCH_NODES)))
    quickest = min(
        _quickest_change(series, scale)
        for column, scale in zip(samples.columns, samples.scale, strict=False)
        for series in column.series
    )
    if quickest < interval / 2:
        step = min(step, max(quickest, longest / _MOST_NODES_FOR_A_BURST))
    # Keep nodes on evenly spaced samples. The offsets stop rounding error from deciding.
    if step >= 0.999 * interval:
        return interval * math.floor(step / interval + 0.01)
    return interval / math.floor(interval / step + 0.51)


def _is_rough(segment: Segment, step: float) -> bool:
    """Whether a control changes much from one node to the next."""
    t, u = segment.record.t, segment.record.u
    if any(kind.impulsive for kind in segment.record.kinds):
        return True
    later = np.minimum(np.searchsorted(t, t + step), len(t) - 1)
    return bool(np.any(np.var(u[later] - u, axis=0) > 0.5 * np.var(u, axis=0)))


def _quickest_change(series: Series, scale: float) -> float:
    """The shortest time in which the samples change by more than noise, and by much."""
    t, y = series.t[series.trusted], series.stabilised[series.trusted]
    if len(t) < 4:
        return math.inf
    # The median size of a second difference of white noise is 1.65 standard deviations.
    noise = np.median(np.abs(np.diff(y, 2))) / 1.65
    large = max(_LARGE_CHANGE * scale, math.sqrt(2) * outlier_limit(len(t)) * noise)
    quickest = math.inf
    for lag in 2 ** np.arange(int(math.log2(len(t) - 1)) + 1):
        gaps = t[lag:] - t[:-lag]
        apart = gaps > _INSTANT * np.ptp(t) / len(t)
        quickest = gaps[(np.abs(y[lag:] - y[:-lag]) > large) & apart].min(initial=quickest)
    return quickest


def is_resolved(mesh: Mesh, model: Model) -> bool:
    """Whether a finer mesh has nothing to add: process noise hides the path between samples."""
    return model.stochastic and mesh.follows_every_sample and model.mesh_error < _UNFELT_ERROR


def is_too_stiff(mesh: Mesh, model: Model) -> bool:
    """Whether a model with fixed terms has a decay too fast for the mesh's rule."""
    problem, n = mesh.problem, mesh.n_dynamic
    if mesh.spacing.backward or not (problem.required & ~problem.open)[:n].any():
        return False
    slopes = np.nan_to_num(path_slopes(mesh, model)[:: 1 + mesh.n_nodes // 50, :n, :n])
    return bool(np.linalg.eigvals(slopes).real.min() * mesh.step < -_STIFF)


def stiffened(mesh: Mesh) -> Mesh:
    """With a backward rule, which is less exact and so gets twice the nodes."""
    return Mesh(mesh.problem, mesh.samples, Spacing(mesh.step / 2, backward=True))


def halved(mesh: Mesh) -> Mesh:
    """The same samples on twice the nodes."""
    return Mesh(mesh.problem, mesh.samples, mesh.spacing.scaled(0.5))


def carried(model: Model, old: Mesh, new: Mesh) -> Model:
    """A candidate with its path and process noise put on another mesh."""
    if model.trajectory is None or old is new:
        return model
    return replace(
        model,
        trajectory=new.resample(old, model.trajectory),
        pasts=None if model.pasts is None else new.resample_pasts(old, model.pasts),
        process_noise=None
        if model.process_noise is None
        else model.process_noise * new.step / old.step,
    )

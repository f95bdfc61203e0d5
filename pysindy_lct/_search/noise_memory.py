"""Measurement noise that is correlated in time, and would otherwise pass for a disturbance."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._likelihood.candidate import Candidate
from .._likelihood.mesh import Mesh
from .._likelihood.refine import refine
from .._likelihood.samples import LEAST_NOISE, Samples, Series, summarise
from .._regression.smoother import fit_smooth
from .search import Search

# Correlations between successive samples, tried in turn for as long as the fit improves.
_CORRELATIONS = (0.35, 0.6, 0.78, 0.88, 0.94, 0.97, 0.985)
_LARGEST_BLOCK = 10


def as_correlated(samples: Samples) -> Samples | None:
    """The samples, if their finest wiggles are taken for correlated noise; None if there are none.

    The smoother follows such noise as if it were signal. Means over blocks hide it.
    """
    longest = max(len(series.t) for stretch in samples.stretches for series in stretch.series)
    block = min(longest // 80, _LARGEST_BLOCK)
    if block < 3 or samples.detail > block * samples.interval:
        return None
    stretches = tuple(
        replace(stretch, series=tuple(_smooth_blocks(one, block) for one in stretch.series))
        for stretch in samples.stretches
    )
    noise, correlations = samples.noise.copy(), []
    for state in range(len(noise)):
        series = [stretch.series[state] for stretch in stretches]
        parts = [(one.y - one.smooth(one.t))[one.trusted] for one in series if one.smooth]
        residual = np.concatenate([np.zeros(1), *parts])
        noise[state] = max(residual.std(), LEAST_NOISE * samples.scale[state])
        correlations.append(np.mean(residual[1:] * residual[:-1]) / noise[state] ** 2)
    correlation = float(np.clip(np.mean(correlations), _CORRELATIONS[0], _CORRELATIONS[-1]))
    return replace(
        samples,
        stretches=stretches,
        noise=noise,
        detail=summarise(stretches, samples.scale)[1],
        noise_time=-samples.interval / math.log(correlation),
    )


def _smooth_blocks(series: Series, block: int) -> Series:
    t, y = series.t[series.trusted], series.y[series.trusted]
    if len(t) < 8 * block:
        return series
    edges = np.arange(0, len(t), block)
    sizes = np.diff(edges, append=len(t))
    times, means = (np.add.reduceat(values, edges) / sizes for values in (t - t[0], y))
    # The end samples keep the curve from stopping half a block short.
    curve = fit_smooth(np.r_[t[0], t[0] + times, t[-1]], np.r_[y[0], means, y[-1]])
    return replace(series, smooth=curve)


def tune_noise_time(search: Search) -> Search | None:
    """A search that holds the best model under a likelier correlation of the noise, if any."""
    mesh, best = search.mesh, search.best()
    white = mesh.samples.noise_time == 0
    if white and not best.stochastic:
        return None
    tried: list[tuple[Mesh, Candidate]] = []
    for correlation in _CORRELATIONS:
        noise_time = -mesh.samples.interval / math.log(correlation)
        if noise_time < mesh.samples.noise_time / 2:
            continue
        noise = mesh.samples.noise / (math.sqrt(1 - correlation) if white else 1.0)
        samples = replace(mesh.samples, noise_time=noise_time, noise=noise)
        trial = Mesh(mesh.problem, samples, mesh.step)
        start = tried[-1][1] if tried else best
        tried.append((trial, refine(trial, replace(start, noise=noise**2), tolerance=0.3)))
        search.runner.tick("Refining")
        if tried[-1][1].deviance > start.deviance + 1.0 and (white or len(tried) > 1):
            break
    trial, model = min(tried, key=lambda pair: pair[1].deviance)
    better = Search(trial, search.runner)
    # With a disturbance as well, the two are too alike to be told apart.
    if model.stochastic or better.score(model) > search.score(best) - 1.0:
        return None
    better.models.append(model)
    return better

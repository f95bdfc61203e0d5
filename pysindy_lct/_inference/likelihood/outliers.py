"""Judge the samples against a fitted model, which knows more than the smoother did."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pysindy_lct._model.measurements.gauge import Misfit
from pysindy_lct._util.typing import Floats, Ints

from .discretisation.mesh import Mesh
from .sampling.cycles import fit_cycle
from .sampling.samples import Samples
from .sampling.series import Series, outlying
from .state_space.linearisation import Linearisation


class Judged(NamedTuple):
    """One state's samples in one segment, trusted or not, beside what a model makes of them."""

    state: int
    segment: int
    series: Series
    truth: Floats
    misfit: Misfit


def judged(linear: Linearisation) -> Iterator[Judged]:
    for state, column in enumerate(linear.mesh.samples.columns):
        for k, series in enumerate(column.series):
            truth = series.shares * linear.states_at(k, series.t, series.widths)[:, state]
            misfit = series.gauge(column.noise).misfit(truth, linear.noise[state])
            yield Judged(state, k, series, truth, misfit)


def reconsider(linear: Linearisation) -> Samples:
    """The samples with their trust revised; the very same object if none changes."""
    mesh, variance = linear.mesh, linear.path_variances
    revised: list[list[Series]] = [[] for _ in range(mesh.n_states)]
    changed = False
    for state, k, series, _, misfit in judged(linear):
        own = np.interp(series.t, mesh.times(k), variance[mesh.nodes(k), state])
        own *= (misfit.slope * series.shares) ** 2
        # The path leans toward a sample that it was fitted to, and is unsure where it had none.
        spread = np.sqrt(np.where(series.trusted, np.maximum(1 - own, 0.1), 1 + own))
        trusted = ~outlying(misfit.residual / spread, 1.0)
        changed |= not np.array_equal(trusted, series.trusted)
        revised[state].append(replace(series, trusted=trusted))
    pairs = zip(mesh.samples.columns, revised, strict=True)
    columns = tuple(replace(column, series=tuple(series)) for column, series in pairs)
    return replace(mesh.samples, columns=columns) if changed else mesh.samples


def set_aside(mesh: Mesh) -> tuple[Ints, ...]:
    """For each record, the (row, state) pairs that are not trusted."""
    found: list[list[tuple[int, int]]] = [[] for _ in mesh.problem.records]
    for k, segment in enumerate(mesh.segments):
        for state, series in enumerate(mesh.samples.series(k)):
            found[segment.index] += [(row, state) for row in series.rows[~series.trusted]]
    return tuple(np.array(sorted(pairs), dtype=int).reshape(-1, 2) for pairs in found)


def scaled_residuals(linear: Linearisation) -> tuple[Floats, ...]:
    """For each record, each sample's residual in its own standard deviations, or else NaN."""
    mesh = linear.mesh
    tables = tuple(np.full(record.x.shape, np.nan) for record in mesh.problem.records)
    for state, k, series, _, misfit in judged(linear):
        seen = ~series.censored
        tables[mesh.segments[k].index][series.rows[seen], state] = misfit.residual[seen]
    return tables


def with_fitted_cycles(linear: Linearisation) -> Samples:
    """The samples, with each repeating factor as the model's path shows it."""
    samples, parts = linear.mesh.samples, list(judged(linear))
    columns = list(samples.columns)
    for state, column in enumerate(columns):
        if column.cycle is not None:
            whole, own = column.whole, [part for part in parts if part.state == state]
            truth = np.concatenate([part.truth for part in own])
            slopes = np.sqrt(whole.weights / column.noise.variance(truth, linear.noise[state]))
            slopes *= whole.trusted & ~whole.censored
            plain = truth / column.cycle(whole.t)
            cycle = fit_cycle(whole.t, whole.values, plain, slopes, column.cycle.period)
            columns[state] = column.with_cycle(cycle)
    return replace(samples, columns=tuple(columns))

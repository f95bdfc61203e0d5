"""The plainest challenger: each sample as a linear function of the last few rows."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._model.results import Check
from pysindy_lct._util.typing import Floats

_ORDERS = (1, 2, 3, 5, 8, 12)
# Each coefficient needs this many rows, and this share of the samples must have all their lags.
_ROWS_A_COEFFICIENT, _LEAST_USED = 6, 0.7
# An equation pays for its unknown start and its disturbance, which an autoregression does not. This
# is about that penalty, for each state.
_HANDICAP = 25.0
# Stabilising makes a noise only nearly normal, which can cost or gain this much in each sample.
_STABILISING_ERROR = 0.1
_MOST_ROWS = 5000


def autoregression_checks(mesh: Mesh, model: Model) -> Iterator[Check]:
    """Only for rows at even steps, with noise enough to compare by."""
    columns = [mesh.samples.columns[state] for state in mesh.problem.columns]
    assert model.noise is not None
    plain = all(not c.whole.censored.any() and np.ptp(c.whole.weights) == 0 for c in columns)
    exact = any(
        c.is_exact(model.noise[a]) for a, c in zip(mesh.problem.columns, columns, strict=True)
    )
    if not plain or any(c.is_sparse for c in columns) or (exact and not model.stochastic):
        return
    tables = [_table(mesh, k) for k in range(len(mesh.segments))]
    counts = mesh.n_samples[mesh.problem.columns]
    fits = [_best_order(tables, at, count) for at, count in enumerate(counts)]
    if None in fits:
        return
    penalty, rival, margin = math.log(counts.sum()), 0.0, _HANDICAP * max(mesh.n_dynamic, 1)
    for column, count, (variance, size) in zip(columns, counts, filter(None, fits), strict=True):
        level = next(one.smooth.level for one in column.series if one.smooth)
        rest = column.whole.gauge(column.noise)[column.whole.trusted].rest(level).sum()
        rival += (
            count * (1 + math.log(max(variance, column.least**2) / level)) + rest + penalty * size
        )
        margin += _STABILISING_ERROR * count * (column.noise.name != "constant")
    unknowns = len(model.free)
    own = (
        model.deviance
        - mesh.outlier_penalty
        - mesh.n_outliers @ np.log(model.noise)
        + penalty * unknowns
    )
    if own - rival > margin:
        yield Check(
            "autoregression",
            f"A plain autoregression predicts the samples better, by {own - rival:.0f} "
            "in BIC. The usual causes are a state that is not measured, a missing term or input, "
            "and samples that were smoothed or averaged.",
            "Pass raw samples, widen the library, or state the unmeasured part in a KnownModel.",
            serious=True,
        )


def _table(mesh: Mesh, k: int) -> tuple[Floats, Floats]:
    """A segment's stabilised columns at its usual step, and what each control gives there."""
    interval, own = mesh.samples.interval, [mesh.samples.series(k)[a] for a in mesh.problem.columns]
    start = min(one.t[0] for one in own if len(one.t))
    values = np.full(
        (min(round((mesh.segments[k].end - start) / interval) + 1, _MOST_ROWS), len(own)), np.nan
    )
    for column, one in zip(values.T, own, strict=True):
        places = (one.t - start) / interval
        rows = np.round(places).astype(int)
        kept = one.trusted & (np.abs(places - rows) < 0.1) & (rows < len(values))
        column[rows[kept]] = one.stabilised[kept]
    edges = start + interval * np.arange(-1, len(values))
    return values, np.diff(mesh.segments[k].record.drive.integral(edges), axis=0)


def _best_order(
    tables: list[tuple[Floats, Floats]], column: int, count: int
) -> tuple[float, int] | None:
    """The variance of one column's innovations and the number of coefficients, by BIC."""
    found = []
    available = min(count, sum(len(values) for values, _ in tables))
    for order in _ORDERS:
        blocks = [
            np.column_stack(
                [
                    np.ones(len(values) - order),
                    *(values[order - lag : -lag] for lag in range(1, order + 1)),
                    *(given[order - lag : len(given) - lag] for lag in range(order)),
                    values[order:, column],
                ]
            )
            for values, given in tables
            if len(values) > order
        ]
        rows = np.vstack(blocks or [np.empty((0, 2))])
        rows, size = rows[np.isfinite(rows).all(axis=1)], rows.shape[1] - 1
        if len(rows) < max(_LEAST_USED * available, _ROWS_A_COEFFICIENT * size):
            break
        rows[:, 1:] -= rows[:, 1:].mean(axis=0)
        terms = rows[:, :-1] / (np.abs(rows[:, :-1]).max(axis=0) + 1e-300)
        left = rows[:, -1] - terms @ np.linalg.lstsq(terms, rows[:, -1])[0]
        found.append((float(left @ left / len(left)) + 1e-300, size))
    return min(
        found, key=lambda fit: count * math.log(fit[0]) + fit[1] * math.log(count), default=None
    )

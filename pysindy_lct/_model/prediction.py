"""A fitted model's derivatives on given data, and their score."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._records.dataset import check_enough_samples
from .._records.filling import states_at
from .._records.record import Record
from .._regression.derivatives import Smoothed, differentiate
from .._regression.design import Memory
from .._typing import Floats
from .fitted import Fitted


def predict_record(
    fitted: Fitted, record: Record, x: Floats | None = None, *, estimated: bool = False
) -> Floats:
    """The right-hand side at every row, from the record's own states or else from ``x``.

    With ``estimated``, it reads the controls as a derivative from the neighbouring rows does.
    """
    x = record.x if x is None else x
    if np.isnan(x).any():
        x = np.where(np.isnan(x), states_at(record.t, x, record.t), x)
    parameters, terms = fitted.fit.parameters, fitted.problem.terms
    n_present = fitted.problem.n_present
    inputs = np.zeros((len(record.t), len(terms.input_names)))
    inputs[:, :n_present] = np.hstack([x, record.u])
    memory = _memory(record, x, estimated)
    first = memory.smoothed.rows[0]
    inputs[first:, x.shape[1] : n_present] = memory.controls
    for copy in fitted.used_copies():
        delayed = memory.delayed(fitted.sources[copy], parameters.kernels[copy])
        inputs[:, n_present + copy] = np.pad(delayed, (first, 0), "edge")

    active = np.flatnonzero(parameters.coefficients.any(axis=0))
    theta = terms.evaluate(inputs, parameters.constants, active.tolist())
    if not np.isfinite(theta).all():
        row, term = np.argwhere(~np.isfinite(theta))[0]
        raise ValueError(
            f"The term {terms.names[active[term]]!r} is undefined or infinite in row {row}. "
            "Mark the values outside its domain as missing, with NaN."
        )
    return theta @ parameters.coefficients[:, active].T


def _memory(record: Record, x: Floats, estimated: bool) -> Memory:
    # Rows that only carry the controls' past must not stand in for a state's given history.
    first = record.start if callable(record.past) else 0
    rows = np.arange(first, len(x))
    everywhere = np.ones(len(rows), dtype=bool)
    series = Smoothed(record.t[rows], x[rows], x[rows], record.u[rows], everywhere, rows, estimated)
    return Memory(record, series)


def score_records(
    fitted: Fitted,
    records: Sequence[Record],
    method: Any,
    metric: Callable[..., Any],
    options: dict[str, Any],
) -> Any:
    """The metric of the predicted derivatives, on rows that depend on the data alone."""
    targets, predictions = [], []
    for record in records:
        if record.x_dot is None:
            check_enough_samples(record, "x", fitted.dataset.layout)
        smoothed = differentiate(record, method, drop_edges=False)
        x = record.x
        if method is None and record.x_dot is None:
            x = np.full(record.x.shape, np.nan)
            x[smoothed.rows] = smoothed.x
        targets.append(smoothed.x_dot[smoothed.keep])
        predicted = predict_record(fitted, record, x, estimated=smoothed.estimated)
        predictions.append(predicted[smoothed.rows[smoothed.keep]])
    if sum(map(len, targets)) < 2:
        raise ValueError("Too few rows have every state and its derivative to score. Pass more.")
    return metric(np.vstack(targets), np.vstack(predictions), **options)

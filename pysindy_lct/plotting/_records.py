"""Figures of several records: each with its own fit, and how their constants differ."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from pysindy_lct._model.parameters.parameter import Parameter
from pysindy_lct._reporting.fitted import Fitted
from pysindy_lct._reporting.variation import Variation, varied_rows

from ._common import BLUE, GREY, LITERAL, SKY, axes_or_new, fitted_of, label, position_of
from ._data import axis_times, draw_fit, label_time, panels

# More panels than this are too small to read.
_MOST_RECORDS, _COLUMNS = 24, 4
_PANEL = 2.75, 1.6


def plot_records(
    model: Any, state: int | str = 0, *, records: Sequence[Any] | None = None
) -> Figure:
    """Draw one state's samples and fit in a small panel for each record.

    Parameters
    ----------
    model : DistributedDelaySINDy or DelayGridSearch
        A fitted model.
    state : int or str
        As in `plot_fit`.
    records : sequence, optional
        The labels of the records to draw. By default, the first 24.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> from pysindy_lct import DistributedDelaySINDy, KnownModel, plotting
    >>> t, noise = np.arange(12.0), np.random.default_rng(0).normal(0, 0.005, (3, 12))
    >>> runs = list(np.exp(-np.outer([0.1, 0.2, 0.4], t)) + noise)
    >>> model = DistributedDelaySINDy(known=KnownModel({"x0": "-k * x0"}, constants={"k": None}))
    >>> len(plotting.plot_records(model.fit(runs, [t] * 3)).axes)
    3
    """
    fitted = fitted_of(model)
    shown = panels(fitted)
    column = list(shown.values())[position_of(state, list(shown), "state")]
    chosen = first_records(fitted) if records is None else list(map(fitted.record_index, records))
    if not chosen:
        raise ValueError("records must name at least one record.")
    size = _PANEL[0] * min(len(chosen), _COLUMNS), _PANEL[1] * (count_rows(chosen) + 0.4)
    figure = plt.figure(figsize=size, layout="constrained")
    draw_records(figure, fitted, column, chosen)
    return figure


def first_records(fitted: Fitted) -> list[int]:
    return list(range(min(len(fitted.problem.labels), _MOST_RECORDS)))


def count_rows(shown: Sequence[Any]) -> int:
    return math.ceil(len(shown) / _COLUMNS)


def grid_of(figure: FigureBase, shown: Sequence[Any]) -> list[Axes]:
    shape = count_rows(shown), min(len(shown), _COLUMNS)
    return [figure.add_subplot(*shape, at + 1) for at in range(len(shown))]


def draw_records(figure: FigureBase, fitted: Fitted, state: int, records: list[int]) -> None:
    axes = grid_of(figure, records)
    for ax, record in zip(axes, records, strict=True):
        draw_fit(ax, fitted, record, state, None)
        names = ax.get_xlabel(), ax.get_ylabel()
        label(ax, "", "", f"record {fitted.problem.labels[record]}")
        ax.tick_params(which="both", labelsize="small")
        if box := ax.get_legend():
            box.remove()
    # One range for all lets the eye compare the records. Symmetric logs differ in their thresholds.
    if {ax.get_yscale() for ax in axes} in ({"linear"}, {"log"}):
        limits = np.array([ax.get_ylim() for ax in axes])
        for ax in axes:
            ax.set_ylim(limits.min(), limits.max())
    if len(records) < len(fitted.problem.labels):
        title = f"{len(records)} of the {len(fitted.problem.labels)} records"
        figure.suptitle(title, fontsize="medium")
    figure.supxlabel(names[0], fontsize="medium", **LITERAL)
    figure.supylabel(names[1], fontsize="medium", **LITERAL)


def plot_variation(
    model: Any, key: Any = 0, *, covariate: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a parameter that differs between records or changes in time, with its 95% limits.

    Parameters
    ----------
    model : DistributedDelaySINDy
        A fitted model.
    key : str, tuple or int
        The parameter's key in ``variations_``, or its position in that dict.
    covariate : str, optional
        The covariate for the horizontal axis. The default is the first covariate that affects the
        parameter. If none does, the axis shows the records' labels.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from pysindy_lct import DistributedDelaySINDy, KnownModel, plotting
    >>> t, noise = np.arange(12.0), np.random.default_rng(0).normal(0, 0.005, (3, 12))
    >>> runs = list(np.exp(-np.outer([0.1, 0.2, 0.4], t)) + noise)
    >>> model = DistributedDelaySINDy(known=KnownModel({"x0": "-k * x0"}, constants={"k": None}))
    >>> plotting.plot_variation(model.fit(runs, [t] * 3), "k").get_xlabel()
    'record'
    """
    fitted = fitted_of(model)
    found = varied_rows(fitted)
    if not found:
        raise ValueError("No constant varies, so there is nothing to draw.")
    titles = list(dict.fromkeys(row.title for row, _ in found))
    own = [pair for pair in found if pair[0].title == titles[position_of(key, titles, "key")]]
    # One that varies in both ways is drawn over time, unless a covariate is named.
    row, variation = own[-1 if covariate is None else 0]
    if variation.over == "records":
        return draw_differences(ax, fitted, row, variation, covariate)
    if covariate is not None:
        raise ValueError(
            f"{row.words} changes in time and not between records, so it follows no covariate. "
            "Leave covariate out."
        )
    return draw_change(axes_or_new(ax), fitted, row, variation)


def draw_differences(
    ax: Axes | None, fitted: Fitted, row: Parameter, variation: Variation, covariate: str | None
) -> Axes:
    covariates = fitted.problem.covariates
    covariate = next(iter(variation.effects), None) if covariate is None else covariate
    estimate, lower, upper = variation.values
    x: Any = fitted.problem.labels
    if not all(isinstance(one, Real) for one in x):
        x = list(map(str, x))
    if covariate is not None:
        at = position_of(covariate, list(covariates.names), "covariate")
        covariate, x = covariates.names[at], covariates.values[at]
    ax = axes_or_new(ax)
    if isinstance(x[0], str):
        levels = list(dict.fromkeys(x))
        x = list(map(levels.index, x))
        ax.set_xticks(range(len(levels)), levels, **LITERAL)
    elif covariate is None:
        ax.locator_params("x", integer=True)
    ax.vlines(x, lower, upper, color=GREY, lw=1)
    ax.plot(x, estimate, "o", color=BLUE, ms=4)
    label(ax, covariate or "record", row.words, f"Spread {variation.spread:.2g}")
    return ax


def draw_change(ax: Axes, fitted: Fitted, row: Parameter, variation: Variation) -> Axes:
    """Draw a parameter against time. Records that share the same values share one line."""
    changed = fitted.fit.changes[row.key]
    paths = [(r.t, v) for r, v in zip(fitted.problem.records, changed.values, strict=True)]
    if row.key not in fitted.fit.variations:
        times, rows = np.unique(np.concatenate([t for t, _ in paths]), return_index=True)
        paths = [(times, np.hstack(changed.values)[:, rows])]
    for at, (times, (estimate, lower, upper)) in enumerate(paths[:_MOST_RECORDS]):
        t = axis_times(fitted, times)
        # The labels show if the user adds a legend.
        ax.fill_between(t, lower, upper, color=SKY, alpha=0.5, lw=0, label="95% band" * (not at))
        ax.plot(t, estimate, color=BLUE, label="estimate" * (not at))
    for ends in changed.step_intervals:
        ax.axvspan(*axis_times(fitted, np.array(ends)), color=GREY, alpha=0.3)
    label_time(ax, fitted, row.words, "Steps" if variation.steps else "Drift")
    return ax

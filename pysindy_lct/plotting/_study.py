"""Figures of a whole study at once, and of an experiment that could come next."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pysindy_lct._posterior.design import Prediction
from pysindy_lct._posterior.posterior import Posterior
from pysindy_lct._reporting.replicates import replicates
from pysindy_lct._util.typing import Floats

from ._common import (
    BLUE,
    CYCLE,
    GREY,
    ORANGE,
    SKY,
    axes_or_new,
    estimator_of,
    fitted_of,
    label,
    legend,
    position_of,
    with_unit,
)
from ._data import axis_times, choose_scale, draw_residuals, label_time, thinned

# The samples are put in at most this many bins of time.
_BINS = 12
_PERCENTILES = (10, 50, 90)
# More rivals than this cannot be told apart in one chart.
_MOST_RIVALS = 4


def plot_predictions(model: Any, state: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """Draw one column's samples in all records against their fitted values.

    The points should scatter evenly around the diagonal. If parameters differ between records, the
    fitted values use each record's individual estimates.

    Parameters
    ----------
    model : DistributedDelaySINDy or DelayGridSearch
        A fitted model.
    state : int or str
        The index or name of a measured column.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from pysindy_lct import DistributedDelaySINDy, datasets, plotting
    >>> data = datasets.logistic(noise=0.05)
    >>> model = DistributedDelaySINDy(mean_delay=4, chain_length=10, refine=False)
    >>> plotting.plot_predictions(model.fit(data.x, data.t, feature_names=["N"])).get_xlabel()
    'fitted N'
    """
    fitted = fitted_of(model)
    names = list(fitted.dataset.state_names)
    column = position_of(state, names, "state")
    at = fitted.problem.columns[column]
    samples = np.concatenate([record.x[:, at] for record in fitted.problem.records])
    paths = np.concatenate([path[:, at] for path in fitted.fit.trajectories])
    rows, ax = thinned(np.flatnonzero(np.isfinite(samples + paths))), axes_or_new(ax)
    ax.plot(paths[rows], samples[rows], ".", color=BLUE, ms=4, alpha=0.5)
    choose_scale(ax, fitted, np.r_[samples[rows], paths[rows]], at, both=True)
    ends = ax.get_ylim()
    ax.plot(ends, ends, color="black", lw=0.8)
    ax.set(xlim=ends, ylim=ends)
    label(ax, f"fitted {names[column]}", f"measured {names[column]}", "All samples")
    return ax


def plot_pooled_residuals(model: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the residuals of all records together over time, as `plot_residuals` does for one.

    If the residuals of all records follow the same curve, something is missing from the model.

    Parameters
    ----------
    model : DistributedDelaySINDy or DelayGridSearch
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from pysindy_lct import DistributedDelaySINDy, datasets, plotting
    >>> data = datasets.logistic(noise=0.05)
    >>> model = DistributedDelaySINDy(mean_delay=4, chain_length=10, refine=False)
    >>> plotting.plot_pooled_residuals(model.fit([data.x] * 2, data.t)).get_title("left")
    'Residuals of 2 records'
    """
    fitted = fitted_of(model)
    return draw_residuals(ax, fitted, range(len(fitted.problem.labels)))


def plot_predictive_check(model: Any, state: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """Draw a visual predictive check: the samples beside those of simulated studies.

    The lines are the 10th, 50th and 90th percentiles of the samples, in bins of time. The band
    around each line contains that percentile in 95% of the simulated studies, so the line should
    lie mostly inside its band. The simulated studies have the same times, controls and covariates
    as the real study, but new random effects and new noise.

    Parameters
    ----------
    model : DistributedDelaySINDy or DelayGridSearch
        A refined fit.
    state : int or str
        The index or name of a measured column.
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
    >>> plotting.plot_predictive_check(model.fit(runs, [t] * 3)).get_title("left")
    'Predictive check'
    """
    fitted, contents = fitted_of(model), _posterior_of(model)._contents
    names = list(fitted.dataset.state_names)
    column = position_of(state, names, "state")
    t, samples, simulated = replicates(fitted, contents, column)
    bins = _bins(t)
    middles = axis_times(fitted, np.array([np.median(t[rows]) for rows in bins]))
    seen = np.array([np.percentile(samples[rows], _PERCENTILES) for rows in bins])
    each = np.array([np.percentile(simulated[:, rows], _PERCENTILES, axis=1) for rows in bins])
    lower, upper = np.nanpercentile(each, [2.5, 97.5], axis=2)

    ax, rows = axes_or_new(ax), thinned(np.arange(len(t)))
    entries: dict[str, Any] = {}
    (entries["samples"],) = ax.plot(
        axis_times(fitted, t[rows]), samples[rows], ".", color=GREY, ms=3, alpha=0.5
    )
    for at, percentile in enumerate(_PERCENTILES):
        name, colour, style = (
            ("median", ORANGE, "-") if percentile == 50 else ("10% and 90%", SKY, "--")
        )
        (entries[name],) = ax.plot(middles, seen[:, at], style, color="black", lw=1.2)
        band = ax.fill_between(middles, lower[:, at], upper[:, at], color=colour, alpha=0.45, lw=0)
        entries[f"simulated {name}"] = band
    choose_scale(ax, fitted, samples, fitted.problem.columns[column])
    label_time(ax, fitted, names[column], "Predictive check")
    legend(ax, entries, frameon=False)
    return ax


def _bins(t: Floats) -> list[Any]:
    """The rows of each. They hold about as many samples each, and split no time."""
    edges = np.unique(t)
    if len(edges) > _BINS:
        edges = np.unique(np.quantile(t, np.arange(_BINS) / _BINS, method="lower"))
    places = np.searchsorted(edges, t, side="right") - 1
    return [np.flatnonzero(places == at) for at in range(len(edges))]


def plot_experiment(
    model: Any, experiment: Any, state: int | str = 0, *, ax: Axes | None = None
) -> Axes:
    """Draw what the most probable models predict for an experiment, with 90% bands.

    Error bars show two standard deviations of the noise. The experiment can tell two models apart
    at the times at which their bands are further apart than the error bars.

    Parameters
    ----------
    model : DistributedDelaySINDy, DelayGridSearch or Posterior
        A refined fit, or its posterior.
    experiment : Experiment
        The planned experiment.
    state : int or str
        The index or name of a column that the experiment measures.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from pysindy_lct import DistributedDelaySINDy, Experiment, datasets, plotting
    >>> data = datasets.logistic(noise=0.1, step=0.5)
    >>> model = DistributedDelaySINDy().fit(data.x, data.t, feature_names=["N"])
    >>> plotting.plot_experiment(model, Experiment(range(30), x0=[1])).get_ylabel()
    'N'
    """
    contents = _posterior_of(model)._contents
    prediction = Prediction(contents, experiment)
    names = [one.name for one in prediction.instruments]
    column, t, ax = position_of(state, names, "state"), prediction.t, axes_or_new(ax)
    deviations = np.sqrt(prediction.noise.diagonal()).reshape(len(t), -1)[:, column]
    pairs = sorted(
        zip(prediction.rivals, prediction.paths, strict=True), key=lambda pair: -pair[0].probability
    )
    entries: dict[str, Any] = {}
    for count, ((rival, paths), colour) in enumerate(
        zip(pairs[:_MOST_RIVALS], CYCLE, strict=False)
    ):
        lower, middle, upper = np.percentile(paths[:, :, column], [5, 50, 95], axis=0)
        ax.fill_between(t, lower, upper, color=colour, alpha=0.25, lw=0)
        name = _rival_name(contents, rival.rows[0], pairs[0][0].rows[0], count)
        (entries[f"{name} ({rival.probability:.0%})"],) = ax.plot(t, middle, color=colour)
        if not count:
            rows = slice(None, None, 1 + len(t) // 30)
            bars = ax.errorbar(
                t[rows], middle[rows], 2 * deviations[rows], fmt="none", color=GREY, lw=1
            )
    entries["noise, ± 2 standard deviations"] = bars
    label(
        ax,
        with_unit("time", contents.layout.clock.unit_name),
        names[column],
        "Rivals, with 90% bands",
    )
    # The legend gets a strip of its own above the curves.
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, top + 0.09 * len(entries) * (top - bottom))
    legend(ax, entries, loc="upper right", frameon=False)
    return ax


def _rival_name(contents: Any, row: int, likeliest: int, count: int) -> str:
    """By the terms in which it differs from the likeliest equation."""
    names = contents.versions.system.term_set.names
    own, usual = (contents.versions.values(at).coefficients != 0 for at in (row, likeliest))
    parts = [
        f"{word} {', '.join(dict.fromkeys(names[term] for _, term in np.argwhere(marked)))}"
        for word, marked in (("with", own > usual), ("without", usual > own))
        if marked.any()
    ]
    return "; ".join(parts) or (f"solution {count + 1}" if count else "likeliest")


def _posterior_of(model: Any) -> Posterior:
    posterior = model if isinstance(model, Posterior) else estimator_of(model).posterior_
    if posterior is None:
        raise ValueError("This figure needs the posterior of a refined fit. Fit with refine=True.")
    return posterior

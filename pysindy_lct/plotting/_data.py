"""Figures over time: the data with the fit and its forecast, and the residuals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes

from pysindy_lct._equation.simulation.simulator import BlowUpError
from pysindy_lct._reporting.fitted import Fitted
from pysindy_lct._reporting.outlook import Outlook, outlook
from pysindy_lct._reporting.simulation import trajectory_band
from pysindy_lct._util.typing import Floats

from ._common import (
    BLUE,
    CYCLE,
    GREY,
    ORANGE,
    SKY,
    VERMILION,
    axes_or_new,
    fitted_of,
    label,
    legend,
    position_of,
    with_unit,
)

# More points than this only hide each other, and make the figure slow.
_MOST_POINTS = 20_000
# Values that span more than this factor may get a logarithmic axis.
_WIDE_RANGE = 30.0

Ahead = Outlook | BlowUpError | None


def plot_fit(
    model: Any,
    state: int | str = 0,
    *,
    record: Any = None,
    forecast: float = 0.25,
    ax: Axes | None = None,
) -> Axes:
    """Draw one state's samples, its fitted trajectory, and a forecast with its 95% band.

    The band is a prediction interval for future samples. The future values of controls are not
    known, so a model with controls is simulated over the last part of the record instead.

    Parameters
    ----------
    model : DistributedDelaySINDy or DelayGridSearch
        A fitted model.
    state : int or str
        The name or index of a measured column or an unmeasured state. The indices count the
        measured columns first.
    record : optional
        The label of the record to draw. By default, the first.
    forecast : float
        The length of the forecast, as a fraction of the record's length. 0 leaves it out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from pysindy_lct import DistributedDelaySINDy, datasets, plotting
    >>> data = datasets.logistic()
    >>> model = DistributedDelaySINDy(mean_delay=4, chain_length=10, refine=False)
    >>> plotting.plot_fit(model.fit(data.x, data.t, feature_names=["N"])).get_ylabel()
    'N'
    """
    fitted = fitted_of(model)
    shown = panels(fitted)
    column = list(shown.values())[position_of(state, list(shown), "state")]
    record = fitted.record_index(record)
    if not 0 <= forecast < np.inf:
        raise ValueError(f"forecast must be a share of the record, such as 0.25; got {forecast!r}.")
    ahead = outlook_or_error(fitted, record, forecast)
    return draw_fit(axes_or_new(ax), fitted, record, column, ahead)


def panels(fitted: Fitted) -> dict[str, int]:
    """Each column and then each unmeasured state, by name, with its place among the states."""
    problem = fitted.problem
    shown = dict(zip(fitted.dataset.state_names, problem.columns, strict=True))
    for state, name in enumerate(fitted.by_states.state_names):
        if state not in problem.columns:
            shown[f"{name} (unmeasured)" if name in shown else name] = state
    return shown


def outlook_or_error(fitted: Fitted, record: int, share: float) -> Ahead:
    """A forecast; or the error, for the figure to mention, if the model blows up."""
    try:
        return outlook(fitted, fitted.dataset.periods(record)[-1], share) if share else None
    except BlowUpError as error:
        return error


def draw_fit(ax: Axes, fitted: Fitted, record: int, state: int, ahead: Ahead) -> Axes:
    """`plot_fit`, for the record at a position, and a forecast that is already made."""
    entries: dict[str, Any] = {}
    periods = fitted.dataset.periods(record)
    for period in periods:
        entries |= _draw_period(ax, fitted, period, state)
    values = np.concatenate([fitted.problem.records[period].x[:, state] for period in periods])
    how = fitted.problem.measurements[state]
    if how.detection_limit is not None and how.over != "total":
        entries["detection limit"] = ax.axhline(how.detection_limit, color=GREY, ls=":")
    choose_scale(ax, fitted, values, state)

    title = "Data and fit" if state in fitted.problem.columns else "Unmeasured state"
    if isinstance(ahead, BlowUpError):
        title += " (the forecast blows up)"
    elif ahead is not None and state in ahead.states:
        times = axis_times(fitted, ahead.t)
        entries |= _draw_forecast(ax, times, ahead, ahead.states.index(state))
    name = next(name for name, place in panels(fitted).items() if place == state)
    label_time(ax, fitted, f"{name} per unit time" if how.over == "total" else name, title)
    _legend_above(ax, entries)
    return ax


def _draw_period(ax: Axes, fitted: Fitted, period: int, state: int) -> dict[str, Any]:
    data = fitted.problem.records[period]
    rows = thinned(np.arange(data.start, len(data.t)))
    t = axis_times(fitted, data.t[rows])
    size = 2.5 if len(rows) > 300 else 5
    entries: dict[str, Any] = {}
    if state in fitted.problem.columns:
        (entries["data"],) = ax.plot(t, data.x[rows, state], ".", color=GREY, ms=size, alpha=0.6)
    else:
        _, lower, upper = (part[rows, state] for part in trajectory_band(fitted, period))
        entries["unmeasured, 95%"] = ax.fill_between(t, lower, upper, color=SKY, alpha=0.5, lw=0)
    name = "smoothed" if fitted.fit.uncertainty is None else "fit"
    (entries[name],) = ax.plot(t, fitted.fit.trajectories[period][rows, state], color=BLUE)
    outliers = _outlying_rows(fitted, period, state)
    if len(outliers):
        when = axis_times(fitted, data.t[outliers])
        (entries["outliers"],) = ax.plot(when, data.x[outliers, state], "x", color=VERMILION)
    return entries


def choose_scale(ax: Axes, fitted: Fitted, values: Floats, state: int, both: bool = False) -> None:
    """Where the noise grows with the values, the small ones say as much as the large.

    The range of the whole study decides, so that all its records are drawn alike.
    """
    known, positive = fitted.fit.uncertainty, values[values > 0]
    if known is None or known.noise[state].kind.name == "constant" or not len(positive):
        return
    every = np.concatenate([record.x[:, state] for record in fitted.problem.records])
    if np.nanmax(every) > _WIDE_RANGE * every[every > 0].min(initial=np.inf):
        for set_scale in (ax.set_yscale, ax.set_xscale)[: 1 + both]:
            if np.nanmin(values) > 0:
                set_scale("log")
            else:
                # The ticks lie on powers of ten, so this keeps the lowest one clear of that at 0.
                threshold = 10 ** np.ceil(np.log10(positive.min()))
                set_scale("symlog", linthresh=threshold, linscale=0.7)
        ax.set_ylim(_widened(ax, float(np.nanmin(values)), float(positive.max()), 0.05))


def _widened(ax: Axes, bottom: float, top: float, share: float) -> tuple[float, float]:
    """Both ends moved out by a share of the distance between them, as it is drawn."""
    scale = ax.yaxis.get_transform()
    ends = scale.transform(np.array([bottom, top]))
    low, high = scale.inverted().transform(ends + share * np.diff(ends) * [-1, 1])
    return float(low), float(high)


def _draw_forecast(ax: Axes, t: Any, ahead: Outlook, state: int) -> dict[str, Any]:
    band, what = ahead.band, "future samples" if ahead.of_samples else "solutions"
    # A band may be infinite, and must not squeeze the data into a line.
    limits = _widened(ax, *ax.get_ylim(), 1.0)
    estimate, lower, upper = (np.clip(each[:, state], *limits) for each in band)
    shown = np.where(estimate == band.estimate[:, state], estimate, np.nan)
    name = "forecast" if ahead.of_samples else "simulation"
    entries: dict[str, Any] = {name: ax.plot(t, shown, "--", color=VERMILION)[0]}
    if band.lower is not band.estimate:
        entries[f"95% of {what}"] = ax.fill_between(t, lower, upper, color=ORANGE, alpha=0.45, lw=0)
    return entries


def plot_residuals(model: Any, *, record: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the samples minus the fitted trajectory. For a good fit they look like random noise.

    Each residual is divided by the standard deviation of its noise. Outliers, and values below a
    detection limit, are left out. With ``refine=False`` there is no noise model. The residuals of a
    single state then keep their units, and those of several states are each scaled to a standard
    deviation of 1.

    Parameters
    ----------
    model : DistributedDelaySINDy or DelayGridSearch
        A fitted model.
    record : optional
        The label of the record to draw. By default, the first.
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
    >>> plotting.plot_residuals(model.fit(data.x, data.t, feature_names=["N"])).get_ylabel()
    'residual of N'
    """
    fitted = fitted_of(model)
    return draw_residuals(ax, fitted, [fitted.record_index(record)])


def residuals_of(fitted: Fitted, period: int) -> Floats:
    """(rows, states), with NaN for an outlier."""
    fit = fitted.fit
    if fit.residuals:
        residuals = fit.residuals[period].copy()
    else:
        residuals = fitted.problem.records[period].x - fit.trajectories[period]
    for state in fitted.problem.columns:
        residuals[_outlying_rows(fitted, period, state), state] = np.nan
    return residuals


def draw_residuals(ax: Axes | None, fitted: Fitted, records: Sequence[int]) -> Axes:
    """Draw the residuals of the records at these positions in one chart."""
    periods = [period for record in records for period in fitted.dataset.periods(record)]
    t = np.concatenate([fitted.problem.records[period].t for period in periods])
    residuals = np.vstack([residuals_of(fitted, period) for period in periods])
    names, scaled = fitted.dataset.state_names, bool(fitted.fit.residuals)
    ax = axes_or_new(ax)
    entries = {}
    for at, (state, name) in enumerate(zip(fitted.problem.columns, names, strict=True)):
        rows = thinned(np.flatnonzero(np.isfinite(residuals[:, state])))
        values = residuals[rows, state]
        if len(names) > 1 and not scaled:
            values = values / (values.std() or 1)
        style: dict[str, Any] = {"marker": ".x+1"[at % 4], "color": CYCLE[at % len(CYCLE)]}
        times = axis_times(fitted, t[rows])
        (entries[name],) = ax.plot(times, values, ls="", ms=3, alpha=0.6, **style)
    ax.axhline(0, color="black", lw=0.8)
    what = f"{'scaled ' * scaled}residual of {names[0]}" if len(names) == 1 else "scaled residual"
    label_time(ax, fitted, what, "Residuals" + f" of {len(records)} records" * (len(records) > 1))
    if len(names) > 1:
        _legend_above(ax, entries, markerscale=2.5)
    return ax


def _outlying_rows(fitted: Fitted, record: int, state: int) -> Any:
    pairs = fitted.fit.outliers[record] if fitted.fit.outliers else np.empty((0, 2), dtype=int)
    return pairs[pairs[:, 1] == state, 0]


def thinned(rows: Any) -> Any:
    return rows[:: 1 + len(rows) // _MOST_POINTS]


def _shows_dates(fitted: Fitted) -> bool:
    return fitted.dataset.layout.clock.kind.startswith("dates")


def axis_times(fitted: Fitted, t: Floats) -> Any:
    if not _shows_dates(fitted):
        return t
    return fitted.dataset.layout.clock.to_stamps(t).tz_localize(None).to_numpy()


def label_time(ax: Axes, fitted: Fitted, y: str, title: str) -> None:
    if _shows_dates(fitted):
        locator = ax.xaxis.get_major_locator()
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    x = "date" if _shows_dates(fitted) else with_unit("time", fitted.dataset.time_unit)
    label(ax, x, y, title)


def _legend_above(ax: Axes, entries: dict[str, Any], **options: Any) -> None:
    """Add a one-row legend in extra space above the data, so that it covers no point."""
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, _widened(ax, bottom, top, 0.16)[1])
    legend(ax, entries, loc="upper right", ncols=min(len(entries), 6), frameon=False, **options)

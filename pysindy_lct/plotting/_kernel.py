"""The memory of a delay, with its uncertainty."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pysindy_lct._model.kernels.kernels import Kernel, reach
from pysindy_lct._util.typing import Floats

from ._common import BLUE, SKY, axes_or_new, delay_position, fitted_of, label, legend, with_unit

_N_CELLS = 300


def plot_kernel(model: Any, delay: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """Draw the weight that a delay gives to each lag, with a 95% band and the mean.

    A discrete delay is drawn as an arrow.

    Parameters
    ----------
    model : DistributedDelaySINDy or DelayGridSearch
        A fitted model.
    delay : int or str
        The delay's index in ``delays_``, its name, or its variable's name.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from pysindy_lct import DistributedDelaySINDy, datasets, plotting
    >>> data = datasets.logistic()
    >>> model = DistributedDelaySINDy(mean_delay=4, chain_length=10, refine=False, time_unit="h")
    >>> plotting.plot_kernel(model.fit(data.x, data.t)).get_xlabel()
    'lag (h)'
    """
    fitted = fitted_of(model)
    position = delay_position(fitted.delays(), delay)
    found, copy = fitted.delays()[position], fitted.used_copies()[position]
    draws = fitted.fit.uncertainty.draws if fitted.fit.uncertainty else ()
    others = [draw.kernels[copy] for draw in draws]
    edges = np.linspace(0, max(2 * found.mean, reach(found.kernel, 0.005)), _N_CELLS + 1)
    lags, density = (edges[1:] + edges[:-1]) / 2, _density(found.kernel, edges)

    ax = axes_or_new(ax)
    entries: dict[str, Any] = {}
    is_spike = found.spread < edges[1]
    height = _height(found.kernel, others, edges)
    if is_spike:
        arrow: dict[str, Any] = {"color": BLUE, "marker": "^", "markevery": [1]}
        (entries["discrete delay"],) = ax.plot([found.mean] * 2, [0, height], **arrow)
    else:
        (entries["kernel"],) = ax.plot(lags, density, color=BLUE)
        entries["mean"] = ax.axvline(found.mean, color="black", ls=":", lw=1)
    if any(other != found.kernel for other in others):
        lower, upper = np.quantile([_density(other, edges) for other in others], [0.025, 0.975], 0)
        entries["95% band"] = ax.fill_between(lags, lower, upper, color=SKY, alpha=0.5, lw=0)
        height = np.clip(upper.max(), height, (1 if is_spike else 2) * height)
    ax.set(xlim=(0, edges[-1]), ylim=(0, 1.1 * height))
    unit = fitted.dataset.time_unit
    weight = with_unit("weight", unit and f"per {unit}")
    label(ax, with_unit("lag", unit), weight, f"Kernel of {found.name}")
    legend(ax, entries, loc="upper right", frameon=False)
    return ax


def _density(kernel: Kernel, edges: Floats) -> Floats:
    """The mean density in each cell, which is finite for every kernel."""
    return np.diff(kernel.cdf(edges)) / np.diff(edges)


def _height(kernel: Kernel, others: list[Kernel], edges: Floats) -> float:
    """The kernel's peak; for a spike, a height at which its broader rivals still show."""
    peaks = [_density(each, edges).max() for each in (kernel, *others)]
    if kernel.spread >= edges[1]:
        return float(peaks[0])
    return float(min(peaks[0], 2 * np.quantile(peaks, 0.1)))

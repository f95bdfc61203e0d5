"""What the figures share: colours, literal labels, and the fit behind a model."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from pysindy_lct._reporting.fitted import Fitted

# Okabe and Ito's colours, which stay apart under every common kind of colour blindness.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, GREY = "#CC79A7", "#56B4E9", "#777777"
CYCLE = (BLUE, ORANGE, GREEN, PURPLE, SKY, GREY)

# Names are the user's text, never a formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def estimator_of(model: Any) -> Any:
    """The fitted estimator itself, or the winner of a search."""
    check_is_fitted(model)
    estimator = getattr(model, "best_estimator_", model)
    if not hasattr(estimator, "_fitted"):
        raise TypeError(
            "Expected a fitted DistributedDelaySINDy, or a search over one with refit=True, "
            f"but got {type(model).__name__}."
        )
    return estimator


def fitted_of(model: Any) -> Fitted:
    """The fit behind an estimator or a search."""
    return estimator_of(model)._fitted()


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def position_of(key: Any, names: list[Any], what: str) -> int:
    """The place in ``names`` of a name or an index."""
    if isinstance(key, str | tuple) and key in names:
        return names.index(key)
    if isinstance(key, Integral) and -len(names) <= int(key) < len(names):
        return int(key) % len(names)
    raise ValueError(f"{what} must be one of {names} or an index of it, but got {key!r}.")


def with_unit(text: str, unit: str | None) -> str:
    """An axis label."""
    return text if unit is None else f"{text} ({unit})"


def label(ax: Axes, x: str, y: str, title: str) -> None:
    """Label the axes with literal text."""
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)
    ax.set_title(title, loc="left", fontsize="medium", **LITERAL)


def legend(ax: Axes, entries: dict[str, Any], **options: Any) -> None:
    """A legend of literal text, in which a name may start with an underscore."""
    box = ax.legend(list(entries.values()), ["-"] * len(entries), fontsize="small", **options)
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=name, **LITERAL)
    # Users add their own curves and call ax.legend(), which would drop unlabelled entries.
    for name, artist in entries.items():
        artist.set_label(name.replace("$", r"\$"))

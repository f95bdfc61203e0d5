"""Warnings that point at the user's own line."""

from __future__ import annotations

import inspect
import warnings

from pysindy_lct._model.results import FitWarning


def warn(message: str) -> None:
    """Raise a `FitWarning` from the first frame outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FitWarning, stacklevel=level)

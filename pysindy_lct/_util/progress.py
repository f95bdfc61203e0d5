"""What the user is told while waiting."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any

_SECONDS_BEFORE_BAR = 2.0


def progress_bar(
    items: Iterable[Any] | None, label: str, total: int | None, layout: str | None = None
) -> Any:
    """A bar that appears only if the work turns out to be long, and leaves no trace."""
    from tqdm import tqdm

    return tqdm(
        items,
        label,
        total,
        leave=False,
        delay=_SECONDS_BEFORE_BAR,
        bar_format=layout,
        disable=not is_watched(),
    )


def is_watched() -> bool:
    """Whether ``stderr`` is a terminal or a notebook, as opposed to a log or nothing at all."""
    try:
        return bool(sys.stderr.isatty()) or type(sys.stderr).__module__.startswith("ipykernel")
    except (AttributeError, ValueError):
        return False

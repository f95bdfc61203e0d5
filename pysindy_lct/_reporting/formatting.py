"""Estimates and their intervals as short text."""

from __future__ import annotations

import math
from collections.abc import Sequence

_MOST_DIGITS = 8


def interval_text(interval: Sequence[float], precision: int = 3) -> str:
    """Both ends, with enough digits to show the width between them."""
    low, high = interval
    digits = max(precision, 1)
    if 0 < high - low < math.inf:
        needed = 2 + math.floor(math.log10(max(abs(low), abs(high)) / (high - low)))
        digits = max(digits, min(needed, _MOST_DIGITS))
    return " to ".join(short_text(end, digits) for end in (low, high))


def short_text(value: float, digits: int = 4) -> str:
    """At most so many significant digits, but no exponent for a modest whole number."""
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e6 else f"{value:.{digits}g}"


def chance_text(probability: float) -> str:
    """A percentage that never rounds to certainty."""
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"

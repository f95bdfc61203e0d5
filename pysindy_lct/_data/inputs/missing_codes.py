"""Numbers that people and loggers write in place of a missing value."""

from __future__ import annotations

import re

import numpy as np

from pysindy_lct._util.limits import MIN_SAMPLES
from pysindy_lct._util.typing import Floats

# Runs of nines, of eights or of sevens, and the ends of the ranges of loggers' integers.
_CODE = re.compile(r"-?9{2,}(\.(9+|25))?|-(8{3,}|7{3,})|-3276[78]|32767|65535|-?214748364[78]")


def missing_codes(values: Floats, least: int = MIN_SAMPLES) -> list[float]:
    """The extremes that are usual codes, and lie far from ``least`` or more other values."""
    values, codes = values[np.isfinite(values)], []
    for code in (values.min(), values.max()) if len(values) else ():
        if not _CODE.fullmatch(np.format_float_positional(code, 6, trim="-")):
            continue
        rest = np.unique(values[values != code])
        if len(rest) >= least and (np.abs(rest - code).min() > np.ptp(rest) or code < 0 <= rest[0]):
            codes.append(float(code))
    return codes

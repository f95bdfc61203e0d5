"""Numbers that are really codes: -999 for a missing value, and 20200131 for a date."""

from __future__ import annotations

import re
from datetime import datetime
from typing import Any

import numpy as np

from pysindy_lct._util.limits import MIN_SAMPLES
from pysindy_lct._util.typing import Floats
from pysindy_lct._util.warn import warn

# Runs of nines, of eights or of sevens, and the ends of the ranges of loggers' integers.
_MISSING = re.compile(r"-?9{2,}(\.(9+|25))?|-(8{3,}|7{3,})|-3276[78]|32767|65535|-?214748364[78]")
# So few codes are set aside as outliers.
_FEW_CODES = 3
# By the number of digits: each format, and what the lowest field is worth in the one above it.
_DATE_FORMATS = {
    6: [("%Y%m", 100), ("%G%V", 100)],
    7: [("%Y%j", 1000)],
    8: [("%Y%m%d", 100)],
    10: [("%Y%m%d%H", 100)],
    12: [("%Y%m%d%H%M", 100)],
    14: [("%Y%m%d%H%M%S", 100)],
}
_YEARS = range(1700, 2200)
_ROWS_TRIED = 200


def check_no_missing_codes(values: Floats, what: str) -> None:
    """Refuse a column whose extreme is a usual code for a gap, and lies far from all the rest."""
    values = values[np.isfinite(values)]
    for code in (values.min(), values.max()) if len(values) else ():
        if not _MISSING.fullmatch(np.format_float_positional(code, 6, trim="-")):
            continue
        rest = np.unique(values[values != code])
        if len(rest) < MIN_SAMPLES:
            continue
        if np.abs(rest - code).min() > np.ptp(rest) or code < 0 <= rest[0]:
            count = int(np.sum(values == code))
            message = (
                f"{what} is {code:.10g} in {count} row{'s' * (count > 1)}, far from all its other "
                "values. That looks like a code for a missing value. Replace it with NaN; or, if "
                "it was measured, change the column's unit."
            )
            if count > _FEW_CODES:
                raise ValueError(message)
            warn(message)


def check_not_coded_dates(stamps: Any) -> None:
    """Refuse whole numbers that spell dates, whose steps jump at the end of a month or a year."""
    if stamps.dtype.kind not in "iuf" or len(stamps) < MIN_SAMPLES:
        return
    times = np.asarray(stamps, dtype=float)
    if times[0] <= 0 or np.any(times % 1):
        return
    # Rows from all over the record, in pairs, so that no stride can hide a digit.
    rows = np.linspace(0, len(times) - 2, _ROWS_TRIED).astype(int)
    texts = [f"{time:.0f}" for time in np.unique(times[np.r_[rows, rows + 1]])]
    for form, base in _DATE_FORMATS.get(len(texts[0]), ()):
        if times[0] // base != times[-1] // base and all(_spells(text, form) for text in texts):
            raise ValueError(
                f"The times, {texts[0]} to {texts[-1]}, look like dates written as numbers, in the "
                f"form {form}. As numbers, their steps are wrong. Convert them to dates, as with "
                "pandas.to_datetime; or, if they are plain times, subtract the first from each."
            )


def _spells(text: str, form: str) -> bool:
    if form.endswith("%V"):  # A week is a date only together with a day.
        text, form = f"{text}1", f"{form}%u"
    try:
        date = datetime.strptime(text, form)
    except ValueError:
        return False
    return date.year in _YEARS and date.strftime(form) == text

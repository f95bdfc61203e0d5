"""What each row of an event table says: whose it is, when, its sample and its dose."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pysindy_lct._util.warn import warn

from .event_sheet import Sheet
from .missing_codes import missing_codes

# Steady state is reached by this many earlier doses: within 1% for a half-life of six intervals.
RUN_IN = 40
_MAX_DOSES = 1_000_000
# A rate and a duration that are both given may differ by their rounding.
_ROUNDING = 0.01
# Other programs' names, which would change the meaning of a row if they were passed over.
_SYNONYMS = {"TINF": "DUR", "ADM": "CMT", "YTYPE": "DVID"}
_NEW_ID = "Give each period an ID of its own."
_GOES_BACK = (
    "Time goes back. If a new period starts here, give it an ID of its own, since sorting would "
    "add the periods together. If the rows are only out of order, sort them."
)


def read_items(sheet: Sheet) -> Any:
    """One row for each of the sheet's.

    ``sample`` and ``route`` are the endings of the columns that ``DV`` and ``amount`` belong in.
    ``duration`` is 0 for a bolus. The dose is also given ``before`` and ``after`` times more.
    """
    ids, time, amount = _subjects(sheet), sheet.numbers("TIME"), sheet.numbers("AMT")
    sheet.refuse(time.isna(), "TIME", "Each row needs a time.")
    sheet.refuse(amount < 0, "AMT", "A dose cannot be negative.")
    _check_other_columns(sheet, ids, time)
    evid = _code(sheet, "EVID", 0, 1, 2, 3, 4).fillna((amount > 0).astype(float))
    dosed = evid.isin([1, 4])
    sheet.refuse(~dosed & (amount > 0), "AMT", "Only a row with EVID 1 or 4 gives a dose.")
    sheet.refuse(dosed & amount.isna(), "AMT", "A dose needs an amount.")
    amount, observed = amount.fillna(0), _observed(sheet, evid)
    dv, censored = _samples(sheet, observed)
    dosed_before, sampled_before = (
        rows.groupby(ids).cumsum() > rows for rows in (amount > 0, dv.notna())
    )
    begun = dosed_before | (time != time.groupby(ids).transform("first"))
    sheet.refuse((evid > 2) & begun, "EVID", f"A record cannot be reset once begun. {_NEW_ID}")
    sheet.refuse(time.groupby(ids).diff() < 0, "TIME", _GOES_BACK)

    steady = _code(sheet, "SS", 0, 1, 2, 3).fillna(0)
    after, rate = sheet.numbers("ADDL").fillna(0), sheet.numbers("RATE").fillna(0)
    for name, values in {"SS": steady, "ADDL": after, "RATE": rate}.items():
        sheet.refuse((values != 0) & (amount == 0), name, "It needs a dose in AMT in its row.")
    sheet.refuse((after < 0) | (after % 1 != 0), "ADDL", "It must be a whole number, 0 or more.")
    sheet.refuse(after.cumsum() > _MAX_DOSES, "ADDL", f"The limit is {_MAX_DOSES} doses in all.")
    repeated = (after > 0) | (steady > 0)
    interval = sheet.numbers("II", repeated)
    sheet.refuse(repeated & ~(interval > 0), "II", "ADDL and SS need a positive interval.")
    sheet.refuse(
        (steady > 0) & (sampled_before | (dosed_before & (steady != 2))),
        "SS",
        f"Steady state would undo the subject's earlier rows. {_NEW_ID} Or list the doses by ADDL.",
    )
    duration, route = _durations(sheet, amount, rate), _endings(sheet, "CMT", amount > 0)
    several_dvids = _labels(sheet, "DVID")[dv.notna()].nunique() > 1
    sample = _endings(sheet, "DVID" if several_dvids else "CMT", dv.notna())
    _check_one_limit(sheet, dv, censored, sample)
    if steady.any():
        warn(
            f"{sheet.describe(steady > 0, 'SS')} Each steady state is reached by {RUN_IN} earlier "
            "doses, which is within 1% if the half-life is at most 6 times II. For a slower drug, "
            "list the doses by ADDL."
        )
    return pd.DataFrame(
        {"ID": ids, "TIME": time, "DV": dv, "sample": sample, "route": route, "amount": amount}
        | {"censored": censored, "duration": duration, "interval": interval.fillna(0)}
        | {"before": RUN_IN * (steady > 0), "after": after.astype(int)}
    )


def _subjects(sheet: Sheet) -> Any:
    ids, numbers = sheet.text("ID"), sheet.parsed("ID")
    sheet.refuse(ids == "", "ID", "Each row needs its subject.")
    marked = ids.str.fullmatch(r"[Cc] ?[0-9]+")
    if numbers.notna().any() and (marked | numbers.notna()).all():
        sheet.refuse(
            marked,
            "ID",
            "Among numbers, a C may mark a row to be left out. If so, start the row with '#'. If "
            "it is a subject, give it a number.",
        )
    # As numbers, 1.1 and 1.10 would be one subject, and so would two IDs of very many digits.
    if (numbers % 1 == 0).all() and numbers.abs().max() < 2**53:
        twins = numbers.duplicated() & ~ids.duplicated()
        sheet.refuse(twins, "ID", "An earlier row spells this number otherwise. Use one spelling.")
        ids = numbers.astype("int64")
    elif numbers.notna().all() and numbers.nunique() == ids.nunique():
        ids = numbers
    sheet.refuse(
        ids.duplicated() & (ids != ids.shift()),
        "ID",
        "It comes back after another, which NONMEM reads as a new subject. Give it a new ID, or "
        "bring the subject's rows together.",
    )
    return ids


def _check_other_columns(sheet: Sheet, ids: Any, time: Any) -> None:
    for other, own in _SYNONYMS.items():
        if own not in sheet.names:
            values = _labels(sheet, other).replace("0", None)
            matters = values.notna() & (own == "DUR" or values.nunique() > 1)
            sheet.refuse(matters, other, f"Rename the column to {own}, or drop it.")
    for name in ("DATE", "DAT1", "DAT2", "DAT3"):
        dates = sheet.text(name)
        within_a_day = time.groupby(ids).transform("max") <= 24
        later = (dates != dates.groupby(ids).transform("first")) & within_a_day
        sheet.refuse(later, name, "Dates are not read. Make TIME the time elapsed, and drop them.")


def _code(sheet: Sheet, name: str, *allowed: int) -> Any:
    values = sheet.numbers(name)
    sheet.refuse(values.notna() & ~values.isin(allowed), name, f"It must be one of {allowed}.")
    return values


def _observed(sheet: Sheet, evid: Any) -> Any:
    """The rows whose DV counts."""
    # NONMEM's 100 and 101 mean what 0 and 1 do, but also keep the row out of the estimation.
    mdv = _code(sheet, "MDV", 0, 1, 100, 101).clip(upper=1)
    # Rows without a sample hold a 0 as often as a dot.
    stray = (evid != 0) & (sheet.parsed("DV").fillna(0) != 0)
    remedy = "Only a row with EVID 0 and no dose is a sample. Give a sample a row of its own"
    sheet.refuse(stray & (mdv == 0), "DV", f"{remedy}, or set MDV to 1.")
    if (unmarked := stray & mdv.isna()).any():
        warn(f"{sheet.describe(unmarked, 'DV')} Such values are left out, as in NONMEM. {remedy}.")
    return (evid == 0) & (mdv != 1)


def _durations(sheet: Sheet, amount: Any, rate: Any) -> Any:
    given = sheet.numbers("DUR", amount > 0).fillna(0)
    sheet.refuse(given < 0, "DUR", "A duration cannot be negative.")
    sheet.refuse(
        (rate < 0) & ~((rate == -2) & (given > 0)),
        "RATE",
        "A rate or a duration cannot be left to the model. Give the rate, or the duration as DUR.",
    )
    duration = (amount / rate).where(rate > 0, given)
    differs = (given > 0) & ~np.isclose(duration, given, rtol=_ROUNDING, atol=0)
    sheet.refuse(differs, "DUR", "It is not AMT / RATE. Give only one of RATE and DUR.")
    return duration


def _labels(sheet: Sheet, name: str) -> Any:
    """A column's names, or its numbers in one spelling."""
    numbers, text = sheet.parsed(name), sheet.text(name)
    return text.where(numbers.isna(), numbers.map("{:.15g}".format)).mask(text == "")


def _endings(sheet: Sheet, name: str, rows: Any) -> Any:
    """Such as "_2" in these rows, or "" if they are all of one kind."""
    labels = _labels(sheet, name)
    if name == "CMT":
        sheet.refuse(sheet.parsed(name) < 0, name, "A compartment cannot be switched off.")
        labels = labels.mask(labels == "0")  # The default compartment, which only a model knows.
    if labels[rows].nunique(dropna=False) < 2:
        return pd.Series("", sheet.rows).where(rows)
    sheet.refuse(rows & labels.isna(), name, "Other such rows name theirs, so this one must too.")
    return ("_" + labels.fillna("")).where(rows)


def _samples(sheet: Sheet, observed: Any) -> tuple[Any, Any]:
    """Each row's sample, and whether it is below the limit. Such a sample holds the limit."""
    code = _code(sheet, "CENS", -1, 0, 1)
    sheet.refuse(observed & (code == -1), "CENS", "Only a lower limit is read. Set MDV to 1.")
    flagged = observed & (_code(sheet, "BLQ", 0, 1) == 1)
    limit = sheet.numbers("LLOQ", observed).replace(0, np.nan)
    dv = sheet.numbers("DV", observed & ~(flagged & limit.notna()))
    coded = dv.isin(missing_codes(dv.to_numpy(), least=2)) & (dv < 0)
    sheet.refuse(coded, "DV", "That looks like a code for a missing value. Write '.'.")
    unstated = flagged & dv.notna() & limit.isna() & (code != 1)
    sheet.refuse(unstated, "BLQ", "Give the limit in a column LLOQ, or set MDV to 1.")
    at_limit = limit.notna() & (flagged | (dv < limit))
    dv, below = dv.mask(at_limit, limit), at_limit | (observed & (code == 1))
    sheet.refuse(below & (dv.fillna(0) == 0), "DV", "A censored sample needs a limit other than 0.")
    floor = sheet.numbers("LIMIT", below).fillna(0)
    sheet.refuse(floor != 0, "LIMIT", "A censored sample cannot have a second limit.")
    return dv, below


def _check_one_limit(sheet: Sheet, dv: Any, below: Any, sample: Any) -> None:
    for ending in sample[below].unique():
        own = sample == ending
        limit = float(dv[own & below].iloc[0])
        sheet.refuse(
            own & ((below & (dv != limit)) | (dv < limit)),
            "DV",
            f"Another row makes {limit} the limit, and a kind of sample has only one, with no "
            "value below it. Give each assay its own DVID.",
        )

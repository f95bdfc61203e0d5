"""Records that repeat an earlier one value for value, and so hold no further evidence."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pysindy_lct._util.typing import Floats

from .record import Record


def originals(records: Sequence[Record]) -> list[int]:
    """For each record, the first with the same values, controls, steps and past."""
    seen: dict[tuple[object, ...], list[int]] = {}
    found = []
    for index, record in enumerate(records):
        alike = seen.setdefault((record.x.tobytes(), record.u.tobytes(), record.past), [])
        same = (other for other in alike if _same_course(record, records[other]))
        found.append(next(same, index))
        if found[-1] == index:
            alike.append(index)
    return found


def _same_course(one: Record, other: Record) -> bool:
    if not _same_steps(one, other):
        return False
    amounts = _amounts(one)
    return bool((np.abs(amounts - _amounts(other)) <= 1e-6 * np.abs(amounts).max(axis=0)).all())


def _amounts(record: Record) -> Floats:
    """What the controls deliver from row to row, which their values at the rows may hide."""
    return np.diff(record.drive.integral(record.t), axis=0)


def _same_steps(one: Record, other: Record) -> bool:
    # A given past is a function of the record's own times, so those must agree too.
    shift = 0.0 if callable(one.past) else one.t[0] - other.t[0]
    return np.allclose(one.t - shift, other.t, rtol=0, atol=1e-9 * np.ptp(other.t))

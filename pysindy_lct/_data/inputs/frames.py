"""Data frames of any library as pandas objects, and results in the form that the data came in."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from numbers import Real
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

from pysindy_lct._util.typing import Floats

from .groups import records_of

_FAMILIAR = (np.ndarray, pd.DataFrame, pd.Series, pd.Index, Real, str, type(None))


def as_pandas(data: Any) -> Any:
    """Frames and series of other libraries, also within a list or a pair; and groups as a list."""
    if isinstance(data, _FAMILIAR):
        return data
    if type(data) in (list, tuple):
        return data if not data or isinstance(data[0], Real) else type(data)(map(as_pandas, data))
    if isinstance(data, DataFrameGroupBy | SeriesGroupBy):
        return records_of(data)
    foreign = nw.from_native(_chunked(data), pass_through=True, allow_series=True)
    if isinstance(foreign, nw.LazyFrame):
        foreign = foreign.collect()
    if isinstance(foreign, nw.DataFrame):
        return pd.DataFrame({name: _series(foreign[name]) for name in foreign.columns})
    return _series(foreign) if isinstance(foreign, nw.Series) else data


def _chunked(data: Any) -> Any:
    """Arrow's arrays and batches in the chunked forms, which are those that narwhals reads."""
    arrow = sys.modules.get("pyarrow")  # Whoever holds such an object has imported it.
    if arrow and isinstance(data, arrow.Array):
        return arrow.chunked_array([data])
    if arrow and isinstance(data, arrow.RecordBatch):
        return arrow.Table.from_batches([data])
    return data


def _series(column: Any) -> Any:
    """By way of NumPy, since the libraries' own conversions need pyarrow."""
    series = pd.Series(column.to_numpy(), name=column.name or None)
    zone = getattr(column.dtype, "time_zone", None)
    return series if zone is None else series.dt.tz_localize("UTC").dt.tz_convert(zone)


def without_arrow_times(index: Any) -> Any:
    """An index of Arrow's dates or durations as one of pandas' own."""
    if not isinstance(index.dtype, pd.ArrowDtype) or index.dtype.kind not in "Mm":
        return index
    values = index.to_numpy(dtype=object, na_value=None)
    if index.dtype.kind == "m":
        return pd.TimedeltaIndex(values, name=index.name)
    return from_date_objects(pd.Index(values, dtype=object, name=index.name))


def from_date_objects(stamps: Any) -> Any:
    """Plain dates, or times whose offset from UTC changes with the season."""
    zoned = getattr(stamps[0], "tzinfo", None) is not None
    try:
        return pd.to_datetime(stamps, utc=zoned)
    except pd.errors.OutOfBoundsDatetime:
        # pandas 2 chooses nanoseconds, which reach only from the year 1677 to 2262.
        return pd.DatetimeIndex(stamps, dtype="datetime64[us, UTC]" if zoned else "datetime64[us]")


def states_like_input(values: Floats, index: Any, names: Sequence[str]) -> Any:
    """(rows, states) as a frame with this index, or as the array itself if there is none."""
    return values if index is None else pd.DataFrame(values, index=index, columns=list(names))

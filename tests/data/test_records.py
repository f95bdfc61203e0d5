"""Arrays, lists and frames become the same records, and bad input is named."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pysindy_lct import FitWarning
from pysindy_lct._data.dataset import read_dataset

T = 0.5 * np.arange(10)
X = np.column_stack([np.arange(10.0), np.arange(10.0) ** 2])
DAYS = pd.date_range("2020-01-01", periods=10)


def one_record(*args, **kwargs):
    (record,) = read_dataset(*args, **kwargs).records
    return record


def with_value(values, where, value):
    changed = np.array(values, dtype=float)
    changed[where] = value
    return changed


@pytest.mark.parametrize(
    ("x", "t"),
    [
        (X, T),
        (X, 0.5),
        (X, T[:, None]),
        (X.tolist(), T.tolist()),
        (list(X), T),
        (X.astype(int), pd.Series(T)),
        (X.astype(np.float32), np.array(0.5)),
        (X.astype(object), T),
        (np.ma.masked_invalid(X), T),
        ({"a": X[:, 0], "b": X[:, 1]}, T),
        (pd.DataFrame(X, index=T), None),
        (pd.DataFrame(X, index=T).astype("Int64"), None),
        (pd.DataFrame(X, index=DAYS), T),
    ],
)
def test_every_form_gives_the_same_record(x, t):
    record = one_record(x, t)
    assert_array_equal(record.x, X)
    assert_array_equal(record.t, T)
    assert not np.shares_memory(record.x, X)
    assert not np.shares_memory(record.t, T)


@pytest.mark.parametrize("x", [X[:, 1], X[:, 1].tolist(), pd.Series(X[:, 1])])
def test_a_flat_sequence_is_one_state(x):
    assert_array_equal(one_record(x, T).x, X[:, 1:])


@pytest.mark.parametrize(
    "x",
    [
        [1, None, 3, 4, 5, 6, 7],
        pd.Series([1, pd.NA, 3, 4, 5, 6, 7], dtype="Int64"),
        pd.Series([1, pd.NA, 3, 4, 5, 6, 7], dtype=object),
        np.ma.masked_equal([1, -999, 3, 4, 5, 6, 7], -999),
    ],
)
def test_every_kind_of_missing_value_becomes_nan(x):
    assert_array_equal(one_record(x, 1).x[:, 0], [1, np.nan, 3, 4, 5, 6, 7])


@pytest.mark.parametrize(
    ("x", "t", "ends"),
    [
        ([X, X[:7]], [T, T[:7] + 3], [4.5, 6]),
        ([X, X[:7]], 2, [18, 12]),
        ([X, X[:7]], [1, 2], [9, 12]),
        ((X, X), T, [4.5, 4.5]),
        ([X[:, 0], X[:, 1]], T, [4.5, 4.5]),
        ([X.tolist(), X[:7].tolist()], 1, [9, 6]),
        ([X[:, 0].tolist(), X[:7, 0].tolist()], [T, T[:7]], [4.5, 3]),
        ([pd.Series(X[:, 0], DAYS), pd.Series(X[3:, 0], DAYS[3:])], None, [9, 9]),
    ],
)
def test_several_records_keep_their_own_times(x, t, ends):
    assert [record.t[-1] for record in read_dataset(x, t).records] == ends


def test_later_records_are_matched_by_name():
    frame = pd.DataFrame(X, T, ["a", "b"])
    assert_array_equal(read_dataset([frame, frame[["b", "a"]]]).records[1].x, X)


@pytest.mark.parametrize(
    ("index", "unit", "step"),
    [
        (DAYS, "D", 1),
        (DAYS.as_unit("s"), "D", 1),
        (DAYS.date, "D", 1),
        (DAYS.to_period("D"), "D", 1),
        (pd.date_range("2020", periods=10, freq="7D"), "D", 7),
        (pd.date_range("2020", periods=10, freq="90min"), "h", 1.5),
        (pd.date_range("2020", periods=10, freq="59min"), "min", 59),
        (pd.timedelta_range(0, periods=10, freq="20ms"), "s", 0.02),
        (pd.date_range("2021-03-27 22:00", periods=10, freq="h", tz="Europe/Oslo"), "h", 1),
        (pd.date_range("2021-10-30 22:00", periods=10, freq="h", tz="Europe/Oslo"), "h", 1),
    ],
)
def test_dates_count_in_the_largest_unit_within_a_step(index, unit, step):
    dataset = read_dataset(pd.DataFrame(X, index))
    assert dataset.time_unit == unit
    assert_allclose(dataset.records[0].t, step * np.arange(10))


def test_a_record_may_span_many_centuries():
    dates = (np.datetime64("1200-01-01") + 30_000 * np.arange(10)).astype("M8[s]")
    dataset = read_dataset(X, dates)
    assert_array_equal(dataset.records[0].t, 30_000 * np.arange(10))
    assert_array_equal(dataset.layout.clock.to_stamps(dataset.records[0].t), dates)


@pytest.mark.parametrize("zone", [None, datetime.timezone.utc])
@pytest.mark.parametrize("year", [1500, 2500])
def test_plain_dates_may_lie_in_any_century(year, zone):
    dates = [datetime.datetime(year, 1, 1 + 2 * row, tzinfo=zone) for row in range(10)]
    assert_array_equal(one_record(X, dates).t, 2 * np.arange(10))


def test_months_keep_their_lengths():
    record = one_record(pd.DataFrame(X, pd.period_range("2021-01", periods=10, freq="M")))
    assert_array_equal(np.diff(record.t)[:4], [31, 28, 31, 30])


def test_offsets_that_change_with_the_season_are_honoured():
    zones = [datetime.timezone(datetime.timedelta(hours=1 + (hour > 4))) for hour in range(10)]
    instants = pd.date_range("2020", periods=10, freq="h", tz="UTC").to_pydatetime()
    t = [instant.astimezone(zone) for instant, zone in zip(instants, zones, strict=True)]
    assert_array_equal(one_record(X, t).t, np.arange(10))


@pytest.mark.parametrize(("unit", "step"), [("h", 24), ("W", 1 / 7), (pd.Timedelta("12h"), 2)])
def test_time_unit_sets_the_scale(unit, step):
    assert_allclose(one_record(X, DAYS, time_unit=unit).t, step * np.arange(10))


@pytest.mark.parametrize("unit", ["30", " 30 ", "+1,000", "0.5", "1e3", np.timedelta64(30)])
def test_a_number_is_no_time_unit(unit):
    with pytest.raises(ValueError, match="a number with no unit"):
        one_record(X, DAYS, time_unit=unit)


@pytest.mark.parametrize("unit", ["generations", "30", "30 min", "1e3 years", "00:30:00"])
def test_numeric_times_take_any_text_as_their_unit(unit):
    assert read_dataset(X, T, time_unit=unit).time_unit == unit


def in_chunks(values):
    return pa.chunked_array([pa.array(values[:4]), pa.array(values[4:])])


@pytest.mark.parametrize("column", [pa.array, in_chunks])
@pytest.mark.parametrize(
    "t",
    [np.arange(10), DAYS, DAYS.tz_localize("Asia/Tokyo"), DAYS.date, DAYS - DAYS[0]],
    ids=["numbers", "timestamps", "zoned", "dates", "durations"],
)
def test_arrow_arrays_serve_as_columns(column, t):
    x = [0, None, *range(2, 10)]
    record = one_record(column(x), column(t), u=column(T))
    assert_array_equal(record.t, np.arange(10))
    assert_array_equal(record.x[:, 0], np.array(x, dtype=float))
    assert_array_equal(record.u[:, 0], T)


def test_an_arrow_batch_is_a_frame():
    batch = pa.record_batch({"a": X[:, 0], "b": X[:, 1]})
    dataset = read_dataset([batch, batch], [pa.array(T), pa.array(T)])
    assert dataset.state_names == ("a", "b")
    assert_array_equal([record.x for record in dataset.records], [X, X])


def test_row_numbers_serve_as_times_with_a_warning():
    with pytest.warns(FitWarning, match="row numbers") as caught:
        assert_array_equal(one_record(pd.DataFrame(X)).t, np.arange(10))
    assert caught[0].filename == __file__


def test_repeated_times_are_kept():
    t = with_value(T, 4, T[3])
    assert_array_equal(one_record(X, t).t, t)


def test_controls_come_from_columns_and_from_u():
    frame = pd.DataFrame({"pluie été": X[:, 0], "water level": X[:, 1]}, DAYS)
    dataset = read_dataset(frame, u=pd.Series(T, DAYS, name="sun"), controls="pluie été")
    assert (dataset.state_names, dataset.control_names) == (("water level",), ("pluie été", "sun"))
    assert_array_equal(dataset.records[0].u, np.column_stack([X[:, 0], T]))


def test_feature_names_follow_the_columns_as_given():
    dataset = read_dataset(X, T, u=T, feature_names=["in", "out", "more"], controls=[0])
    assert (dataset.state_names, dataset.control_names) == (("out",), ("in", "more"))


@pytest.mark.parametrize(
    "u",
    [
        lambda t: [np.sin(t), 2 * t],
        lambda t: [np.sin(float(t)), 2 * t if t > 0 else 0],
        lambda t: np.column_stack([np.sin(t), 2 * t]),
        lambda t: np.array([[np.sin(time), 2 * time] for time in t]),
    ],
)
def test_a_control_function_is_sampled_at_the_rows(u):
    assert_allclose(one_record(X, T, u=u).u, np.column_stack([np.sin(T), 2 * T]))


def test_a_control_function_gets_dates():
    assert_array_equal(one_record(X, DAYS, u=lambda day: day.day).u[:, 0], np.arange(1, 11))


def test_missing_controls_are_interpolated_and_counted():
    with pytest.warns(FitWarning, match="3 missing control values: 3 of 'u0'"):
        record = one_record(X, T, u=with_value(2 * T, [2, 5, 6], np.nan))
    assert_allclose(record.u[:, 0], 2 * T)


def test_controls_before_the_first_state_stay_and_those_after_the_last_go():
    record = one_record(with_value(X, [0, 1, 9], np.nan), T, u=T)
    assert record.start == 2
    assert_array_equal(record.u[:, 0], T[:9])


FRAME = pd.DataFrame(X, DAYS, ["a", "b"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": X}, "t is required"),
        ({"x": X, "t": T[:9]}, "9 times, but x has 10 rows"),
        ({"x": X.T, "t": T}, "Transpose"),
        ({"x": X, "t": 0}, "positive step"),
        ({"x": X, "t": np.nan}, "positive step"),
        ({"x": X, "t": "day"}, "set_index"),
        ({"x": X, "t": with_value(T, 4, 1.2)}, r"t\[4\] = 1.2 follows t\[3\] = 1.5"),
        ({"x": X, "t": with_value(T, 4, np.nan)}, "missing in row 4"),
        ({"x": X, "t": with_value(T, 9, np.inf)}, "infinite in row 9"),
        ({"x": X, "t": np.zeros(10)}, "1 distinct times"),
        ({"x": FRAME[::-1]}, r"t\[1\] = 2020-01-09"),
        ({"x": FRAME.set_axis(DAYS.astype(str))}, "to_datetime"),
        ({"x": FRAME.set_index("a", append=True)}, "several levels"),
        ({"x": FRAME, "time_unit": "month"}, "fixed length of time"),
        ({"x": with_value(X, (3, 1), np.inf), "t": T}, "Column 1 of x is infinite in row 3"),
        ({"x": with_value(X, (3, 1), 1e300), "t": T}, "past the limit"),
        ({"x": X * 1j, "t": T}, "complex"),
        ({"x": FRAME.assign(site="north")}, "'site' of x holds text"),
        ({"x": FRAME.assign(site=pd.Categorical(["north"] * 10))}, "'site' of x holds text"),
        ({"x": [[1, "north"]] * 10, "t": T}, "Column 1 of x holds text"),
        ({"x": FRAME.reset_index(), "t": T}, "'index' of x holds times"),
        ({"x": FRAME.assign(b=np.nan)}, "'b' of x has only missing"),
        ({"x": FRAME.assign(b=np.nan), "controls": ["b"]}, "'b' has only missing"),
        ({"x": FRAME[["a", "a"]]}, "duplicate name: 'a'"),
        ({"x": FRAME, "u": FRAME["a"]}, "duplicate name: 'a'"),
        ({"x": X, "t": T, "feature_names": ["a"]}, "1 names, but there are 2"),
        ({"x": X[:3], "t": 1}, "too few rows"),
        ({"x": [], "t": 1}, "empty"),
        ({"x": None, "t": 1}, "must be an array"),
        ({"x": [[1, 2], [3]], "t": 1}, "differ in length"),
        ({"x": np.zeros((2, 10, 2)), "t": 1}, "list of arrays"),
        ({"x": np.zeros((10, 101)), "t": 1}, "limit of 100 variables"),
        ({"x": X, "t": T, "u": T[:4]}, "u has 4 rows, but x has 10"),
        ({"x": X, "t": T, "u": lambda t: np.nan}, "u gave NaN"),
        ({"x": X, "t": T, "x_dot": T}, "x_dot has 1 columns"),
        ({"x": FRAME, "u": pd.Series(T, DAYS.shift(1))}, "different indexes"),
        ({"x": FRAME, "controls": ["c"]}, r"unknown variable 'c'.*\['a', 'b'\]"),
        ({"x": FRAME, "controls": ["a", "b"]}, "at least one as a state"),
        ({"x": [X, X[:, :1]], "t": 1}, r"x\[1\] has 1 columns"),
        ({"x": [X, X], "t": [T]}, "one entry for each"),
        ({"x": [X, X], "t": T, "u": T}, "one entry for each"),
        ({"x": [FRAME, FRAME.tz_localize("UTC")]}, "time zone"),
        ({"x": [FRAME, FRAME.rename(columns={"b": "c"})]}, "no column 'b'"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        read_dataset(**arguments)

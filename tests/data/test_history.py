"""Every form of history describes the same past."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pysindy_lct import FitWarning
from pysindy_lct._data.dataset import read_dataset

T = np.arange(10.0)
EARLIER = np.arange(-6.0, 0.0)
ASKED = np.array([-4.5, -2.0, -0.25])


def line(t):
    return np.column_stack([1 + t, 5 - 2 * t])


FRAME = pd.DataFrame(line(T), T, ["a", "b"])
BEFORE = pd.DataFrame(line(EARLIER), EARLIER, ["a", "b"])


def past_of(history, x=FRAME, **options):
    return read_dataset(x, history=history, **options).records[0].past


@pytest.mark.parametrize(
    "history",
    [
        line,
        lambda t: [1 + t, 5 - 2 * t],
        lambda t: (math.fsum([1, t]), 5 - 2 * t),
        (EARLIER, line(EARLIER)),
        [EARLIER.tolist(), line(EARLIER).tolist()],
        BEFORE,
        BEFORE[["b", "a"]].assign(note="ignored"),
        BEFORE.mask(BEFORE == -1),
        pd.concat([BEFORE, FRAME]),
    ],
)
def test_every_form_gives_the_same_past(history):
    assert_allclose(past_of(history)(ASKED), line(ASKED))


@pytest.mark.parametrize("history", [[3, 4], {"b": 4, "a": 3}, pd.Series({"b": 4, "a": 3})])
def test_a_state_is_a_constant_past(history):
    assert_allclose(past_of(history)(ASKED), [[3, 4]] * 3)


def test_samples_are_held_before_the_first():
    assert_allclose(past_of(BEFORE)(np.array([-100.0])), line(EARLIER[:1]))


def test_variables_that_a_history_lacks_stay_unknown():
    assert_allclose(past_of(BEFORE["b"])(ASKED), line(ASKED) * [np.nan, 1])


def test_controls_come_after_the_states():
    past = past_of((EARLIER, line(EARLIER)), controls=["a"])
    assert_allclose(past(ASKED), line(ASKED)[:, ::-1])


def test_a_dated_history_shares_the_record_s_clock():
    def dated(frame):
        return frame.set_axis(pd.Timestamp("2020") + pd.to_timedelta(frame.index, unit="D"))

    past = pickle.loads(pickle.dumps(past_of(dated(BEFORE), dated(FRAME))))
    assert_allclose(past(ASKED), line(ASKED))


def test_a_list_gives_each_record_its_own():
    given, held, unknown = read_dataset([FRAME] * 3, history=[BEFORE, "first", None]).records
    assert_allclose(given.past(ASKED), line(ASKED))
    assert (held.past, unknown.past) == ("first", None)


def test_a_long_gap_before_the_record_warns():
    with pytest.warns(FitWarning, match="long before the start"):
        past_of((EARLIER - 100, line(EARLIER)))


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ("constant", "must be 'first'"),
        (line(EARLIER), "not their times"),
        ((EARLIER[1:], line(EARLIER)), "5 times, but 6 rows"),
        ((0.1, line(EARLIER)), "not a step"),
        (FRAME, "must come before the start"),
        (BEFORE.set_axis(["c", "d"], axis=1), "no column 'a'"),
        (BEFORE.set_axis(pd.date_range("2020", periods=6)), "index does not hold times"),
        (BEFORE * np.nan, "only missing"),
        (lambda t: [1, 2, 3], "3 columns, but the model expects 2"),
    ],
)
def test_a_bad_history_is_named(history, message):
    with pytest.raises(ValueError, match=message):
        past_of(history)

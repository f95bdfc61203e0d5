"""Settings become the problem that they describe, or a clear error."""

from math import inf

import numpy as np
import pandas as pd
import pysindy as ps
import pytest
from numpy.testing import assert_array_equal

from pysindy_lct import Between, DistributedDelaySINDy
from pysindy_lct._api.describing import build_problem
from pysindy_lct._api.settings import read_data

FRAME = pd.DataFrame(
    np.random.default_rng(0).random((20, 3)), pd.date_range("2020", periods=20), ["u", "M", "P"]
)


def problem_of(frame=FRAME, **settings):
    defaults = {"feature_library": ps.PolynomialLibrary(1), "controls": ["u"]}
    model = DistributedDelaySINDy(**defaults | settings)
    return build_problem(model, read_data(model, frame))


@pytest.mark.parametrize(
    ("delayed", "copies"),
    [
        (None, ["M_tau", "P_tau", "u_tau"]),
        ([], []),
        ("P", ["P_tau"]),
        (["P", "u", "P"], ["P_tau", "u_tau", "P_tau2"]),
        ([0, -1], ["u_tau", "P_tau"]),
    ],
)
def test_inputs_are_states_then_controls_then_copies(delayed, copies):
    assert list(problem_of(delayed=delayed).terms.names) == ["1", "M", "P", "u", *copies]


@pytest.mark.parametrize(
    ("mean_delay", "expected"),
    [
        (3, [3, 3]),
        ([None, Between(1, 2)], [None, Between(1, 2)]),
        (np.array([1, 2]), [1, 2]),
        ({"u": 5}, [None, 5]),
        ({"P_tau": 5}, [5, None]),
        ([pd.Timedelta("36h"), np.timedelta64(2, "W")], [1.5, 14]),
    ],
)
def test_each_copy_gets_its_own_mean(mean_delay, expected):
    copies = problem_of(delayed=["P", "u"], mean_delay=mean_delay).copies
    assert [copy.mean for copy in copies] == expected


@pytest.mark.parametrize("chain_length", [1, 7.0, inf, Between(1.5, 2.5), Between(0, inf)])
def test_erlang_takes_whole_and_infinite_lengths(chain_length):
    problem = problem_of(kernel="erlang", chain_length=chain_length)
    assert problem.copies[0].chain_length == chain_length


def test_constraints_become_bounds():
    constraints = {"P": {"1": 0, "M": 2, "P": Between(-inf, 0), "u": None}}
    problem = problem_of(delayed=[], constraints=constraints)
    assert_array_equal(problem.lower, [[-inf] * 4, [0, 2, -inf, -inf]])
    assert_array_equal(problem.upper, [[inf] * 4, [0, 2, 0, inf]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mean_delay": 0}, "mean_delay must be a positive"),
        ({"mean_delay": np.nan}, "mean_delay must be a positive"),
        ({"mean_delay": "4"}, "mean_delay must be a positive"),
        ({"mean_delay": Between(-1, 4)}, "mean_delay must be a positive"),
        ({"mean_delay": inf}, "must be finite"),
        ({"mean_delay": range(1, 11)}, "DelayGridSearch"),
        ({"mean_delay": [[1, 2]], "delayed": ["P"]}, "DelayGridSearch"),
        ({"mean_delay": {"Q": 1}}, "'Q', but the delayed copies are"),
        ({"chain_length": -1}, "chain_length must be a positive"),
        ({"chain_length": 10**9}, "limit of 1,000,000 stages"),
        ({"chain_length": 2.5, "kernel": "erlang"}, "whole number"),
        ({"chain_length": Between(2.2, 2.8), "kernel": "erlang"}, "whole number"),
        ({"chain_length": 3, "kernel": "mixture"}, "must be None"),
        ({"kernel": "normal"}, "kernel must be one of"),
        ({"refine": "no"}, "True or False"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"delayed": ["Q"]}, r"unknown variable 'Q'.*\['u', 'M', 'P'\]"),
        ({"delayed": [3]}, "from 0 to 2"),
        ({"delayed": ["P"] * 101}, "limit of 100"),
        ({"delayed": ["P", "P"], "mean_delay": 2, "chain_length": 3}, "the same delay"),
        ({"frame": FRAME.assign(P_tau=1.0)}, "'P_tau' has the name of the delayed copy"),
        ({"constraints": {"P": {"M P": 0}}}, r"unknown term 'M P'. The terms are \['1', 'M'"),
        ({"constraints": {"u": {"M": 0}}}, "is a control"),
        ({"constraints": {"P": {"M": (0, 1)}}}, "Between"),
        ({"constraints": {"P": 0}}, "dict by term"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        problem_of(**settings)


def test_a_library_in_the_optimizer_s_place_is_named():
    with pytest.raises(TypeError, match="feature_library="):
        problem_of(optimizer=ps.PolynomialLibrary())

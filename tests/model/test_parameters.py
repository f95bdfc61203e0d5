"""The table of parameters."""

import math

import numpy as np
import pandas as pd
import pysindy as ps
import pytest

from pysindy_lct import Between, DistributedDelaySINDy, HillLibrary, KnownModel
from pysindy_lct._api.describing import build_problem
from pysindy_lct._api.settings import read_data
from pysindy_lct._model.parameters.table import FreeParameters
from pysindy_lct._model.parameters.transforms import Asinh, Logarithm, Plain, Reciprocal


@pytest.mark.parametrize(
    ("transform", "coordinate"),
    [(Plain(2), 2), (Logarithm(), math.log(4)), (Reciprocal(), 0.25), (Asinh(3), math.log(3))],
)
def test_a_transform_goes_both_ways(transform, coordinate):
    assert transform.coordinate(4.0) == pytest.approx(coordinate)
    assert transform.value(coordinate) == pytest.approx(4.0)


def test_every_kind_of_parameter_has_its_name_and_its_bounds():
    known = KnownModel(
        {"x": "-k * x + ..."}, constants={"k": Between(0.1, 2)}, initial={"x": Between(1, 3)}
    )
    model = DistributedDelaySINDy(
        feature_library=ps.IdentityLibrary(),
        delayed_library=HillLibrary(K=Between(1, 9), n=2),
        mean_delay=Between(1, 5),
        chain_length=Between(2, 8),
        constraints={"x": {"hill(x_tau)": Between(0.5, 4)}},
        known=known,
    )
    problem = build_problem(model, read_data(model, pd.Series(np.arange(9.0), name="x"), 1))
    rows = FreeParameters(problem.parameters, problem.required).rows
    assert [(row.label, row.low, row.high) for row in rows] == [
        ("The coefficient of hill(x_tau) for x", 0.5, 4),
        ("The mean delay of x_tau", 1, 5),
        ("The chain length of x_tau", 2, 8),
        ("K of hill(x_tau)", 1, 9),
        ("The constant k", 0.1, 2),
        ("Initial x", 1, 3),
    ]

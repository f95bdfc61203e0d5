"""However a table is grouped, each group is a record, and the key is no variable."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pysindy_lct._data.dataset import read_dataset

T = 0.5 * np.arange(8)
X = np.r_[-1 - T, 1 + T**2]
TABLE = pd.DataFrame({"plot": np.repeat([1, 2], 8), "x": X}, pd.Index(np.tile(T, 2), name="t"))
SITES = TABLE.assign(site="north")
PLOT = TABLE["plot"]


@pytest.mark.parametrize(
    "groups",
    [
        TABLE.groupby("plot"),
        TABLE.groupby(PLOT),
        TABLE.groupby([PLOT]),
        TABLE.groupby(PLOT.to_numpy()),
        TABLE.groupby(PLOT.tolist()),
        TABLE.groupby(PLOT.astype(str)),
        TABLE.groupby(PLOT.astype(pd.CategoricalDtype([1, 2, 3])), observed=False),
        TABLE.groupby(pd.Grouper(key="plot")),
        SITES.groupby([SITES["site"], pd.Grouper(key="plot")]),
        SITES.groupby(["site", PLOT]),
        TABLE.rename(columns={"plot": 7}).groupby(7),
        TABLE.rename(columns={"plot": 7}).groupby(PLOT.rename(7)),
        TABLE.groupby(PLOT, as_index=False),
        TABLE.groupby(PLOT)["x"],
        TABLE.groupby(PLOT)[["x"]],
        SITES.groupby(PLOT, as_index=False)[["plot", "x"]],
        TABLE.set_index("plot", append=True).groupby("plot"),
        TABLE.set_index("plot", append=True).groupby(level="plot")["x"],
        TABLE.set_index("plot", append=True).swaplevel().groupby(level=0),
        TABLE.set_index("plot", append=True, drop=False).groupby(pd.Grouper(level="plot")),
        SITES.set_index(["site", "plot"], append=True).groupby(level=["site", "plot"]),
        TABLE.assign(plot=PLOT.where(PLOT == 1)).pipe(lambda t: t.groupby(t["plot"], dropna=False)),
        TABLE[["x"]].groupby(TABLE["x"] > 0),
        TABLE[["x"]].groupby(X > 0),
    ],
)
def test_the_key_is_no_state(groups):
    dataset = read_dataset(groups)
    assert dataset.state_names == ("x",)
    assert_array_equal([record.t for record in dataset.records], [T, T])
    assert_array_equal([record.x[:, 0] for record in dataset.records], X.reshape(2, 8))
    assert list(TABLE) == ["plot", "x"]


def test_a_column_that_only_resembles_the_key_stays():
    table = TABLE.assign(dose=PLOT)
    for groups in (
        table.groupby(PLOT),
        table.groupby("plot")[["x", "dose"]],
        table[["x", "dose"]].groupby(table["dose"] > 1),
        table.set_index("plot", append=True).groupby(level="plot"),
    ):
        assert read_dataset(groups, controls=["dose"]).layout.names == ("x", "dose")

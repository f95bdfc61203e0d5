"""Tables as other libraries, loggers and spreadsheets leave them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pysindy as ps
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysindy_lct as lct
from pysindy_lct import DistributedDelaySINDy, FitWarning

pytestmark = pytest.mark.filterwarnings("error::pysindy_lct.FitWarning")

# N' = -0.01 N + 0.02 for each step, from which the controls take nothing away.
STEPS = np.arange(400.0)
N = 2 + 3 * np.exp(-0.01 * STEPS)
RATES = [0.02, -0.01]
DAYS = pd.date_range("2020-01-01", periods=len(N))


def model(**settings):
    settings = {"delayed": [], "refine": False} | settings
    return DistributedDelaySINDy(feature_library=ps.PolynomialLibrary(1), **settings)


def assert_found(fitted, name="N"):
    assert fitted.state_names_ == [name]
    assert_allclose(fitted.coefficients()[0, :2], RATES, rtol=2e-3)


@pytest.mark.parametrize(
    "table",
    [pl.DataFrame({"N": N}), pl.LazyFrame({"N": N}), pl.Series("N", N), pa.table({"N": N})],
    ids=["frame", "lazy", "series", "arrow"],
)
def test_any_frame_keeps_its_names(table):
    fitted = model().fit(table, pl.Series(DAYS.date.tolist()))
    assert_found(fitted)
    assert fitted.time_unit_ == "D"
    assert_found(model().fit([table, table], 1.0))


def test_polars_serves_in_every_argument_as_pandas_does():
    push = np.sin(STEPS / 9)
    results = []
    for library in (pd, pl):
        x, t = library.DataFrame({"N": [*N[:9], None, *N[10:]]}), library.Series(STEPS)
        u, weights = library.DataFrame({"push": push}), library.Series(1 + STEPS)
        fitted = model(delayed=["N"], mean_delay=3, chain_length=2, constraints=KEPT)
        fitted.fit(x, t, u=u, sample_weight=weights)
        past = library.Series([-9.0, 0.0]), library.DataFrame({"N": [1.0, 5.0]})
        runs = (
            fitted.simulate(x[:1], t, u, past),
            fitted.predict(x, u, t),
            fitted.equation_.simulate(x[:1], t, u, past),
        )
        results.append(np.hstack(runs))
        assert fitted.feature_names == ["N", "push"]
    assert_array_equal(*results)


KEPT = {"N": {"push": 0.001, "N_tau": -0.001}}


@pytest.mark.parametrize("library", [pd, pl])
def test_a_column_of_dates_is_never_a_state(library):
    with pytest.raises(ValueError, match=r"'day' of x holds times.*pass it as t"):
        model().fit(library.DataFrame({"day": DAYS.to_numpy(), "N": N}), 1.0)


@pytest.mark.parametrize(
    "kind", [pa.date32(), pa.timestamp("s"), pa.timestamp("us", "UTC"), pa.duration("s")], ids=str
)
def test_arrow_times_serve_as_an_index(kind):
    times = DAYS - DAYS[0] if pa.types.is_duration(kind) else DAYS
    index = pd.Index(pa.array(times).cast(kind), dtype=pd.ArrowDtype(kind))
    frame = pd.DataFrame({"N": N}, index)
    fitted = model().fit(frame)
    assert_found(fitted)
    assert_allclose(fitted.simulate(None, index[200:], history=frame[:200])["N"], N[200:], 1e-3)


@pytest.mark.parametrize(
    "years",
    [
        pd.date_range("1700", periods=len(N), freq="YS"),
        pd.period_range("1700", periods=len(N), freq="Y"),
        pd.period_range("1400", periods=len(N), freq="Y"),
    ],
    ids=["dates", "periods", "early periods"],
)
def test_centuries_of_yearly_dates(years):
    fitted = model(time_unit="365.25D").fit(pd.Series(N, years, name="N"))
    assert_found(fitted)
    assert_allclose(fitted.simulate([N[0]], years)["N"], N, rtol=1e-3)
    with pytest.raises(ValueError, match="starts where the fitted states do"):
        model().fit([pd.Series(N[k:], years[k:]) for k in (390, 0)]).simulate(None, years)


@pytest.mark.parametrize("unit", ["M", "MS", "3MS", "ME", "YS", "QS"])
def test_a_calendar_unit_is_refused(unit):
    with pytest.raises(ValueError, match="fixed length of time"):
        model(time_unit=unit).fit(N, DAYS)


@pytest.mark.parametrize(
    ("step", "form"),
    [("D", "%Y%m%d"), ("MS", "%Y%m"), ("W", "%G%V"), ("D", "%Y%j"), ("h", "%Y%m%d%H")],
)
def test_dates_written_as_numbers_are_named(step, form):
    times = pd.date_range("1990-01-01", periods=len(N), freq=step).strftime(form).astype(int)
    with pytest.raises(ValueError, match="dates written as numbers"):
        model().fit(pd.Series(N, times))


@pytest.mark.parametrize("start", [1845, 200_001, 20_200_101, 1_700_000_000, 2_020_010_100])
def test_large_plain_times_are_not_taken_for_dates(start):
    assert_found(model().fit(pd.Series(N, start + STEPS.astype(int), name="N")))


@pytest.mark.parametrize("missing", [[0], [5, 6, 90], slice(1, None, 3)], ids=str)
def test_row_numbers_are_still_warned_of_after_dropna(missing):
    frame = pd.DataFrame({"N": N.copy()})
    frame.iloc[missing] = np.nan
    with pytest.warns(FitWarning, match="row numbers serve as times"):
        assert_found(model().fit(frame.dropna()))
    model().fit(frame.rename_axis("day").dropna())


@pytest.mark.parametrize("code", [-999, -9999, -99.9, 9999, -32768])
def test_a_code_for_missing_values_is_named(code):
    coded = np.where(STEPS % 34 == 7, code, N)
    with pytest.raises(ValueError, match=f"'x0' is {code} in 12 rows"):
        model().fit(coded, STEPS)
    with pytest.raises(ValueError, match=f"'u0' is {code} in 12 rows"):
        model().fit(N, STEPS, u=coded)
    with pytest.raises(FitWarning, match=f"is {code} in 1 row,"):
        model().fit(np.where(STEPS == 7, code, N), STEPS)


def test_a_value_that_only_looks_like_a_code_is_kept():
    assert_found(model().fit(N, STEPS, u=np.where(STEPS % 40 < 20, 999.0, 0.0)), "x0")
    assert model().fit(N / N[0] * 999, STEPS).coefficients()[0, 1] == pytest.approx(-0.01, 2e-3)


@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize("refine", [False, True])
def test_a_short_record_among_others_is_used(refine, count):
    data = lct.datasets.logistic(noise=0.05, step=0.5)
    clean = lct.datasets.logistic(step=0.5).x[:count]
    fitted = DistributedDelaySINDy(refine=refine, history="first")
    fitted.fit([data.x, clean], [data.t, data.t[:count]])
    assert fitted.delays_[0].mean == pytest.approx(4, rel=0.02)
    assert fitted.complexity == 2
    if refine:
        assert_allclose(fitted.trajectory(1).estimate, clean, rtol=0.02)


def test_records_that_are_all_short_are_refused():
    with pytest.raises(ValueError, match="at least 6"):
        model().fit([N[:4], N[4:9]], 1.0)


def test_a_long_flat_sum_is_read():
    equation = lct.DelayEquation({"x": f"-x * ({' + '.join(['0.01'] * 120)})"})
    assert equation.simulate([1], [0, 1])[1, 0] == pytest.approx(np.exp(-1.2))
    equation = lct.DelayEquation({"x": " ".join(f"- 0.01 * x**{k}" for k in range(1, 121))})
    assert equation.simulate([1], [0, 1e-6])[1, 0] == pytest.approx(1 - 1.2e-6, abs=1e-9)


def test_groups_are_records():
    table = pd.DataFrame({"pond": STEPS // 200, "N": N}, STEPS % 200)
    for groups in (table.groupby("pond"), table.groupby("pond")["N"]):
        assert_found(model().fit(groups))

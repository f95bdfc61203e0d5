"""A stated model and a discovered one are described alike, within stated limits."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context

from benchmarks.misleading import solved
from pysindy_lct import DistributedDelaySINDy, KnownModel, Measurement

pytestmark = pytest.mark.filterwarnings("ignore::pysindy_lct.FitWarning")

T = np.linspace(0, 10, 40)
DECAY = 5 * np.exp(-0.3 * T) + np.random.default_rng(0).normal(0, 0.02, 40)


def fit(known, name="x", **settings):
    return DistributedDelaySINDy(known=known, **settings).fit(pd.Series(DECAY, T, name=name))


@pytest.mark.parametrize(
    "known", [None, KnownModel({"x": "r * x + ..."}, constants={"r": None})], ids=["open", "stated"]
)
def test_a_false_delay_is_challenged_whatever_was_stated(known):
    t = np.arange(0, 120, 0.5)
    x = solved(lambda s, x: 0.6 * x * (1 + 0.7 * np.sin(np.pi * s / 6) - x), [0.5], t)
    x += np.random.default_rng(0).normal(0, 0.035, x.shape)
    model = DistributedDelaySINDy(known=known).fit(x, t, feature_names=["x"])
    assert model.delays_[0].probability < 0.5
    assert model.checks_[0].name == "delay_not_established"
    assert "periods=[12" in model.checks_[0].remedy or "periods=[11.9" in model.checks_[0].remedy


def test_an_open_equation_is_the_discovered_one():
    stated, plain = fit(KnownModel({"x": "..."})), fit(None)
    assert [c.score for c in stated.candidates_] == [c.score for c in plain.candidates_]


@pytest.mark.parametrize(
    "known",
    [
        KnownModel({"N": "a*N - b*N*N_tau"}, constants=dict.fromkeys("ab")),
        KnownModel({"N": "-0.3 * N"}),
        KnownModel({"N": "v", "v": "..."}, initial={"N": 5}),
    ],
)
def test_a_misnamed_column_is_named_with_the_state(known):
    with pytest.raises(ValueError, match=r"state 'N' has no column.*column 'count'"):
        fit(known, "count")


def test_the_remedies_for_it_work():
    known = KnownModel({"N": "-k * N"}, constants={"k": None})
    model = fit(known, "count", measurements={"count": Measurement("N")})
    assert model.parameters_["k"] == pytest.approx(0.3, rel=0.02)
    both = KnownModel({"N": "a*N - b*N*N_tau", "count": "..."}, constants=dict.fromkeys("ab"))
    assert fit(both, "count", effort=0.05).state_names_ == ["N", "count"]


def doubling(count):
    flows = {f"f{k}": f"(f{k - 1} + f{k - 1}) / 2" for k in range(1, count + 1)}
    return KnownModel({"x": f"-f{count}"}, flows={"f0": "k * x"} | flows, constants={"k": None})


def constants(count, value):
    names = [f"k{k}" for k in range(count)]
    return KnownModel({"x": f"-x * ({' + '.join(names)})"}, constants=dict.fromkeys(names, value))


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (
            KnownModel(
                {"x": "x0 - x"} | {f"x{k}": f"x{k + 1} - x{k}" for k in range(299)} | {"x299": "0"}
            ),
            "301 states, past the limit of 100",
        ),
        (constants(1500, 1.0), "1,500 constants, past the limit of 1,000"),
        (constants(150, None), "150 constants to estimate, past the limit of 100"),
        (doubling(13), "flows written out, past the limit of 10,000"),
        (doubling(40), "flows written out"),
    ],
    ids=["states", "constants", "free constants", "flows", "far more flows"],
)
def test_past_a_limit_it_is_refused_before_anything_is_allocated(known, message):
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        fit(known)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_within_them_a_flow_is_computed_once_however_often_it_is_used():
    assert fit(doubling(10)).parameters_["k"] == pytest.approx(0.3, rel=0.02)


def test_a_name_in_backticks_may_hold_three_dots():
    model = fit(KnownModel({"x...y": "-k * `x...y`"}, constants={"k": None}), "x...y")
    assert model.parameters_["k"] == pytest.approx(0.3, rel=0.02)


def test_scikit_learns_text_display_is_honoured():
    model = fit(None, delayed=[], refine=False)
    assert "<h4>" in model._repr_html_() and "text/html" in model._repr_mimebundle_()
    with config_context(display="text"):
        assert not hasattr(model, "_repr_html_")
        assert list(model._repr_mimebundle_()) == ["text/plain"]

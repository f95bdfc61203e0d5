"""Printed equations mean what they compute."""

import html
import re

import numpy as np
import pandas as pd
import pysindy as ps
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pysindy_lct import DelayEquation, DistributedDelaySINDy, KnownModel

pytestmark = pytest.mark.filterwarnings("ignore::pysindy_lct.FitWarning")

VALUES = {"x": np.float64(1.3), "y": np.float64(0.6), "a": np.float64(1.7)}
FUNCTIONS = {name: getattr(np, name) for name in ("exp", "sin", "abs", "maximum")}

FORMULAS = st.recursive(
    st.sampled_from([*VALUES, "2", "0.5", "3", "1"]),
    lambda parts: st.one_of(
        st.builds("({} {} {})".format, parts, st.sampled_from([*"+-*/+-*", "**"]), parts),
        st.builds("{}({})".format, st.sampled_from(["-", "exp", "sin", "abs"]), parts),
        st.builds("maximum({}, {})".format, parts, parts),
    ),
    max_leaves=8,
)


def value_of(text, values=VALUES):
    """By Python's own arithmetic. A space between two factors binds more tightly than a slash."""
    assert not re.search(r"/(\w|\.|\([^()]*\))+ [\w(]", text), f"{text} is ambiguous"
    text = re.sub(r"(?<=[\w)]) (?=[\w(])", "*", text).replace("^", "**")
    return eval(text, FUNCTIONS | values)


@settings(max_examples=400, derandomize=True, deadline=None)
@given(FORMULAS)
def test_the_text_of_a_random_formula_has_its_value(formula):
    try:
        with np.errstate(all="raise"):
            expected = eval(formula, FUNCTIONS | VALUES)
    except ArithmeticError:
        assume(False)
    assume(np.isrealobj(expected) and abs(expected) < 1e6)
    equation = DelayEquation({"x": formula, "y": "f"}, flows={"f": formula}, constants={"a": 1.7})
    lines = str(equation).splitlines()
    assert equation.rhs([1.3, 0.6]) == pytest.approx([expected] * 2)
    assert value_of(equation.equations(12)[0]) == pytest.approx(expected, abs=1e-6)
    assert value_of(lines[2].removeprefix("f = ")) == pytest.approx(expected, abs=1e-6)
    assert lines[0] == f"(x)' = {equation.equations()[0]}"


def test_so_has_that_of_a_fitted_model_in_every_form(tmp_path):
    t = np.linspace(0, 8, 40)
    x = 2 - 1.5 * np.exp(-0.5 * t) + np.random.default_rng(0).normal(0, 0.01, 40)
    known = KnownModel({"x": "-0.5 * (x - a) - (x^2.5 - x^2.5)"}, constants={"a": None})
    model = DistributedDelaySINDy(known=known).fit(pd.Series(x, t, name="x"))
    model.equation_.save(tmp_path / "saved.json")
    page = re.search("′ = (.*?)</div>", model.summary()._repr_html_())[1]
    page = re.sub("<sup>(.*?)</sup>", r"^(\1)", page).replace("&thinsp;", " ").replace("−", "-")
    texts = [
        model.equations()[0],
        model.candidates_[0].equations[0].partition("= ")[2],
        DelayEquation.load(tmp_path / "saved.json").equations()[0],
        " ".join(html.unescape(re.sub("<.*?>", "", page)).split()),
    ]
    assert [value_of(text) for text in texts] == pytest.approx([-0.5 * (1.3 - 1.7)] * 4)


def test_a_term_of_the_library_may_be_a_sum_too():
    t = np.linspace(0, 3, 200)
    gap = np.exp(-t)
    library = ps.CustomLibrary([lambda x, y: x - y], [lambda x, y: f"{x} - {y}"])
    model = DistributedDelaySINDy(feature_library=library, delayed=[], refine=False)
    model.fit(np.column_stack([1 + gap, 1 - gap]), t, feature_names=["x", "y"])
    assert model.get_feature_names() == ["x - y"]
    assert model.equations(1) == ["-0.5 (x - y)", "0.5 (x - y)"]

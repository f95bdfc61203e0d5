"""The stability, export and files of equations with flows."""

import copy
import json
import math
import pickle

import numpy as np
import pytest
import sympy
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

from pysindy_lct import DelayEquation, GammaKernel
from tests.flow_cases import (
    CAPACITY,
    MIXTURE,
    SAVED,
    T,
    alone,
    assert_close,
    blowflies,
    larvae,
    ricker,
    solve,
    staged_solution,
    stages,
)

# Stability


def test_nicholsons_equilibria_roots_and_boundary():
    equation, slope = blowflies(3), 1 - math.log(8)
    assert_allclose(equation.equilibria((0, 5000)), [[0], [CAPACITY]])
    upper = [special.lambertw(3 * slope * math.exp(3), k) / 3 - 1 for k in range(3)]
    assert_allclose(equation.roots([CAPACITY])[::2], upper)
    boundary = equation.stability_boundary([CAPACITY], math.inf)
    assert boundary.mean_delay == pytest.approx([math.acos(1 / slope) / math.sqrt(slope**2 - 1)])


def test_the_roots_of_a_chain_of_stages_are_those_of_its_polynomial():
    n = optimize.brentq(lambda n: larvae(ricker(n), n) - n, 100, 2000, xtol=1e-12)
    assert_allclose(stages().equilibria((0, 5000)), [[0], [n]])
    by_eggs, by_n = (
        larvae(ricker(n + 1e-20j), n).imag * 1e20,
        larvae(ricker(n), n + 1e-20j).imag * 1e20,
    )
    s = Polynomial([0, 1])
    first, second = (1 + s / 1.5) ** 3, (1 + 1.5 * s) ** 2
    expected = ((s + 1) * first * second - by_eggs - by_n * first).roots()
    assert_allclose(np.sort_complex(stages().roots([n])), np.sort_complex(expected), rtol=1e-8)


@pytest.mark.parametrize(("delay", "other"), [("a_tau", 0.3), ("b_tau", 0.5)])
def test_the_boundary_of_either_of_two_delays_in_a_row(delay, other):
    flows = {"b": "sin(a_tau)", "a": "x + x^2"}
    equation = DelayEquation({"x": "-b_tau"}, {"b": 0.3, "a": 0.5}, flows=flows)
    boundary = equation.stability_boundary([0], math.inf, delay=delay)
    assert boundary.mean_delay == pytest.approx([math.pi / 2 - other])
    assert_allclose(equation.roots([0], 8)[::2], special.lambertw(-0.8, range(4)) / 0.8)


# Export


@pytest.mark.parametrize("timed", [False, True])
def test_the_ode_has_the_chains_of_the_flows(timed):
    expected = staged_solution(lambda t: 1 + 0.5 * np.cos(t) * timed, lambda t: 100, 7.0)
    rhs, initial = stages(season="1 + 0.5 * cos(t)" if timed else "1").to_ode()
    assert_close(solve(rhs, initial([100], 7), 7 + T)[:, 0], expected[:, 0])


def test_text_and_latex_keep_flows_by_name():
    flows = {"net_gain": "b * cos(t)", "b": "2 * x"}
    equation = DelayEquation({"x": "b_tau - 3 * net_gain"}, {"b": 1.5}, flows=flows)
    assert equation.flows == {"net_gain": "b*cos(t)", "b": "2*x"}
    assert equation.delays[0].variable == "b"
    assert str(equation).splitlines() == [
        "(x)' = 1.000 b_tau + -3.000 net_gain",
        "net_gain = b cos(t)",
        "b = 2 x",
        "b_tau: mean delay 1.5, discrete",
    ]
    assert equation.to_latex().splitlines()[1:-1] == [
        r"\frac{dx}{dt} &= {b_{\tau}} - 3 \, {\text{net}\_\text{gain}} \\",
        r"{\text{net}\_\text{gain}} &= b \, \cos\left(t\right) \\",
        r"b &= 2 \, x \\",
        r"{b_{\tau}}(t) &= b(t - 1.5)",
    ]


def test_sympy_carries_flows_and_time():
    equation = DelayEquation({"x": "f_tau - f"}, {"f": 2}, flows={"f": "x * sin(t)"})
    x, t, f_tau = sympy.symbols("x t f_tau")
    assert equation.to_sympy() == {x: f_tau - x * sympy.sin(t)}
    x, f, f_tau = map(sympy.Function, ["x", "f", "f_tau"])
    assert [(each.lhs, each.rhs) for each in equation.to_sympy(integrals=True)] == [
        (x(t).diff(t), f_tau(t) - f(t)),
        (f(t), x(t) * sympy.sin(t)),
        (f_tau(t), f(t - 2.0)),
    ]


@pytest.mark.parametrize("name", [r"\input{f} $ 5%", "a`b", "lambda", "pi", "exp"])
def test_a_flow_may_have_any_name(name, tmp_path):
    quoted = "`" + name.replace("`", "``") + "`"
    equation = DelayEquation({"x": "g"}, {name: 1}, flows={"g": f"2 * {quoted}", name: "x"})
    assert equation.rhs([3]) == pytest.approx([6])
    assert not any(markup in equation.to_latex() for markup in (r"\input", " $", "5%"))
    equation.save(tmp_path / "model.json")
    assert DelayEquation.load(tmp_path / "model.json") == equation


@pytest.mark.parametrize(
    "equation",
    [blowflies(3), stages(MIXTURE, season="2 + sin(t)"), alone("t", GammaKernel(1, 0.5))],
)
def test_an_equation_with_flows_is_a_value(equation, tmp_path):
    equation.save(tmp_path / "model.json")
    loaded = DelayEquation.load(tmp_path / "model.json")
    assert {loaded, pickle.loads(pickle.dumps(equation)), copy.deepcopy(equation)} == {equation}
    x0 = [100] * len(equation.state_names)
    assert_array_equal(loaded.simulate(x0, T, flows=True), equation.simulate(x0, T, flows=True))


def test_equations_differ_by_their_flows():
    assert alone("t", 1) != alone("2 * t", 1)


def test_a_version_2_file_opens_with_its_flows():
    equation = DelayEquation.load(SAVED)
    found = equation.simulate([2], T, [1, 0, 0, 0], flows=True)
    assert_close(found, np.c_[np.full(len(T), 2), np.ones(len(T)), 2 + np.sin(T)])
    assert [(delay.variable, delay.kernel) for delay in equation.delays] == [
        ("drain", GammaKernel(3, 2.5))
    ]


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"flows": None}, "'flows' must be a dict"),
        ({"flows": {}}, "delay of 'drain'"),
        ({"flows": {"drain": 1}}, "'drain' must be a formula"),
        ({"flows": {"drain": "drain"}}, "defined by itself"),
        ({"flows": {"drain": "drain_tau"}}, "its own past"),
        ({"flows": {"drain": "dose^2"}}, "is pulses"),
        ({"flows": {"drain": "x", "x": "1"}}, "used twice"),
        ({"timed": 1}, "'timed' must be a bool"),
        ({"timed": False}, "'t' is not one of the known names"),
        ({"constants": {"t": 1}}, "'t' is used twice"),
        ({"version": 1}, "version 1 has no entry"),
    ],
)
def test_a_malformed_file_gets_a_clear_error(entries, message, tmp_path):
    (tmp_path / "bad.json").write_text(json.dumps(json.loads(SAVED.read_text()) | entries))
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        DelayEquation.load(tmp_path / "bad.json")


# Formulas


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        ({"a": "b", "b": "c + x", "c": "a"}, "'a' uses 'b', which uses 'c', which uses 'a'"),
        ({"a": "a + 1"}, "'a' is defined by itself"),
        ({"a": "b", "b": "x * a_tau"}, "own past.*'a' reads 'a_tau'"),
        ({"a": "birth", "births": "x"}, "'birth' is not one .* nearest is 'births'"),
        ({"a": "x", "x": "1"}, "'x' is used twice"),
        ({"a": "x", "a_tau": "1"}, "'a_tau' is used twice"),
        ({"a": 3}, "'a' must be a formula"),
        (["a"], "flows must be a dict"),
        ({"a": "x", "f0": "x"} | {f"f{k + 1}": f"f{k} * f{k}" for k in range(40)}, "100,000 parts"),
        ({"a": "x", "f0": "x"} | {f"f{k + 1}": f"f{k}" for k in range(900)}, "more than 100 deep"),
    ],
)
def test_badly_written_flows_are_refused(flows, message):
    with pytest.raises((TypeError, ValueError), match=message):
        DelayEquation({"x": "a_tau"}, {"a": 1}, flows=flows)


def test_hundreds_of_terms_work_everywhere(tmp_path):
    total = " + ".join(f"0.001 * x / {k}" for k in range(1, 601))
    equations = {"x": f"-f_tau - {total.replace('+', '-')}"}
    equation = DelayEquation(equations, {"f": GammaKernel(1, 1)}, flows={"f": total})
    rate = 0.001 * sum(1 / k for k in range(1, 601))
    expected = solve(lambda _, y: [-y[1] - rate * y[0], rate * y[0] - y[1]], [1, rate], T)[:, 0]
    assert_close(equation.simulate([1], T), expected)
    assert_allclose(equation.roots([0]), np.roots([1, 1 + rate, 2 * rate])[::-1])
    assert float(equation.to_sympy(integrals=True)[1].rhs.args[0]) == pytest.approx(rate)
    assert equation.to_latex().count("0.001") == str(equation).count("0.001") == 600
    equation.save(tmp_path / "model.json")
    assert {DelayEquation.load(tmp_path / "model.json"), copy.deepcopy(equation)} == {equation}

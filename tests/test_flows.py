"""Flows, delayed flows and time, against chains that are written out and against formulas."""

import copy
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import sympy
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from scipy.integrate import quad, solve_ivp

from pysindy_lct import BlowUpError, DelayEquation, GammaKernel, MixtureKernel
from pysindy_lct._equation.simulation.simulator import Simulator
from pysindy_lct._results import Parameters
from pysindy_lct._terms.expression import Expression
from pysindy_lct._terms.flows import read_flows
from pysindy_lct._terms.term_set import Flow, TermSet
from tests import reference

SAVED = Path(__file__).with_name("equation_version_2.json")
T = np.linspace(0, 40, 81)
DISCRETE = GammaKernel(3, math.inf)
MIXTURE = MixtureKernel(2, [1, 8], [0.25, 0.75])
KERNELS = [GammaKernel(3, 4), GammaKernel(3, 0.4), GammaKernel(3, 300.5), DISCRETE, MIXTURE]
CAPACITY = 500 * math.log(8)


def assert_close(found, expected, tolerance=1e-7):
    """Each column, to this share of its largest value."""
    expected = np.reshape(expected, np.shape(found))
    assert (np.abs(found - expected).max(axis=0) <= tolerance * np.abs(expected).max(axis=0)).all()


def solve(rhs, start, t, method="DOP853", **options):
    return solve_ivp(rhs, t[[0, -1]], start, method, t, rtol=1e-12, atol=1e-13, **options).y.T


def chain(stages, feed, rate):
    return rate * (np.r_[feed, stages[:-1]] - stages)


def ricker(n):
    return 8 * n * np.exp(-n / 500)


def blowflies(kernel):
    flows = {"births": "8 * N * exp(-N / K)"}
    return DelayEquation(
        {"N": "births_tau - N"}, {"births": kernel}, flows=flows, constants={"K": 500}
    )


def stages(first=GammaKernel(2, 3), second=GammaKernel(3, 2), season="1"):  # noqa: B008
    """Eggs hatch after one delay, and the larvae that survive crowding mature after another."""
    return DelayEquation(
        {"N": "larvae_tau - deaths"},
        {"larvae": second, "eggs": first},
        flows={
            "larvae": "eggs_tau / (1 + eggs_tau / 4000 + N / 9000)",
            "eggs": f"8 * deaths * exp(-N / 500) * ({season})",
            "deaths": "N",
        },
    )


def larvae(eggs, n):
    return eggs / (1 + eggs / 4000 + n / 9000)


def alone(formula, kernel, **options):
    """No state: a flow, and its delayed copy as a second flow."""
    return DelayEquation({}, {"f": kernel}, flows={"f": formula, "seen": "f_tau"}, **options)


# Simulation


@pytest.mark.parametrize(
    ("kernel", "rate", "taps"),
    [
        (GammaKernel(14, 25), 25 / 14, np.eye(25)[-1]),
        (GammaKernel(0.01, 1), 100, np.ones(1)),
        (MIXTURE, 2, np.r_[0.25, np.zeros(6), 0.75]),
    ],
)
def test_a_delayed_flow_is_its_chain(kernel, rate, taps):
    def rhs(time, y):
        return np.r_[taps @ y[1:] - y[0], chain(y[1:], ricker(y[0]), rate)]

    expected = solve(rhs, np.r_[100, np.full(len(taps), ricker(100))], T)[:, 0]
    assert_close(blowflies(kernel).simulate([100], T), expected)
    assert_close(
        blowflies(kernel).simulate([100], T, flows=True), np.c_[expected, ricker(expected)]
    )


def test_a_discrete_delay_of_a_flow_follows_the_method_of_steps():
    expected = reference.solve_discrete(lambda _, n, z: ricker(z) - n, [100.0], T, 0, 3)
    assert_close(blowflies(3).simulate([100], T), expected)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_linear_flow_may_be_delayed_before_or_after(kernel):
    options = {"x0": [0.5], "t": T, "history": lambda t: 1 + np.sin(t)}
    of_flow = DelayEquation({"x": "sin(f_tau) - x"}, {"f": kernel}, flows={"f": "3 * x + 1"})
    of_state = DelayEquation({"x": "sin(3 * x_tau + 1) - x"}, {"x": kernel})
    assert_close(of_flow.simulate(**options), of_state.simulate(**options))


def staged_solution(season, past, start):
    """`stages` from ``start``, after its chains have run through a long ``past`` of the state."""

    def rhs(time, y):
        n = past(time) if y[0] < 0 else y[0]
        eggs, grown = ricker(n) * season(time), larvae(y[3], n)
        return np.r_[(y[5] - n) * (y[0] >= 0), chain(y[1:4], eggs, 1.5), chain(y[4:], grown, 2 / 3)]

    opening = solve(rhs, np.r_[-1.0, np.zeros(5)], np.array([start - 100, start]))[-1]
    y = solve(rhs, np.r_[past(start), opening[1:]], start + T)
    n = y[:, 0]
    return np.c_[n, larvae(y[:, 3], n), ricker(n) * season(start + T), n]


@pytest.mark.parametrize("varies", ["nothing", "history", "time"])
def test_a_chain_of_stages_knows_its_past(varies):
    def past(time):
        return 100 + 50 * np.sin(time) * (varies == "history")

    expected = staged_solution(lambda t: 1 + 0.5 * np.cos(t) * (varies == "time"), past, 7.0)
    equation = stages(season="1 + 0.5 * cos(t)" if varies == "time" else "1")
    history = past if varies == "history" else None
    assert_close(equation.simulate([past(7.0)], 7 + T, history=history, flows=True), expected)
    assert_close(equation.simulate([past(7.0)], [7], history=history, flows=True), expected[:1])
    assert_close(equation.simulate([past(7.0)], 7 + T, history=history), expected[:, 0])


def test_discrete_delays_in_a_row_add_up():
    flows = {"a": "sin(x)", "b": "2 * a_tau", "old": "b_tau"}
    equation = DelayEquation({"x": "-b_tau"}, {"a": 0.7, "b": 0.3}, flows=flows)
    expected = reference.solve_discrete(lambda _, x, z: -2 * np.sin([z]), [1.0], T, 0, 1)[:, 0]
    found = equation.simulate([1], T, flows=True)
    assert_close(found[:, [0, 3]], np.c_[expected, 2 * np.sin(np.r_[1, 1, expected[:-2]])])


def test_a_stiff_model_with_a_delayed_flow():
    def rhs(time, y):
        binding = 1e5 * (y[0] ** 2 - y[1])
        return np.r_[1 - y[3] - binding, binding - y[1], chain(y[2:], y[0] * y[1], 2)]

    flows = {"binding": "1e5 * (a^2 - b)", "both": "a * b"}
    equations = {"a": "1 - both_tau - binding", "b": "binding - b"}
    found = DelayEquation(equations, {"both": GammaKernel(1, 2)}, flows=flows).simulate([1, 0], T)
    assert_close(found, solve(rhs, [1, 0, 0, 0], T, "LSODA")[:, :2])


def test_a_flow_of_a_control_and_a_state():
    def rhs(time, y):
        return np.r_[y[2] - y[0], chain(y[1:], np.cos(time) ** 2 / (1 + y[0]), 1)]

    equation = DelayEquation(
        {"x": "f_tau - x"}, {"f": GammaKernel(2, 2)}, flows={"f": "u^2 / (1 + x)"}, controls=["u"]
    )
    assert_close(equation.simulate([1], T, np.cos), solve(rhs, [1, 0.5, 0.5], T)[:, 0])
    with pytest.raises(ValueError, match="Pass them as u"):
        equation.simulate([1], T)


def test_a_term_with_no_symbolic_form_may_read_a_delayed_flow():
    x, z = Expression("input", value=0), Expression("input", value=1)
    trees = read_flows({"unused": "log(-x)", "births": "8 * x * exp(-x / 500)"}, {"x": x})
    flows = tuple(Flow(*item) for item in trees.items())
    terms = TermSet(("x", "z"), ("f",), (Expression("opaque", (z, x), np.subtract),), (), flows)
    parameters = Parameters(np.ones((1, 1)), (DISCRETE,), np.empty(0))
    expected = reference.solve_discrete(lambda _, n, z: ricker(z) - n, [100.0], T, 0, 3)
    assert_close(Simulator(terms, [2]).run(parameters, [100], T), expected)


def test_a_flow_that_no_equation_needs_is_left_out():
    equation = DelayEquation({"x": "-x"}, {"f": 1}, flows={"f": "log(-x) * u * t"}, controls=["u"])
    assert_close(equation.simulate([1], T), np.exp(-T))
    assert_allclose(equation.roots(equation.equilibria((-1, 1))[0]), [-1])


@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("sign(t - 10)", lambda t: np.sign(t - 10)),
        ("maximum(0, sin(t) - 0.9)", lambda t: max(0, np.sin(t) - 0.9)),
        ("1 + tanh(t - 30)", lambda t: 1 + np.tanh(t - 30)),
        ("1 - exp(-exp(t - 30))", lambda t: -np.expm1(-np.exp(t - 30))),
        ("sin(20 * t) + 1", lambda t: np.sin(20 * t) + 1),
        ("exp(-t / 20)", lambda t: np.exp(-t / 20)),
    ],
)
def test_a_flow_is_followed_however_it_changes(formula, function):
    expected = solve_ivp(
        lambda time, y: chain(y, function(time), 1),
        (-30, 40),
        [0, 0],
        "DOP853",
        T,
        rtol=1e-11,
        atol=1e-13,
        max_step=0.1,
    ).y[1]
    assert_close(alone(formula, GammaKernel(2, 2)).simulate(None, T, flows=True)[:, 1], expected)


def test_a_flow_that_settles_at_zero_does_not_stall_a_run():
    flows = {"gap": "x - x_tau", "excess": "u - 1"}
    delays = {"x": 1, "gap": GammaKernel(1, 1), "excess": GammaKernel(1, 1)}
    equations = {"x": "1 - x", "y": "gap_tau + excess_tau"}
    equation = DelayEquation(equations, delays, flows=flows, controls=["u"])
    assert_allclose(equation.simulate([0, 0], [0, 500], lambda t: 1 + np.exp(-t))[-1], [1, 3], 1e-7)


# Time


def test_the_time_is_that_of_the_times_given():
    equation, t = DelayEquation({"x": "cos(t)"}), 2000 + T
    assert_close(equation.simulate([np.sin(2000)], t), np.sin(t))
    assert equation.rhs([[0], [0]], t=[0, np.pi]).ravel() == pytest.approx([1, -1])
    with pytest.raises(ValueError, match="Pass it as t"):
        equation.rhs([0])


@pytest.mark.parametrize("kernel", [None, 7, GammaKernel(5, 2)])
def test_a_brief_event_is_not_stepped_over(kernel):
    flows = {"dose": "exp(-((t - 333.3) / 0.05)^2)"}
    rate, delays = ("dose_tau", {"dose": kernel}) if kernel else ("dose", None)
    found = DelayEquation({"x": rate}, delays, flows=flows).simulate([0], [0, 1000])
    assert found[-1, 0] == pytest.approx(0.05 * math.sqrt(math.pi), rel=1e-7)


@pytest.mark.parametrize(
    ("equation", "u"),
    [
        (DelayEquation({"x": "t"}, constants={"t": 2}), None),
        (DelayEquation({"x": "t"}, controls=["t"]), 2),
        (DelayEquation({"x": "t"}, flows={"t": "2"}), None),
        (DelayEquation({"x": "t", "t": "0"}), None),
        (DelayEquation({"x": "t", "y": "0"}, {"t": ("y", 1)}), None),
    ],
)
def test_a_declared_t_keeps_its_meaning(equation, u):
    x0 = np.full(len(equation.state_names), 2.0)
    assert equation.simulate(x0, [0, 3], u)[-1, 0] == pytest.approx(8)


@pytest.mark.parametrize("equation", [DelayEquation({"x": "t - x"}), stages(season="cos(t)")])
def test_an_equation_that_depends_on_time_has_no_steady_state(equation):
    for method in (equation.equilibria, equation.roots, equation.stability_boundary):
        with pytest.raises(ValueError, match="depends on the time"):
            method([0, 1])


def test_a_past_that_gives_no_delayed_flow_is_refused():
    with pytest.raises(BlowUpError, match=r"'f' is not finite.*before the start"):
        alone("sqrt(t)", 2).simulate([], T, flows=True)
    with pytest.raises(ValueError, match=r"'f_tau' cannot be computed.*grows"):
        alone("exp(-t)", GammaKernel(2, 1)).simulate([], T, flows=True)
    assert_close(alone("sqrt(t)", 2).simulate([], 3 + T, flows=True)[:, 1], np.sqrt(1 + T))


# Controls, and equations with no state


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("kind", ["held", "totals"])
def test_steps_in_a_control_pass_through_a_delayed_flow(kind, kernel):
    t = np.arange(30) / 2
    rows = np.random.default_rng(0).uniform(1, 2, 30)
    levels, starts = (
        (rows, t) if kind == "held" else (2 * rows, t - 0.5 + 1e-13 * (kernel == DISCRETE))
    )
    expected = levels[0] ** 2 + kernel.cdf(t[:, None] - starts[1:]) @ np.diff(levels**2)
    found = alone("u^2", kernel, controls={"u": kind}).simulate([], t, rows, flows=True)
    assert_close(found, np.c_[levels**2, expected], 1e-6)


@pytest.mark.parametrize("kernel", [*KERNELS, GammaKernel(1, 1), GammaKernel(1, 0.6)])
@pytest.mark.parametrize("u", [([0, 1, 2, 3, 40], [0, 0, 3, 1, 2]), lambda t: float(t > 0.7)])
def test_a_run_starts_from_nothing(kernel, u):
    of_flow = DelayEquation({"x": "f_tau"}, {"f": kernel}, flows={"f": "2 * u"}, controls=["u"])
    of_control = DelayEquation({"x": "2 * u_tau"}, {"u": kernel}, controls=["u"])
    assert_close(of_flow.simulate([0], T, u), of_control.simulate([0], T, u))


@pytest.mark.parametrize("shape", [0.6, 1, 4])
@pytest.mark.parametrize(
    ("formula", "power"),
    [("maximum(sign(t - 0.7), 0)", 0), ("maximum(t - 0.7, 0)", 1), ("maximum(t - 0.7, 0)^2", 2)],
)
def test_a_flow_sets_in_from_nothing(formula, power, shape):
    def total(lag, end):
        return (
            stats.gamma.pdf(lag, shape, scale=1 / shape) * (end - lag) ** (power + 1) / (power + 1)
        )

    equation = DelayEquation({"x": "f_tau"}, {"f": GammaKernel(1, shape)}, flows={"f": formula})
    assert equation.simulate([0], [0, 5])[1, 0] == pytest.approx(
        quad(total, 0, 4.3, (4.3,))[0], 1e-7
    )


def test_deaths_follow_cases_with_no_state():
    delays, flows = {"cases": GammaKernel(5, 2.5)}, {"deaths": "0.04 * cases_tau"}
    equation = DelayEquation({}, delays, controls=["cases"], flows=flows)
    density = stats.gamma(2.5, scale=2).pdf
    expected = [0.04 * quad(lambda s, t=t: density(s) * (t - s) ** 2, 0, t)[0] for t in T[::8]]
    assert_close(equation.simulate(None, T[::8], np.square, flows=True), expected)
    assert equation.simulate([], T).shape == (len(T), 0)
    earlier = (np.array([-90.0, 0]), np.array([[100.0], [100]]))
    for history in (earlier, lambda t: 100):
        found = equation.simulate(None, T, 0, history=history, flows=True)
        assert_close(found, 4 * stats.gamma(2.5, scale=2).sf(T))
    with pytest.raises(ValueError, match="Pass them as u"):
        equation.simulate(None, T, flows=True)
    with pytest.raises(ValueError, match="no states"):
        equation.equilibria()


@pytest.mark.parametrize("kernel", KERNELS)
def test_pulses_pass_through_delayed_flows(kernel):
    equation = DelayEquation(
        {"x": "absorbed_tau"},
        {"given": 1.25, "absorbed": kernel},
        flows={"given": "0.5 * dose", "absorbed": "4 * given_tau"},
        controls={"dose": "pulses"},
    )
    doses = np.where(np.isin(T, [0, 20]), 1.0, 0.0)
    expected = 2 * (kernel.cdf(T - 1.25) + kernel.cdf(T - 21.25))
    found = equation.simulate([0], T, doses, flows=True)
    assert_close(found[:, 0], expected, 1e-6)
    assert not found[:, 1:].any()


def test_the_height_of_a_pulse_does_not_loosen_the_tolerance():
    kernel = GammaKernel(3, 300.5)
    equation = DelayEquation({"x": "dose_tau"}, {"dose": kernel}, controls={"dose": "pulses"})
    assert_close(equation.simulate([0], T, 1.0 * (T == 0)), kernel.cdf(T))


def test_a_flow_may_be_nonlinear_in_pulses_that_are_spread():
    delays, flows = {"dose": GammaKernel(1, 1), "f": GammaKernel(2, 1)}, {"f": "dose_tau^2"}
    equation = DelayEquation({"x": "f_tau"}, delays, flows=flows, controls={"dose": "pulses"})
    expected = 0.5 - 2 / 3 * np.exp(-T / 2) + np.exp(-2 * T) / 6
    assert_close(equation.simulate([0], T, 1.0 * (T == 0)), expected, 1e-6)


def test_a_formula_that_makes_nonsense_of_pulses_is_refused():
    options = {"controls": {"dose": "pulses"}}
    with pytest.raises(ValueError, match="flow 'f' has no meaning, because 'dose' is pulses"):
        DelayEquation({"x": "f_tau"}, {"f": GammaKernel(1, 2)}, flows={"f": "dose * x"}, **options)
    equation = DelayEquation({"x": "f_tau^2"}, {"f": 1}, flows={"f": "2 * dose"}, **options)
    with pytest.raises(ValueError, match="no meaning, because 'f_tau' is pulses"):
        equation.simulate([0], T, 1.0 * (T == 0))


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

"""Flows, delayed flows and time, against chains that are written out and against formulas."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad, solve_ivp

from pysindy_lct import BlowUpError, DelayEquation, GammaKernel
from pysindy_lct._equation.simulation.simulator import Course, Simulator
from pysindy_lct._model.parameters.values import Values
from pysindy_lct._model.terms.expression import Expression
from pysindy_lct._model.terms.flows import read_flows
from pysindy_lct._model.terms.term_set import Flow, TermSet
from tests import reference
from tests.flow_cases import (
    DISCRETE,
    KERNELS,
    MIXTURE,
    T,
    alone,
    assert_close,
    blowflies,
    chain,
    ricker,
    solve,
    staged_solution,
    stages,
)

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
    parameters = Values(np.ones((1, 1)), (DISCRETE,), np.empty(0))
    expected = reference.solve_discrete(lambda _, n, z: ricker(z) - n, [100.0], T, 0, 3)
    course = Course(Simulator(terms, [2]), parameters.kernels, [100], T)
    assert_close(course.run(parameters.coefficients, parameters.constants), expected)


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

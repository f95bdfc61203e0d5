"""The simulator, against closed forms and independent solvers."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator

from pysindy_lct import BlowUpError, DelayEquation, GammaKernel, MixtureKernel
from pysindy_lct._equation.simulation.simulator import Course, Simulator
from pysindy_lct._model.parameters.values import Values
from pysindy_lct._model.terms.expression import OPERATIONS, Expression
from pysindy_lct._model.terms.term_set import TermSet
from tests import reference

KERNELS = [
    GammaKernel(1, 0.05),
    GammaKernel(1, 0.4),
    GammaKernel(1, 1),
    GammaKernel(1, 6.45),
    GammaKernel(1, 5000),
    GammaKernel(1, 1e10),
    GammaKernel(1, math.inf),
    GammaKernel(1e-4, 3),
    GammaKernel(1e-4, math.inf),
    MixtureKernel(50, [3, 140], [0.4, 0.6]),
]
every_kernel = pytest.mark.parametrize("kernel", KERNELS, ids=repr)


def assert_close(found, expected, tolerance=1e-7):
    expected = np.reshape(expected, found.shape)
    assert (np.abs(found - expected).max(axis=0) <= tolerance * np.abs(expected).max(axis=0)).all()


def transform(kernel, s):
    return sum(
        weight * np.exp(-s * mean if math.isinf(p) else -p * special.log1p(s * mean / p))
        for weight, mean, p in kernel.components
    )


def test_an_exponential_kernel_gives_the_closed_form():
    t, w = np.linspace(0, 60, 301), math.sqrt(29) / 10
    found = DelayEquation({"x": "0.8*x - 1.1*x_tau"}, {"x": GammaKernel(1, 1)}).simulate([1], t)
    assert_close(found, np.exp(-t / 10) * (np.cos(w * t) - 2 / math.sqrt(29) * np.sin(w * t)))


@pytest.mark.parametrize("stages", [2, 20, 100, math.inf])
def test_hes1_agrees_with_the_written_out_chain(stages):
    t, x = reference.hes1(20, stages)
    equation = DelayEquation(
        {"M": "1 / (1 + (P_tau / 100)^5) - 0.03 * M", "P": "2 * M - 0.03 * P"},
        {"P": GammaKernel(20, stages)},
    )
    assert_close(equation.simulate(x[0], t), x)
    assert_close(equation.simulate(x[0], t[::800]), x[::800])


@pytest.mark.parametrize(("second", "unit", "origin"), [(1e-9, 1e12, 0), (86400, 1e-12, 1.7e9)])
def test_units_do_not_matter(second, unit, origin):
    t, x = reference.logistic()
    terms = {"x": 0.5 / second, "x x_tau": -0.01 / second / unit}
    equation = DelayEquation({"x": terms}, {"x": GammaKernel(4 * second, 10)})
    assert_close(equation.simulate(x[0] * unit, origin + t * second), x * unit)


@every_kernel
def test_a_sinusoid_with_its_past_continues(kernel):
    gain = transform(kernel, 1j)
    equation = DelayEquation({"x": "u - x_tau - x"}, {"x": kernel}, controls=["u"])
    t = np.linspace(2, 30, 50)
    found = equation.simulate(None, t, lambda s: ((1 + 1j + gain) * np.exp(1j * s)).imag, np.sin)
    assert_close(found, np.sin(t))


@every_kernel
@pytest.mark.parametrize("u", [([0, 0.7, 0.7, 9], [0, 0, 1, 1]), lambda s: float(s > 0.7)])
def test_a_delayed_step_is_integrated_exactly(kernel, u):
    t = np.linspace(0, 9, 31)
    lag = np.maximum(t - 0.7, 0)
    expected = sum(
        weight * np.maximum(lag - mean, 0)
        if math.isinf(p)
        else weight * lag * special.gammainc(p, lag * p / mean)
        - weight * mean * special.gammainc(p + 1, lag * p / mean)
        for weight, mean, p in kernel.components
    )
    equation = DelayEquation({"x": "u_tau"}, {"u": kernel}, controls=["u"])
    assert_close(equation.simulate([0], t, u), expected)


@pytest.mark.parametrize("shape", [3, 60, 3000, math.inf])
def test_a_brief_pulse_is_not_stepped_over(shape):
    times, pulse = np.array([0, 7, 7, 7.001, 7.001, 4000]), [0, 0, 1000, 1000, 0, 0]
    kernel = GammaKernel(30, shape)
    driven = DelayEquation({"x": "u_tau"}, {"u": kernel}, controls=["u"])
    assert driven.simulate([0], [0, 4000], (times, pulse))[1, 0] == pytest.approx(1, abs=1e-7)
    remembered = DelayEquation({"x": "0", "y": "x_tau"}, {"x": kernel})
    history = times - 8, np.c_[pulse, np.zeros(6)]
    area = remembered.simulate([0, 0], [0, 4000], history=history)[1, 1]
    assert area == pytest.approx(1 - kernel.cdf(0.9995), abs=1e-7)


def test_noisy_controls_at_uneven_times_agree_with_the_written_out_chain():
    rng = np.random.default_rng(0)
    t, u = np.cumsum(rng.uniform(0.02, 0.3, 80)), rng.normal(size=80)
    drive = PchipInterpolator(t, u)

    def rhs(time, y):
        return [y[2] + drive(time) * y[0] - y[0], (drive(time) - y[1]) / 2, (y[1] - y[2]) / 2]

    expected = solve_ivp(rhs, t[[0, -1]], [1, u[0], u[0]], t_eval=t, rtol=1e-11, atol=1e-11).y[0]
    equation = DelayEquation({"x": "u_tau + u*x - x"}, {"u": GammaKernel(4, 2)}, controls=["u"])
    assert_close(equation.simulate([1], t, u), expected)


def test_controls_before_the_start_are_the_past():
    equation = DelayEquation({"x": "u_tau"}, {"u": 2}, controls=["u"])
    t, earlier = np.linspace(0, 5, 11), np.linspace(-3, 5, 17)
    assert_close(equation.simulate([0], t, (earlier, earlier)), t**2 / 2 - 2 * t)
    assert_close(equation.simulate([0], t, t, history=lambda s: [0, s]), t**2 / 2 - 2 * t)
    assert_close(equation.simulate([0], t, lambda s: s), np.maximum(t - 2, 0) ** 2 / 2)


def test_a_start_that_differs_from_the_past_is_a_jump():
    t = np.linspace(0, 3, 31)
    found = DelayEquation({"x": "-x_tau"}, {"x": 1}).simulate([1], t, history=[0])
    assert_close(found, 1 - np.maximum(t - 1, 0) + np.maximum(t - 2, 0) ** 2 / 2)


def test_frames_and_dicts_are_matched_by_name():
    equation = DelayEquation({"x": "a", "y": "b"}, controls=["a", "b"])
    u = pd.DataFrame({"b": [2, 2], "a": [1, 1]})
    assert_close(equation.simulate({"y": 10, "x": 0}, [0, 1], u), [[0, 10], [1, 12]])


@pytest.mark.filterwarnings("ignore")
def test_a_discrete_delay_agrees_with_jitcdde(tmp_path, monkeypatch):
    # JiTCDDE compiles through setuptools, which would try to package the working folder.
    monkeypatch.chdir(tmp_path)
    jitcdde = pytest.importorskip("jitcdde")
    z = jitcdde.y(0, jitcdde.t - 15)
    solver = jitcdde.jitcdde([0.25 * z / (1 + z**10) - 0.1 * jitcdde.y(0)], verbose=False)
    solver.constant_past([0.5])
    solver.set_integration_parameters(rtol=1e-11, atol=1e-11)
    solver.adjust_diff(1e-9)
    t = np.arange(0.0, 300, 5)
    expected = [0.5, *(solver.integrate(time)[0] for time in t[1:])]
    equation = DelayEquation({"x": "0.25 * x_tau / (1 + x_tau^10) - 0.1 * x"}, {"x": 15})
    assert_close(equation.simulate([0.5], t), expected, 1e-6)


def test_many_rough_samples_of_a_control_are_followed_closely_by_default():
    t = np.arange(300.0)
    rain = np.random.default_rng(0).exponential(size=len(t)) ** 2
    source = PchipInterpolator(t, rain)

    def rhs(time, y):
        return [y[1] - 0.1 * y[0], (source(time) - y[1]) / 5]

    expected = [[1, rain[0]]]
    for day in t[:-1]:
        expected.append(solve_ivp(rhs, (day, day + 1), expected[-1], "DOP853", rtol=1e-10).y[:, -1])
    well = DelayEquation({"h": "u_tau - 0.1 * h"}, {"u": GammaKernel(5, 1)}, controls=["u"])
    assert_close(well.simulate([1], t, rain), np.array(expected)[:, 0], 1e-6)


def test_runs_that_share_a_course_do_not_affect_each_other():
    x, z = Expression("input", value=0), Expression("input", value=1)
    simulator = Simulator(TermSet(("x", "z"), ("x", "z"), (x, z), ()), [0])
    t, w = np.linspace(0, 20, 101), math.sqrt(29) / 10
    course = Course(simulator, [GammaKernel(1, 1)], [1], t, limit=1e6)
    for _ in range(2):
        with pytest.raises(BlowUpError):
            course.run(np.array([[5.0, 1.0]]), np.zeros(0))
        assert_close(course.run(np.array([[-0.3, 0.0]]), np.zeros(0)), np.exp(-0.3 * t))
        found = course.run(np.array([[0.8, -1.1]]), np.zeros(0))
        assert_close(found, np.exp(-t / 10) * (np.cos(w * t) - 2 / math.sqrt(29) * np.sin(w * t)))


def test_a_stiff_model_agrees_with_a_stiff_solver():
    def rhs(time, y):
        slow, fast, faster = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [fast - slow, slow - fast - faster, faster]

    t = np.r_[0, np.geomspace(1e-4, 1e5, 20)]
    expected = solve_ivp(rhs, t[[0, -1]], [1, 0, 0], "LSODA", t, rtol=1e-12, atol=1e-18).y.T
    robertson = {"a": "1e4*b*c - 0.04*a", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    assert_close(DelayEquation(robertson).simulate([1, 0, 0], t), expected)


def test_a_population_recovers_from_a_deep_trough():
    t = np.linspace(0, 40, 201)
    log_x = reference.solve_discrete(lambda _, y, z: 3.6 * (1 - np.exp([z])), [-1.0], t, 0, 1)
    found = DelayEquation({"x": "3.6 * x * (1 - x_tau)"}, {"x": 1}).simulate([math.exp(-1)], t)
    assert found.min() < 1e-12
    np.testing.assert_allclose(np.log(found), log_x, rtol=0, atol=1e-4)


def test_rounding_near_zero_does_not_stall_a_run():
    t = np.linspace(0, 5000, 5001)
    found = DelayEquation({"x": "1 - exp(x)"}).simulate([1], t)
    assert_close(found, -np.log1p((math.exp(-1) - 1) * np.exp(-t)))


@pytest.mark.parametrize("op", OPERATIONS)
def test_each_operation_is_the_same_compiled_and_opaque(op):
    function = OPERATIONS[op]
    x, z = Expression("input", value=0), Expression("input", value=1)
    args, t = (z, x)[: function.nin], np.linspace(0, 1.2, 7)

    def rhs(time, x, z):
        return -0.2 * np.ravel(function(*(z, x)[: function.nin]))

    parameters = Values(np.array([[-0.2]]), (GammaKernel(1, 2),), np.empty(0))
    for term in (Expression(op, args), Expression("opaque", args, function)):
        simulator = Simulator(TermSet(("x", "z"), ("f",), (term,)), [0])
        course = Course(simulator, parameters.kernels, [0.8], t)
        found = course.run(parameters.coefficients, parameters.constants)
        assert_close(found, reference.solve_chain(rhs, [0.8], t, 0, 1, 2))


@pytest.mark.parametrize(
    ("rate", "time"),
    [("x^2", 1), ("exp(x)", math.exp(-1)), ("-1 / x", 0.5), ("-1 + 0.000000001 * log(x)", 1)],
)
def test_a_blow_up_gives_its_time(rate, time):
    with pytest.raises(BlowUpError, match=r"blew up.* at t = ") as caught:
        DelayEquation({"x": rate}).simulate([1], [10, 20])
    assert pickle.loads(pickle.dumps(caught.value)).time == pytest.approx(10 + time, abs=1e-6)


def test_a_run_that_could_never_finish_gives_up():
    with pytest.raises(BlowUpError, match="gave up"):
        DelayEquation({"x": "y", "y": "-x"}).simulate([1, 0], [0, 1e12])


def test_repeated_and_single_times_are_ordinary():
    decay = DelayEquation({"x": "-x"})
    assert_close(decay.simulate(1, [0, 0, 1, 1]), np.exp([0, 0, -1, -1]))
    assert decay.simulate([2], [5]).tolist() == [[2]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [1, 2]}, "x0 needs one value"),
        ({"x0": [np.nan]}, "NaN"),
        ({"x0": None}, "x0 is required"),
        ({"t": [0, 2, 1]}, r"t\[2\] = 1 follows"),
        ({"t": 0.1}, "flat array"),
        ({"t": pd.date_range("2020", periods=3)}, "plain numbers"),
        ({"u": None}, "Pass them as u"),
        ({"u": [1, 2]}, "2 rows for 3 times"),
        ({"u": ([0, 1], [1, 1])}, "whole simulation"),
        ({"u": lambda s: [1, 2]}, "a value for each"),
        ({"history": ([5, 6], [1, 1])}, "after the simulation"),
        ({"history": lambda s: math.nan}, "NaN"),
        ({"rtol": 0}, "rtol"),
    ],
)
def test_bad_arguments_are_named(change, message):
    equation = DelayEquation({"x": "u - x_tau"}, {"x": 1}, controls=["u"])
    with pytest.raises(ValueError, match=message):
        equation.simulate(**{"x0": [1], "t": [0, 1, 2], "u": [1, 1, 1], **change})

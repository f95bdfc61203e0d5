"""One simulation of Hes1, beside solve_ivp on the written-out chain."""

import itertools

import numpy as np

from benchmarks.speed import baseline
from benchmarks.speed.baseline import HES1
from benchmarks.speed.measuring import COLUMNS, goal, isolated, section, time_calls, times
from pysindy_lct import DelayEquation, GammaKernel

_COEFFICIENTS = [[0, -0.03, 0, 1], [0, 2, -0.03, 0]]
_METHODS = ("RK45", "DOP853", "LSODA")


def hes1_equation(mean=20.0):
    equations = {"M": "1 / (1 + (P_tau / 100)**5) - 0.03 * M", "P": "2 * M - 0.03 * P"}
    return DelayEquation(equations, {"P": GammaKernel(mean, 20)})


def report():
    theirs = isolated(_time_solve_ivp)
    ours, new_kernel = isolated(_time_simulate)
    fastest = min(theirs, key=lambda method: theirs[method].warm)
    cases = {f"solve_ivp, {method}": timing for method, timing in theirs.items()}
    cases |= {"simulate": ours, "simulate, a new kernel each time": new_kernel}
    ratio = theirs["RK45"].warm / ours.warm
    return section(
        "Simulation",
        f"Hes1 (20, 20) at {len(HES1.t):,} times. solve_ivp has rtol 1e-6 and a hand-written "
        "right-hand side. The error is the largest, relative to a solution at rtol 1e-13.",
        ["", *COLUMNS, "error"],
        [[name, *timing.cells(), f"{timing.outcome:.1e}"] for name, timing in cases.items()],
        goal(f"{times(ratio)} faster than solve_ivp's default, against a goal of 20×", ratio >= 20),
        goal(f"An error of {ours.outcome:.1e}, against a limit of 1e-4", ours.outcome <= 1e-4),
        f"- {times(theirs[fastest].warm / ours.warm)} faster than its best here, {fastest}.",
    )


def _by_hand(**options):
    return baseline.simulate(_COEFFICIENTS, 20.0, 20, 100.0, 5, HES1.start, HES1.t, **options)


def _error(states):
    return np.abs(states / _by_hand(method="DOP853", rtol=1e-13, atol=1e-13) - 1).max()


def _time_solve_ivp():
    return {
        method: time_calls(lambda method=method: _by_hand(method=method), 9, _error)
        for method in _METHODS
    }


def _time_simulate():
    equation = hes1_equation()
    same = time_calls(lambda: equation.simulate(HES1.start, HES1.t), 99, _error)
    # These means differ too little to show in the error, but share no weights.
    others = itertools.cycle([hes1_equation(20 + 1e-12 * step) for step in range(1, 101)])
    return same, time_calls(lambda: next(others).simulate(HES1.start, HES1.t), 99, _error)

"""Other packages on the tasks that they share with this one, with accuracy beside time."""

import os
import tempfile
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pysindy as ps

from benchmarks.speed.measuring import (
    COLUMNS,
    Timing,
    isolated,
    peak_memory,
    require,
    section,
    time_calls,
    time_once,
    times,
)
from benchmarks.systems import MACKEY_GLASS, System, broadband
from pysindy_lct import DelayEquation, DistributedDelaySINDy

# modpods counts time in rows, delays only its inputs, and takes them to be 0 before the record.
_INFLOW = broadband(0.6)
RESERVOIR = System(
    lambda x, z, u: [0.5 * z[0] - 0.2 * x[0], u - x[1]],
    (0.0, 0.0),
    # The second state is the first of the chain's six stages.
    ((1, 5.0, 5),),
    1999,
    1.0,
    {},
    control=lambda t: _INFLOW(t) * np.tanh(t / 20) ** 2,
)
_TRAINED_ROWS = 1000
_NOISE = 0.1
_JITCDDE_TOLERANCES = (1e-5, 1e-10)


def report_jitcdde():
    require("jitcdde")
    ours = isolated(_time_simulate)
    cases = {
        f"JiTCDDE, rtol {rtol:g}": isolated(_time_jitcdde, rtol) for rtol in _JITCDDE_TOLERANCES
    }
    return section(
        "Beside JiTCDDE",
        f"Mackey–Glass with a discrete delay, at {len(MACKEY_GLASS.t):,} times. JiTCDDE's first "
        "call compiles the model, and 1e-5 is its default. The error is the largest difference "
        "from solve_ivp by the method of steps at rtol 1e-9, which is itself inexact.",
        ["", *COLUMNS, "time over ours", "error"],
        [
            [name, *timing.cells(), times(timing.warm / ours.warm), f"{timing.outcome:.1e}"]
            for name, timing in (cases | {"simulate": ours}).items()
        ],
    )


def _mackey_glass_error(states):
    return np.abs(np.asarray(states) - MACKEY_GLASS.clean).max()


def mackey_glass_equation():
    return DelayEquation({"x": "0.25 * x_tau / (1 + x_tau**10) - 0.1 * x"}, {"x": 15})


def _time_simulate():
    call = partial(mackey_glass_equation().simulate, MACKEY_GLASS.start, MACKEY_GLASS.t)
    return time_calls(call, 21, _mackey_glass_error)


def _time_jitcdde(rtol):
    from jitcdde import jitcdde, t, y

    # It warns whenever one step passes two output times.
    warnings.simplefilter("ignore", UserWarning)
    # It builds with setuptools, which would read this project's pyproject.toml.
    os.chdir(tempfile.gettempdir())
    solver = jitcdde([0.25 * y(0, t - 15) / (1 + y(0, t - 15) ** 10) - 0.1 * y(0)], verbose=False)

    def simulate():
        solver.purge_past()
        solver.constant_past(MACKEY_GLASS.start)
        solver.set_integration_parameters(rtol=rtol)
        solver.adjust_diff(1e-9)
        return [MACKEY_GLASS.start, *map(solver.integrate, MACKEY_GLASS.t[1:])]

    return time_calls(simulate, 21, _mackey_glass_error)


def report_modpods():
    require("modpods")
    ours = isolated(_time_fit)
    cases = {
        "modpods, its default search": isolated(_time_modpods, "bayesian"),
        "modpods, differential evolution": isolated(_time_modpods, "differential_evolution"),
        "DistributedDelaySINDy": ours,
    }
    return section(
        "Beside modpods",
        "x' = 0.5 z − 0.2 x, where z delays a broadband input by a gamma kernel of mean 6 and "
        "shape 6. Both are told that the model is linear, with one kernel on the input, and fit "
        f"{_TRAINED_ROWS:,} rows at noise {_NOISE}. The error is that of a simulation of the later "
        "rows: its RMS over the standard deviation of the truth. modpods is timed once.",
        ["", *COLUMNS[1:], "time over ours", "mean delay", "error"],
        [
            [name, *timing.cells()[1:], times(timing.warm / ours.warm), *timing.outcome]
            for name, timing in cases.items()
        ],
    )


def _reservoir_record():
    return pd.DataFrame({"x": RESERVOIR.draw(_NOISE, seed=0)[:, 0], "u": RESERVOIR.u[:, 0]})


def _accuracy(mean_delay, simulated):
    truth = RESERVOIR.clean[: len(simulated), 0]
    errors = (np.ravel(simulated) - truth)[_TRAINED_ROWS:]
    return f"{mean_delay:.2f}", f"{np.sqrt(np.mean(errors**2)) / truth.std():.2%}"


def _time_fit():
    record, t = _reservoir_record(), RESERVOIR.t
    model = DistributedDelaySINDy(
        feature_library=ps.PolynomialLibrary(1), delayed=["u"], controls=["u"], verbose=False
    )

    def judge(model):
        return _accuracy(model.delays_[0].mean, model.simulate(record.x[:1].values, t, RESERVOIR.u))

    return time_calls(partial(model.fit, record[:_TRAINED_ROWS], t[:_TRAINED_ROWS]), 3, judge)


def _time_modpods(method):
    import modpods

    warnings.simplefilter("ignore")
    record = _reservoir_record()
    options = {"max_transforms": 1, "poly_order": 1, "optimization_method": method, "seed": 0}
    clock, cpu, model = time_once(
        partial(modpods.delay_io_train, record[:_TRAINED_ROWS], ["x"], ["u"], **options)
    )
    peak = peak_memory()
    shape, scale, shift = model[1]["kernel_params"]["u"]
    simulated = modpods.delay_io_predict(model, record)["prediction"]
    return Timing(clock, clock, cpu, peak, _accuracy(shift + shape * scale, simulated))

"""The cases of the scoreboard that measure speed and memory: our side of each speed benchmark."""

import tracemalloc
from dataclasses import replace
from functools import cache, partial

import numpy as np

from benchmarks import designs
from benchmarks.procedures import noisy_hes1_search
from benchmarks.six_variables import SIX
from benchmarks.speed import peers
from benchmarks.speed.baseline import HES1, NOISE, noisy_record
from benchmarks.speed.simulation import hes1_equation
from benchmarks.studies import quietly, readme_seconds
from benchmarks.systems import MACKEY_GLASS
from pysindy_lct import LCTFeatureLibrary

from .accuracy import TERMS
from .figures import Case, error, hits


def _grid(_):
    return np.isfinite(noisy_hes1_search().fit(noisy_record(), HES1.t).cv_results_["bic"]).all()


def _hes1(rows, step, seed):
    system = replace(HES1, length=(rows - 1) * step, step=step)
    x = hes1_equation().simulate(system.start, system.t)
    x += NOISE * x.std(axis=0) * np.random.default_rng(seed).normal(size=x.shape)
    return system.has_true_terms(system.fit(x))


def _memory(seed):
    tracemalloc.start()
    _hes1(20_000, HES1.step, seed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _six(seed):
    return SIX.has_true_terms(SIX.fit(SIX.draw(0.05, seed)))


def _simulations(equation, system, _):
    for _ in range(300):
        states = equation.simulate(system.start, system.t)
    return np.abs(states - system.clean).max()


def _long_chain(seed):
    t = 0.1 * (np.arange(100_000) + np.random.default_rng(seed).uniform(-0.45, 0.45, 100_000))
    library = LCTFeatureLibrary(mean_delay=20, chain_length=2000, t=t)
    copy = np.asarray(library.fit_transform(np.sin(t / 10)[:, None]))[1000:, 2]
    response = (1 + 0.1j * 20 / 2000) ** -2000
    return np.abs(copy - (response * np.exp(0.1j * t[1000:])).imag).max()


def _error_below(limit):
    return error("error").within(high=limit)


def cases():
    rows = {
        "grid": (_grid, hits("all scored").within(1)),
        "Hes1": (partial(_hes1, len(HES1.t), HES1.step), TERMS.within(1)),
        "100,000 denser samples": (partial(_hes1, 100_000, HES1.length / 99_999), TERMS.within(1)),
        "six variables": (_six, TERMS.within(1)),
        "simulating Hes1": (partial(_simulations, hes1_equation(), HES1), _error_below(1e-4)),
        "simulating Mackey–Glass": (
            partial(_simulations, peers.mackey_glass_equation(), MACKEY_GLASS),
            _error_below(1e-4),
        ),
        "2,000 stages": (_long_chain, _error_below(1e-4)),
    }
    for name, (trial, figure) in rows.items():
        yield Case("speed", name, trial, 1, (figure,))
    peak = error("peak MB of arrays").within(high=200)
    yield Case("speed", "20,000 samples, longer", _memory, 1, (peak,))


@cache
def warm_up():
    """Compile, or load from numba's cache, so that no draw's time includes that."""
    readme_seconds()
    quietly(designs.mirror, 0)
    for case in cases():
        if case.name in ("grid", "Hes1", "simulating Hes1", "2,000 stages"):
            case.trial(0)

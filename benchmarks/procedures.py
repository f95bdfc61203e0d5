"""The paper's searches, with the settings of its authors' published code."""

import math

import numpy as np
import pysindy as ps

from pysindy_lct import DelayGridSearch, DistributedDelaySINDy, HillLibrary, SavitzkyGolay, STRidge

HILL_GRID = {"delayed_library__K": range(90, 101), "delayed_library__n": range(1, 6)}


class KnownStart(SavitzkyGolay):
    """The paper simulates from the true first state, which no real record gives."""

    def __init__(self, window, start):
        super().__init__(window)
        self.start = start

    def _differentiate(self, x, t=1):
        slopes = super()._differentiate(x, t)
        self.smoothed_x_[0] = self.start
        return slopes


def _search(library, window, start=None, optimizer=None, hill=None, **settings):
    if window is None:
        method = ps.FiniteDifference()
    else:
        method = SavitzkyGolay(window) if start is None else KnownStart(window, start)
    estimator = DistributedDelaySINDy(
        optimizer or STRidge(threshold=0.5),
        library,
        method,
        delayed=None if hill is None else [1],
        delayed_library=hill,
        kernel="erlang",
        history="first",
        refine=False,
    )
    return DelayGridSearch(estimator, refit=False, verbose=False, **settings)


def noisy_hes1_search(start=None):
    """The grid of 6,655 candidates."""
    return _search(
        ps.PolynomialLibrary(1),
        window=30,
        start=start,
        hill=HillLibrary(),
        mean_delay=range(15, 26),
        chain_length=range(10, 21),
        param_grid=HILL_GRID,
        validation_fraction=0.8,
    )


def clean_hes1_search():
    """No smoothing, and polynomials to degree 4."""
    return _search(
        ps.PolynomialLibrary(4),
        window=None,
        hill=HillLibrary(),
        mean_delay=range(15, 26),
        chain_length=[1, 2, 3, 10, 100],
        param_grid=HILL_GRID,
        validation_fraction=0.8,
    )


def discrete_hes1_search(degree, threshold):
    """The discrete-delay baseline, on all rows. A threshold of 0 is plain least squares."""
    return _search(
        ps.PolynomialLibrary(degree),
        window=None,
        optimizer=STRidge(threshold, alpha=0),
        hill=HillLibrary(K=100, n=5),
        mean_delay=range(10, 31),
        chain_length=[math.inf],
        criterion="derivative",
        validation_fraction=0,
    )


def logistic_search(start=None):
    """Delays and chain lengths from 1 to 10."""
    return _search(
        ps.PolynomialLibrary(2),
        window=2.5,
        start=start,
        mean_delay=range(1, 11),
        chain_length=range(1, 11),
        validation_fraction=0.6,
    )


def ikeda_search(noisy):
    """Scored on derivatives, because the system is chaotic."""
    sines = ps.CustomLibrary(
        [lambda x, z: np.sin(z), lambda x, z: x * np.sin(z), lambda x, z: z * np.sin(z)],
        [lambda x, z: f"sin({z})", lambda x, z: f"{x} sin({z})", lambda x, z: f"{z} sin({z})"],
    )
    return _search(
        ps.PolynomialLibrary(4) + sines,
        window=0.5 if noisy else None,
        mean_delay=np.arange(100, 201) / 100,
        chain_length=[1000],
        criterion="derivative",
        validation_fraction=0.5,
    )

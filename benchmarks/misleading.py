"""Records that can give a false delay or term. Each needs the truth, or a check on its cause."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pysindy as ps
from scipy import signal
from scipy.integrate import solve_ivp

from pysindy_lct import DistributedDelaySINDy

from . import instruments, systems
from .measurements import terms_of
from .systems import TOLERANCES


class Misleading(NamedTuple):
    """``cause`` is a word that a serious check must hold, unless ``is_true`` of the fit."""

    fit: Callable
    cause: str
    is_true: Callable = lambda model: False

    def is_answered(self, model):
        named = any(self.cause in f"{c.name} {c}" for c in model.checks_ if c.serious)
        return named or self.is_true(model)


def solved(rhs, start, t):
    return solve_ivp(rhs, t[[0, -1]], start, t_eval=t, **TOLERANCES).y.T


def noisy(x, level, seed):
    return x + level * np.std(x, axis=0) * np.random.default_rng(seed).normal(size=np.shape(x))


def fit(t, x, names, u=None, x_dot=None, **settings):
    model = DistributedDelaySINDy(verbose=False, **settings)
    return model.fit(x, t, x_dot, u, feature_names=[*names, *["u"] * (u is not None)])


_T = np.linspace(0, 10, 500)


def _exponential(seed):
    return fit(_T, noisy(solved(lambda _, x: 1.2 - 0.2 * x - np.exp(-x), [0], _T), 0.03, seed), "x")


def _pendulum(seed):
    x = solved(lambda _, x: [x[1], -2 * np.sin(x[0]) - 0.2 * x[1]], [2.6, 0], _T)
    return fit(_T, noisy(x, 0.05, seed), "qv")


def _season(seed):
    t = np.linspace(0, 120, 241)
    x = solved(lambda s, x: 0.6 * x * (1 + 0.7 * np.sin(np.pi * s / 6) - x), [0.5], t)
    return fit(t, noisy(x, 0.1, seed), "x")


def _prey(seed):
    t = np.linspace(0, 30, 400)
    x = solved(lambda _, x: [x[0] * (1 - 0.5 * x[1]), x[1] * (0.4 * x[0] - 0.8)], [4, 1], t)
    return fit(t, noisy(x[:, :1], 0.05, seed), "x")


def _spring():
    return solved(lambda _, x: [x[1], -4 * x[0] - 0.2 * x[1]], [1, 0], _T)


def _gradient(seed):
    q = noisy(_spring()[:, 0], 0.01, seed)
    return fit(_T, np.column_stack([q, np.gradient(q, _T)]), "qv")


def _acceleration(seed):
    q, v = _spring().T
    return fit(_T, noisy(q, 0.01, seed), "q", x_dot=-4 * q - 0.2 * v)


def moving_average(t, x, width):
    window = np.ones((width, 1)) / width
    return t[width // 2 : len(t) - width // 2], signal.convolve(x, window, "valid")


def _smoothed(seed):
    system = systems.logistic(step=0.5)
    return fit(*moving_average(system.t, system.draw(0.3, seed), 7), "x")


def _step_test(seed):
    t = np.arange(0, 400.0)
    y = 21 - 30 * np.expm1(-0.025 * np.maximum(t - 20 - 12, 0))
    return fit(t, noisy(y, 0.02, seed), "y", u=50.0 * (t >= 20))


def _with_control(control):
    def fitted(seed):
        system = systems.logistic(step=0.5)
        return fit(system.t, system.draw(0.1, seed), "x", u=control(system.t))

    return fitted


def _two_units(seed):
    system = systems.logistic(step=0.5)
    x = system.draw(0.1, seed)
    return fit(system.t, np.hstack([x, 1.8 * x + 32]), "xy")


def _optimizer(seed):
    system = systems.logistic(step=0.5)
    return fit(system.t, system.draw(0.1, seed), "x", optimizer=ps.SR3())


def _equal_doses(seed):
    t, c, doses = instruments.doses(seed)
    return fit(t, c, "c", u=doses, controls={"u": "pulses"})


CASES = {
    "an exponential outside the library": Misleading(_exponential, "library"),
    "a pendulum": Misleading(_pendulum, "library"),
    "a season": Misleading(_season, "periods="),
    "prey alone": Misleading(_prey, "KnownModel"),
    "a velocity by np.gradient": Misleading(_gradient, "finite difference"),
    "an acceleration as x_dot": Misleading(_acceleration, "x_dot"),
    "a moving average": Misleading(_smoothed, "smoothed_samples"),
    "one step test": Misleading(_step_test, "cannot tell"),
    "equal doses": Misleading(_equal_doses, "cannot tell", lambda m: terms_of(m) == {"c", "u_tau"}),
    "a constant control": Misleading(_with_control(np.ones_like), "constant_column"),
    "an unused control": Misleading(_with_control(lambda t: np.sin(1.7 * t)), "unused_control"),
    "one quantity in two units": Misleading(_two_units, "copy of x"),
    "SR3 with its defaults": Misleading(
        _optimizer, "optimizer", lambda m: terms_of(m) == {"x", "x x_tau"}
    ),
}

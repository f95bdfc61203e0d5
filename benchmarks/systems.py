"""Systems with a known truth, solved without the package so that they can judge it."""

from __future__ import annotations

import bisect
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pysindy as ps
from scipy.integrate import solve_ivp

from pysindy_lct import Between, DistributedDelaySINDy, HillLibrary, ParametricLibrary

TOLERANCES = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-11}


@dataclass(frozen=True, eq=False)
class System:
    """x' = rhs(x, z, u), from a past held at ``start``.

    ``delays`` has the source, mean and whole or infinite chain length of each z. A source is a
    state's index, or for a flow a function of x and u. ``terms`` maps each state's name to its true
    coefficients, and ``settings`` is all that a fit is told. ``solution`` holds the states at the
    rows, if another solver has already found them.
    """

    rhs: Callable
    start: tuple
    delays: tuple
    length: float
    step: float
    terms: dict
    settings: dict = field(default_factory=dict)
    control: Callable | None = None
    solution: np.ndarray | None = None

    @cached_property
    def t(self):
        return self.step * np.arange(round(self.length / self.step) + 1)

    @cached_property
    def u(self):
        return None if self.control is None else self.control(self.t)[:, None]

    @cached_property
    def clean(self):
        if self.solution is not None:
            return self.solution
        return solve(self.rhs, self.start, self.delays, self.t, self.control)

    def draw(self, noise, seed):
        """The samples, with Gaussian noise of ``noise`` times each state's standard deviation."""
        chance = np.random.default_rng(seed)
        return self.clean + noise * self.clean.std(axis=0) * chance.normal(size=self.clean.shape)

    def fit(self, x, t=None, **settings):
        names = [*self.terms, *([] if self.control is None else ["u"])]
        model = DistributedDelaySINDy(**{"verbose": False, **self.settings, **settings})
        return model.fit(x, self.t if t is None else t, u=self.u, feature_names=names)

    def fit_true_terms(self, x, names, t=None):
        """The fit with the true terms imposed, among ``names``, and each mean delay bounded."""
        constraints = {
            state: dict.fromkeys(names, 0)
            | {name: _same_sign(value) for name, value in equation.items()}
            for state, equation in self.terms.items()
        }
        variables, means = [*self.terms], {}
        for source, mean, _ in self.delays:
            name = self.flow_copy if callable(source) else f"{variables[source]}_tau"
            means[f"{name}2" if name in means else name] = Between(0.7 * mean, 1.4 * mean)
        return self.fit(x, t, constraints=constraints, mean_delay=means or None)

    @property
    def flow_copy(self):
        """The name of the delayed flow in the true terms."""
        names = " ".join(name for equation in self.terms.values() for name in equation)
        return re.search(r"\w*\([^()]*\)_tau", names)[0]

    def has_true_terms(self, model):
        return _terms_of(model) == self._true_terms()

    def has_false_terms(self, model):
        return bool(_terms_of(model) - self._true_terms())

    def keeps_terms(self, model, other):
        """Whether ``other`` has all the true terms that ``model`` has, and no new false one."""
        truth, before, after = self._true_terms(), _terms_of(model), _terms_of(other)
        return before & truth <= after and after - truth <= before

    def _true_terms(self):
        return {(a, name) for a, equation in enumerate(self.terms.values()) for name in equation}

    def coefficient_error(self, model):
        """The worst relative error of a true coefficient."""
        names, rows = model.get_feature_names(), model.coefficients()
        return max(
            abs(row[names.index(name)] / value - 1)
            for row, equation in zip(rows, self.terms.values(), strict=True)
            for name, value in equation.items()
        )


def _terms_of(model):
    names = model.get_feature_names()
    return {(state, names[term]) for state, term in np.argwhere(model.coefficients()).tolist()}


def _same_sign(value):
    """Bounds that require a term, and leave its size free."""
    return Between(*sorted([1e-3 * value, math.copysign(math.inf, value)]))


def solve(rhs, start, delays, t, control=None):
    """Write each chain out, and take discrete delays by the method of steps."""
    n = len(start)
    sizes = [0 if math.isinf(length) else int(length) for _, _, length in delays]
    firsts = n + np.cumsum([0, *sizes])
    edges, pieces = [], []

    def earlier(time):
        if time <= t[0] or not pieces:
            return state
        return pieces[bisect.bisect_left(edges, time) - 1](time)

    def fed(source, time, y):
        if callable(source):
            return source(y[:n], control(max(time, t[0])) if control else None)
        return y[source]

    def extended(time, y):
        z, chains = [], []
        for (source, mean, _), first, size in zip(delays, firsts, sizes, strict=False):
            stages = y[first : first + size]
            z.append(stages[-1] if size else fed(source, time - mean, earlier(time - mean)))
            if size:
                chains.append(size / mean * (np.r_[fed(source, time, y), stages[:-1]] - stages))
        return np.concatenate([rhs(y[:n], z, control(time) if control else None), *chains])

    firsts_fed = [fed(source, t[0], np.array(start)) for source, _, _ in delays]
    chains = map(np.full, sizes, firsts_fed)
    state = np.concatenate([start, *chains], dtype=float)
    reach = min([t[-1] - t[0], *(mean for _, mean, length in delays if math.isinf(length))])
    for edge in t[0] + reach * np.arange(math.ceil((t[-1] - t[0]) / reach)):
        span = (edge, edge + reach)
        piece = solve_ivp(extended, span, earlier(edge), dense_output=True, **TOLERANCES).sol
        edges.append(edge)
        pieces.append(piece)
    return np.array([earlier(time)[:n] for time in t])


def broadband(highest=4.0, seed=0):
    """A sum of 60 sines with unit variance, at random frequencies up to ``highest``."""
    chance = np.random.default_rng(seed)
    frequencies, phases = chance.uniform(0.02, highest, 60), chance.uniform(0, 2 * np.pi, 60)
    return lambda t: np.sin(np.multiply.outer(t, frequencies) + phases).sum(axis=-1) / np.sqrt(30)


def logistic(chain_length=10, step=0.1, length=100):
    return System(
        lambda x, z, u: [0.5 * x[0] * (1 - z[0] / 50)],
        (10.0,),
        ((0, 4.0, chain_length),),
        length,
        step,
        {"x": {"x": 0.5, "x x_tau": -0.01}},
    )


def hes1(mean=20.0, chain_length=20, step=0.5):
    return System(
        lambda x, z, u: [1 / (1 + (z[0] / 100) ** 5) - 0.03 * x[0], 2 * x[0] - 0.03 * x[1]],
        (3.0, 100.0),
        ((1, mean, chain_length),),
        800,
        step,
        {"M": {"M": -0.03, "hill(P_tau)": 1.0}, "P": {"M": 2.0, "P": -0.03}},
        {
            "feature_library": ps.PolynomialLibrary(1),
            "delayed_library": HillLibrary(),
            "delayed": ["P"],
        },
    )


_SINES = ps.CustomLibrary(
    [lambda x, z: np.sin(z), lambda x, z: x * np.sin(z), lambda x, z: z * np.sin(z)],
    [lambda x, z: f"sin({z})", lambda x, z: f"{x} sin({z})", lambda x, z: f"{z} sin({z})"],
)
IKEDA = System(
    lambda x, z, u: [-x[0] + 6 * np.sin(z[0])],
    (0.1,),
    ((0, 1.59, math.inf),),
    70,
    0.05,
    {"x": {"x": -1.0, "sin(x_tau)": 6.0}},
    {"feature_library": ps.PolynomialLibrary(4) + _SINES},
)
MACKEY_GLASS = System(
    lambda x, z, u: [0.25 * z[0] / (1 + z[0] ** 10) - 0.1 * x[0]],
    (0.5,),
    ((0, 15.0, math.inf),),
    600,
    0.5,
    {"x": {"x": -0.1, "hump(x_tau)": 0.25}},
    {"delayed_library": ParametricLibrary("hump", "z / (1 + z**n)", {"n": None})},
)

NOISY_CASES = {
    "logistic (4, 2)": logistic(2),
    "logistic (4, 10)": logistic(10),
    "Hes1 (20, 20)": hes1(20.0, 20),
    "Hes1 (15, 10)": hes1(15.0, 10),
}

WITHOUT_DELAY = {
    "logistic growth": System(
        lambda x, z, u: [x[0] - x[0] ** 2], (0.01,), (), 10, 0.02, {"x": {"x": 1.0, "x^2": -1.0}}
    ),
    "Lotka-Volterra": System(
        lambda x, z, u: [3 * x[0] - x[0] * x[1], -6 * x[1] + x[0] * x[1]],
        (1.0, 1.0),
        (),
        5,
        0.01,
        {"x": {"x": 3.0, "x y": -1.0}, "y": {"y": -6.0, "x y": 1.0}},
    ),
}

OTHER_FIELDS = {
    "predator and prey": System(
        lambda x, z, u: [x[0] * (1 - 0.3 * x[0] - x[1]), x[1] * (0.8 * z[0] - 0.6)],
        (2.0, 0.3),
        ((0, 1.0, 4),),
        80,
        0.1,
        {"x": {"x": 1.0, "x^2": -0.3, "x y": -1.0}, "y": {"y": -0.6, "y x_tau": 0.8}},
    ),
    "El Niño oscillator": System(
        lambda x, z, u: [x[0] - x[0] ** 3 - 0.75 * z[0]],
        (0.1,),
        ((0, 6.0, math.inf),),
        100,
        0.1,
        {"T": {"T": 1.0, "T^3": -1.0, "T_tau": -0.75}},
        {"feature_library": ps.PolynomialLibrary(3)},
    ),
    "epidemic with waning immunity": System(
        lambda x, z, u: [-0.6 * x[0] * x[1] + 0.2 * z[0], 0.6 * x[0] * x[1] - 0.2 * x[1]],
        (0.9, 0.01),
        ((1, 40.0, 12),),
        400,
        0.5,
        {"S": {"S I": -0.6, "I_tau": 0.2}, "I": {"I": -0.2, "S I": 0.6}},
    ),
    "red blood cells": System(
        lambda x, z, u: [-0.2 * x[0] + 6 * np.exp(-z[0] / 2)],
        (1.0,),
        ((0, 10.0, 30),),
        250,
        0.5,
        {"x": {"x": -0.2, "supply(x_tau)": 6.0}},
        {"delayed_library": ParametricLibrary("supply", "exp(-z / c)", {"c": None})},
    ),
    "two neurons": System(
        lambda x, z, u: [-x[0] - 3 * np.tanh(z[0]), -0.5 * x[1] + 2 * np.tanh(x[0])],
        (2.0, -1.0),
        ((1, 2.0, 6),),
        60,
        0.05,
        {"x": {"x": -1.0, "tanh(y_tau)": -3.0}, "y": {"y": -0.5, "tanh(x)": 2.0}},
        {"feature_library": ps.PolynomialLibrary(1) + ParametricLibrary("tanh", "tanh(z)", {})},
    ),
    "Rössler circuit with feedback": System(
        lambda x, z, u: [-x[1] - x[2], x[0] + 0.3 * x[1] - 0.1 * z[0], 0.4 + x[2] * (x[0] - 4.5)],
        (1.0, -4.0, 0.1),
        ((1, 5.0, math.inf),),
        100,
        0.05,
        {
            "x": {"y": -1.0, "w": -1.0},
            "y": {"x": 1.0, "y": 0.3, "y_tau": -0.1},
            "w": {"1": 0.4, "w": -4.5, "x w": 1.0},
        },
    ),
    "stock under a slow order rule": System(
        lambda x, z, u: [u - 0.6 * z[0]],
        (0.0,),
        ((0, 2.0, 3),),
        150,
        0.25,
        {"x": {"u": 1.0, "x_tau": -0.6}},
        control=broadband(2.0),
    ),
}

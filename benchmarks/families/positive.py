"""Lively positive systems of one or two states, in studies with several complications at once.

The solver is Heun's, on the written-out chain. It shares no code with the other families.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from numba import njit

from .trial import Trial

COMPLICATIONS = ("uneven", "proportional", "outliers", "disturbed", "records", "step")
_ROWS, _STEP, _SUBSTEPS, _NOISE = 260, 0.3, 20, 0.08
# The places of the factors of a term. The last is the number 1.
_FACTORS = {"x": 0, "y": 1, "u": 2, "z": 3, "1": 4}


class Positive(NamedTuple):
    """Each term is two factors, of which ``z`` is the memory of the two ``delayed`` factors."""

    equations: dict
    delayed: str
    mean: float
    stages: int
    start: np.ndarray

    @property
    def is_driven(self):
        return "u" in self.delayed + "".join(t for terms in self.equations.values() for t in terms)

    @property
    def copy(self):
        name = _product(self.delayed)
        return f"{name}_tau" if "1" in self.delayed else f"({name})_tau"

    def name(self, term):
        return _product(term).replace("z", self.copy)


def _product(factors):
    if factors[1] == "1":
        return factors[0]
    return f"{factors[0]}^2" if factors[0] == factors[1] else " ".join(factors)


def _draw_system(rng):
    a, b, c, d, e = rng.uniform(0.6, 1.4, 5).tolist()
    prey = {"x1": a, "xx": -0.25 * b, "xy": -c}
    equations, delayed, mean = [
        ({"x": {"x1": 0.7 * a, "xz": -0.7 * b}}, "x1", 2.8),
        ({"x": prey, "y": {"y1": -0.6 * d, "yz": 0.8 * e}}, "x1", 0.8),
        ({"x": prey, "y": {"y1": -0.5 * d, "z1": 0.6 * e}}, "xy", 1.2),
        ({"x": {"11": 0.3 * a, "x1": -0.6 * b, "z1": c}}, "u1", 2.5),
        ({"x": {"u1": a, "xz": -0.5 * b}}, "x1", 2.0),
        ({"x": {"x1": -0.6 * a, "z1": b}}, "uu", 2.5),
        ({"x": {"u1": a, "x1": -0.7 * b}, "y": {"y1": -0.6 * c, "z1": d}}, "x1", 2.5),
    ][rng.integers(7)]
    stages, start = int(rng.choice([3, 5, 8, 16])), rng.uniform(0.3, 2, len(equations))
    return Positive(equations, delayed, mean * rng.uniform(0.7, 1.3), stages, start)


@njit(cache=True)
def _heun(terms, coefficients, delayed, rate, y, n, u, shocks):
    """``y`` is the states and then the stages. The other arrays have a row for each step."""
    h, path, slopes = _STEP / _SUBSTEPS, np.empty((len(u), n)), np.zeros((2, len(y)))
    factors = np.ones(5)
    factors[:n], factors[2] = y[:n], u[0]
    y[n:] = factors[delayed[0]] * factors[delayed[1]]
    for i in range(len(u)):
        path[i] = y[:n]
        for stage in range(2):
            at = y + stage * h * slopes[0]
            factors[:n], factors[2], factors[3] = at[:n], u[i], at[-1]
            slopes[stage, :n] = 0.0
            for k, (state, one, other) in enumerate(terms):
                slopes[stage, state] += coefficients[i, k] * factors[one] * factors[other]
            slopes[stage, n] = rate * (factors[delayed[0]] * factors[delayed[1]] - at[n])
            slopes[stage, n + 1 :] = rate * (at[n:-1] - at[n + 1 :])
        y = y + h * (slopes[0] + slopes[1]) / 2
        y[:n] *= 1 + shocks[i]
    return path


def _solve(system, rng, rows, factors=1.0, disturbance=0.0):
    """The states and the input at the rows. ``factors`` multiply the coefficients at each step."""
    n, steps = len(system.start), rows * _SUBSTEPS
    terms = [
        (state, *map(_FACTORS.get, term))
        for state, equation in enumerate(system.equations.values())
        for term in equation
    ]
    values = [c for equation in system.equations.values() for c in equation.values()]
    u = np.repeat(rng.uniform(0.2, 2, rows), rng.integers(6, 20, rows))[:rows]
    path = _heun(
        np.array(terms),
        np.ones((steps, 1)) * values * factors,
        np.array([_FACTORS[factor] for factor in system.delayed]),
        system.stages / system.mean,
        np.r_[system.start, np.zeros(system.stages)],
        n,
        np.repeat(u, _SUBSTEPS),
        rng.normal(0, disturbance / math.sqrt(steps), (steps, n)),
    )
    return path[::_SUBSTEPS], u


def _is_lively(x):
    """Positive throughout, within three decades, and still moving at the end."""
    if not np.all((x > 1e-3 * x.max(axis=0)) & (x < 30)):
        return False
    late = x[-len(x) // 3 :].std(axis=0)
    return bool(np.all((late > 0.3 * x.std(axis=0)) & (late > 0.1 * x.mean(axis=0))))


def _frame(system, x, u):
    table = pd.DataFrame(x, _STEP * np.arange(len(x)), list(system.equations))
    return table.assign(u=u) if system.is_driven else table


def _trial(system, records, scale=None, changing=()):
    """``scale`` maps a (state, term) to the factor on its coefficient."""
    terms = {
        state: {system.name(t): c * (scale or {}).get((state, t), 1) for t, c in equation.items()}
        for state, equation in system.equations.items()
    }
    settings = {"controls": {"u": "held"}} if system.is_driven else {}
    return Trial(records, settings, terms, means={system.copy: system.mean}, changing=changing)


def _measured(x, rng, chosen):
    if "proportional" in chosen:
        y = x * rng.lognormal(0, 0.06, x.shape)
    else:
        y = x + rng.normal(0, _NOISE * x.std(axis=0), x.shape)
    if "outliers" in chosen:
        y += (rng.random(x.shape) < 0.02) * rng.uniform(1, 3, x.shape) * x.std(axis=0)
    if "uneven" in chosen:
        y[1:][rng.random(len(x) - 1) < 0.3] = np.nan
        first = rng.integers(len(x) // 5, len(x) * 3 // 4)
        y[first : first + round(0.07 * len(x))] = np.nan
    return y


def complications(counts, seed):
    rng = np.random.default_rng([seed, 1])
    return set(rng.choice(COMPLICATIONS, rng.choice(counts), replace=False).tolist())


def mixed(counts, seed):
    """A study with one of ``counts`` complications. The constant that scatters also steps."""
    rng, chosen = np.random.default_rng(seed), complications(counts, seed)
    n_records, rows = (4, _ROWS // 2) if "records" in chosen else (1, _ROWS)
    while True:
        system = _draw_system(rng)
        keys = [(state, term) for state, equation in system.equations.items() for term in equation]
        at, jump = rng.integers(len(keys)), rng.choice([0.75, 1.3]) if "step" in chosen else 1.0
        later = np.linspace(0, 1, rows * _SUBSTEPS)[:, None] > rng.uniform(0.4, 0.6)
        runs = [
            _solve(
                system,
                rng,
                rows,
                np.where(np.arange(len(keys)) == at, own * jump**later, 1.0),
                0.3 * ("disturbed" in chosen),
            )
            for own in rng.lognormal(0, 0.2 * (n_records > 1), n_records)
        ]
        if all(_is_lively(x) for x, _ in runs):
            records = [_frame(system, _measured(x, rng, chosen), u) for x, u in runs]
            changing = ((keys[at][0], system.name(keys[at][1])),) * ("step" in chosen)
            return _trial(system, records, {keys[at]: jump}, changing)


def counted(seed):
    """Each state as negative binomial counts, of which a unit of it gives 100 to 400."""
    rng = np.random.default_rng([seed, 2])
    while not _is_lively((run := _solve(system := _draw_system(rng), rng, _ROWS))[0]):
        pass
    unit, size = rng.integers(100, 400), rng.uniform(100, 400)
    counts = rng.negative_binomial(size, size / (size + unit * run[0]))

    def power(term):
        return sum(factor in "xy" for factor in term.replace("z", system.delayed))

    scale = {
        (state, term): float(unit) ** (1 - power(term))
        for state, equation in system.equations.items()
        for term in equation
    }
    return _trial(system, [_frame(system, counts, run[1])], scale)

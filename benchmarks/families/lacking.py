"""Stated models that are right, beside the same with one compartment or one term left out."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.stated_solver import Statement
from pysindy_lct import KnownModel

from .trial import Trial


class Pair(NamedTuple):
    """``lacking`` replaces some of the ``equations``, and drops those that it maps to None."""

    equations: dict
    lacking: dict
    constants: dict
    initial: dict
    measured: str
    length: float
    dosed: bool = False


_PAIRS = (
    Pair(
        {"A": "dose - k * A - k12 * A + k21 * P", "P": "k12 * A - k21 * P"},
        {"A": "dose - k * A", "P": None},
        {"k": 0.4, "k12": 0.5, "k21": 0.25},
        {"A": 0, "P": 0},
        "A",
        16,
        dosed=True,
    ),
    Pair(
        {"G": "dose - ka * G", "T": "ka * G - ka * T", "c": "ka * T / V - k * c"},
        {"T": None, "c": "ka * G / V - k * c"},
        {"ka": 1.2, "V": 30, "k": 0.15},
        {"G": 0, "T": 0, "c": 0},
        "c",
        18,
        dosed=True,
    ),
    Pair(
        {"A": "dose - k * A - vm * A / (8 + A)"},
        {"A": "dose - k * A"},
        {"k": 0.12, "vm": 4.0},
        {"A": 0},
        "A",
        11,
        dosed=True,
    ),
    Pair(
        {"S": "-b * S * I", "E": "b * S * I - s * E", "I": "s * E - g * I"},
        {"E": None, "I": "b * S * I - g * I"},
        {"b": 1.2, "s": 0.25, "g": 0.3},
        {"S": 0.98, "E": 0, "I": 0.02},
        "I",
        45,
    ),
    Pair(
        {"S": "w * (1 - S - I) - b * S * I", "I": "b * S * I - g * I"},
        {"S": "-b * S * I"},
        {"b": 0.8, "g": 0.25, "w": 0.02},
        {"S": 0.99, "I": 0.01},
        "I",
        50,
    ),
    Pair(
        {"x": "a * x - c * x^2 - b * x * y", "y": "e * x * y - d * y"},
        {"x": "a * x - b * x * y"},
        {"a": 1.0, "b": 1.0, "c": 0.12, "d": 0.6, "e": 0.7},
        {"x": 2.0, "y": 0.5},
        "xy",
        22,
    ),
    Pair(
        {"x": "m + r * x - c * x^2"},
        {"x": "r * x - c * x^2"},
        {"m": 0.03, "r": 0.5, "c": 0.4},
        {"x": 0.01},
        "x",
        14,
    ),
    Pair(
        {"x": "v", "v": "-k * x - c * v - h * x^3"},
        {"v": "-k * x - c * v"},
        {"k": 1.0, "c": 0.2, "h": 0.3},
        {"x": 1.5, "v": 0},
        "x",
        22,
    ),
)


def _trial(pair, equations, constants, records):
    used = set(re.findall(r"\w+", " ".join(equations.values())))
    known = KnownModel(
        equations,
        constants={name: None for name in constants if name in used},
        initial={state: pair.initial[state] for state in equations},
    )
    return Trial(
        records, {"known": known} | ({"controls": {"dose": "pulses"}} if pair.dosed else {})
    )


def right_and_lacking(seed):
    """One record of 25 to 60 rows, or 3 to 8 of 12 rows in which the first constant scatters."""
    rng, pair = np.random.default_rng([seed, 4]), _PAIRS[seed % len(_PAIRS)]
    constants = {name: value * rng.uniform(0.8, 1.25) for name, value in pair.constants.items()}
    truth = Statement(pair.equations, {}, constants, pair.initial, {0: 100.0} if pair.dosed else {})
    count = int(rng.choice([1, rng.integers(3, 9)]))
    t = pair.length * np.linspace(0, 1, 13 if count > 1 else rng.integers(26, 62)) ** (
        1 + pair.dosed
    )
    level, is_proportional = (
        rng.uniform(0.02, 0.06),
        "v" not in pair.equations and rng.random() < 0.5,
    )
    name, records = next(iter(constants)), []
    for factor in rng.lognormal(0, 0.15 * (count > 1), count):
        path = truth.solve(t, 1e-12, 1e-9, {name: factor * constants[name]})
        x = pd.DataFrame(path, t, list(pair.equations))[list(pair.measured)]
        errors = level * rng.normal(size=x.shape)
        x = (
            x * np.exp(errors)
            if is_proportional
            else x + errors * np.sqrt((x**2).mean()).to_numpy()
        )
        x.iloc[0] = np.nan
        records.append(x.assign(dose=100.0 * (t == 0)) if pair.dosed else x)
    lacking = {k: v for k, v in (pair.equations | pair.lacking).items() if v}
    return tuple(_trial(pair, one, constants, records) for one in (pair.equations, lacking))

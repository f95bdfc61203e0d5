"""Models whose states are not all measured, with a known truth, solved without the package."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from pysindy_lct import Between, DistributedDelaySINDy, KnownModel, Measurement

from .systems import TOLERANCES


def chained(rhs, fed, start, mean, stages, t, first_stage=0.0):
    """x' = rhs(x, z), where z delays fed(x) from a constant past, as (times, states)."""
    n, rate = len(start), stages / mean
    chain = np.full(stages, float(fed(np.array(start, dtype=float))))
    chain[0] += first_stage * rate

    def extended(_, y):
        return np.r_[rhs(y[:n], y[-1]), rate * (np.r_[fed(y[:n]), y[n:-1]] - y[n:])]

    return solve_ivp(extended, t[[0, -1]], np.r_[start, chain], t_eval=t, **TOLERANCES).y[:n].T


def gaussian(level):
    return lambda x, chance: x + level * np.std(x) * chance.normal(size=len(x))


def negative_binomial(k):
    return lambda x, chance: chance.negative_binomial(k, k / (k + x))


def log_normal(sigma):
    return lambda x, chance: x * chance.lognormal(0, sigma, len(x))


@dataclass(frozen=True, eq=False)
class Case:
    """``solve`` gives a frame of the true columns and states. ``noises`` names the columns."""

    solve: Callable
    noises: dict
    settings: dict
    delay: float
    constants: dict
    hidden: tuple = ()
    inputs: tuple = field(default=())

    @cached_property
    def truth(self):
        return self.solve()

    def draw(self, seed):
        chance = np.random.default_rng(seed)
        frame = self.truth[[*self.noises, *self.inputs]].copy()
        for name, noise in self.noises.items():
            seen = frame[name].notna()
            frame.loc[seen, name] = noise(frame.loc[seen, name].to_numpy(), chance)
        return frame

    def fit(self, seed, **settings):
        model = DistributedDelaySINDy(**{"verbose": False, **self.settings, **settings})
        return model.fit(self.draw(seed))


def _frame(t, values, names):
    return pd.DataFrame(values, pd.Index(t, name="time"), list(names))


def _hes1():
    def rhs(x, z):
        return [1 / (1 + (z / 100) ** 5) - 0.03 * x[0], 2 * x[0] - 0.03 * x[1]]

    t = np.arange(0, 801, 4.0)
    return _frame(t, chained(rhs, lambda x: x[1], (3, 100), 20, 10, t), "MP")


def _infections(x):
    return 0.36 * x[0] * x[1] / 1e6


def _outbreak():
    def rhs(x, z):
        return [-_infections(x), _infections(x) - 0.2 * x[1], 0.3 * _infections(x), 0.01 * z]

    t = 7.0 * np.arange(25)
    x = chained(rhs, _infections, (1e6, 50, 0, 0), 18, 6, t)
    return _frame(
        t[1:], np.hstack([x[1:, :2], np.diff(x[:, 2:], axis=0)]), ["S", "I", "cases", "deaths"]
    )


def _oral_dose():
    t = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 12, 24])
    c = chained(lambda x, z: [z / 30 - 0.15 * x[0]], lambda x: 0, (0,), 2, 4, t, first_stage=100)
    return _frame(
        t, np.column_stack([np.where(t > 0, c[:, 0], np.nan), 100 * (t == 0)]), ["c", "dose"]
    )


def _births():
    t = np.arange(0, 301, 2.0)
    x = chained(
        lambda x, z: [z - 0.17 * x[0]], lambda x: 8 * x[0] * np.exp(-x[0] / 500), (300,), 14, 25, t
    )
    return _frame(t, x, "N")


def outbreak_settings(infected="infections - 0.2 * I"):
    known = KnownModel(
        {"S": "-infections", "I": infected},
        flows={"infections": "beta * S * I / 1e6"},
        constants={"beta": None, "seen": Between(0, 1), "fatal": None},
        initial={"S": 1e6},
    )
    measurements = {
        "cases": Measurement("seen * infections", noise="counts", over="total"),
        "deaths": Measurement("fatal * infections_tau", noise="counts", over="total"),
    }
    return {"known": known, "measurements": measurements}


CASES = {
    "protein only": Case(
        _hes1,
        {"P": gaussian(0.1)},
        {
            "known": KnownModel(
                {"M": "1 / (1 + (P_tau / K)^n) - 0.03 * M", "P": "gain * M - 0.03 * P"},
                constants=dict.fromkeys(["gain", "K", "n"]),
            )
        },
        20,
        {"gain": 2, "K": 100, "n": 5},
        ("M",),
    ),
    "outbreak": Case(
        _outbreak,
        dict.fromkeys(["cases", "deaths"], negative_binomial(50)),
        outbreak_settings(),
        18,
        {"beta": 0.36, "seen": 0.3, "fatal": 0.01},
        ("S", "I"),
    ),
    "oral dose": Case(
        _oral_dose,
        {"c": log_normal(0.1)},
        {
            "known": KnownModel(
                {"c": "dose_tau / V - k * c"}, constants=dict.fromkeys("Vk"), initial={"c": 0}
            ),
            "controls": {"dose": "pulses"},
        },
        2,
        {"V": 30, "k": 0.15},
        inputs=("dose",),
    ),
    "delayed births": Case(
        _births,
        {"N": negative_binomial(100)},
        {
            "known": KnownModel(
                {"N": "births_tau - d * N"},
                flows={"births": "a * N * exp(-N / N0)"},
                constants=dict.fromkeys(["a", "N0", "d"]),
            )
        },
        14,
        {"a": 8, "N0": 500, "d": 0.17},
    ),
}


def _oscillator():
    t = np.linspace(0, 50, 501)
    x = chained(lambda x, z: [x[1], -x[0] - 0.3 * x[1] - 0.5 * z], lambda x: x[0], (1, 0), 5, 20, t)
    return _frame(t, x, "qv")


# The true terms of its second equation are q, v and q_tau.
OSCILLATOR = Case(
    _oscillator,
    {"q": gaussian(0.02)},
    {"known": KnownModel({"q": "v", "v": "..."})},
    5,
    {},
    ("v",),
)


def _viral_dynamics():
    def rhs(x, z):
        return [-2.7e-5 * x[0] * x[2], z - 4 * x[1], 0.012 * x[1] - 3 * x[2]]

    t = np.arange(0, 8.01, 0.25)
    x = chained(rhs, lambda x: 2.7e-5 * x[0] * x[2], (4e8, 0, 1), 0.4, 3, t)
    return _frame(t, x, "TIV")


def _neutrophils():
    def rhs(x, z):
        drug = 0.6 * x[2]
        return [0.24 * x[0] * ((1 - drug) * (5 / x[1]) ** 0.17 - 1), 0.24 * (z - x[1]), -0.5 * x[2]]

    t = np.arange(0, 43.0)
    return _frame(t, chained(rhs, lambda x: x[0], (5, 5, 3), 4, 3, t), ["P", "N", "C"])


def _plankton():
    def grazing(x):
        return x[0] * x[1] / (1 + 0.25 * x[0])

    def rhs(x, z):
        return [x[0] * (1 - x[0] / 6) - 0.9 * grazing(x), 0.35 * z - 0.45 * x[1]]

    t = np.arange(0, 100.1, 0.5)
    return _frame(t, chained(rhs, grazing, (4, 0.5), 1.2, 5, t), ["prey", "predators"])


# The forms are those of the papers, and the numbers are typical ones.
PUBLISHED = {
    # Target cells, with an eclipse phase before an infected cell sheds: Baccam et al. (2006).
    "influenza in a host": Case(
        _viral_dynamics,
        {"V": log_normal(0.2)},
        {
            "known": KnownModel(
                {"T": "-infection", "I": "infection_tau - delta * I", "V": "p * I - 3 * V"},
                flows={"infection": "beta * T * V"},
                constants={"beta": None, "p": None, "delta": 4},
                initial={"T": 4e8, "I": 0},
            )
        },
        0.4,
        {"beta": 2.7e-5, "p": 0.012},
        ("T", "I"),
    ),
    # Neutrophils after chemotherapy, with their transit as a kernel: Friberg et al. (2002).
    "myelosuppression": Case(
        _neutrophils,
        {"N": log_normal(0.05)},
        {
            "known": KnownModel(
                {
                    "P": "0.24 * P * ((1 - slope * C) * (5 / N)^gamma - 1)",
                    "N": "0.24 * (P_tau - N)",
                    "C": "-0.5 * C",
                },
                constants=dict.fromkeys(["slope", "gamma"]),
                initial={"P": 5, "C": 3},
            )
        },
        4,
        {"slope": 0.6, "gamma": 0.17},
        ("P", "C"),
    ),
    # Rosenzweig and MacArthur's (1963) predator and prey, with a delay from meal to birth.
    "prey alone": Case(
        _plankton,
        {"prey": log_normal(0.1)},
        {
            "known": KnownModel(
                {
                    "prey": "r * prey * (1 - prey / K) - 0.9 * meals",
                    "predators": "e * meals_tau - 0.45 * predators",
                },
                flows={"meals": "prey * predators / (1 + 0.25 * prey)"},
                constants=dict.fromkeys("rKe"),
            )
        },
        1.2,
        {"r": 1, "K": 6, "e": 0.35},
        ("predators",),
    ),
}

"""Records whose constants change in time, from solvers that share no code with the package."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from pysindy_lct import DistributedDelaySINDy, KnownModel, Measurement

from .systems import TOLERANCES

LOGISTIC_TIMES = np.arange(0, 160.1, 0.5)
# For each case the key that changes, and r, r / K and the mean delay at a time.
LOGISTIC = {
    "growing capacity": (("x", "x x_tau"), lambda t: (0.5, 0.5 / (50 + 0.25 * t), 4.0 + 0 * t)),
    "harvest": (("x", "x"), lambda t: (np.where(t < 80, 0.5, 0.38), 0.01, 4.0 + 0 * t)),
    "slowing": ("x_tau", lambda t: (0.5, 0.01, 3.6 + 1.2 * t / 160)),
}


def _stages(fed, stages, mean):
    return len(stages) / mean * (np.r_[fed, stages[:-1]] - stages)


def _solved(rates, start, t, **options):
    return solve_ivp(rates, t[[0, -1]], start, t_eval=t, **TOLERANCES | options).y


@cache
def clean_logistic(name):
    def rates(t, y):
        r, crowding, mean = LOGISTIC[name][1](t)
        return np.r_[y[0] * (r - crowding * y[-1]), _stages(y[0], y[1:], mean)]

    return _solved(rates, np.full(11, 10.0), LOGISTIC_TIMES)[0]


def fit_logistic(name, seed, **settings):
    x = clean_logistic(name)
    x = x + 0.1 * x.std() * np.random.default_rng(seed).standard_normal(len(x))
    model = DistributedDelaySINDy(verbose=False, **settings)
    return model.fit(x, LOGISTIC_TIMES, feature_names=["x"])


def long_harvest(rows):
    """Times and noisy samples of a harvest that begins halfway, however long the record."""
    t = 0.5 * np.arange(rows)

    def rates(now, y):
        r = 0.5 if now < t[-1] / 2 else 0.45
        return np.r_[y[0] * (r - 0.01 * y[-1]), _stages(y[0], y[1:], 4.0)]

    x = _solved(rates, np.full(11, 10.0), t)[0]
    return t, x + 0.1 * x.std() * np.random.default_rng(0).standard_normal(rows)


def contact_rate(t):
    return 0.23 + 0.16 * np.cos(2 * np.pi * t / 130) * np.exp(-t / 400)


def _counts(means, chance, size=50):
    return chance.negative_binomial(size, size / (size + means)).astype(float)


@cache
def _wave_totals():
    def rates(t, y):
        flow = contact_rate(t) * y[0] * y[1] / 1e7
        return np.r_[-flow, flow - 0.2 * y[1], _stages(flow, y[2:8], 18), 0.3 * flow, 0.01 * y[7]]

    start = np.r_[1e7, 300, np.full(6, contact_rate(0) * 300), 0, 0]
    return np.diff(_solved(rates, start, np.arange(241.0))[-2:])


def two_waves(seed):
    """Daily cases and deaths, after a row for the start."""
    counts = _counts(_wave_totals(), np.random.default_rng(seed))
    return pd.DataFrame(np.vstack([[np.nan] * 2, counts.T]), columns=["cases", "deaths"])


def outbreak_model(seen, constants, initial, size, period=None, **settings):
    """An SIR model of daily cases, which are the share ``seen`` of infections, and deaths."""
    known = KnownModel(
        {"S": "-f", "I": "f - 0.2 * I"},
        flows={"f": f"beta * S * I / {size}"},
        constants={"beta": None} | constants,
        initial={"S": size} | initial,
    )
    measurements = {
        "cases": Measurement(f"{seen} * f", over="total", period=period),
        "deaths": Measurement("ratio * f_tau", over="total", period=period),
    }
    settings = {"varying": {"beta": "time"}, "verbose": False} | settings
    return DistributedDelaySINDy(known=known, measurements=measurements, **settings)


def fit_two_waves(seed, **settings):
    return outbreak_model(0.3, {"ratio": None}, {"I": 300}, 1e7, **settings).fit(two_waves(seed))


def fit_germany(folder, **settings):
    """Every infection is taken to be a case, so the delay and the ratio are those from cases."""
    table = pd.read_csv(Path(folder) / "germany_2020.csv", index_col="date", parse_dates=True)
    return outbreak_model(1, {"ratio": None}, {}, 8.3e7, period=7, **settings).fit(table)


def fatality(t):
    return 0.015 + 0.06 * np.exp(-t / 50)


@cache
def _weekly_totals():
    waves = (2000, 50, 15), (5000, 170, 22), (4000, 290, 18)

    def cases(t):
        return 20 + sum(size * np.exp(-(((t - at) / width) ** 2) / 2) for size, at, width in waves)

    def rates(t, y):
        return np.r_[_stages(fatality(t) * cases(t), y[:4], 15), cases(t), y[3]]

    t, start = np.arange(0, 365.0, 7), np.r_[np.full(4, fatality(0) * cases(0)), 0, 0]
    return t[1:], np.diff(_solved(rates, start, t, max_step=2)[-2:])


def fit_falling_ratio(seed, **settings):
    """Weekly deaths: a share of the cases, delayed."""
    t, (cases, deaths) = _weekly_totals()
    deaths = _counts(deaths, np.random.default_rng(seed), 200)
    model = DistributedDelaySINDy(
        known=KnownModel({}, flows={"fatal": "ratio * cases"}, constants={"ratio": None}),
        measurements={"deaths": Measurement("fatal_tau", over="total")},
        controls={"cases": "totals"},
        **{"verbose": False} | settings,
    )
    return model.fit(pd.DataFrame({"deaths": deaths, "cases": cases.round()}, t))


WELL_STEPS = {400: 0.25, 750: 0.2}


def well(seed):
    """Daily rain and a weekly level, by Euler's rule in hundredths of a day."""
    chance, days = np.random.default_rng(seed), np.arange(-200, 1101)
    rain = chance.exponential(6, len(days)) * (chance.random(len(days)) < 0.35)
    y, levels = np.r_[10.28, np.full(3, 2.1)], []
    for day, amount in zip(days, rain, strict=True):
        base = 10 + sum(size for at, size in WELL_STEPS.items() if day > at)
        for _ in range(100):
            y += 0.01 * np.r_[0.004 * y[3] - 0.03 * (y[0] - base), _stages(amount, y[1:], 12)]
        levels.append(y[0])
    h = np.where(days % 7, np.nan, levels + chance.normal(0, 0.015, len(days)))
    return pd.DataFrame({"h": h, "rain": rain}, days).loc[0:]


def fit_well(seed, **settings):
    model = DistributedDelaySINDy(controls={"rain": "totals"}, verbose=False, **settings)
    return model.fit(well(seed))

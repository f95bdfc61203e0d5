"""Valid dosing designs of every usual kind. The truth is a sum of exponentials for each dose."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from pysindy_lct import KnownModel, Measurement, read_events

from .trial import Trial

DOSE = 100.0
ROUTES = {
    "bolus": {"DV": "dose / V - k * DV"},
    "oral": {"A": "dose - ka * A", "DV": "ka * A / V - k * DV"},
    "oral with a lag": {"A": "dose_tau - ka * A", "DV": "ka * A / V - k * DV"},
}
NOISES = ("constant", "proportional", "combined")
# So many earlier doses make a steady state, to the last digit that matters.
_STEADY_DOSES = 200


class Regimen(NamedTuple):
    """``count`` doses, ``interval`` apart. With no count, the only dose is at a steady state."""

    count: int | None = 1
    interval: float = 12.0

    @property
    def times(self):
        if self.count is None:
            return self.interval * np.arange(-_STEADY_DOSES, 1)
        return self.interval * np.arange(self.count)

    def events(self):
        return {"TIME": 0.0, "AMT": DOSE, "II": self.interval * (self.count != 1)} | (
            {"SS": 1} if self.count is None else {"ADDL": self.count - 1}
        )


def concentration(t, regimen, V, k, ka=math.inf, lag=0.0):
    """Bateman's formula, summed over the doses."""
    since = np.maximum(np.subtract.outer(t, regimen.times) - lag, 0)
    if math.isinf(ka):
        return DOSE / V * np.sum((since > 0) * np.exp(-k * since), axis=1)
    return DOSE / V * ka / (ka - k) * np.sum(np.exp(-k * since) - np.exp(-ka * since), axis=1)


def assayed(c, rng, proportional=0.0, constant=0.0):
    if not constant:
        return c * rng.lognormal(0, proportional, len(c))
    return rng.normal(c, np.hypot(constant, proportional * c))


def subjects_of(regimen, samples):
    """A frame for each pair of times and values, by way of an event table."""
    rows = []
    for subject, (t, values) in enumerate(samples, 1):
        rows.append({"ID": subject} | regimen.events())
        rows += [{"ID": subject, "TIME": a, "DV": b} for a, b in zip(t, values, strict=True)]
    table = read_events(pd.DataFrame(rows))
    return [one.drop(columns="ID") for _, one in table.groupby("ID")]


def settings_of(route, noise=None):
    equations = ROUTES[route]
    constants = dict.fromkeys(["V", "k"] + ["ka"] * ("A" in equations))
    known = KnownModel(equations, constants=constants, initial=dict.fromkeys(equations, 0))
    settings = {"known": known, "controls": {"dose": "pulses"}}
    settings |= {"chain_length": math.inf} if "lag" in route else {}
    return settings | {"measurements": {"DV": Measurement(noise=noise)}}


def design(seed):
    """One, several or steady doses; rich, sparse or late samples; and any kind of noise."""
    rng = np.random.default_rng([seed, 3])
    route, noise = str(rng.choice(list(ROUTES))), str(rng.choice(NOISES))
    sampling = rng.choice(["rich", "sparse", "late"])
    count = [1, int(rng.integers(2, 15)), None][rng.integers(3)]
    regimen = Regimen(count, float(rng.choice([8, 12, 24])))
    typical = {"V": rng.uniform(20, 150), "k": rng.uniform(1.2, 3.5) / regimen.interval}
    if route != "bolus":
        typical["ka"] = typical["k"] * rng.uniform(5, 15)
    lag = rng.uniform(0.3, 1) / typical["ka"] if "lag" in route else 0.0
    first = 0.3 if sampling == "late" else 0.03
    grid = regimen.interval * np.geomspace(first, 1.5 if count == 1 else 0.95, 10)
    grid = np.round(grid + lag, 2) + regimen.times[-1]
    peak = concentration(grid, regimen, lag=lag, **typical).max()
    sizes = rng.uniform(0.05, 0.15) * (noise != "constant"), rng.uniform(0.015, 0.04) * peak
    sizes = sizes[0], sizes[1] * (noise != "proportional")

    n_subjects = rng.integers(8, 15) if sampling == "sparse" else rng.choice([1, 1, 4, 6])
    spread, samples = rng.choice([0.0, 0.2]) * (n_subjects > 1), []
    for _ in range(n_subjects):
        own = typical | {name: rng.lognormal(math.log(typical[name]), spread) for name in "Vk"}
        t = np.sort(rng.choice(grid, rng.integers(2, 5), False)) if sampling == "sparse" else grid
        samples.append((t, assayed(concentration(t, regimen, lag=lag, **own), rng, *sizes)))
    settings = settings_of(route, noise if rng.random() < 0.3 else None)
    means = {"dose_tau": lag} if lag else {}
    return Trial(subjects_of(regimen, samples), settings, constants=typical, means=means)

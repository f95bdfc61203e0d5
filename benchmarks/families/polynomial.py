"""Sparse polynomial systems of one to three states, and the paper's own cases."""

import numpy as np
import pandas as pd

from benchmarks import spoiled, systems
from benchmarks.random_systems import CHANGE, random_change, random_population, random_system

from .trial import Trial

NOISE, PAPER_NOISE = 0.05, 0.5


def as_trial(system, samples, t=None, **truth):
    """``samples`` has an array for each record."""
    states, (source, mean, _) = list(system.terms), system.delays[0]
    copy = system.flow_copy if callable(source) else f"{states[source]}_tau"
    records = [pd.DataFrame(x, system.t if t is None else t, states) for x in samples]
    return Trial(records, system.settings, **{"terms": system.terms, "means": {copy: mean}} | truth)


def plain(seed):
    system = random_system(seed)
    return as_trial(system, [system.draw(NOISE, seed)])


def with_flow(seed):
    system = random_system(seed, "alone")
    return as_trial(system, [system.draw(NOISE, seed)])


def in_records(seed):
    """Six records, in which two or three constants are scattered by 0.15."""
    (system, records), rng = random_population(seed), np.random.default_rng(seed)
    noise = NOISE * system.clean.std(axis=0)
    return as_trial(system, [x + rng.normal(0, noise, x.shape) for x in records])


def with_change(seed):
    """One constant drifts or steps by 30%."""
    system, key, sign = random_change(seed)
    trial, factor = as_trial(system, [system.draw(NOISE, seed)]), 1 + sign * CHANGE
    terms = {
        state: {name: c * factor ** (key == (state, name)) for name, c in equation.items()}
        for state, equation in trial.terms.items()
    }
    means = {name: mean * factor ** (key == name) for name, mean in trial.means.items()}
    return Trial(trial.records, trial.settings, terms, means=means, changing=(key,))


def spoiled_by(way, seed):
    system, t, x = spoiled.spoil(way, seed)
    return as_trial(system, [x], t, spoiled=True)


def of_the_paper(seed):
    system = list(systems.NOISY_CASES.values())[seed % len(systems.NOISY_CASES)]
    return as_trial(system, [system.draw(PAPER_NOISE, seed)])

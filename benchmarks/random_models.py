"""Random stated models, each with an experiment and its record.

A draw is made again only if it has too few constants or a dull record. No fit has a say in it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from pysindy_lct import DistributedDelaySINDy, KnownModel, Measurement

from .model_families import FAMILIES, Draft, rounded
from .stated_solver import MEAN, Statement

TRUTH_RTOL = 1e-10


@dataclass(frozen=True, eq=False)
class RandomModel:
    """``free`` names the constants to estimate, and ``open_starts`` the states with no start given.

    ``noises`` has each measured state's kind of noise and standard deviation, which is that of the
    logarithm if it is proportional. ``truth`` has every state at the rows of ``record``.
    """

    family: str
    stiff: bool
    statement: Statement
    free: tuple
    open_starts: tuple
    noises: dict
    truth: pd.DataFrame
    record: pd.DataFrame

    @property
    def unknowns(self):
        """The true value of all that a fit estimates, apart from the noise."""
        names = [*self.free, MEAN] if self.statement.delay else self.free
        starts = {name: self.statement.initial[name] for name in self.open_starts}
        return {name: self.statement.constants[name] for name in names} | starts

    def estimator(self):
        stated = self.statement
        constants = {name: value for name, value in stated.constants.items() if name != MEAN}
        known = KnownModel(
            stated.equations,
            flows=stated.flows,
            constants=constants | dict.fromkeys(self.free),
            initial={k: v for k, v in stated.initial.items() if k not in self.open_starts},
        )
        measurements = {name: Measurement(noise=kind) for name, (kind, _) in self.noises.items()}
        settings = {"controls": {"dose": "pulses"}} if stated.doses else {}
        if stated.delay:
            settings |= {"chain_length": stated.delay[1], "history": "first"}
        return DistributedDelaySINDy(
            known=known, measurements=measurements, verbose=False, **settings
        )

    def fit(self):
        return self.estimator().fit(self.record)


def _sampling_times(draft):
    n = draft.chance.integers(20, 61)
    # Geometric times would pass over the later doses and cycles.
    if len(draft.doses) > 1 or draft.happens(0.5):
        t = rounded(draft.length / n, 2) * np.arange(1, n + 1)
    else:
        t = np.geomspace(draft.length / draft.between(30, 300), draft.length, n)
        t *= (t[1] / t[0]) ** draft.chance.uniform(-0.25, 0.25, n)
    return np.array([rounded(time, 4) for time in t])


def _moves(x):
    """Whether samples change by far more than the noise, and not all in a jump or two."""
    away = np.abs(x - np.median(x)) > 0.1 * np.ptp(x)
    return np.ptp(x) > 0.35 * x.max() > 0 and away.sum() >= 8


def _measure(draft, x):
    """The kind of noise, its standard deviation, and the samples."""
    level = draft.between(0.02, 0.06)
    # No assay keeps its relative precision over more than about three decades.
    if x.min() > 1e-3 * x.max() and draft.happens(0.6):
        return ("proportional", level), x * draft.chance.lognormal(0, level, len(x))
    sd = level * np.sqrt(np.mean(x**2))
    return ("constant", sd), draft.chance.normal(x, sd)


def _free_constants(draft, columns):
    names = [name for name in draft.constants if name != MEAN]
    # People estimate more from more columns, and mostly take fast rates from the literature.
    n = min(4 + draft.chance.binomial(4, 0.15 * columns), len(names))
    odds = np.array([0.25 if name in draft.fast_constants else 1 for name in names])
    chosen = draft.chance.choice(names, n, replace=False, p=odds / odds.sum())
    return tuple(name for name in names if name in chosen)


def _draw(family, stiff, chance):
    draft = Draft(chance, stiff)
    family(draft)
    if len(draft.constants.keys() - {MEAN}) < 4:
        return None
    statement, sampled = draft.statement(), _sampling_times(draft)
    t = pd.Index(np.union1d(sampled, [0, *draft.doses]), name="time")
    # Far below the least amount, which is that of a fast intermediate in the smallest unit.
    path = statement.solve(t.to_numpy(), atol=1e-20, rtol=TRUTH_RTOL)
    truth = pd.DataFrame(path, t, list(draft.equations))
    lively = [name for name in truth if _moves(truth.loc[sampled, name].to_numpy())]
    if draft.readout not in lively:
        return None
    others = chance.permutation([name for name in lively if name != draft.readout]).tolist()
    measured = {draft.readout, *others[: chance.choice(3, p=[0.25, 0.4, 0.35])]}
    noises, record = {}, pd.DataFrame(index=t)
    for name in filter(measured.__contains__, truth):
        noises[name], samples = _measure(draft, truth.loc[sampled, name].to_numpy())
        record[name] = pd.Series(samples, sampled)
    if draft.doses:
        record["dose"] = [draft.doses.get(time, 0.0) for time in t]
    numbers = [name for name in noises if isinstance(draft.initial[name], float)]
    open_starts = [name for name in numbers if draft.initial[name]] if draft.happens(0.35) else []
    free = _free_constants(draft, len(measured))
    parts = statement, free, tuple(open_starts), noises, truth, record
    return RandomModel(family.__name__, stiff, *parts)


@cache
def random_model(seed):
    """Any eight seeds in a row give a stiff and a mild model of each family."""
    chance, (lap, family) = np.random.default_rng(seed), divmod(seed, len(FAMILIES))
    while (model := _draw(FAMILIES[family], bool(lap % 2), chance)) is None:
        pass
    return model

"""Random systems, of which every third is spoiled in a way that the default fit cannot express."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from .misleading import moving_average
from .random_systems import random_system
from .systems import System

NOISE = 0.05
WAYS = ("a term outside the library", "a hidden cycle", "an unmeasured state", "smoothing")
# The spoiling term or cycle is this large, beside the spread of the rate that it joins.
_STRENGTH = 0.5
# A discrete delay is solved as a chain of this many stages, and any other with its nearest whole.
_MOST_STAGES = 60


class Trial(NamedTuple):
    """A record, and the system whose terms and delay are the truth that a fit can have."""

    way: str | None
    system: System
    t: np.ndarray
    x: np.ndarray


def trial(seed):
    if seed % 3:
        system = random_system(seed)
        return Trial(None, system, system.t, system.draw(NOISE, seed))
    way = WAYS[seed // 3 % len(WAYS)]
    return Trial(way, *spoil(way, seed))


def spoil(way, seed):
    """A system that can be spoiled in that way, and its times and samples."""
    for other in range(seed, seed + 10**7, 10**5):
        system = random_system(other)
        if way == "smoothing":
            return system, *moving_average(system.t, system.draw(4 * NOISE, seed), 7)
        spoiled = (_hidden_state if way == "an unmeasured state" else _with_more)(system, way, seed)
        if spoiled is not None:
            return spoiled, spoiled.t, spoiled.draw(NOISE, seed)
    raise RuntimeError(f"No system could be spoiled by {way}.")


def _hidden_state(system, _, __):
    """Without one state that another reads, and that is not the delayed one."""
    names, source = list(system.terms), system.delays[0][0]
    for at, name in enumerate(names):
        others = {state: terms for state, terms in system.terms.items() if state != name}
        if at != source and any(name in term for terms in others.values() for term in terms):
            delays = ((source - (at < source), *system.delays[0][1:]),)
            return replace(
                system, terms=others, delays=delays, solution=np.delete(system.clean, at, 1)
            )
    return None


def _with_more(system, way, seed):
    chance, n = np.random.default_rng(seed), len(system.start)
    target, read = chance.integers(n, size=2)
    size = _STRENGTH * np.gradient(system.clean[:, target], system.t).std()
    centre, spread = system.clean[:, read].mean(), system.clean[:, read].std()
    rate = 2 * np.pi / chance.uniform(2, 12)
    source, mean, shape = system.delays[0]
    stages = round(min(shape, _MOST_STAGES))

    def rhs(t, y):
        rates = np.array(system.rhs(y[:n], y[-1:], None))
        more = (
            np.sin(rate * t)
            if way == "a hidden cycle"
            else np.tanh(2 * (y[read] - centre) / spread)
        )
        rates[target] += size * more
        return np.r_[rates, stages / mean * (np.r_[y[source], y[n:-1]] - y[n:])]

    def runs_away(_, y):
        return 20 - np.abs(y).max()

    runs_away.terminal = True
    start = np.r_[system.start, np.full(stages, system.start[source])]
    x = (
        solve_ivp(
            rhs, system.t[[0, -1]], start, t_eval=system.t, events=runs_away, rtol=1e-8, atol=1e-10
        )
        .y[:n]
        .T
    )
    moving = len(x) == len(system.t) and np.all(x[-60:].std(axis=0) > 0.1 * x.std(axis=0))
    return replace(system, solution=x) if moving else None

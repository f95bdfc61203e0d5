"""Whether the search finds the memory of a flow, and stays out of two traps.

``python -m benchmarks.flows [sections]`` prints Markdown tables and saves them in
``benchmarks/results``. Nothing is declared but the library.
"""

import re

import numpy as np

from pysindy_lct import DistributedDelaySINDy

from . import dense_and_heavy, flow_systems, hard_searches, search
from .random_systems import random_system
from .studies import count, over_draws, run_sections, table


def _covers(delay, mean):
    return delay.mean_interval[0] <= mean <= delay.mean_interval[1]


def fit_named(name, seed):
    """True terms, τ covered, the transfer error, and a serious check."""
    system, other = flow_systems.NAMED[name]
    model = system.fit(system.draw(flow_systems.NOISE, seed))
    right, serious = system.has_true_terms(model), any(check.serious for check in model.checks_)
    covered = right and _covers(model.delays_[0], system.delays[0][1])
    return right, covered, flow_systems.transfer_error(model, other), serious


def named():
    """Four systems with a delayed flow, at η = 0.05."""
    rows = []
    for name in flow_systems.NAMED:
        terms, covered, errors, serious = over_draws(fit_named, 10, name).T
        rows.append(
            [name, count(terms), count(covered), f"{np.median(errors):.3f}", count(serious)]
        )
    return table(["case", "true terms", "τ covered", "median transfer", "serious checks"], rows)


def fit_random(flow, seed):
    """True terms, a miss, and wrong with no serious check."""
    system = random_system(seed, flow)
    x = system.draw(search.RANDOM_NOISE, seed)
    right, missed, serious = search.outcome(system, system.fit(x), x, system.t)
    return right, missed, not (right or serious)


def _random(flow, draws):
    row = list(map(count, over_draws(fit_random, draws, flow).T))
    return table(["true terms", "misses", "wrong and silent"], [row])


def random():
    """Random systems with a delayed flow, at η = 0.05."""
    return _random("alone", 100)


def products():
    """Random systems in which a delayed flow also multiplies a state."""
    return _random("products", 30)


def finds_two_sharp_lags(seed):
    """The two copies of x may take the lags in either order."""
    system = hard_searches.TWO_SHARP_LAGS
    model = system.fit(system.draw(0.01, seed))
    names = np.array(model.get_feature_names())[model.coefficients()[0] != 0]
    lags = {delay.name: round(delay.mean, 1) for delay in model.delays_}
    # At a sharp lag, the power of a copy is the copy of the power.
    found = {
        (lags.get(re.sub(r"\^\d$", "", name)), re.sub(r".*\^(\d).*", r"\1", name)) for name in names
    }
    return found == {(1.0, "2"), (0.5, "3")}


def finds_closed_loop(seed):
    """Whether the one delay is that of u, and its interval holds the truth."""
    model = DistributedDelaySINDy(controls={"u": "held"}, verbose=False)
    model.fit(hard_searches.closed_loop(seed), 1.0, feature_names=["y", "u"])
    return [delay.name for delay in model.delays_] == ["u_tau"] and _covers(model.delays_[0], 4)


def traps():
    """Records on which a slope, or noise, explains nearly everything."""
    distances = over_draws(dense_and_heavy.heavy_tail, 10)[:, 1]
    rows = [
        ["two sharp lags", count(over_draws(finds_two_sharp_lags, 10))],
        ["a closed loop's delay", count(over_draws(finds_closed_loop, 10))],
        ["a dense record's terms", count(over_draws(dense_and_heavy.dense_record, 40))],
        ["a heavy tail's median distance", f"{np.median(distances):.1%}"],
    ]
    return table(["case", "found"], rows)


if __name__ == "__main__":
    run_sections("flows", __doc__, [named, random, products, traps])

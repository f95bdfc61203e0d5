"""Whether the search finds the best model, and how long it takes.

``python -m benchmarks.search [sections]`` prints Markdown tables and saves them in
``benchmarks/results``. A *miss* is a fit whose winner scores more than 6 worse than the true terms
do when they are imposed. Times are CPU times, over that of the README's fit in the same workers.
"""

from functools import partial

import numpy as np

from . import hard_searches, systems
from .random_systems import random_system
from .studies import count, default_fit, over_draws, readme_seconds, run_sections, table, timed

MISS = 6.0
RANDOM_NOISE = 0.05


def judge(system, x, t):
    """The `outcome` of a fit, and its time over the README's."""
    unit = readme_seconds()
    model, seconds = timed(partial(system.fit, x, t))
    return *outcome(system, model, x, t), seconds / unit


def outcome(system, model, x, t):
    """True terms, a miss, and a serious check."""
    true_terms, missed = system.has_true_terms(model), False
    if not true_terms:
        imposed = system.fit_true_terms(x, model.get_feature_names(), t)
        missed = model.candidates_[0].score > imposed.candidates_[0].score + MISS
    return true_terms, missed, any(check.serious for check in model.checks_)


def _row(name, results):
    terms, missed, serious, times = results.T[:4]
    spread = ", ".join(f"{value:.1f}" for value in np.quantile(times, [0.5, 0.9, 1]))
    return [name, count(terms), count(missed), count(serious), spread]


_HEADER = ["true terms", "misses", "serious checks", "time: median, 90%, worst"]


def _random(seed):
    system = random_system(seed)
    return *judge(system, system.draw(RANDOM_NOISE, seed), system.t), len(system.start)


def random():
    """Random systems, at η = 0.05."""
    results = over_draws(_random, 100)
    rows = [_row(n, results[results[:, -1] == n]) for n in (1, 2, 3)]
    return table(["states", *_HEADER], [*rows, _row("all", results)])


def _named(records, noise, seed):
    return judge(records[0], *hard_searches.draw_records(records, noise, seed))


def named():
    """Systems that lead a search astray."""
    cases = hard_searches.NAMED.items()
    return table(["case", *_HEADER], [_row(k, over_draws(_named, 10, *case)) for k, case in cases])


def sines():
    """A sine with noise of standard deviation 0.2, by its period in samples."""
    draws = {
        period: over_draws(_named, 3, [hard_searches.sine(period)], hard_searches.SINE_NOISE)
        for period in range(5, 15)
    }
    rows = [_row(period, results) for period, results in draws.items()]
    return table(["period", *_HEADER], [*rows, _row("all", np.vstack([*draws.values()]))])


def repeated(system, noise, seed):
    x = system.draw(noise, seed)
    once, often = system.fit(x), system.fit([x] * 12, [system.t] * 12)
    return (
        system.keeps_terms(once, often),
        system.has_true_terms(once),
        system.has_true_terms(often),
    )


def repeats():
    """One record passed twelve times."""
    cases = {
        "logistic at step 2, η = 0.2": (systems.logistic(10, 2.0), 0.2),
        "logistic at step 0.1, η = 0.2": (systems.logistic(), 0.2),
        "vector-borne, η = 0.05": (hard_searches.VECTOR_BORNE, 0.05),
        "sine": (hard_searches.sine(), hard_searches.SINE_NOISE),
    }
    rows = [[name, *map(count, over_draws(repeated, 5, *case).T)] for name, case in cases.items()]
    return table(["case", "the same terms, or truer", "true terms once", "twelve times"], rows)


def _hopeless(make, seed):
    unit = readme_seconds()
    model, seconds = timed(partial(default_fit, *make(seed)))
    return bool(model.delays_), any(check.serious for check in model.checks_), seconds / unit


def _too_small(seed):
    system = hard_searches.LIBRARY_TOO_SMALL
    return system.draw(0.05, seed), system.t


def hopeless():
    """Records that the library cannot explain."""
    rows = []
    for name, make, draws in (
        ("Van der Pol with no cubic term on offer", _too_small, 10),
        ("20 columns of white noise", hard_searches.wide_noise, 2),
    ):
        delays, serious, times = over_draws(_hopeless, draws, make).T
        rows.append([name, count(delays), count(serious), f"{times.max():.1f}"])
    return table(["record", "a delay reported", "serious checks", "worst time"], rows)


if __name__ == "__main__":
    run_sections("search", __doc__, [random, named, sines, repeats, hopeless])

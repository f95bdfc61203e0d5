"""Known models, fitted with no starting values.

``python -m benchmarks.known [sections]`` prints Markdown tables and saves them in
``benchmarks/results``. Times are CPU times, over that of the README's fit in the same workers.
"""

from functools import partial

import numpy as np

from .known_models import CASES, OSCILLATOR, PUBLISHED, outbreak_settings
from .measurements import terms_of
from .studies import count, over_draws, readme_seconds, run_sections, table, timed


def judge(case, model):
    """The relative error of τ, whether it is covered, and the shares of the rest that are."""
    [delay] = model.delays_
    low, high = delay.mean_interval
    intervals = model.parameter_intervals_
    constants = [
        intervals[name][0] <= v <= intervals[name][1] for name, v in case.constants.items()
    ]
    band, truth = model.trajectory(), case.truth[list(case.hidden)]
    inside = (band.lower[truth.columns] <= truth) & (truth <= band.upper[truth.columns])
    states = inside.to_numpy().mean() if case.hidden else np.nan
    return abs(delay.mean / case.delay - 1), low <= case.delay <= high, np.mean(constants), states


def _draw(name, seed):
    case, unit = (CASES | PUBLISHED)[name], readme_seconds()
    model, seconds = timed(partial(case.fit, seed))
    return *judge(case, model), any(check.serious for check in model.checks_), seconds / unit


def _table(names, draws):
    rows = []
    for name in names:
        error, covered, constants, states, serious, times = over_draws(_draw, draws, name).T
        shares = [f"{part.mean():.0%}".replace("nan%", "") for part in (constants, states)]
        spread = f"{np.median(times):.1f}, {times.max():.1f}"
        rows.append(
            [name, f"{np.median(error):.2%}", count(covered), *shares, count(serious), spread]
        )
    header = ["median error of τ", "τ covered", "constants covered", "unmeasured states covered"]
    return table(["model", *header, "serious checks", "time: median, worst"], rows)


def cases():
    """Complete models, of which the constants and the kernel are unknown."""
    return _table(CASES, 20)


def published():
    """Further published models, each with an unmeasured state."""
    return _table(PUBLISHED, 10)


def completes_oscillator(seed):
    return terms_of(OSCILLATOR.fit(seed), 1) == {"q", "v", "q_tau"}


def completes_outbreak(seed):
    model = CASES["outbreak"].fit(seed, **outbreak_settings("infections + ..."))
    return terms_of(model, 1) == {"I"}


def partly():
    """Equations that the search must complete."""
    rows = [
        ["a delayed oscillator, from its position", count(over_draws(completes_oscillator, 10))],
        ["the outbreak's recovery", count(over_draws(completes_outbreak, 10))],
    ]
    return table(["model", "true terms"], rows)


if __name__ == "__main__":
    run_sections("known", __doc__, [cases, published, partly])

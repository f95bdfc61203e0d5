"""Whether a fit finds which constant changes in time, and how, together with the terms.

``python -m benchmarks.changes [sections]`` prints Markdown tables and saves them in
``benchmarks/results``.
"""

from functools import partial

import numpy as np

from . import changing_records as records
from . import scenarios, systems
from .measurements import terms_of
from .random_systems import random_change, random_system
from .studies import (
    count,
    default_fit,
    over_draws,
    quietly,
    readme_seconds,
    run_sections,
    table,
    timed,
)

# A path is covered if its band holds this share of the rows.
_COVERED = 0.88


def _holds(interval, value):
    return (interval[0] <= value) & (value <= interval[1])


def _held(model, key, truth):
    """The share of the rows at which the band holds the truth; 0 if there is no band."""
    return (
        _holds(model.variations_[key].values[1:], truth).mean() if key in model.variations_ else 0
    )


def _is_warned(model):
    return any(check.serious for check in model.checks_)


def _covers(model, mean):
    return len(model.delays_) == 1 and _holds(model.delays_[0].mean_interval, mean)


def judge_logistic(name, seed):
    """Right, a serious check, all well, τ or its path covered, and the error of a step at 80."""
    model, (key, constants) = records.fit_logistic(name, seed), records.LOGISTIC[name]
    right = terms_of(model) == {"x", "x x_tau"} and list(model.variations_) == [key]
    means = constants(records.LOGISTIC_TIMES)[2]
    covered = _held(model, key, means) >= _COVERED if key == "x_tau" else _covers(model, 4.0)
    steps = model.variations_[key].steps if right else ()
    error = abs(steps[0] - 80) if len(steps) == 1 else np.inf
    return right, _is_warned(model), right and not _is_warned(model), covered, error


def logistic():
    """Logistic growth with one constant that changes. Nothing is declared."""
    rows = []
    for name in records.LOGISTIC:
        *flags, errors = over_draws(judge_logistic, 10, name).T
        rows.append([name, *map(count, flags), count(errors <= 2)])
    header = ["true terms and constant", "serious checks", "all well", "τ or its path covered"]
    return table(["case", *header, "one step, within 2 of 80"], rows)


def judge_waves(seed):
    """The median error of β's path, the days that its band holds, τ covered, a serious check."""
    model, truth = records.fit_two_waves(seed), records.contact_rate(np.arange(241))
    error = np.median(np.abs(model.variations_["beta"].values.estimate / truth - 1))
    return error, _held(model, "beta", truth), _covers(model, 18), _is_warned(model)


def judge_ratio(seed):
    """The delay covered, the gain covered, and a serious check."""
    model = records.fit_falling_ratio(seed)
    held = _held(model, "ratio", records.fatality(np.arange(7, 365, 7)))
    return _covers(model, 15), held >= _COVERED, _is_warned(model)


def judge_well(seed):
    """The same."""
    model = records.fit_well(seed)
    gain = model.coefficient_intervals_[0, model.get_feature_names().index("rain_tau")]
    return _covers(model, 12), _holds(gain, 0.004), _is_warned(model)


def driven():
    """An outbreak whose β is declared to change; a ratio and a well with nothing declared."""
    errors, held, *flags = over_draws(judge_waves, 10).T
    path = f"median error {np.median(errors):.1%}; the band holds {held.mean():.0%} of the days"
    rows = [["two waves", count(flags[0]), path, count(flags[1])]]
    for name, judge in (("a falling ratio", judge_ratio), ("a well", judge_well)):
        rows.append([name, *map(count, over_draws(judge, 10).T)])
    return table(["case", "τ covered", "gain or path covered", "serious checks"], rows)


def judge_random(seed):
    """True terms, those and the constant, and a false term or change with no serious check."""
    system, key, _ = random_change(seed)
    model = system.fit(system.draw(0.05, seed))
    terms = system.has_true_terms(model)
    right = terms and list(model.variations_) == [key]
    false = system.has_false_terms(model) or set(model.variations_) - {key}
    return terms, right, bool(false) and not _is_warned(model)


def random():
    """Random systems at η = 0.05, in which one constant drifts or steps by 30%."""
    header = ["true terms", "and that constant", "wrong and silent"]
    return table(header, [list(map(count, over_draws(judge_random, 60).T))])


def _fit_system(system, noise, seed):
    return system.fit(system.draw(noise, seed))


STEADY = {
    "logistic": lambda seed: _fit_system(systems.logistic(10, 0.5), 0.2, seed),
    "noise in the dynamics": lambda seed: default_fit(*scenarios.stochastic_logistic(seed)[::-1]),
    "correlated errors": lambda seed: default_fit(*scenarios.correlated_logistic(seed)[::-1]),
    "random systems": lambda seed: _fit_system(random_system(seed), 0.05, seed),
}


def reports_change(name, seed):
    return bool(STEADY[name](seed).variations_)


def steady():
    """Records whose constants are fixed."""
    rows = [[name, count(over_draws(reports_change, 25, name))] for name in STEADY]
    return table(["record", "a change is reported"], rows)


def length():
    """The time of a default fit that finds one step, as the record grows."""
    rows, yardstick = [], readme_seconds()
    for size in (1000, 4000, 16_000):
        t, x = records.long_harvest(size)
        model, seconds = timed(partial(quietly, default_fit, x, t))
        steps = [f"{step:.1f}" for one in model.variations_.values() for step in one.steps]
        rows.append([size, f"{seconds / yardstick:.1f}", ", ".join(steps), t[-1] / 2])
    return table(["rows", "time over the README's fit", "steps found", "true step"], rows)


if __name__ == "__main__":
    run_sections("changes", __doc__, [logistic, driven, random, steady, length])

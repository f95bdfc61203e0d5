"""Stated models in ordinary designs, and random ones beside a SciPy fit that starts at the truth.

``python -m benchmarks.stated [sections]`` prints Markdown tables and saves them in
``benchmarks/results``. Times are CPU times, and both fits of a model run in the same worker.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from .designs import CASES, mirror
from .model_families import FAMILIES
from .random_models import random_model
from .scipy_fit import deviance, maximise, scipy_fit
from .stated_solver import MEAN
from .studies import count, over_draws, quietly, run_sections, table, timed

# Fits whose deviances differ by less are equally good.
_CLOSE = 2
# The record determines a constant if the standard error of its logarithm is below this.
_DETERMINED = 0.5


def _is_right(name, seed):
    return CASES[name].is_right(seed)


def designs():
    """Ordinary designs, and how often each has its right outcome."""
    rows = [[name, count(over_draws(_is_right, 10, name))] for name in CASES]
    return table(["design", "right"], rows)


class Outcome(NamedTuple):
    """How the fit of one random model went.

    ``excess`` is its deviance minus SciPy's, and is infinite if it raised ``error``. ``serious``
    names its serious checks. ``covered`` says of each free constant whether its interval holds the
    truth, and is empty after an error.
    """

    seed: int
    family: str
    stiff: bool
    determined: bool
    error: str | None
    excess: float
    serious: tuple
    covered: dict
    seconds: float
    scipy_seconds: float

    @property
    def reached(self):
        return self.excess <= _CLOSE

    @property
    def silently_worse(self):
        return not (self.reached or self.error or self.serious)


def _fit_or_error(case):
    try:
        return quietly(case.fit)
    except Exception as error:
        return error


def _deviance_of(case, model):
    """At the model's constants and delay. An open start is given its best value for those."""
    values = case.unknowns | {name: model.parameters_[name] for name in case.free}
    if case.statement.delay:
        if not model.delays_:
            return np.inf
        values[MEAN] = model.delays_[0].mean
    return deviance(case, maximise(case, values, case.open_starts) if case.open_starts else values)


def outcome(seed, peer=None):
    """Fit one random model. ``peer`` is its ``scipy_fit(seed)``, if that is already at hand."""
    # This keeps compiling and late imports out of the times.
    quietly(mirror, 0)
    case, peer = random_model(seed), peer or scipy_fit(seed)
    determined = all(peer.log_errors[name] < _DETERMINED for name in case.free)
    model, seconds = timed(partial(_fit_or_error, case))
    error, excess, serious, covered = None, np.inf, (), {}
    if isinstance(model, Exception):
        error = f"{type(model).__name__}: {model}"
    else:
        excess = _deviance_of(case, model) - peer.deviance
        serious = tuple(check.name for check in model.checks_ if check.serious)
        for name in case.free:
            low, high = model.parameter_intervals_[name]
            covered[name] = bool(low <= case.unknowns[name] <= high)
    facts = determined, error, excess, serious, covered, seconds, peer.seconds
    return Outcome(seed, case.family, case.stiff, *facts)


def _named_outcome(seed):
    # An array keeps a dict whole, and would take a tuple apart.
    return outcome(seed)._asdict()


def _row(label, outcomes):
    fitted = [each for each in outcomes if not each.error]
    times = [
        (each.seconds, each.scipy_seconds, each.seconds / each.scipy_seconds) for each in fitted
    ]
    covered = [flag for each in fitted if each.determined for flag in each.covered.values()]
    return [
        label,
        count([each.reached for each in outcomes]),
        len(outcomes) - len(fitted),
        sum(each.silently_worse for each in outcomes),
        *([f"{median:.2f}" for median in np.median(times, axis=0)] if fitted else [""] * 3),
        count([each.determined for each in outcomes]),
        f"{np.mean(covered):.0%} of {len(covered)}" if covered else "",
    ]


def report(outcomes):
    """A table by family and by stiffness. Times and coverage are of the fits that did not crash."""
    groups = {
        family.__name__: [each for each in outcomes if each.family == family.__name__]
        for family in FAMILIES
    }
    groups["stiff"] = [each for each in outcomes if each.stiff]
    groups["not stiff"] = [each for each in outcomes if not each.stiff]
    groups["all"] = outcomes
    header = ["models", f"within {_CLOSE} of SciPy", "crashes", "worse, with no serious check"]
    header += ["median seconds", "SciPy's", "median ratio", "determined", "their constants covered"]
    return table(header, [_row(label, group) for label, group in groups.items()])


def random():
    """Random models, fitted with no start, beside SciPy started at the truth."""
    return report([Outcome(**facts) for facts in over_draws(_named_outcome, 60)])


if __name__ == "__main__":
    run_sections("stated", __doc__, [designs, random])

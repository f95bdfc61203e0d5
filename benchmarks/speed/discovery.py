"""Untuned discovery, and how its cost grows with the samples and the variables."""

import warnings
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise

import numpy as np

from benchmarks.six_variables import SIX
from benchmarks.speed.baseline import HES1, NOISE, baseline, noisy_record
from benchmarks.speed.measuring import (
    COLUMNS,
    Unfinished,
    goal,
    isolated,
    megabytes,
    section,
    time_calls,
    times,
)
from benchmarks.speed.simulation import hes1_equation
from pysindy_lct import FitWarning

SIZES = (10_000, 100_000, 1_000_000)
_SIX_NOISE = 0.05


def report():
    by_hand, ours = baseline(), _on_hes1()
    ratio = by_hand.total / ours.warm
    return section(
        "Discovery",
        "The same record as the grid, with no grid or threshold, and intervals included.",
        ["", *COLUMNS, "found"],
        [
            ["the grid by hand", *by_hand.cells(), ""],
            ["DistributedDelaySINDy", *ours.cells(), _found(*ours.outcome)],
        ],
        goal(f"{times(ratio)} faster, against a goal of 100×", ratio >= 100),
    )


def report_denser():
    steps = [HES1.length / (size - 1) for size in SIZES]
    return _report_growth("Denser sampling", f"Hes1 over {HES1.length} time units", steps)


def report_longer():
    steps = [HES1.step] * len(SIZES)
    return _report_growth("A longer record", f"Hes1 at a step of {HES1.step}", steps)


def report_six_variables():
    six, two = isolated(_time_six), _on_hes1()
    ratio = six.warm / two.warm
    return section(
        "Six variables",
        f"Each may be delayed, and three are: 91 terms, {len(SIX.t):,} samples, noise "
        f"{_SIX_NOISE}. The true delays are {', '.join(str(delay[1]) for delay in SIX.delays)}.",
        ["", *COLUMNS[1:], "found"],
        [
            [name, *each.cells()[1:], _found(*each.outcome)]
            for name, each in (("Hes1", two), ("six variables", six))
        ],
        goal("The true terms", six.outcome[0]),
        goal(f"{times(ratio)} the time of Hes1, against a limit of 15×", ratio <= 15),
    )


def _report_growth(title, record, steps):
    rows, timings = [], []
    for size, step in zip(SIZES, steps, strict=True):
        try:
            timing = isolated(time_samples, size, step)
        except Unfinished as error:
            rows.append([f"{size:,}", "", "", "", f"nothing: {error}"])
            break
        timings.append(timing)
        rows.append([f"{size:,}", *timing.cells()[1:], _found(*timing.outcome)])

    notes = [goal("A fit at every size", False)]
    if len(timings) == len(SIZES):
        largest = timings[-1].peak
        notes = [
            _growth("Time", [timing.warm for timing in timings]),
            _growth("Peak memory", [timing.peak for timing in timings]),
            goal(f"The largest takes {megabytes(largest)}, against a limit of 2 GB", largest < 2e9),
        ]
    introduction = f"Discovery on {record}, at noise {NOISE}. The true delay is 20."
    return section(title, introduction, ["samples", *COLUMNS[1:], "found"], rows, *notes)


def _growth(name, values):
    ratios = [after / before for before, after in pairwise(values)]
    text = f"{name} grows {' and then '.join(map(times, ratios))}, against a limit of 13×"
    return goal(text, max(ratios) <= 13)


@cache
def _on_hes1():
    return isolated(_time_hes1)


def _time_hes1():
    return time_calls(partial(_fit, HES1, noisy_record()), 3, partial(_judge, HES1))


def _time_six():
    return _time_one_fit(SIX, SIX.draw(_SIX_NOISE, seed=0))


def time_samples(size, step):
    system = replace(HES1, length=(size - 1) * step, step=step)
    # solve_ivp would take minutes over the longest record.
    x = hes1_equation().simulate(system.start, system.t)
    x += NOISE * x.std(axis=0) * np.random.default_rng(0).normal(size=x.shape)
    return _time_one_fit(system, x)


def _time_one_fit(system, x):
    warm_up = partial(_fit, HES1, noisy_record())
    return time_calls(partial(_fit, system, x), 1, partial(_judge, system), warm_up)


def _fit(system, x):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return system.fit(x)


def _judge(system, model):
    return system.has_true_terms(model), [delay.mean for delay in model.delays_]


def _found(true_terms, delays):
    means = ", ".join(f"{mean:.3g}" for mean in delays) or "none"
    return f"{'the true' if true_terms else 'other'} terms; delay {means}"

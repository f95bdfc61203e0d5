"""Warm fits of the scoreboard's families, and the memory of a long record, beside 0.3.0."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from benchmarks.scoreboard.families import DRAWS, FIRST_SEED
from benchmarks.speed.measuring import goal, megabytes, seconds, section, times
from benchmarks.speed.processes import ROOT, process, released

_TIME_LIMIT, _MEMORY_LIMIT = 0.6, 0.5
_LANES = 2

_IMPORTS = (
    "import warnings; warnings.simplefilter('ignore'); from benchmarks.families import FAMILIES; "
    "from benchmarks.families.trial import judge"
)
_COMPILE_ALL = "from pysindy_lct._util.compilation import Allowance; Allowance.use_up_all()"
_OUTCOME = (
    "one = judge(trial, model); result = [[one.true_terms] * (bool(trial.terms) > trial.spoiled), "
    "[bool(one.wrong and not one.serious)], [bool(one.serious and not one.wrong)] * "
    "(not trial.spoiled), one.delays_covered, one.covered]"
)
_FIGURES = "true terms", "wrong and silent", "false alarms", "τ covered", "coefficients covered"


def report_families():
    cases = [(name, FIRST_SEED + draw) for name, count in DRAWS.items() for draw in range(count)]
    with released() as release, ThreadPoolExecutor(_LANES) as pool:
        lanes = pool.map(partial(_in_turns, release), (cases[k::_LANES] for k in range(_LANES)))
        fits = {case: pair for lane in lanes for case, pair in lane.items()}

    def total(family=None):
        own = [pair for (name, _), pair in fits.items() if family in (None, name)]
        return np.sum([[time for time, _ in pair] for pair in own], axis=0)

    def counts(at):
        for side in (0, 1):
            marks = [mark for pair in fits.values() for mark in pair[side][1][at]]
            yield f"{sum(marks)}/{len(marks)}"

    totals = {name: total(name) for name in DRAWS} | {"all": total()}
    rows = [[name, seconds(a), seconds(b), times(b / a)] for name, (a, b) in totals.items()]
    rows += [[name, *counts(at), ""] for at, name in enumerate(_FIGURES)]
    ratio = totals["all"][1] / totals["all"][0]
    return section(
        "Warm fits beside the release",
        "CPU times of the scoreboard's families. The two versions take turns at each record.",
        ["", "0.3.0", "now", "ratio"],
        rows,
        goal(f"They take {ratio:.3f} of the time, against {_TIME_LIMIT}", ratio <= _TIME_LIMIT),
    )


def _in_turns(release, cases):
    """For each case, the time and the outcome of the release's fit, and then of today's."""

    def fitted(run, name, seed):
        run(f"trial = FAMILIES[{name!r}]({seed})")
        return run("model = trial.fit()")[0], run(_OUTCOME)[1]

    with process(release) as then, process(ROOT) as now:
        now(_COMPILE_ALL)
        for run in (then, now):
            run(_IMPORTS)
            # Between them, these families need all the compiled code.
            for name in ("paper", "stated", "subjects", "an unmeasured state"):
                fitted(run, name, 1)
        return {case: [fitted(run, *case) for run in (then, now)] for case in cases}


def report_memory():
    with released() as release, ThreadPoolExecutor(2) as pool:
        then, now = pool.map(_long_record, (release, ROOT))
    ratio = now[1] / then[1]
    return section(
        "A million samples beside the release",
        "The record of the section `longer`. The memory is that of the whole process.",
        ["", "0.3.0", "now"],
        [
            ["time", seconds(then[0]), seconds(now[0])],
            ["peak memory", megabytes(then[1]), megabytes(now[1])],
        ],
        goal(
            f"It takes {ratio:.3f} of the memory, against {_MEMORY_LIMIT}", ratio <= _MEMORY_LIMIT
        ),
    )


def _long_record(source):
    """The first process only fills numba's cache, for the compiler takes memory too."""
    for size in (10_000, 1_000_000):
        with process(source) as run:
            run("from benchmarks.speed.discovery import HES1, time_samples")
            result = run(f"one = time_samples({size}, HES1.step); result = one.warm, one.peak")[1]
    return result

"""Run a fixed part of every study, and print each figure beside the recorded one.

A figure is WORSE if a sign test on the paired draws says so. Times are CPU times in *yardsticks*,
runs of one fixed ``solve_ivp`` problem in the same worker, so they do not follow the machine.
The real records need the folder that ``PYSINDY_LCT_DATA`` names.
"""

import argparse
import json
import sys
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from benchmarks import systems
from benchmarks.speed import compilation
from benchmarks.studies import FIRST_SEED, quietly, table, timed

from . import accuracy, speed
from .figures import TIME

_RECORDED = Path(__file__).with_name("recorded.json")
_LATEST = Path(__file__).parents[1] / "results" / "scoreboard.json"
_YARDSTICK = systems.logistic()


def _yardstick():
    system = _YARDSTICK
    return timed(partial(systems.solve, system.rhs, system.start, system.delays, system.t))[1]


def _draw(case, seed):
    speed.warm_up()
    before = _yardstick()
    result, seconds = timed(partial(quietly, case.trial, seed))
    return case.read(result) | {TIME: 2 * seconds / (before + _yardstick())}


def measure(cases):
    """The draws of each figure, by (study, case, figure)."""
    speed.warm_up()
    jobs = [(case, FIRST_SEED + draw) for case in cases for draw in range(case.draws)]
    results = Parallel(-1, batch_size=1)(delayed(_draw)(*job) for job in jobs)
    draws = defaultdict(list)
    for (case, _), result in zip(jobs, results, strict=True):
        for figure, number in result.items():
            draws[case.study, case.name, figure].append(float(f"{number:.4g}"))
    return draws


def _key(study, case, figure):
    return f"{study}: {case}: {figure.name}"


def compare(draws, recorded):
    """A row for each figure, and then one for its draws in all the cases of each study."""
    rows, pools = [], defaultdict(lambda: ([], []))
    for (study, case, figure), now in draws.items():
        then = recorded.get(_key(study, case, figure), [])
        if len(then) != len(now):
            rows.append([study, case, figure.name, figure.text(now), "", "not recorded"])
            continue
        # One case's few fits are too short to time.
        if figure != TIME or study == "speed":
            rows.append([study, case, *_cells(figure, now, then)])
        if figure.better and study != "speed":
            for pool in (pools[study, figure], pools["all", figure]):
                pool[0].extend(now)
                pool[1].extend(then)
    totals = [[study, "all", *_cells(figure, *pool)] for (study, figure), pool in pools.items()]
    return rows + sorted(totals, key=lambda row: row[0] == "all")


def _cells(figure, now, then):
    return figure.name, figure.text(now), figure.text(then), figure.change(now, then)


def _save(path, draws):
    lines = (f"{json.dumps(key, ensure_ascii=False)}: {json.dumps(draws[key])}" for key in draws)
    path.parent.mkdir(exist_ok=True)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def main():
    cases = [*speed.cases(), *accuracy.cases()]
    studies = [*dict.fromkeys(case.study for case in cases), "release"]
    parser = argparse.ArgumentParser("python -m benchmarks.scoreboard", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; default: all")
    parser.add_argument("--record", action="store_true", help="keep these figures as the record")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(studies):
        parser.error(f"unknown study: {', '.join(sorted(unknown))}")
    chosen = options.studies or studies

    recorded = json.loads(_RECORDED.read_text("utf-8")) if _RECORDED.exists() else {}
    draws = measure([case for case in cases if case.study in chosen])
    rows = compare(draws, recorded)
    print(table(["study", "case", "figure", "now", "recorded", "change"], rows), flush=True)
    latest = {_key(*key): numbers for key, numbers in draws.items()}
    _save(_LATEST, latest)
    if options.record:
        _save(_RECORDED, recorded | latest)
    if "release" in chosen:
        print("\n" + compilation.report_readme())
    sys.exit(int(np.any([row[-1] in ("WORSE", "SLOWER") for row in rows]) and not options.record))


if __name__ == "__main__":
    main()

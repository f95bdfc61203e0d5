"""How long a first fit compiles and a warm one takes, beside 0.2.0. It needs a git clone."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import scenarios, systems
from benchmarks.speed.measuring import Unfinished, seconds, section, times

_ROOT = Path(__file__).parents[2]
_RELEASE = "1d8fbd5"
_HEADER = ["record", "work", "0.2.0", "now", "ratio"]
_WARM_FITS = 15

# For each line of its input, it makes that call and prints the CPU time.
_SCRIPT = """
import sys, time, warnings
import numpy as np
from pysindy_lct import DistributedDelaySINDy
warnings.simplefilter("ignore")
t, x = np.load(sys.argv[1])
model = DistributedDelaySINDy(verbose=False)
calls = {"fit": lambda: model.fit(x, t), "simulate": lambda: model.simulate([10], t)}
for line in sys.stdin:
    start = time.process_time()
    calls[line.strip()]()
    print(time.process_time() - start, flush=True)
"""


def report():
    rows = _readme_rows() + _rows("with a disturbance", *scenarios.stochastic_logistic(0))
    return section("Compiling", _INTRODUCTION, _HEADER, rows)


def report_readme():
    return section("Beside the release", _INTRODUCTION, _HEADER, _readme_rows())


_INTRODUCTION = "Two new processes with empty numba caches make each call at the same time."


def _readme_rows():
    logistic = systems.logistic()
    return _rows("the README's", logistic.t, logistic.draw(0.2, 0))


def _rows(name, t, x):
    with tempfile.TemporaryDirectory() as folder:
        _unpack_release(folder)
        np.save(record := Path(folder, "record.npy"), [t, x.ravel()])
        with (
            _start(folder, record, Path(folder, "then")) as then,
            _start(_ROOT, record, Path(folder, "now")) as now,
        ):
            first, simulation = (_call("fit", then, now), _call("simulate", then, now))
            fits = [_call("fit", then, now) for _ in range(_WARM_FITS)]
    warm = [statistics.median(each) for each in zip(*fits, strict=True)]
    works = {
        "compiling the fit": np.subtract(first, warm),
        "and the simulator": np.subtract(first, warm) + simulation,
        "a warm fit": warm,
    }
    return [[name, work, seconds(a), seconds(b), times(b / a)] for work, (a, b) in works.items()]


def _unpack_release(folder):
    archive = subprocess.run(["git", "archive", _RELEASE], cwd=_ROOT, capture_output=True)
    if archive.returncode:
        raise Unfinished(f"it needs a clone that has commit {_RELEASE}.")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def _start(source, record, cache):
    return subprocess.Popen(
        [sys.executable, "-c", _SCRIPT, record],
        cwd=source,
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _call(name, *processes):
    for process in processes:
        print(name, file=process.stdin, flush=True)
    return [float(process.stdout.readline()) for process in processes]

"""How long a first fit compiles, beside the first release. It needs a git clone."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import scenarios, systems
from benchmarks.speed.measuring import Unfinished, seconds, section, times

_ROOT = Path(__file__).parents[2]
_FIRST_RELEASE = "9964224"
# Each line of its output is a first call's time, less that of a warm one.
_SCRIPT = """
import sys, time, warnings
import numpy as np
from pysindy_lct import DistributedDelaySINDy

warnings.simplefilter("ignore")
t, x = np.load(sys.argv[1])
model = DistributedDelaySINDy(verbose=False)
for call in (lambda: model.fit(x, t), lambda: model.simulate([10], t)):
    start = time.perf_counter()
    call()
    middle = time.perf_counter()
    call()
    print(2 * middle - start - time.perf_counter())
"""


def report():
    logistic = systems.logistic()
    records = {
        "the README's": (logistic.t, logistic.draw(0.2, 0)),
        "with a disturbance": scenarios.stochastic_logistic(0),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        _unpack_release(folder)
        for name, (t, x) in records.items():
            np.save(path := Path(folder, "record.npy"), [t, x.ravel()])
            then, now = (_compile_times(source, path) for source in (folder, _ROOT))
            for work, count in (("fit", 1), ("fit and simulate", 2)):
                before, after = sum(then[:count]), sum(now[:count])
                rows.append([name, work, seconds(before), seconds(after), times(after / before)])
    return section(
        "Compiling",
        "Each is a new process with an empty numba cache.",
        ["record", "first calls", "0.1.0", "now", "ratio"],
        rows,
    )


def _unpack_release(folder):
    archive = subprocess.run(["git", "archive", _FIRST_RELEASE], cwd=_ROOT, capture_output=True)
    if archive.returncode:
        raise Unfinished(f"it needs a clone that has commit {_FIRST_RELEASE}.")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def _compile_times(source, record):
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"NUMBA_CACHE_DIR": empty}
        command = [sys.executable, "-c", _SCRIPT, record]
        output = subprocess.check_output(command, cwd=source, env=environment)
    return [float(line) for line in output.split()]

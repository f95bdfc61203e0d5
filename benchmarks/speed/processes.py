"""Processes that run lines of Python, with this package or with 0.3.0. It needs a git clone."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from benchmarks.speed.measuring import Unfinished

ROOT = Path(__file__).parents[2]
_RELEASE = "f1a9fa2"

# It runs each line of its input, and prints the CPU time and whatever the line named `result`.
_SCRIPT = """
import io, json, sys, time
for line in sys.stdin:
    start, result = time.process_time(), None
    exec(line)
    print(json.dumps([time.process_time() - start, result]), flush=True)
"""


@contextmanager
def released():
    """A folder with the package of 0.3.0, and with today's benchmarks."""
    command = ["git", "archive", _RELEASE, "pysindy_lct"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise Unfinished(f"it needs a clone that has commit {_RELEASE}.")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        shutil.copytree(ROOT / "benchmarks", Path(folder, "benchmarks"))
        yield folder


@contextmanager
def process(source, **environment):
    """A function that runs a line in a new process, and returns its CPU time and its result."""
    # An install makes the bytecode, so that is no part of the first run.
    subprocess.run(
        [sys.executable, "-m", "compileall", "-q", "pysindy_lct"], cwd=source, check=True
    )
    with subprocess.Popen(
        [sys.executable, "-c", _SCRIPT],
        cwd=source,
        env=os.environ | {"MPLBACKEND": "agg", "OMP_NUM_THREADS": "1"} | environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as child:

        def run(line):
            print(line, file=child.stdin, flush=True)
            if not (answer := child.stdout.readline()):
                raise Unfinished("its process failed.")
            return json.loads(answer)

        yield run

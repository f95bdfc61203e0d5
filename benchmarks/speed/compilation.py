"""How long the README's steps take, first and later, beside 0.3.0. It needs a git clone."""

import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from benchmarks.speed.measuring import goal, seconds, section, times
from benchmarks.speed.processes import ROOT, process, released

# The most that the README's steps may take with an empty cache, as a share of the release's time.
_LIMIT = 0.5
_WARM_REPEATS = 9

_STEPS = {
    "import": "from pysindy_lct import DistributedDelaySINDy, datasets",
    "make the data": "data = datasets.logistic(noise=0.2)",
    "fit": "model = DistributedDelaySINDy().fit(data.x, data.t, feature_names=['x'])",
    "simulate": "model.simulate([10], range(200))",
    "plot": "model.plot().savefig(io.BytesIO())",
}
_WARM_STEPS = {
    "a warm fit": _STEPS["fit"],
    "400 warm simulations": "for k in range(400): model.simulate([10 + k / 100], range(200))",
}


def report():
    return beside_release()[0]


def beside_release():
    """The section, and whether the README's steps are within their limit."""
    with released() as release, _cold(release) as then, ThreadPoolExecutor(1) as pool:
        # Two runs last about as long as the release's one, so all feel the same load.
        running = pool.submit(_first_run, then)
        with _cold(ROOT) as now:
            first = _first_run(now)
        with _cold(ROOT) as now:
            second, before = _first_run(now), running.result()
            warm = {name: _warm(line, then, now) for name, line in _WARM_STEPS.items()}
    cold = {name: (before[name], (first[name] + second[name]) / 2) for name in _STEPS}
    total = tuple(map(sum, zip(*cold.values(), strict=True)))
    rows = cold | {"all of these": total} | warm
    met = total[1] <= _LIMIT * total[0]
    text = section(
        "Beside the release",
        "CPU times of the README's steps, in new processes with empty numba caches, side by side.",
        ["step", "0.3.0", "now", "ratio"],
        [[name, seconds(a), seconds(b), times(b / a)] for name, (a, b) in rows.items()],
        goal(f"With an empty cache, the steps take at most {times(_LIMIT)} as long", met),
    )
    return text, met


def _first_run(run):
    return {name: run(line)[0] for name, line in _STEPS.items()}


def _warm(line, *runs):
    """The median time in each process. They take turns, after a call that may still compile."""
    rounds = [[run(line)[0] for run in runs] for _ in range(1 + _WARM_REPEATS)]
    return [statistics.median(own) for own in zip(*rounds[1:], strict=True)]


@contextmanager
def _cold(source):
    with tempfile.TemporaryDirectory() as cache, process(source, NUMBA_CACHE_DIR=cache) as run:
        yield run

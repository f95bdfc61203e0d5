"""The same searches on one core, on two, and on a Dask cluster that loses a worker."""

import logging
import os
import tempfile
import threading
import time
from contextlib import contextmanager
from functools import partial

import joblib
import numpy as np
from joblib.externals.loky import get_reusable_executor

from benchmarks.procedures import noisy_hes1_search
from benchmarks.speed.baseline import HES1, noisy_record
from benchmarks.speed.measuring import (
    goal,
    isolated,
    require,
    seconds,
    section,
    time_calls,
    time_once,
)


def report():
    require("distributed")
    runs = {"serial": isolated(_time_searches, 1), "n_jobs=2": isolated(_time_on_joblib)}
    runs["Dask, 2 workers"], (elapsed, scores, was_lost) = isolated(_time_on_dask)
    serial_grid, serial_fit = runs["serial"]
    same = all(
        np.array_equal(grid.outcome, serial_grid.outcome)
        and np.array_equal(fit.outcome, serial_fit.outcome)
        for grid, fit in runs.values()
    )
    return section(
        "Workers",
        "The grid and discovery on Hes1. The first call includes the workers' imports.",
        ["", "grid, first call", "grid, warm", "discovery, first call", "discovery, warm"],
        [
            [name, *map(seconds, (grid.first, grid.warm, fit.first, fit.warm))]
            for name, (grid, fit) in runs.items()
        ],
        goal("All give the same scores, coefficients and delays, to the last bit", same),
        goal(
            f"With a Dask worker lost midway, the grid gives those scores in {seconds(elapsed)}",
            was_lost and np.array_equal(scores, serial_grid.outcome),
        ),
    )


def _grid_scores(x, n_jobs):
    return noisy_hes1_search().set_params(n_jobs=n_jobs).fit(x, HES1.t).cv_results_["bic"]


def _fitted_numbers(x, n_jobs):
    model = HES1.fit(x, n_jobs=n_jobs)
    return np.append(model.coefficients(), [delay.mean for delay in model.delays_])


def _time_searches(n_jobs):
    x = noisy_record()
    return [
        time_calls(partial(search, x, n_jobs), repeats, judge=np.asarray)
        for search, repeats in ((_grid_scores, 3), (_fitted_numbers, 1))
    ]


def _time_on_joblib():
    timings = _time_searches(2)
    # Idle workers would keep this process alive for minutes.
    get_reusable_executor(reuse=True).shutdown()
    return timings


def _time_on_dask():
    with _local_cluster() as client, joblib.parallel_config(backend="dask"):
        timings = _time_searches(-1)
        was_lost = threading.Event()
        threading.Thread(target=_lose_a_worker, args=(client, was_lost), daemon=True).start()
        elapsed, _, scores = time_once(partial(_grid_scores, noisy_record(), -1))
        return timings, (elapsed, scores, was_lost.is_set())


@contextmanager
def _local_cluster():
    from distributed import Client, LocalCluster

    with tempfile.TemporaryDirectory() as folder:
        cluster = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=folder,
            silence_logs=logging.CRITICAL,
        )
        with cluster, Client(cluster) as client:
            yield client


def _lose_a_worker(client, was_lost):
    """End the process of the first worker that is seen to have work."""
    while not (busy := [worker for worker, tasks in client.processing().items() if tasks]):
        time.sleep(0.01)
    was_lost.set()
    client.run(os._exit, 1, workers=busy[:1], on_error="ignore")

"""An ordered map over joblib's active backend, with a progress bar."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from numbers import Integral
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from ._progress import progress_bar

Item = TypeVar("Item")
Result = TypeVar("Result")


def parallel_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    n_jobs: int | None,
    verbose: bool | int | None,
    label: str,
) -> list[Result]:
    """``[function(item) for item in items]``, on ``n_jobs`` workers.

    BLAS gets one thread wherever the work runs. That avoids oversubscription, and makes the
    rounding, and so the result, the same for any number of workers.
    """
    items = list(items)
    with one_blas_thread():
        if count_workers(n_jobs) == 1 or len(items) < 2:
            results: Iterable[Result] = map(function, items)
        else:
            results = _in_workers(function, items, n_jobs)
        if verbose:
            results = progress_bar(results, label, len(items))
        return list(results)


class _OneBlasThread:
    """The limit is the whole process's, so the first thread in sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()


def one_blas_thread() -> _OneBlasThread:
    """A context in which BLAS has one thread."""
    return _ONE_BLAS_THREAD


def count_workers(n_jobs: int | None) -> int:
    """How many workers ``n_jobs`` means under the active joblib backend."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be None, a positive whole number, or -1 for all cores; got {n_jobs!r}."
        )
    return max(joblib.effective_n_jobs(n_jobs), 1)


def _in_workers(
    function: Callable[[Item], Result], items: list[Item], n_jobs: int | None
) -> Iterator[Result]:
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # This backend returns everything at the end.
        parallel = joblib.Parallel(n_jobs)
    # The data ride inside each task. Dask would scatter arguments, and scattered data are lost
    # with their worker, whereas a task is simply run again.
    tasks = (joblib.delayed(partial(_on_one_thread, function, item))() for item in items)
    yield from parallel(tasks)


def _on_one_thread(function: Callable[[Item], Result], item: Item) -> Result:
    with one_blas_thread():
        return function(item)


@cache
def _thread_pools() -> Any:
    """Finding the loaded libraries takes milliseconds, so each process does it once."""
    return ThreadpoolController()

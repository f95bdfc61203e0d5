"""An ordered map over joblib's active backend, and the progress bar."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial
from numbers import Integral
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

_SECONDS_BEFORE_BAR = 2.0

Item = TypeVar("Item")
Result = TypeVar("Result")

_LIMITING = threading.Lock()


def parallel_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    n_jobs: int | None = None,
    verbose: bool | int | None = False,
    label: str = "",
) -> list[Result]:
    """``[function(item) for item in items]``, on ``n_jobs`` or else the present `workers`.

    BLAS gets one thread wherever the work runs. That avoids oversubscription, and makes the
    rounding, and so the result, the same for any number of workers.
    """
    items = list(items)
    with one_blas_thread():
        if len(items) < 2 or count_workers(n_jobs) == 1:
            results: Iterable[Result] = map(function, items)
        else:
            results = _in_workers(function, items, n_jobs)
        if verbose:
            results = progress_bar(results, label, len(items))
        return list(results)


def workers(n_jobs: int | None) -> AbstractContextManager[Any]:
    """A context in which work goes to so many. None leaves that to the user's joblib settings."""
    count_workers(n_jobs)
    return nullcontext() if n_jobs is None else joblib.parallel_config(n_jobs=n_jobs)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context in which BLAS has one thread.

    The limit is the whole process's, so it has one owner at a time. A second thread would take
    the limit for the user's own setting, and put it back for good.
    """
    if not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _thread_pools().limit(limits=1):
            yield
    finally:
        _LIMITING.release()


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


def progress_bar(
    items: Iterable[Any] | None, label: str, total: int | None, layout: str | None = None
) -> Any:
    """A bar that appears only if the work turns out to be long, and leaves no trace."""
    from tqdm import tqdm

    return tqdm(
        items,
        label,
        total,
        leave=False,
        delay=_SECONDS_BEFORE_BAR,
        bar_format=layout,
        disable=not is_watched(),
    )


def is_watched() -> bool:
    """Whether ``stderr`` is a terminal or a notebook, as opposed to a log or nothing at all."""
    try:
        return bool(sys.stderr.isatty()) or type(sys.stderr).__module__.startswith("ipykernel")
    except (AttributeError, ValueError):
        return False

"""Where the work of one fit runs, and how its progress is shown."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .._parallel import Item, Result, count_workers, one_blas_thread, parallel_map, progress_bar


@dataclass(frozen=True)
class Runner:
    """The workers of a fit, and its one progress bar if it has any."""

    n_jobs: int | None = None
    bar: Any = None

    def map(self, function: Callable[[Item], Result], items: list[Item]) -> list[Result]:
        return parallel_map(function, items, n_jobs=self.n_jobs, verbose=False, label="")

    def tick(self, stage: str, steps: int = 1) -> None:
        if self.bar is not None:
            self.bar.set_description_str(stage, refresh=False)
            self.bar.update(steps)


@contextmanager
def running(n_jobs: int | None, verbose: bool) -> Iterator[Runner]:
    """A runner. BLAS has one thread meanwhile, so the result is the same on any number of cores."""
    count_workers(n_jobs)
    with one_blas_thread():
        if verbose:
            with progress_bar(None, "Screening", None) as bar:
                yield Runner(n_jobs, bar)
        else:
            yield Runner(n_jobs)

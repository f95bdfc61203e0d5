"""Fits candidates for the search, on workers ahead of their turn if there are any."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from itertools import islice

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import refine
from pysindy_lct._util.parallel import count_workers, parallel_map

# A candidate, and the deviance above which its fit is given up.
Job = tuple[Model, float]

# Fits that take fewer multiplications than this cost more to send than to do.
_WORTH_SENDING = 5e7


class Fitter:
    """A result is used only for the very job that made it, so workers cannot change a search."""

    def __init__(self) -> None:
        self.workers = count_workers(None)
        self._ahead: dict[tuple[Mesh, Job], Model] = {}
        self._last_work = 0.0

    def fit(self, mesh: Mesh, job: Job, upcoming: Iterable[Job]) -> Model:
        if (mesh, job) not in self._ahead:
            spare = (self.workers - 1) * (self._last_work > _WORTH_SENDING)
            jobs = [job, *islice(upcoming, spare)]
            work = partial(_refine, mesh)
            models = parallel_map(
                work,
                jobs,
            )
            self._ahead = {(mesh, one): model for one, model in zip(jobs, models, strict=True)}
        model = self._ahead.pop((mesh, job))
        self._last_work = model.work
        return model


def _refine(mesh: Mesh, job: Job) -> Model:
    return refine(mesh, job[0], give_up_above=job[1])

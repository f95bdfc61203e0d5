"""A step test is searched twice: as it stands, and with its states at rest before the step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.sampling.rest import copies_deviance, rested, resting_time
from pysindy_lct._inference.likelihood.sampling.samples import Samples

from .score import FREE_PAST_PENALTY
from .search import Search
from .tasks import REACH


def with_or_without_rest(
    mesh: Mesh, samples: Samples, searched: Callable[[Mesh], Search]
) -> tuple[Search, Samples]:
    """The better search, and all the samples as it takes them."""
    search = searched(mesh)
    if time := resting_time(mesh.problem, mesh.samples):
        # A rest favours other terms, so it needs a search of its own.
        other = searched(mesh.with_samples(rested(mesh.samples, time)))
        score = other.score(other.best) - copies_deviance(mesh.samples)
        # States that were moving while their controls rested have a free past.
        if score < search.score(search.best) + FREE_PAST_PENALTY:
            _prefer_shorter_delay(other)
            return other, rested(samples, time)
    return search, samples


def _prefer_shorter_delay(search: Search) -> None:
    """After a lone step, a kernel and a decay draw the same curve in each other's roles.

    Only a disturbance tells them apart. The fit absorbs its slow part, which flatters the faster
    decay, so the longer delay must win by more than any close rival would.
    """
    ranking, best, limit = search.ranking, search.best, search.ranking.bar + REACH
    copies = search.problem.copies_in_use(best.support)
    alike = [
        model
        for score, model in ranking.ranked()
        if score < limit and np.array_equal(model.support, best.support) and not model.set_aside
        if ranking.is_apart(model, [best])
    ]
    ranking.leader = min([best, *alike], key=lambda m: sum(m.kernel(j).mean for j in copies))

"""Carry the result of a search on a part of a large study over to all of it."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .likelihood.cohorts import by_cohorts
from .likelihood.discretisation.mesh import Mesh
from .likelihood.model import Model
from .likelihood.refine import linearise, refine
from .likelihood.resolution import SEARCH_NODES, carried
from .likelihood.sampling.parts import representative
from .likelihood.sampling.samples import Samples
from .search.budget import Budget
from .search.plan import WHOLE_STUDY
from .search.proposals.terms import better_terms
from .search.search import REACH, Search, Start

# The most numbers that the filter may keep for a whole study.
_MOST_ENTRIES = 8e7
# A path that misses the rest of a record by this many times the variance of its part has lost it.
_LOST = 1.3


def on_whole_study(search: Search, samples: Samples, choose_terms: bool) -> Search:
    """The same search if it saw everything, and else a short one on all that fits in memory."""
    mesh, best = search.mesh, search.best
    if mesh.samples.duration >= samples.duration:
        return search
    share = _MOST_ENTRIES / linearise(mesh, best).entries(best.stochastic)
    whole = mesh.with_samples(representative(samples, max(share, 1.0) * mesh.samples.duration))
    extended = partial(_extended, int(mesh.counts.max()))
    if start := by_cohorts(whole, best, extended, search.budget.is_shown):
        # The cohorts' own paths flatter this start, so its first step may raise the deviance.
        model = refine(whole, start, tolerance=REACH / 2)
    else:
        model = extended(whole, carried(best, mesh, whole))
    if not math.isfinite(model.deviance):
        return search
    proposals = [one for one in WHOLE_STUDY if choose_terms or one is not better_terms]
    last = Search(whole, search.table, Budget(whole, search.budget.effort), proposals)
    last.cut_short = search.cut_short
    last.ranking.add(model)
    last.run(Start(model.with_terms_of(rival)) for rival in search.survivors(REACH))
    return last


def _extended(seen: int, whole: Mesh, start: Model) -> Model:
    """A model fitted to a whole record, for most of which it has only the smoother's path.

    The search has ``seen`` so many nodes of its longest segment.
    """
    fits = []
    if whole.n_nodes <= SEARCH_NODES or whole.counts.max() <= seen:
        fits.append(model := refine(whole, start))
        assert model.noise is not None and start.noise is not None
        lost = model.leaves_structure or np.any(model.noise > _LOST * start.noise)
        if math.isfinite(model.deviance) and not lost:
            return model
    # The errors of that path add up over many cycles, and would drag the kernels along.
    fits.append(refine(whole, refine(whole, replace(start, process_noise=None), pinned=True)))
    return min(fits, key=lambda fit: fit.deviance)

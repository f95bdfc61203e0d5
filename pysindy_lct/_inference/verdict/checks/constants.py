"""The named constants that the record leaves undetermined, alone or together."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components

from pysindy_lct._inference.likelihood.posterior import Posterior
from pysindy_lct._model.results import Check
from pysindy_lct._model.unknowns import Role

# A constant whose logarithm has a larger standard error than this is not determined.
_UNDETERMINED = 1.0
# Two such constants that correlate more than this lie on one ridge.
_TOGETHER = 0.5


def constant_checks(posterior: Posterior) -> Iterator[Check]:
    """One check for each group that can only move together, and one for those that move alone."""
    free, errors = posterior.free, np.sqrt(np.diag(posterior.covariance))
    # Narrow bounds cap the error, but then they are all that is known.
    vague = errors > np.minimum(_UNDETERMINED, (free.upper - free.lower) / math.sqrt(12))
    rows = enumerate(free.rows)
    loose = {at: row.name for at, row in rows if row.role == Role.CONSTANT and vague[at]}
    places, names = list(loose), np.array(list(loose.values()))
    if not places:
        return
    linked = np.abs(posterior.covariance[np.ix_(places, places)]) > _TOGETHER * np.outer(
        errors[places], errors[places]
    )
    groups = connected_components(linked)[1]
    for group in (names[groups == label].tolist() for label in np.unique(groups)):
        if len(group) > 1:
            yield Check(
                "inseparable_constants",
                f"The record cannot separate {', '.join(group[:-1])} and {group[-1]}: it shows "
                "only a combination, such as a product, so their own values mean nothing.",
                "Fix all but one of them, write the combination as one constant, or measure more.",
                serious=True,
            )
        else:
            yield Check(
                "vague_constant",
                f"The record hardly determines {group[0]}. It may be zero, or trade with the scale "
                "of an unmeasured state.",
                "Fix it, give that state's start in initial, or measure more.",
                serious=True,
            )

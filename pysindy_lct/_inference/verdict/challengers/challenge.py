"""What every challenger gives back."""

from __future__ import annotations

from typing import NamedTuple

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._model.results import Check

# A lead in score below the first is no evidence. Within the second, two models fit about as well.
NO_EVIDENCE, AS_WELL = 2.0, 6.0
# The fit of a challenger is given up once it must end this far behind in deviance.
FAR_BEHIND = 150.0


class Challenge(NamedTuple):
    """A challenger that leads the winner by ``lead``, or is not far behind.

    Its ``model`` joins the posterior, and has the library's terms first. It has a ``check`` if it
    stands.
    """

    lead: float
    model: Model | None
    check: Check | None = None


def standing(challenges: list[Challenge]) -> list[Check]:
    """The strongest check of each name, with the challenger that is furthest ahead first."""
    checks = [one.check for one in sorted(challenges, key=lambda one: -one.lead) if one.check]
    strongest: dict[str, Check] = {}
    for check in sorted(checks, key=lambda check: not check.serious):
        strongest.setdefault(check.name, check)
    return list(strongest.values())

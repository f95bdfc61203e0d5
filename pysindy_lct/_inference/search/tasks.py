"""What waits in the search's queue: models to fit, and moves that propose more."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntEnum

from pysindy_lct._inference.likelihood.model import Model

# A task that stands further behind the best than this can neither win nor be a close rival.
REACH = 10.0


class Need(IntEnum):
    """When a task is wanted. Whatever admits a later kind admits the earlier ones."""

    ALWAYS = 0
    # While the best model leaves structure in the record.
    IF_UNEXPLAINED = 1
    # While the budget's patience with long shots lasts.
    IF_PATIENT = 2


class Turn:
    """Handicaps of the tasks of which nothing can be foreseen, in the order that they run.

    A model that is foreseen to win goes before those from ``COARSE_MESH`` on, and a rival that is
    foreseen to lose by so much takes its turn among them.
    """

    FIRST_SCREENS = -math.inf
    FIRST_FITS = -2 * REACH
    COARSE_MESH = -2.0
    NOISE = -1.5
    ASSUMPTIONS = -1.0
    PATH = -1.2
    CHANGE = -0.75
    CHANGING_TERMS = -0.6
    SWEEP = -0.5
    RIVAL_CHANGE = -0.4
    TRADE = -0.25
    MIXTURE = REACH / 8
    WEAK_DELAY = REACH / 5
    SECOND_SWEEP = REACH / 4
    OTHER_SCREENS = REACH / 3
    LAST = REACH


@dataclass(frozen=True, eq=False)
class Task:
    """A candidate to fit, or a move that gives further tasks.

    Attributes
    ----------
    foreseen : the score that it is foreseen to reach. None stands for the best score so far,
        whatever that is, and suits a task of which nothing can be foreseen.
    handicap : added to that, to say how soon it is worth its cost.
    only_for : a model that must still be the best for the task to be worth anything.
    need : when it is wanted at all.
    climbing : whether the candidate is worth improving even if it does not come near the best.
    """

    action: Model | Callable[[], Iterable[Task]]
    foreseen: float | None = None
    handicap: float = 0.0
    only_for: Model | None = None
    need: Need = Need.ALWAYS
    climbing: bool = False

    def lag(self, best: float) -> float:
        """How far behind the best score it stands. The least lag goes first."""
        return self.handicap + (0.0 if self.foreseen is None else self.foreseen - best)

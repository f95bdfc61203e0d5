"""What a fit is asked to find, once the user's settings have been checked."""

from __future__ import annotations

from dataclasses import dataclass

from ._measuring.measurement import Measurement
from ._records.record import Record
from ._terms.term_set import TermSet
from ._typing import Floats
from ._unknowns import Unknown


@dataclass(frozen=True)
class DelayedCopy:
    """A delayed copy on offer. ``source`` counts the states, then the controls."""

    source: int
    mean: Unknown
    chain_length: Unknown


@dataclass(frozen=True, eq=False)
class Problem:
    """Records, terms and prior knowledge.

    ``lower`` and ``upper`` bound each coefficient, as (states, terms). Equal bounds fix it, and
    fixing it at 0 forbids the term. A term whose bounds exclude 0 is always in the model.
    """

    records: tuple[Record, ...]
    terms: TermSet
    copies: tuple[DelayedCopy, ...]
    kernel: str
    lower: Floats
    upper: Floats
    measurements: tuple[Measurement, ...] = ()

    def measurement(self, state: int) -> Measurement:
        return self.measurements[state] if self.measurements else Measurement()

    @property
    def n_states(self) -> int:
        return self.records[0].x.shape[1]

    @property
    def n_present(self) -> int:
        """The number of states and controls, which is the input index of the first copy."""
        return self.n_states + self.records[0].u.shape[1]

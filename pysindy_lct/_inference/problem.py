"""What a fit is asked to find, once the user's settings have been checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from pysindy_lct._data.record import Record
from pysindy_lct._model.description import Description


@dataclass(frozen=True, eq=False)
class Problem(Description):
    """A description, and records with a column for each of its states and controls."""

    records: tuple[Record, ...] = field(kw_only=True)

    def with_records(self, kept: Sequence[int]) -> Problem:
        records = tuple(self.records[at] for at in kept)
        return replace(self, records=records, initial=tuple(self.initial[at] for at in kept))

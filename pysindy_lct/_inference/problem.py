"""What a fit is asked to find, once the user's settings have been checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from pysindy_lct._data.record import Record
from pysindy_lct._model.description import Description
from pysindy_lct._model.parameters.effects import Covariates
from pysindy_lct._model.parameters.parameter import Key, Parameter
from pysindy_lct._model.unknowns import Role


@dataclass(frozen=True, eq=False)
class Problem(Description):
    """A description, and records with a column for each of its states and controls.

    ``varying`` has the parameters that differ between the records, or is None to find that out.
    """

    records: tuple[Record, ...] = field(kw_only=True)
    covariates: Covariates = field(kw_only=True)
    varying: frozenset[Key] | None = field(kw_only=True)

    def with_records(self, kept: Sequence[int]) -> Problem:
        records = tuple(self.records[at] for at in kept)
        covariates = replace(self.covariates, design=self.covariates.design[list(kept)])
        initial = tuple(self.initial[at] for at in kept)
        return replace(self, records=records, initial=initial, covariates=covariates)

    @property
    def may_differ(self) -> bool:
        return len(self.records) > 1 and self.varying != frozenset()

    def may_vary(self, row: Parameter) -> bool:
        """All records share their shapes. A flow of controls is placed on the mesh once for all."""
        if self.varying is not None:
            return row.key in self.varying
        return row.role not in (Role.SHAPE, Role.INITIAL) and not (
            row.shared or self.is_placed(row.key)
        )

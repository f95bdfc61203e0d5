"""What a fit is asked to find, once the user's settings have been checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pysindy_lct._data.dataset import Data
from pysindy_lct._data.record import Record
from pysindy_lct._model.measurements.measurement import Measurement
from pysindy_lct._model.results import Values
from pysindy_lct._model.terms.expression import Expression
from pysindy_lct._model.terms.term_set import TermSet
from pysindy_lct._model.unknowns import Unknown
from pysindy_lct._util.typing import Bools, Floats


@dataclass(frozen=True)
class DelayedCopy:
    """A delayed copy on offer. ``source`` counts the states, then the controls."""

    source: int
    mean: Unknown
    chain_length: Unknown


class Start(NamedTuple):
    """A state's given value at a record's start: a number, or a constant within bounds."""

    state: int
    value: Expression


@dataclass(frozen=True, eq=False)
class Structure:
    """How a stated model lies in a problem, whose last "states" may be formulas of the others.

    Attributes
    ----------
    dataset : the records as tables of the true states, which are NaN where unmeasured.
    terms, sources : the same terms over only those states, as a simulation takes them.
    columns : the state or formula that each of the user's columns measures.
    n_library, n_library_constants : how many terms and constants come before the stated ones.
    """

    dataset: Data
    terms: TermSet
    sources: tuple[int, ...]
    columns: tuple[int, ...]
    n_library: int
    n_library_constants: int
    periods: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Problem:
    """Records, terms and prior knowledge.

    ``lower`` and ``upper`` bound each coefficient, as (states, terms). Equal bounds fix it, and
    fixing it at 0 forbids the term. A term whose bounds exclude 0 is always in the model.

    A delayed flow or a measured formula counts as a state, whose "equation" gives its value and
    not its rate. If formulas read the time, it is the last control. ``initial`` goes by record.
    """

    records: tuple[Record, ...]
    terms: TermSet
    copies: tuple[DelayedCopy, ...]
    kernel: str
    lower: Floats
    upper: Floats
    measurements: tuple[Measurement, ...] = ()
    structure: Structure | None = None
    initial: tuple[tuple[Start, ...], ...] = ()

    def measurement(self, state: int) -> Measurement:
        return self.measurements[state] if self.measurements else Measurement()

    def with_records(self, kept: Sequence[int]) -> Problem:
        initial = tuple(self.initial[index] for index in kept if self.initial)
        return replace(self, records=tuple(self.records[index] for index in kept), initial=initial)

    @property
    def n_states(self) -> int:
        return self.records[0].x.shape[1]

    @property
    def n_dynamic(self) -> int:
        """The states that have a rate. They come first."""
        return self.n_states if self.structure is None else self.structure.dataset.extended.n_states

    @property
    def n_present(self) -> int:
        """The number of states and controls, which is the input index of the first copy."""
        return self.n_states + self.records[0].u.shape[1]

    @property
    def n_library(self) -> int:
        """The library's terms. They come first."""
        return len(self.terms) if self.structure is None else self.structure.n_library

    @property
    def columns(self) -> list[int]:
        """The state that each of the user's columns measures."""
        return list(range(self.n_states) if self.structure is None else self.structure.columns)

    @property
    def stated_constants(self) -> range:
        """Those of the known model, and then those of its starts."""
        count = len(self.terms.constants)
        return range(count if self.structure is None else self.structure.n_library_constants, count)

    @property
    def is_open(self) -> Bools:
        """For each state, whether any of its coefficients is to be found."""
        return np.asarray((self.lower < self.upper).any(axis=1))

    @property
    def is_stated(self) -> bool:
        """Whether the model has more than the library's terms for measured states."""
        return (
            self.n_library < len(self.terms)
            or len(self.columns) < self.n_states
            or any(self.initial)
        )

    @property
    def plain(self) -> tuple[TermSet, list[int]]:
        """The terms and the copies' sources, as a simulation of the true states takes them."""
        if self.structure is None:
            return self.terms, [copy.source for copy in self.copies]
        return self.structure.terms, list(self.structure.sources)

    def plain_parameters(self, parameters: Values) -> Values:
        """Those that go with `plain`."""
        return replace(parameters, coefficients=parameters.coefficients[: self.n_dynamic])

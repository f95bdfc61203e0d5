"""The one description of a model. To discover one is to describe it with every equation open."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pysindy_lct._util.typing import Bools, Floats

from .measurements.measurement import Measurement
from .parameters.families import Gamma
from .parameters.parameter import Key, Parameter
from .parameters.priors import FewPeriods, Prior, RatherPositive, term_prior
from .parameters.table import ParameterTable, Values
from .parameters.transforms import Logarithm
from .terms.expression import Expression, variable
from .terms.term_set import Constant, TermSet
from .unknowns import Role, Unknown, bounds_of

# The most e-folds by which a constant that the record hardly determines is drawn to vary.
_WIDEST_DRAW = 1.5


@dataclass(frozen=True)
class DelayedCopy:
    """A delayed copy on offer. ``source`` is the input that it delays."""

    source: int
    mean: Unknown
    chain_length: Unknown


@dataclass(frozen=True, eq=False)
class Description:
    """Each state has an equation, which is a sum of ``terms`` with bounded coefficients.

    The inputs of the terms are the states, the controls, and the delayed ``copies``. The first
    ``n_dynamic`` states have a rate. The others are *formulas*, whose equation gives their value:
    the flows that are delayed or measured. If the terms read the time, it is the last control.

    Attributes
    ----------
    lower, upper : (states, terms). Equal bounds fix a coefficient, and 0 forbids the term. A term
        whose bounds exclude 0 is in every model. One whose bounds differ is *open*.
    n_library : how many of the terms are the library's. They come first.
    columns : the state that each of the user's columns measures.
    measurements : how each state was measured.
    initial : for each record, the states whose start is given, each as a formula of constants.
    pulsed : the inputs that are pulses.
    periods : those of the library's sines and cosines.
    """

    terms: TermSet
    copies: tuple[DelayedCopy, ...]
    kernel: str
    lower: Floats
    upper: Floats
    n_dynamic: int
    n_library: int
    columns: list[int]
    measurements: tuple[Measurement, ...]
    initial: tuple[dict[int, Expression], ...]
    pulsed: tuple[int, ...] = ()
    periods: tuple[float, ...] = ()

    @property
    def n_states(self) -> int:
        return len(self.lower)

    @property
    def n_present(self) -> int:
        """The number of states and controls, which is the input index of the first copy."""
        return len(self.terms.input_names) - len(self.copies)

    @property
    def controls(self) -> range:
        """The inputs that are the user's controls."""
        return range(self.n_states, self.n_present - self.terms.timed)

    @cached_property
    def sources(self) -> list[int]:
        return [copy.source for copy in self.copies]

    @property
    def copy_names(self) -> tuple[str, ...]:
        return self.terms.input_names[self.n_present :]

    @property
    def reads(self) -> Bools:
        """(terms, copies): whether a term reads a copy."""
        return self.terms.uses_input[:, self.n_present :]

    def used_copies(self, support: Bools) -> Bools:
        """Which copies the terms chosen in ``support``, (states, terms), read."""
        return support.any(axis=0) @ self.reads

    def copies_in_use(self, support: Bools) -> list[int]:
        """The same, as a list."""
        return self.used_copies(support).nonzero()[0].tolist()

    @cached_property
    def open(self) -> Bools:
        """The coefficients that are to be found."""
        return self.lower < self.upper

    @cached_property
    def required(self) -> Bools:
        """The terms that are in every model."""
        return (self.lower > 0) | (self.upper < 0)

    @property
    def is_open(self) -> Bools:
        """For each state, whether any of its coefficients is to be found."""
        return np.asarray(self.open.any(axis=1))

    @cached_property
    def is_measured(self) -> Bools:
        return np.isin(np.arange(self.n_states), self.columns)

    @cached_property
    def parameters(self) -> ParameterTable:
        """The table with the user's bounds. A search narrows them to what the records can show."""
        families, rows = [], []
        for at, (copy, name) in enumerate(zip(self.copies, self.copy_names, strict=True)):
            families.append(Gamma(*bounds_of(copy.chain_length, 0.0)))
            means = *bounds_of(copy.mean, 0.0), Logarithm(), FewPeriods()
            rows += [Parameter(Key(Role.MEAN, at), name, "mean", *means)]
            rows += families[-1].shapes(at, name)
        rows += map(_constant_row, range(len(self.terms.constants)), self.terms.constants)

        spread = np.r_[np.zeros(self.n_present, bool), np.isin(self.sources, self.pulsed)]
        of_pulses = np.ravel(~self.terms.uses_input[:, ~spread].any(axis=1))
        pairs = zip(self.terms.degrees, of_pulses, strict=True)
        priors = [
            term_prior(self.n_library, degree, bool(degree > 1 and only)) for degree, only in pairs
        ]
        trees = (tree for starts in self.initial for tree in starts.values())
        at_start = frozenset(at for tree in trees for at in tree.indices("constant"))
        return ParameterTable(
            self.terms, self.lower, self.upper, (*priors,), (*families,), (*rows,), at_start
        )

    @cached_property
    def simulated(self) -> tuple[TermSet, list[int]]:
        """The terms and the copies' sources as a simulator takes them: no formula is an input."""
        names, flows = self.terms.input_names, [flow.name for flow in self.terms.flows]
        kept = [*names[: self.n_dynamic], *names[self.n_states :]]
        count = self.n_states - self.n_dynamic
        leaves = [variable(at - count * (at >= self.n_states)) for at in range(len(names))]
        delayable = [*kept[: self.n_present - count], *flows]
        sources = [delayable.index(names[source]) for source in self.sources]
        return self.terms.over(kept, leaves), sources

    def simulated_values(self, values: Values) -> Values:
        """Those that go with `simulated`."""
        return replace(values, coefficients=values.coefficients[: self.n_dynamic])


def _constant_row(index: int, constant: Constant) -> Parameter:
    prior = Prior()
    if constant.role != Role.INNER:
        prior = (RatherPositive if constant.unknown is None else Prior)(spread=_WIDEST_DRAW)
    bounds = bounds_of(constant.unknown, -math.inf)
    return Parameter(Key(constant.role, index), constant.owner, constant.name, *bounds, prior=prior)

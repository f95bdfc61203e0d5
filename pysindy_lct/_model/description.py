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
from .parameters.table import ParameterTable
from .parameters.transforms import Logarithm
from .parameters.values import Values
from .terms.expression import Expression, variable
from .terms.term_set import Constant, DelayedFlow, Flow, TermSet
from .unknowns import Role, Unknown, bounds_of

# The most e-folds by which a constant that the record hardly determines is drawn to vary.
_WIDEST_DRAW = 1.5


@dataclass(frozen=True)
class DelayedCopy:
    """A delayed copy on offer. ``source`` is the input that it delays, or a flow's first."""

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
    n_library : how many of the terms are the library's. They come first, and their flow forms last.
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
    def n_variable_copies(self) -> int:
        """The number of copies before those of the terms' delayed flows."""
        return len(self.copies) - len(self.terms.delayed_flows)

    def flow_of(self, copy: int, terms: TermSet | None = None) -> DelayedFlow | None:
        """The function that a copy delays, if it is that of a flow form."""
        at = copy - self.n_variable_copies
        return (terms or self.terms).delayed_flows[at] if at >= 0 else None

    @cached_property
    def variables(self) -> list[tuple[int, ...]]:
        """For each copy, the inputs whose past it holds."""
        own = [(source,) for source in self.sources[: self.n_variable_copies]]
        return [*own, *(flow.expression.indices("input") for flow in self.terms.delayed_flows)]

    @cached_property
    def remembers(self) -> Bools:
        """(copies, states and controls): the same as a table."""
        table = np.zeros((len(self.copies), self.n_present), dtype=bool)
        for row, variables in zip(table, self.variables, strict=True):
            row[list(variables)] = True
        return table

    def is_placed(self, key: Key) -> bool:
        """Whether it is a constant inside a delayed flow of controls alone."""
        trees = (flow.expression for flow in self.terms.delayed_flows)
        return key.role == Role.INNER and any(
            key.of in tree.indices("constant") and tree.indices("input")[0] >= self.n_states
            for tree in trees
        )

    def source_name(self, copy: int) -> str:
        flow = self.flow_of(copy)
        return flow.name if flow else self.terms.input_names[self.sources[copy]]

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
    def is_stated(self) -> Bools:
        """The terms that are not the library's, in either form."""
        return (np.arange(len(self.terms)) >= self.n_library) & ~self.terms.is_flow_form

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
        reshapes = of_pulses & (self.terms.degrees > 1)
        each = zip(self.terms.degrees, reshapes.tolist(), strict=True)
        priors = [term_prior(self.n_library, *traits) for traits in each]
        trees = (tree for starts in self.initial for tree in starts.values())
        at_start = frozenset(at for tree in trees for at in tree.indices("constant"))
        return ParameterTable(
            self.terms, self.lower, self.upper, (*priors,), (*families,), (*rows,), at_start
        )

    @cached_property
    def simulated(self) -> tuple[TermSet, list[int]]:
        """The terms and the copies' sources as a simulator takes them: no formula is an input."""
        names = self.terms.input_names
        kept = [*names[: self.n_dynamic], *names[self.n_states :]]
        count = self.n_states - self.n_dynamic
        leaves = [variable(at - count * (at >= self.n_states)) for at in range(len(names))]
        terms = self.terms.over(kept, leaves)
        delayed = {flow.name: Flow(flow.name, flow.expression) for flow in terms.delayed_flows}
        flows = (*terms.flows, *delayed.values())
        delayable = [*kept[: self.n_present - count], *(flow.name for flow in flows)]
        places = {name: at for at, name in enumerate(delayable)}
        sources = [places[self.source_name(copy)] for copy in range(len(self.copies))]
        return replace(terms, flows=flows), sources

    def simulated_values(self, values: Values) -> Values:
        """Those that go with `simulated`."""
        return replace(values, coefficients=values.coefficients[: self.n_dynamic])


def _constant_row(index: int, constant: Constant) -> Parameter:
    prior = Prior()
    if constant.role != Role.INNER:
        prior = (RatherPositive if constant.unknown is None else Prior)(spread=_WIDEST_DRAW)
    bounds = bounds_of(constant.unknown, -math.inf)
    return Parameter(Key(constant.role, index), constant.owner, constant.name, *bounds, prior=prior)

"""A known model read against a record's columns: what each name means, as expression trees."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pysindy_lct._data.layout import Layout
from pysindy_lct._model.known import KnownModel
from pysindy_lct._model.measurements.measurement import Measurement
from pysindy_lct._model.terms.expression import Expression
from pysindy_lct._model.terms.flows import read_flows, used_twice
from pysindy_lct._model.terms.impulses import bears_impulses
from pysindy_lct._model.terms.parsing import names_in, parse_expression
from pysindy_lct._model.terms.term_set import TIME

_COPY = re.compile(r"(.+)_tau([2-9])?", re.DOTALL)


def read_known(known: Any) -> KnownModel:
    """The estimator's ``known``. With none, nothing is known."""
    if not (known is None or isinstance(known, KnownModel)):
        raise TypeError(
            "known must be a KnownModel, such as KnownModel({'x': '-k * x_tau'}, constants="
            f"{{'k': None}}), but got {known!r:.60}."
        )
    return known or KnownModel({})


def given_inputs(known: Any, measurements: Any) -> set[str]:
    """The names that formulas read but nothing explains. A column of such a name is a control."""
    model = read_known(known)
    how = measurements if isinstance(measurements, Mapping) else {}
    names = _mentioned(model, (one for one in how.values() if isinstance(one, Measurement)))
    sources = {match[1] for name in names if (match := _COPY.fullmatch(name))}
    return {*names, *sources} - {
        *model.equations,
        *(model.flows or ()),
        *(model.constants or ()),
        *how,
    }


def _mentioned(model: KnownModel, measurements: Iterable[Measurement]) -> list[str]:
    formulas = (how.formula for how in measurements if how.formula is not None)
    return [*model._names(), *(name for formula in formulas for name in names_in(formula))]


class Statement:
    """The names of a model. Its inputs are the states, the controls, the time and the copies.

    Attributes
    ----------
    measured : for each column, the state that it is, or else None for a formula.
    variables : what a copy may delay: the states, the controls and then the flows.
    delayed : the variable of each copy that a formula mentions, once for each copy.
    """

    def __init__(self, model: KnownModel, layout: Layout, has_periods: bool) -> None:
        self.model, self.layout = model, layout
        self.flows, self.constants = dict(model.flows or {}), dict(model.constants or {})
        self.controls = layout.control_names
        columns = dict(zip(layout.names, layout.measurements, strict=False))
        self.formulas = {
            name: how.formula or "`" + name.replace("`", "``") + "`"
            for name, how in columns.items()
        }
        plain = [n for n, how in columns.items() if how.formula is None and n not in self.flows]
        self.states = tuple(dict.fromkeys([*model.equations, *plain]))
        self.variables = (*self.states, *self.controls, *self.flows)
        declared = [*self.variables, *self.constants]
        for name in declared:
            if declared.count(name) > 1:
                raise used_twice(name)
        for name in model.initial or ():
            if name not in self.states:
                raise ValueError(f"initial names {name!r}, but the states are {list(self.states)}.")

        mentioned = _mentioned(model, columns.values())
        self.timed = has_periods or (TIME in mentioned and TIME not in declared)
        if has_periods and TIME in declared:
            raise ValueError(f"periods needs the name {TIME!r} for the time. Rename that variable.")
        self.delayed: list[str] = []
        for match in (_COPY.fullmatch(name) for name in mentioned if name not in declared):
            if match and match[1] in self.variables:
                self.delayed += [match[1]] * (int(match[2] or 1) - self.delayed.count(match[1]))

        self.measured: list[int | None] = [
            self.states.index(name) if name in plain else None for name in columns
        ]
        leaves = {name: Expression("input", value=at) for at, name in enumerate(self.states)}
        for at, how in enumerate(columns.values()):
            if how.formula is not None and set(names_in(how.formula)) <= set(leaves):
                tree = parse_expression(how.formula, leaves)
                if tree.op == "input" and tree.value not in self.measured:
                    self.measured[at] = tree.value

    @property
    def is_open(self) -> list[bool]:
        """For each state, whether the search may add terms to its equation."""
        return [self.model._stated(state)[1] for state in self.states]

    def read(self, inputs: Sequence[str], first_constant: int) -> Trees:
        """Parse every formula, over these inputs."""
        return Trees(self, inputs, first_constant)


class Trees:
    """``equations`` has each state's stated part, and ``outputs`` each column that is no state."""

    def __init__(self, statement: Statement, inputs: Sequence[str], first_constant: int) -> None:
        for name in (*statement.constants, *statement.flows):
            if name in inputs:
                raise used_twice(name)
        leaves = {name: Expression("input", value=at) for at, name in enumerate(inputs)}
        for at, name in enumerate(statement.constants, first_constant):
            leaves[name] = Expression("constant", value=at)
        self.flows = read_flows(statement.flows, leaves)
        leaves |= self.flows
        texts = (statement.model._stated(state)[0] for state in statement.states)
        self.equations = [None if t is None else parse_expression(t, leaves) for t in texts]
        self.outputs = {
            name: parse_expression(text, leaves)
            for (name, text), state in zip(
                statement.formulas.items(), statement.measured, strict=True
            )
            if state is None
        }
        self._statement, self._inputs, self._first_constant = statement, inputs, first_constant

    def check(self, sources: Sequence[str]) -> None:
        """Refuse what no record could determine. Copy j delays the variable ``sources[j]``."""
        statement, first_copy = self._statement, len(self._inputs) - len(sources)
        states = statement.states
        trees = [*self.outputs.values()]
        names = [states[state] for state in statement.measured if state is not None]
        felt: set[str] = set()
        constants: set[int] = set()
        while trees or names:
            if trees:
                tree = trees.pop()
                constants.update(tree.indices("constant"))
                names += [self._inputs[index] for index in tree.indices("input")]
            elif (name := names.pop()) not in felt:
                felt.add(name)
                if name in self.flows:
                    trees.append(self.flows[name])
                elif name in states:
                    trees += filter(None, [self.equations[states.index(name)]])
                    names += states * statement.is_open[states.index(name)]
                elif (at := self._inputs.index(name)) >= first_copy:
                    names.append(sources[at - first_copy])
        for state in states:
            if state not in felt:
                raise ValueError(
                    f"The state {state!r} has no column, and no measurement depends on it, so the "
                    "record says nothing of it. Leave it out, or give a Measurement that reads it."
                )
        for at, name in enumerate(statement.constants, self._first_constant):
            if at not in constants:
                raise ValueError(
                    f"The constant {name!r} is declared, but no equation or measurement uses it."
                )
        for name, tree in self.flows.items():
            if not felt.issuperset(
                self._inputs[at] for at in tree.indices("input") if at >= first_copy
            ):
                raise ValueError(f"Nothing uses the flow {name!r}, so its delay cannot be fitted.")
        self._check_pulses(sources)

    def _check_pulses(self, sources: Sequence[str]) -> None:
        statement = self._statement
        whole = {name: tree for name, tree in self.flows.items() if name in sources} | self.outputs
        for control, kind in zip(statement.controls, statement.layout.kinds, strict=True):
            pulses = self._inputs.index(control)
            wrong = [name for name, tree in whole.items() if pulses in tree.indices("input")]
            pairs = zip(statement.states, self.equations, strict=True)
            wrong += [name for name, tree in pairs if tree and not bears_impulses(tree, [pulses])]
            if kind.impulsive and wrong:
                raise ValueError(
                    f"The formula of {wrong[0]!r} reads {control!r}, which is pulses, and has an "
                    f"amount but no height. Use {control + '_tau'!r}, or in an equation a constant "
                    f"times {control!r}."
                )

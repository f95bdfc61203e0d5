"""What a `DelayEquation` holds: plain, comparable data, and the right-hand side that it defines."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._memory.kernels import DISCRETE_SHAPE
from .._records.control_kinds import ControlKind
from .._results import Delay, Parameters
from .._terms.expression import Expression
from .._terms.impulses import bears_impulses
from .._terms.term_set import Constant, TermSet
from .._typing import Floats
from .derivatives import value_and_gradient


@dataclass(frozen=True)
class Term:
    """A term, with its coefficient in each state's equation."""

    name: str
    expression: Expression
    coefficients: tuple[float, ...]

    @property
    def is_symbolic(self) -> bool:
        return all(node.op != "opaque" for node in self.expression.walk())


@dataclass(frozen=True)
class System:
    """Inputs are ordered states, controls, delayed copies. ``data_range`` names some of them."""

    states: tuple[str, ...]
    controls: tuple[str, ...]
    kinds: tuple[ControlKind, ...]
    delays: tuple[Delay, ...]
    constants: tuple[tuple[str, float], ...]
    terms: tuple[Term, ...]
    time_unit: str | None = None
    data_range: tuple[tuple[str, float, float], ...] = ()

    @property
    def n_present(self) -> int:
        return len(self.states) + len(self.controls)

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        return (*self.states, *self.controls, *(delay.name for delay in self.delays))

    @cached_property
    def sources(self) -> list[int]:
        """The input that each copy delays."""
        return [self.input_names.index(delay.variable) for delay in self.delays]

    @cached_property
    def term_set(self) -> TermSet:
        constants = [
            Constant(name, name, value, Expression("constant", value=index))
            for index, (name, value) in enumerate(self.constants)
        ]
        return TermSet(
            self.input_names,
            tuple(term.name for term in self.terms),
            tuple(term.expression for term in self.terms),
            tuple(constants),
        )

    @cached_property
    def parameters(self) -> Parameters:
        coefficients = np.array([term.coefficients for term in self.terms], dtype=float)
        return Parameters(
            coefficients.reshape(-1, len(self.states)).T,
            tuple(delay.kernel for delay in self.delays),
            np.array([value for _, value in self.constants], dtype=float),
        )

    @cached_property
    def is_driven(self) -> bool:
        """Whether any term reads a control, now or delayed."""
        read = self.term_set.uses_input.any(axis=0)
        origins = np.r_[np.arange(self.n_present), self.sources][read]
        return bool((origins >= len(self.states)).any())

    def at_rest(self, present: Floats) -> Floats:
        """The (..., inputs) for (..., states and controls) that have always been as they are."""
        return np.concatenate([present, present[..., self.sources]], axis=-1)

    def rates(self, inputs: Floats) -> Floats:
        """Map (..., inputs) to the (..., states) derivatives."""
        values = self.term_set.evaluate(inputs, self.parameters.constants)
        return self._combine(values)

    def jacobian(self, inputs: Floats) -> Floats:
        """Map (..., inputs) to the (..., states, inputs) derivatives of the rates."""
        gradients = np.zeros((*inputs.shape, len(self.terms)))
        for index, term in enumerate(self.terms):
            gradient = value_and_gradient(term.expression, inputs, self.parameters.constants)[1]
            gradients[..., index] = gradient
        return np.swapaxes(self._combine(gradients), -1, -2)

    def _combine(self, values: Floats) -> Floats:
        """A term that is NaN must not spoil the equations that lack it."""
        with np.errstate(all="ignore"):
            rows = [values[..., row != 0] @ row[row != 0] for row in self.parameters.coefficients]
        return np.stack(rows, axis=-1)

    def check_undelayed_pulses(self) -> None:
        """Raise if a term makes of a pulses control anything but a jump."""
        pulsed = [slot for slot, kind in enumerate(self.kinds) if kind.impulsive]
        check_pulsed_terms(self.term_set, self.parameters, (), pulsed)

    def require_symbolic(self, purpose: str) -> None:
        """Raise unless every term is a formula."""
        for term in self.terms:
            if not term.is_symbolic:
                raise ValueError(
                    f"The term {term.name!r} is a Python function with no symbolic form, so the "
                    f"equation cannot be {purpose}. Write the term with ParametricLibrary, or "
                    "with numpy's elementary functions alone."
                )


def check_pulsed_terms(
    terms: TermSet, parameters: Parameters, sources: Sequence[int], pulsed: Sequence[int]
) -> None:
    """Raise if a term in use has no meaning while these controls are pulses.

    A discrete delay of one of the ``sources`` passes its pulses on as they are.
    """
    n_states, n_inputs = len(parameters.coefficients), len(terms.input_names)
    inputs = [n_states + slot for slot in pulsed]
    copies = zip(sources, parameters.kernels, strict=False)
    for copy, (source, kernel) in enumerate(copies, n_inputs - len(parameters.kernels)):
        if source in inputs and kernel.chain_length > DISCRETE_SHAPE:
            inputs.append(copy)
    for read in inputs:
        for term in np.flatnonzero(parameters.coefficients.any(axis=0) & terms.uses_input[:, read]):
            if not bears_impulses(terms.expressions[term], [read]):
                name = terms.input_names[read]
                raise ValueError(
                    f"The term {terms.names[term]!r} has no meaning, because {name!r} is pulses, "
                    f"which have an amount but no height. Use only a number times {name!r}, or a "
                    "copy that is spread by a finite chain length."
                )


def leaves_by_name(inputs: list[str], constants: list[str]) -> dict[str, Expression]:
    """What each name in a formula stands for."""
    for name in (*inputs, *constants):
        if not isinstance(name, str):
            raise TypeError(f"Names must be text, but got {name!r:.40}.")
    for name, count in Counter([*inputs, *constants]).items():
        if count > 1:
            raise ValueError(
                f"The name {name!r} is used twice. Each state, control, delayed copy and constant "
                "needs its own."
            )
    leaves = {name: Expression("input", value=index) for index, name in enumerate(inputs)}
    return leaves | {name: Expression("constant", value=i) for i, name in enumerate(constants)}

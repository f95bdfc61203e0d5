"""What a `DelayEquation` holds: plain, comparable data, and the right-hand side that it defines."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._results import Delay, Parameters
from .._terms.expression import Expression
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

    def require_symbolic(self, purpose: str) -> None:
        """Raise unless every term is a formula."""
        for term in self.terms:
            if not term.is_symbolic:
                raise ValueError(
                    f"The term {term.name!r} is a Python function with no symbolic form, so the "
                    f"equation cannot be {purpose}. Write the term with ParametricLibrary, or "
                    "with numpy's elementary functions alone."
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

"""The columns of one simple PySINDy library, as expressions.

Each column is read from the library's structure or traced, and then checked against the
library's own numbers. A column that fails the check stays a call into the library.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pysindy as ps

from pysindy_lct._model.terms.expression import Expression
from pysindy_lct._model.terms.tracing import ONE, Tracer, as_tracer, product
from pysindy_lct._util.typing import Floats

from .copying import fresh_copy

MOST_TERMS = 5_000


def check_size(n_terms: int) -> None:
    """Refuse a library that is too large to regress on."""
    if n_terms > MOST_TERMS:
        raise ValueError(
            f"The library would have {n_terms:,} terms, and the limit is {MOST_TERMS:,}. "
            "Lower its degree, or list fewer variables in delayed."
        )


def read_leaf(library: Any, names: list[str], sample: Floats) -> list[tuple[str, Expression]]:
    """The name and expression of each column, over the columns of ``sample``."""
    check_size(_foreseen_size(library, len(names)))
    fitted = _Fitted(fresh_copy(library), sample)
    check_size(fitted.library.n_output_features_)
    guesses = _guesses(fitted.library, len(names))
    if type(library) is ps.PolynomialLibrary:
        # Its powers define it, and running it is slow.
        forms = [form for (form,) in guesses]
    else:
        forms = _verified(guesses, fitted)
    return list(zip(map(str, fitted.library.get_feature_names(names)), forms, strict=True))


def _verified(guesses: list[list[Expression]], fitted: _Fitted) -> list[Expression]:
    """For each column the first guess that gives the library's own numbers."""
    sample = fitted.sample
    values = fitted(sample)
    half = len(sample) // 2
    if half and not _agree(fitted(sample[half:][::-1]), values[half:][::-1]):
        raise ValueError(
            f"The terms of this {type(fitted.library).__name__} depend on other rows than their "
            "own, so they cannot be simulated. Use terms that are functions of one sample."
        )
    forms = []
    for column, expected in enumerate(values.T):
        options = guesses[column] if column < len(guesses) else []
        form = next((form for form in options if _reproduces(form, sample, expected)), None)
        forms.append(form or fitted.opaque_column(column))
    return forms


def _foreseen_size(library: Any, n_inputs: int) -> int:
    """The size of those libraries whose ``fit`` would itself take for ever to count it."""
    if isinstance(library, ps.PolynomialLibrary) and isinstance(library.degree, int):
        degree = max(library.degree, 0)
        if not library.include_interaction:
            return n_inputs * degree
        if library.interaction_only:
            return sum(math.comb(n_inputs, k) for k in range(1, min(degree, n_inputs) + 1))
        return math.comb(n_inputs + degree, degree) - (not library.include_bias)
    if isinstance(library, ps.CustomLibrary):
        if not all(hasattr(function, "__code__") for function in library.functions):
            raise TypeError(
                "CustomLibrary takes only Python functions. Write lambda x: np.sin(x), not np.sin."
            )
        arities = [function.__code__.co_argcount for function in library.functions]
        repeats = not library.interaction_only
        return sum(math.comb(n_inputs + repeats * (k - 1), k) for k in arities)
    return 0


def _guesses(library: Any, n_inputs: int) -> list[list[Expression]]:
    """For each column the forms that it may have, the most useful first."""
    inputs = [Expression("input", value=i) for i in range(n_inputs)]
    if isinstance(library, ps.PolynomialLibrary):
        return [[_monomial(inputs, powers)] for powers in library.powers_]
    if isinstance(library, ps.CustomLibrary):
        return list(_custom_guesses(library, inputs))
    row = np.empty((1, n_inputs), dtype=object)
    for i, leaf in enumerate(inputs):
        row[0, i] = Tracer(leaf)
    return [[form] for form in _trace(lambda: np.asarray(library.transform([row])[0])[0])]


def _monomial(inputs: list[Expression], powers: Any) -> Expression:
    factors = [
        leaf if power == 1 else Expression("power", (leaf, as_tracer(power).expression))
        for leaf, power in zip(inputs, powers, strict=True)
        if power
    ]
    return reduce(product, factors, ONE)


def _custom_guesses(library: Any, inputs: list[Expression]) -> Iterator[list[Expression]]:
    """Each function is traced alone, so that one with a branch does not hide the others."""
    if library.include_bias:
        yield [ONE]
    choose: Any = itertools.combinations_with_replacement
    if library.interaction_only:
        choose = itertools.combinations
    for function in library.functions:
        for args in choose(inputs, function.__code__.co_argcount):
            traced = _trace(lambda f=function, args=args: [f(*map(Tracer, args))])
            yield [*traced, Expression("opaque", args, _FlatCall(function))]


def _trace(run: Callable[..., Any]) -> list[Expression]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return [as_tracer(value).expression for value in run()]
    except Exception:  # Users' code may fail in any way on something that is not an array.
        return []


def _reproduces(form: Expression, sample: Floats, expected: Floats) -> bool:
    with np.errstate(all="ignore"):
        return _agree(form.evaluate(list(sample.T), ()), expected)


def _agree(values: Any, expected: Floats) -> bool:
    scale = np.max(np.abs(expected), axis=0, where=np.isfinite(expected), initial=0.0)
    return bool(np.all(np.isclose(values, expected, 1e-9, 1e-12 * scale, equal_nan=True)))


@dataclass(frozen=True)
class _FlatCall:
    """A user's function, given the one-dimensional arrays that PySINDy would give it."""

    function: Callable[..., Any]

    def __call__(self, *args: Any) -> Floats:
        values = np.empty(np.size(args[0]))
        values[:] = self.function(*(np.array(arg, dtype=float).ravel() for arg in args))
        return values.reshape(np.shape(args[0]))


class _Fitted:
    """A private, fitted copy of a library, as a function from rows to rows."""

    def __init__(self, library: Any, sample: Floats) -> None:
        self.library = library
        self.sample = sample
        library.fit([sample.copy()])

    def __call__(self, rows: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.library.transform([rows.copy()])[0], dtype=float)

    def opaque_column(self, column: int) -> Expression:
        used = tuple(np.flatnonzero(self._reads[:, column]).tolist()) or (0,)
        args = tuple(Expression("input", value=i) for i in used)
        return Expression("opaque", args, _Column(self, column, used))

    @cached_property
    def _reads(self) -> Any:
        """(inputs, columns): whether a column changes when an input does."""
        values = self(self.sample)
        table = np.zeros((self.sample.shape[1], values.shape[1]), dtype=bool)
        for i, series in enumerate(self.sample.T):
            for probe in (series[::-1], 3 * series + 1, -3 * series - 1, 0 * series):
                moved = self.sample.copy()
                moved[:, i] = probe
                table[i] |= ~np.isclose(self(moved), values, 1e-12, 0, equal_nan=True).all(axis=0)
        return table


@dataclass(frozen=True)
class _Column:
    """One column of a library, as a function of the inputs that it reads."""

    fitted: _Fitted
    column: int
    used: tuple[int, ...]

    def __call__(self, *args: Any) -> Floats:
        rows = np.tile(self.fitted.sample[0], (np.size(args[0]), 1))
        rows[:, self.used] = np.column_stack([np.ravel(arg) for arg in args])
        return self.fitted(rows)[:, self.column].reshape(np.shape(args[0]))

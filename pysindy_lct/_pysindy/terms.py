"""From any pointwise PySINDy library, however composed, to a `TermSet`."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pysindy as ps
from pysindy.feature_library.base import BaseFeatureLibrary

from pysindy_lct._model.terms.expression import Expression
from pysindy_lct._model.terms.term_set import Constant, TermSet
from pysindy_lct._model.terms.tracing import product
from pysindy_lct._model.unknowns import is_fixed
from pysindy_lct._util.typing import Floats

from .copying import fresh_copy
from .leaves import check_size, read_leaf
from .parametric import TemplateLibrary

Term = tuple[str, Expression]

_SAMPLE_ROWS = 64


class LibraryWithMemory(BaseFeatureLibrary):
    """A library whose terms read earlier rows."""


def library_terms(
    library: Any, delayed_library: Any, input_names: Sequence[str], n_present: int, sample: Floats
) -> TermSet:
    """The terms that the libraries make of the inputs: states, controls, then delayed copies.

    ``library`` sees every input, or only the first ``n_present`` if there is a
    ``delayed_library`` for the others. ``sample`` holds rows of typical inputs. A term that comes
    twice, such as the bias of each library, is kept once. Different terms of one name are numbered.
    """
    reader = _Reader(input_names, sample)
    inputs = list(range(len(input_names)))
    library = ps.PolynomialLibrary(2) if library is None else fresh_copy(library)
    delayed_library = fresh_copy(delayed_library)
    terms = reader.read(library, inputs if delayed_library is None else inputs[:n_present])
    if delayed_library is not None:
        _check_pointwise(delayed_library)
        terms += reader.read(delayed_library, inputs[n_present:])
    check_size(len(terms))
    if not terms:
        raise ValueError(f"The library has no terms for the inputs {list(input_names)}.")
    names, expressions = zip(*_distinct(terms), strict=True)
    return TermSet(tuple(input_names), names, expressions, tuple(reader.constants))


class _Reader:
    """Walks a tree of libraries, and numbers the constants that it meets."""

    def __init__(self, names: Sequence[str], sample: Floats) -> None:
        rows = np.linspace(0, len(sample) - 1, min(len(sample), _SAMPLE_ROWS)).astype(int)
        self.names = list(names)
        self.sample = np.array(sample[rows], dtype=float)
        self.constants: list[Constant] = []
        self._parametric: dict[Hashable, Term] = {}
        self._namesakes: Counter[tuple[str, int]] = Counter()

    def read(self, library: Any, inputs: list[int]) -> list[Term]:
        _check_pointwise(library)
        if not inputs:
            return []
        if isinstance(library, TemplateLibrary):
            return [self._parametric_term(library, index) for index in inputs]
        if isinstance(library, ps.ConcatLibrary):
            return _joined([self.read(member, inputs) for member in library.libraries])
        if isinstance(library, ps.TensoredLibrary):
            return _tensored([self.read(*member) for member in _members(library, inputs)])
        if isinstance(library, ps.GeneralizedLibrary):
            return self._generalized(library, inputs)
        terms = read_leaf(library, [self.names[i] for i in inputs], self.sample[:, inputs])
        return [(name, _renumbered(form, inputs)) for name, form in terms]

    def _generalized(self, library: Any, inputs: list[int]) -> list[Term]:
        members = _members(library, inputs)
        groups = [[i] for i in range(len(members))]
        if library.tensor_array is not None:
            groups += [np.flatnonzero(row).tolist() for row in library.tensor_array]
        return _joined(
            [
                _tensored([self.read(*members[i]) for i in group])
                for position, group in enumerate(groups)
                if position not in library.exclude_libraries
            ]
        )

    def _parametric_term(self, library: TemplateLibrary, index: int) -> Term:
        """A library that appears in several products has one set of constants for each input."""
        template = library._template()
        known = all(is_fixed(value) for _, value in template.constants)
        key = (template if known else id(library), index)
        if key not in self._parametric:
            self._namesakes[template.name, index] += 1
            count = self._namesakes[template.name, index]
            name = f"{template.name}{count if count > 1 else ''}({self.names[index]})"
            form = _renumbered(template.expression, [index], len(self.constants))
            self.constants += [Constant(name, *entry, form) for entry in template.constants]
            self._parametric[key] = (name, form)
        return self._parametric[key]


def _check_pointwise(library: Any) -> None:
    kind = type(library).__name__
    if isinstance(library, ps.WeakPDELibrary | ps.PDELibrary | ps.SINDyPILibrary):
        raise ValueError(
            f"{kind} cannot be used with a delay: weak-form, PDE and SINDy-PI terms are not "
            "functions of one sample. Use a pointwise library, such as PolynomialLibrary."
        )
    if isinstance(library, LibraryWithMemory):
        raise ValueError(
            f"{kind} is for a plain pysindy.SINDy, and here the delayed copies are made for you. "
            "Pass the library inside it, and set mean_delay and chain_length beside that."
        )
    methods = ("fit", "transform", "get_feature_names")
    if isinstance(library, type) or not all(hasattr(library, method) for method in methods):
        raise TypeError(
            f"Expected a PySINDy library, such as PolynomialLibrary(2), but got {library!r}."
        )


def _members(library: Any, inputs: list[int]) -> list[tuple[Any, list[int]]]:
    """Each member of a product or generalized library, with the inputs that it sees."""
    if library.inputs_per_library is None:
        return [(member, inputs) for member in library.libraries]
    members = []
    for member, columns in zip(library.libraries, library.inputs_per_library, strict=True):
        if max(columns, default=0) >= len(inputs):
            raise ValueError(
                f"inputs_per_library names input {max(columns)}, but the library sees only "
                f"{len(inputs)}. Inputs count from 0: states, controls, then delayed copies."
            )
        members.append((member, [inputs[i] for i in dict.fromkeys(columns)]))
    return members


def _joined(groups: list[list[Term]]) -> list[Term]:
    check_size(sum(map(len, groups)))
    return [term for group in groups for term in group]


def _tensored(groups: list[list[Term]]) -> list[Term]:
    check_size(math.prod(map(len, groups)))
    terms = groups[0]
    for group in groups[1:]:
        terms = [(f"{a} {b}", product(left, right)) for a, left in terms for b, right in group]
    return terms


def _renumbered(form: Expression, inputs: list[int], first_constant: int = 0) -> Expression:
    def renumber(leaf: Expression) -> Expression:
        if leaf.op == "input":
            return Expression("input", value=inputs[leaf.value])
        if leaf.op == "constant":
            return Expression("constant", value=first_constant + leaf.value)
        return leaf

    return form.map_leaves(renumber)


def _distinct(terms: list[Term]) -> list[Term]:
    kept = []
    forms_by_name: dict[str, list[Expression]] = {}
    for name, form in terms:
        forms = forms_by_name.setdefault(name, [])
        if form not in forms:
            forms.append(form)
            kept.append((name if len(forms) == 1 else f"{name} #{len(forms)}", form))
    return kept

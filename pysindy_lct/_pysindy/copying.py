"""Copies of PySINDy's parts, several of which defeat scikit-learn's own tools."""

from __future__ import annotations

import copy
from typing import Any, TypeVar

import pysindy as ps

Part = TypeVar("Part")


def fresh_copy(part: Part) -> Part:
    """An independent copy of a library, optimizer or derivative, ready for a new fit.

    ``sklearn.clone`` fails on ``CustomLibrary``, and silently drops the keyword arguments of
    ``SmoothedFiniteDifference``. So this is a deep copy, less what an earlier fit left behind.
    """
    duplicate = copy.deepcopy(part)
    _forget_fit(duplicate)
    return duplicate


def _forget_fit(part: Any) -> None:
    """Undo the changes that PySINDy's ``fit`` methods make to their own settings."""
    if isinstance(part, ps.EnsembleOptimizer):
        part.coef_list = []
        # Fit replaces None by a number that suits only the rows which it then saw.
        n_rows = len(getattr(part, "Theta_", ()))
        if part.n_subset == (n_rows if part.replace else int(0.6 * n_rows)):
            part.n_subset = None
    elif isinstance(part, ps.CustomLibrary):
        # The default names are lambdas, which do not pickle.
        namers = part.function_names
        if namers is not None and all(_is_from_pysindy(namer) for namer in namers):
            part.function_names = None
    elif isinstance(part, ps.ConcatLibrary | ps.TensoredLibrary | ps.GeneralizedLibrary):
        if _inputs_were_filled_in(part):
            part.inputs_per_library = None
        for member in part.libraries:
            _forget_fit(member)


def _is_from_pysindy(function: Any) -> bool:
    return getattr(function, "__module__", None) == ps.CustomLibrary.__module__


def _inputs_were_filled_in(library: Any) -> bool:
    """Whether ``fit`` replaced None by one shared list of the columns that it then saw."""
    inputs = getattr(library, "inputs_per_library", None)
    if inputs is None or not hasattr(library, "n_features_in_"):
        return False
    shared = all(columns is inputs[0] for columns in inputs)
    return shared and list(inputs[0]) == list(range(library.n_features_in_))

"""Copies and parameters of PySINDy's parts, several of which defeat scikit-learn's own tools."""

from __future__ import annotations

import copy
from typing import Any, TypeVar

import pysindy as ps
from sklearn.base import BaseEstimator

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


class HoldsParts(BaseEstimator):
    """An estimator whose ``clone``, parameters and ``repr`` work whatever parts it holds."""

    def __sklearn_clone__(self) -> Any:
        settings = self.get_params(deep=False)
        return type(self)(**{name: _clone(value) for name, value in settings.items()})

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The settings by name; with ``deep``, also those of each part that can list its own."""
        settings = super().get_params(deep=False)
        for name, part in list(settings.items()) if deep else ():
            settings |= {f"{name}__{key}": value for key, value in _settings_of(part).items()}
        return settings

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        try:
            return super().__repr__(N_CHAR_MAX)
        except AttributeError:
            return f"{type(self).__name__}(...)"

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        try:
            return super()._repr_mimebundle_(**options)
        except AttributeError:
            return {"text/plain": repr(self)}


def _clone(value: Any) -> Any:
    if type(value).__module__.startswith(__name__.partition(".")[0]) and hasattr(value, "fit"):
        return value.__sklearn_clone__()
    return fresh_copy(value)


def _settings_of(part: Any) -> dict[str, Any]:
    try:
        return {} if isinstance(part, type) else part.get_params()
    except AttributeError:
        return {}

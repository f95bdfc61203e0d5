"""Copy, read and set PySINDy's parts, several of which defeat scikit-learn's own tools."""

from __future__ import annotations

import copy
import inspect
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, TypeVar

import pysindy as ps
from sklearn.base import BaseEstimator

Part = TypeVar("Part")
# What scikit-learn raises for a constructor that takes *args, or does not store an argument.
_UNREADABLE = (AttributeError, RuntimeError)
# Their constructors derive more from the settings, such as a stencil, which set_params would miss.
_BUILT_ONCE = (ps.BaseDifferentiation, ps.BaseOptimizer, ps.CustomLibrary)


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
        # scikit-learn clones an empty shell, and so carries over requests for metadata.
        settings, shell = self.get_params(deep=False), copy.copy(self)
        twin = BaseEstimator.__sklearn_clone__(_holding(shell, dict.fromkeys(settings)))
        return _holding(twin, {name: _clone(value) for name, value in settings.items()})

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The settings by name; with ``deep``, also those of each part that can list its own."""
        settings = super().get_params(deep=False)
        return _with_nested(settings) if deep else settings

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        try:
            return super().__repr__(N_CHAR_MAX)
        except _UNREADABLE:
            return BaseEstimator.__repr__(_printable(self), N_CHAR_MAX)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        try:
            return super()._repr_mimebundle_(**options)
        except _UNREADABLE:
            return {"text/plain": repr(self)}


def _arguments_of(part: Any) -> dict[str, Any] | None:
    """The arguments that would build this part anew; None if it does not keep them."""
    names: dict[str, None] = {}
    for kind in type(part).__mro__:
        if "__init__" in vars(kind):
            own = list(inspect.signature(vars(kind)["__init__"]).parameters.values())[1:]
            names |= dict.fromkeys(
                p.name for p in own if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
            )
            if not any(p.kind is p.VAR_KEYWORD for p in own):
                break
    stored = vars(part).copy()
    if isinstance(part, ps.WrappedOptimizer):
        stored["optimizer"] = part.optimizer.estimator
    elif isinstance(part, ps.CustomLibrary):
        stored["library_functions"] = part.functions
    return {name: stored[name] for name in names} if names.keys() <= stored.keys() else None


def _holding(estimator: Any, settings: dict[str, Any]) -> Any:
    for name, value in settings.items():
        setattr(estimator, name, value)
    return estimator


def _with_nested(settings: dict[str, Any]) -> dict[str, Any]:
    nested = {
        f"{name}__{key}": value
        for name, part in settings.items()
        for key, value in _settings_of(part).items()
    }
    return settings | nested


def _settings_of(part: Any) -> dict[str, Any]:
    if isinstance(part, type) or not hasattr(part, "get_params"):
        return {}
    try:
        return part.get_params()
    except _UNREADABLE:
        return _with_nested(_arguments_of(part) or {})


def _clone(value: Any) -> Any:
    if type(value).__module__.startswith(__name__.partition(".")[0]) and hasattr(value, "fit"):
        return value.__sklearn_clone__()
    return fresh_copy(value)


class _Named:
    def __init__(self, part: Any) -> None:
        self._name = type(part).__name__

    def __repr__(self) -> str:
        return f"{self._name}(...)"


def _printable(part: Any) -> Any:
    if isinstance(part, HoldsParts):
        settings = part.get_params(deep=False)
        return _holding(copy.copy(part), {k: _printable(v) for k, v in settings.items()})
    try:
        repr(part)
    except _UNREADABLE:
        return _Named(part)
    return part


def unnest(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The new value of each setting that ``changes`` reaches, with ``part__name`` applied.

    That is done on a copy, so that the user's own parts stay as they were.
    """
    values: dict[str, Any] = {}
    inner: defaultdict[str, dict[str, Any]] = defaultdict(dict)
    for key, value in changes.items():
        name, nested, rest = key.partition("__")
        if name not in settings:
            raise ValueError(f"Invalid parameter {name!r}. Valid parameters are {list(settings)}.")
        if nested:
            inner[name][rest] = value
        else:
            values[name] = value
    for name, own in inner.items():
        values[name] = _changed(name, values.get(name, settings[name]), own)
    return values


def _changed(name: str, part: Any, changes: dict[str, Any]) -> Any:
    if not hasattr(part, "set_params"):
        raise ValueError(
            f"{name}__{next(iter(changes))} cannot be set while {name} is {part!r}. "
            f"Pass an object as {name} first."
        )
    part = fresh_copy(part)
    if isinstance(part, ps.SINDyDerivative):
        # Its set_params takes only a dict named kwargs, though get_params lists the entries.
        for own in ("axis", "save_smooth"):
            setattr(part, own, changes.pop(own, getattr(part, own)))
        part.kwargs.update(changes.pop("kwargs", {}), **changes)
    elif isinstance(part, _BUILT_ONCE) and (arguments := _arguments_of(part)) is not None:
        type(part).__init__(part, **arguments | unnest(arguments, changes))
    else:
        part.set_params(**changes)
    return part

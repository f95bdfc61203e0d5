"""The settings of PySINDy's parts, several of which scikit-learn's own tools cannot read."""

from __future__ import annotations

import copy
import inspect
from typing import Any

import pysindy as ps
from sklearn.base import BaseEstimator

from .copying import fresh_copy

# What scikit-learn raises for a constructor that takes *args, or does not store an argument.
_UNREADABLE = (AttributeError, RuntimeError)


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


def arguments_of(part: Any) -> dict[str, Any] | None:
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
        return _with_nested(arguments_of(part) or {})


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

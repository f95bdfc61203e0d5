"""Nested parameters, set on a copy so that the user's own parts stay as they were."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import pysindy as ps

from pysindy_lct._pysindy.copying import fresh_copy
from pysindy_lct._pysindy.holding import arguments_of

# Their constructors derive more from the settings, such as a stencil, which set_params would miss.
_BUILT_ONCE = (ps.BaseDifferentiation, ps.BaseOptimizer, ps.CustomLibrary)


def unnest(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The new value of each setting that ``changes`` reaches, with ``part__name`` applied."""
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
    elif isinstance(part, _BUILT_ONCE) and (arguments := arguments_of(part)) is not None:
        type(part).__init__(part, **arguments | unnest(arguments, changes))
    else:
        part.set_params(**changes)
    return part

"""Read ``varying``: which of a problem's parameters differ between its records."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np

from pysindy_lct._inference.problem import Problem
from pysindy_lct._model.parameters.parameter import Key, Parameter
from pysindy_lct._model.unknowns import Role

_EXAMPLE = "{'V': 'records', ('x', 'x x_tau'): 'records'}"


def read_varying(estimator: Any, problem: Problem, searching: bool) -> frozenset[Key] | None:
    """None if that is to be found out. A regression, and so a grid, has one value for all."""
    varying, has_covariates = estimator.varying, bool(problem.covariates.names)
    if not (varying is None or isinstance(varying, Mapping)):
        raise TypeError(f"varying must be a dict such as {_EXAMPLE}, but got {varying!r:.40}.")
    if (varying or has_covariates) and not estimator.refine:
        raise ValueError("varying and covariates are fitted to the raw samples. Set refine=True.")
    if has_covariates and varying is not None and not varying:
        raise ValueError("covariates act on the constants that vary, but varying={} allows none.")
    if varying is None:
        return None if estimator.refine and (searching or has_covariates) else frozenset()
    if varying and len(problem.records) < 2:
        raise ValueError(
            "varying has constants that differ between records, but there is only one. Pass a "
            "list of records, or table.groupby(...)."
        )
    table = problem.parameters
    offered = np.argwhere((problem.open | problem.required) & ~problem.is_stated).tolist()
    rows = [*table.rows, *(table.coefficient(*at) for at in offered)] if varying else []
    by_name = {row.title: row for row in rows if row.role not in (Role.SHAPE, Role.INITIAL)}
    return frozenset(_key(problem, by_name, *entry) for entry in varying.items())


def _key(problem: Problem, rows: Mapping[Any, Parameter], name: Any, how: Any) -> Key:
    if name not in rows:
        texts = {repr(one): one for one in rows}
        near = ", ".join(difflib.get_close_matches(repr(name), texts, 8, cutoff=0))
        raise ValueError(
            f"varying names {name!r:.60}, which is no constant, delayed copy, (state, term) or "
            f"(term, constant). The nearest are {near}."
        )
    if not (isinstance(how, str) and how == "records"):
        raise ValueError(f"varying[{name!r}] must be 'records', but got {how!r:.40}.")
    if not rows[name].is_free:
        raise ValueError(f"varying names {name!r}, which is fixed. Give it None or Between.")
    if problem.is_placed(rows[name].key):
        raise ValueError(
            f"varying names {name!r}, but a flow form of controls alone has the same constants in "
            "all records. State that flow in a KnownModel."
        )
    return rows[name].key

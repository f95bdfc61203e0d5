"""Two stages in a row filter alike in either order, so two stated rates may swap roles."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import path_slopes
from pysindy_lct._inference.search.search import Search, Start
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Floats

# The difference step in a constant's coordinate, which is nearly its logarithm.
_STEP = 0.01
# The constants can swap two rates if they bring their logarithms within this of their aims.
_REACHED = 0.2
# The pairs of stages that are tried, at most.
_MOST_PAIRS = 4


def swapped_rates(search: Search) -> Iterator[Start]:
    """For each unmeasured state that feeds another and is not fed by it."""
    mesh, n = search.mesh, search.mesh.n_dynamic
    for model in search.untried(swapped_rates) if not mesh.is_measured[:n].all() else ():
        constants = [at for at, row in enumerate(model.free.rows) if row.role == Role.CONSTANT]
        slopes, units = _slopes(mesh, model), np.eye(len(model.free))[constants]
        decays = slopes.diagonal() < 0
        one_way = (slopes != 0) & (slopes.T == 0) & ~mesh.is_measured[:n] & np.outer(decays, decays)
        if not (constants and one_way.any()):
            return
        # How the logarithm of each decay follows each constant.
        rates = _log_rates(mesh, model)
        jacobian = np.array([_log_rates(mesh, model.moved(_STEP * one)) - rates for one in units])
        for pair in np.argwhere(one_way)[:_MOST_PAIRS]:
            aim = rates[pair[::-1]] - rates[pair]
            move = _STEP * np.linalg.lstsq(jacobian.T[pair], aim, rcond=1e-3)[0]
            other = model.moved(move @ units)
            if np.abs(_log_rates(mesh, other)[pair] - rates[pair] - aim).max() < _REACHED:
                # In their new roles the constants differ between records in quite other ways.
                yield Start(replace(other.exact(), effects=model.changes), in_full=True)


def _slopes(mesh: Mesh, model: Model) -> Floats:
    """(states, states): how each equation answers each state, on average."""
    return np.asarray(path_slopes(mesh, model).mean(axis=0)[: mesh.n_dynamic, : mesh.n_dynamic])


def _log_rates(mesh: Mesh, model: Model) -> Floats:
    return np.asarray(np.log(np.abs(_slopes(mesh, model).diagonal()) + 1e-300))

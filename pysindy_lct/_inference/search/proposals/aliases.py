"""A delay of an input that repeats is known only up to its period, so the other lags are tried."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.search.search import REACH, Search, Start
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.unknowns import Role

# An input repeats if this share of the times between its rises lie so near their median.
_REGULAR_SHARE, _NEAR = 0.75, 0.1


def aliased_delays(search: Search) -> Iterator[Start]:
    """The shortest lag that would fit alike, and the next one."""
    problem, mesh = search.problem, search.mesh
    close = [one for one in search.ranking.beam() if search.score(one) < search.bar + REACH]
    for model in search.untried(aliased_delays, close):
        for copy in problem.copies_in_use(model.support):
            row, control = model.table[Key(Role.MEAN, copy)], mesh.sources[copy] - mesh.n_states
            if control >= 0 and row.is_free and (period := _period(mesh, control)):
                shortest = max(model.kernel(copy).mean % period, row.low)
                for mean in (shortest, shortest + period):
                    if mean <= row.high:
                        yield Start(_with_mean(model, copy, mean))


def _period(mesh: Mesh, control: int) -> float | None:
    """The usual time between its rises through the middle of its range, if they are regular."""
    gaps = [np.empty(0)]
    for segment in mesh.segments:
        signal = segment.record.signals[control]
        middles = (signal.knots[1:] + signal.knots[:-1]) / 2
        if len(middles):
            values = signal(middles)[:, 0]
            is_high = values > (values.min() + values.max()) / 2
            gaps.append(np.diff(middles[is_high & ~np.r_[False, is_high[:-1]]]))
    if not len(every := np.concatenate(gaps)):
        return None
    period = float(np.median(every))
    return period if np.mean(np.abs(every / period - 1) < _NEAR) >= _REGULAR_SHARE else None


def _with_mean(model: Model, copy: int, mean: float) -> Model:
    """The kernel keeps its spread, as far as its shape's bounds allow."""
    table, kernel, point = model.table, model.kernel(copy), model.point.copy()
    shape = max(kernel.chain_length * (mean / kernel.mean) ** 2, 1.0)
    for role, value in ((Role.MEAN, mean), (Role.SHAPE, shape)):
        if (key := Key(role, copy)) in table.places and math.isfinite(value):
            point[table.places[key]] = table[key].coordinate(value)
    return replace(model, point=np.clip(point, *table.box), effects=model.changes)

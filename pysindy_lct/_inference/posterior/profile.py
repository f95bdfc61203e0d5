"""The profile likelihood of each parameter along which the deviance may be no parabola.

The parameter is held at values ever further from its estimate, and all others are refitted. The
signed root of the rise in deviance then plays the part of a standard normal variable.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pysindy_lct._inference.likelihood.laplace import Laplace
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import refine
from pysindy_lct._model.parameters.parameter import Key, Parameter
from pysindy_lct._model.parameters.priors import RatherPositive
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Floats

Z95 = 1.959963984540054
# The deviance is a parabola if the standard error is below this share of the trust radius.
_PARABOLA = 0.1
# A walk aims at the first root. A refit beyond the second may have stuck, so a nearer one is tried.
_AIM, _OVERSHOOT = 2.3, 3.2
_FEWEST_REFITS, _MOST_REFITS = 3, 12
# A walk that reaches a bound unrejected leaves the probability beyond this root at that bound.
_OPEN_END = 1.5
# Refits are converged to about this much deviance.
_TOLERANCE = 0.25


class Trace(NamedTuple):
    """The ``moves`` of all free parameters, at rising signed ``roots`` of the one at ``place``."""

    place: int
    roots: Floats
    moves: Floats

    def at(self, roots: Floats) -> Floats:
        return np.column_stack([np.interp(roots, self.roots, own) for own in self.moves.T])


def profile(laplace: Laplace, work: float = math.inf) -> tuple[tuple[Trace, ...], Model]:
    """The traces, and the best of all the models that were fitted on the way.

    Each side of a profile ends once it has taken so much ``work``, and then rejects nothing more.
    """
    model, free = laplace.model, laplace.free
    traces, fits = [], [model]
    radii = free.trust_radii(model.point)
    for row, radius in zip(free.rows[free.n_linear :], radii.tolist(), strict=True):
        in_mixture = row.role.of_kernel and Key(Role.SHAPE, row.key.of) not in model.table.places
        # A typical value is a mean over records or over time, whose deviance is a parabola.
        if in_mixture or row.key in model.effects or _error(laplace, row) < _PARABOLA * radius:
            continue
        down, up = (_Walk(laplace, row, direction, radius, work) for direction in (-1, 1))
        roots = np.r_[-np.array(down.roots[:0:-1]), up.roots]
        traces.append(Trace(free.index(row.key), roots, np.array(down.moves[:0:-1] + up.moves)))
        fits += down.fits + up.fits
    return tuple(traces), min(fits, key=lambda fit: fit.deviance)


def _error(laplace: Laplace, row: Parameter) -> float:
    return laplace.standard_error(row.key) * math.sqrt(laplace.inflation * laplace.student)


class _Walk:
    """One side of a profile. Its ``roots`` and ``moves`` begin with those of the estimate."""

    def __init__(
        self, laplace: Laplace, row: Parameter, direction: int, radius: float, work: float
    ) -> None:
        model = laplace.model
        self.laplace, self.place = laplace, model.free.index(row.key)
        self.centre = model.free.vector(model.coefficients, model.point)
        if isinstance(row.prior, RatherPositive) and self.centre[self.place] > 0:
            row = replace(row, low=max(row.low, 0.0))
        self.row, self.direction, self.work = row, direction, work
        self.room = abs(row.box[direction > 0] - self.centre[self.place])
        self.roots, self.moves, self.fits = [0.0], [0 * self.centre], [model]
        self._walk(min(_AIM * _error(laplace, row), radius))
        self._finish()

    @property
    def distance(self) -> float:
        return float(abs(self.moves[-1][self.place]))

    def _walk(self, step: float) -> None:
        beyond: Model | None = None
        limit = math.inf
        for count in range(_MOST_REFITS):
            if self.work < 0 and count >= _FEWEST_REFITS:
                break
            step = min(step, self.room - self.distance, (limit - self.distance) / 2)
            if step < 1e-6 or self.roots[-1] >= Z95:
                return
            fitted = self._refit(step)
            self.work -= fitted.work
            if self._root(fitted) < _OVERSHOOT:
                self._keep(fitted)
                step = min(self.distance * (_AIM / max(self.roots[-1], 1e-3) - 1), 2 * step)
            else:
                limit, beyond = self.distance + step, fitted
        # A refit that failed rejects nothing, so only one that ended can close the interval.
        if beyond and math.isfinite(beyond.deviance) and self.roots[-1] < Z95:
            self._keep(beyond)

    def _refit(self, step: float) -> Model:
        laplace, last = self.laplace, self.fits[-1]
        trend = self.direction * laplace.following(self.row.key)
        if len(self.moves) > 1:
            trend = (self.moves[-1] - self.moves[-2]) / abs(self.moves[-1] - self.moves[-2])[
                self.place
            ]
        # The others follow, but no more than twice as far as this one moves.
        trend = trend / max(np.abs(trend[laplace.free.n_linear :]).max() / 2, 1.0)
        value = self.row.value(self.centre[self.place] + self.direction * (self.distance + step))
        start = last.moved(step * trend).fixing(self.row.key, value)
        return replace(refine(laplace.mesh, start, tolerance=_TOLERANCE), table=last.table)

    def _root(self, fitted: Model) -> float:
        rise = max(fitted.deviance - self.laplace.model.deviance, 0.0)
        return math.sqrt(rise / (self.laplace.inflation * self.laplace.student))

    def _keep(self, fitted: Model) -> None:
        self.roots.append(max(self._root(fitted), self.roots[-1] + 1e-6))
        self.moves.append(fitted.free.vector(fitted.coefficients, fitted.point) - self.centre)
        self.fits.append(fitted)

    def _finish(self) -> None:
        if self.roots[-1] >= Z95:
            # Further out, the profile is taken to go on as it has so far.
            self.roots.append(3 * self.roots[-1])
            self.moves.append(3 * self.moves[-1])
        elif self.room > 1e-6:
            # Nothing up to the bound was rejected, and the probability is spread over that range.
            end = self.moves[-1].copy()
            end[self.place] = self.direction * self.room
            self.roots, self.moves = [*self.roots, self.roots[-1] + 1e-6], [*self.moves, end]
            shares = np.abs(np.array(self.moves)[:, self.place]) / self.room
            self.roots = np.maximum(self.roots, _OPEN_END * shares).tolist()

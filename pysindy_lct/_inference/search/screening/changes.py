"""Which parameter changes in time, and how, as a fitted model's linearised likelihood foresees.

This is a score test. Each parameter gets a shift of its own in each of some blocks of time, and any
drift or step is nearly a sum of those.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pysindy_lct._inference.likelihood.state_space.drift import (
    Ridge,
    beside_parameters,
    best_pace,
    change_penalty,
    triangle,
)
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._model.parameters.changes import Change
from pysindy_lct._model.parameters.parameter import Parameter
from pysindy_lct._model.parameters.shifts import unit_of
from pysindy_lct._util.typing import Floats

_BLOCKS = 32
# More new steps than this are better tried as a drift.
_MOST_NEW_STEPS = 4


class Foreseen(NamedTuple):
    """A change, the squares that it would save, and what it would add to the deviance besides."""

    change: Change
    gain: float
    cost: float


def step_gains(both: Floats) -> Floats:
    """The squares of the last column that each of the others would save alone."""
    return np.asarray((both[:, -1] @ both[:, :-1]) ** 2 / (1 + np.sum(both[:, :-1] ** 2, axis=0)))


class ChangeScreen:
    """The changes that could be added to the model that ``linear`` linearises."""

    def __init__(self, linear: Linearisation) -> None:
        self.linear, self.equations, mesh = linear, linear.equations, linear.mesh
        self._forcing = self.equations.forcing(linear.recalled, linear.slopes)[0]
        self._edges = edges = np.linspace(*mesh.span, _BLOCKS + 1)
        self._middles = (edges[1:] + edges[:-1]) / 2

    def options(self, row: Parameter) -> Iterator[Foreseen]:
        """A drift and the best steps, or further steps for a parameter that has some."""
        linear, old = self.linear, self.linear.at.effects.get(row.key)
        if old and not (isinstance(old, Change) and old.steps):
            return
        times = self.equations.places_of(linear.at, row.key).times
        blocks = np.eye(_BLOCKS)[np.searchsorted(self._edges[1:-1], times)]
        blocks = linear.whiten(self.equations.in_time(linear.at, self._forcing, row.key, blocks))
        n = linear.columns.shape[1]
        small = triangle(linear.columns, blocks, linear.residual)
        left = beside_parameters(self.equations, linear.at, small[:, :n], small[:, n:])
        flat = Change.flat(unit_of(row), linear.mesh.span)
        if isinstance(old, Change):
            yield self._steps(old, left)
        else:
            yield self._drift(flat, left)
            yield self._steps(flat, left)

    def _drift(self, flat: Change, left: Floats) -> Foreseen:
        columns, residual = left[:, :-1] @ flat.basis(self._middles), left[:, -1:]
        change = replace(flat, pace=best_pace(columns, residual[:, 0]))
        return self._foreseen(change, Ridge(columns, change.spreads), residual)

    def _steps(self, old: Change, left: Floats) -> Foreseen:
        """Add one at a time, each at its best edge, and let the earlier ones move once more."""
        times, residual = self._edges[1:-1], left[:, -1:]
        every = Change.flat(old.unit, old.span, times)
        columns = left[:, :-1] @ every.basis(self._middles) * every.spreads

        def best_beside(chosen: list[int]) -> int:
            both = np.hstack([columns, residual])
            if chosen:
                both = Ridge(columns[:, chosen], np.ones(len(chosen))).project(both)
            gains = step_gains(both)
            gains[chosen] = -np.inf
            return int(np.argmax(gains))

        found, chosen = list[Foreseen](), list[int]()
        for _ in range(_MOST_NEW_STEPS):
            chosen.append(best_beside(chosen))
            for _ in range(len(chosen) * (len(chosen) > 1)):
                chosen = [*chosen[1:], best_beside(chosen[1:])]
            ridge = Ridge(columns[:, chosen], np.ones(len(chosen)))
            found.append(self._foreseen(old.with_steps(times[chosen]), ridge, residual))
            if len(found) > 1 and found[-1].gain - found[-2].gain < found[-1].cost - found[-2].cost:
                found.pop()
                break
        paid = change_penalty(self.equations, old) if old.steps else 0.0
        return found[-1]._replace(cost=found[-1].cost - paid)

    def _foreseen(self, change: Change, ridge: Ridge, residual: Floats) -> Foreseen:
        gain = np.sum(residual**2) - np.sum(ridge.project(residual) ** 2)
        return Foreseen(change, float(gain), ridge.logs + change_penalty(self.equations, change))

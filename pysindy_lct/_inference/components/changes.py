"""Which parameter changes in time, and how, as a fitted model's linearised likelihood predicts.

This is a score test. Each parameter is tried with a step at each edge of some blocks of time, and
any drift is nearly a stair of those.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pysindy_lct._inference.likelihood.state_space.added_columns import (
    Ridge,
    direction_gains,
    standard_gain,
    triangle,
)
from pysindy_lct._inference.likelihood.state_space.drift import (
    best_pace,
    change_penalty,
    parameters_following,
)
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._model.parameters.changes import SHORTEST_EVENT, TRIMMING, Change
from pysindy_lct._model.parameters.effects import changes_in
from pysindy_lct._model.parameters.parameter import Key, Parameter
from pysindy_lct._model.parameters.shifts import unit_of
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Floats

from .terms import Neighbourhood

# The blocks of time. There are fewer where their columns would hold more than so many values.
_BLOCKS, _MOST_VALUES = (16, 32), 7e6
# A step that saves more than chance does is also tried so many blocks from its edge.
_WORTH_PLACING, _NEARBY = 6.0, np.linspace(-0.8, 0.8, 17)
# More new steps than this are better tried as a drift.
_MOST_NEW_STEPS = 4
# In a larger library, only the terms in use are tried with a change. So many are followed up.
_MOST_TERMS, _LIKELIEST = 150, 16


class Predicted(NamedTuple):
    """A change, the deviance that it would save, and the penalty of its prior."""

    change: Change
    gain: float
    cost: float

    @property
    def net(self) -> float:
        return self.cost - self.gain


class ChangeTest:
    """The changes that could be added to the model that ``linear`` linearises.

    Their gains count from its ``deviance``, at which the parameters have followed.
    """

    def __init__(self, linear: Linearisation) -> None:
        self.linear, self.equations = linear, linear.equations
        self._forcing = self.equations.forcing(linear.recalled, linear.slopes)[0]
        self._following = parameters_following(self.equations, linear.at, linear.columns)
        self._residual = self._following.project(linear.residual[:, None])
        self.deviance = linear.deviance - np.sum(linear.residual**2) + np.sum(self._residual**2)
        count = int(np.clip(_MOST_VALUES / len(linear.residual), *_BLOCKS))
        self._edges = np.linspace(*linear.mesh.span, count + 1)

    def steps_at(self, key: Key, times: Floats) -> Floats:
        """The column of a step at each time, with the parameters following."""
        linear, places = self.linear, self.equations.places_of(self.linear.at, key)
        columns = np.empty((len(linear.residual), len(times)))
        for own in linear.batches(len(times)):
            shapes = Change.flat(0.0, linear.mesh.span, times[own]).basis(
                places.times, places.width
            )
            forcing = self.equations.in_time(linear.at, self._forcing, key, shapes)
            columns[:, own] = self._following.project(linear.whiten(forcing))
        return columns

    def gains(self, columns: Floats, beside: Sequence[Floats] = ()) -> Floats:
        """The deviance that each step would save, beside the columns of others."""
        residual = self._residual
        if beside:
            others = Ridge(np.column_stack(beside), np.ones(len(beside)))
            columns, residual = others.project(columns), others.project(residual)
        squares = np.einsum("rk,rk->k", columns, columns)
        return direction_gains(squares, residual[:, 0] @ columns, 1.0)[0]

    def options(self, row: Parameter, events: bool, needed: float = 0.0) -> Iterator[Predicted]:
        """A drift and the best steps, or further steps for a parameter that has some.

        Short ``events`` are worth seeking only without process noise, which they would follow.
        There are no options if free steps at all the edges together gain less than is ``needed``.
        """
        changes = changes_in(self.linear.at.effects)
        old, is_new = (
            changes.get(row.key, Change.flat(unit_of(row), self.linear.mesh.span)),
            row.key not in changes,
        )
        if is_new or old.steps:
            columns = self.steps_at(row.key, self._edges[1:-1])
            small = triangle(columns, self._residual)
            if np.sum(small[: columns.shape[1], -1] ** 2) < needed:
                return
            yield from [self._drift(old, small)] if is_new else ()
            starts: list[list[int]] = [[], *(self._events(columns) if events else ())]
            yield min(
                (self._steps(row.key, old, columns, at) for at in starts), key=lambda p: p.net
            )

    def _events(self, columns: Floats) -> list[list[int]]:
        """The first edge of the best two steps, if they do far more than any one step does.

        The two steps of a short event nearly cancel, so neither gains much by itself.
        """
        gram, along = columns.T @ columns + np.eye(columns.shape[1]), self._residual[:, 0] @ columns
        own = np.diag(gram)
        volumes = np.maximum(np.outer(own, own) - gram**2, 1.0)
        squares = np.outer(along**2, own)
        gains = (squares + squares.T - 2 * gram * np.outer(along, along)) / volumes
        gains = np.triu(gains - np.log(volumes), 1)
        is_event = gains.max() > max(self.gains(columns).max(), 0.0) + _WORTH_PLACING
        return [[int(gains.max(axis=1).argmax())]] * bool(is_event)

    def _drift(self, flat: Change, small: Floats) -> Predicted:
        """``small`` is the `triangle` of the steps' columns and the residual."""
        stairs = np.diff(flat.basis((self._edges[1:] + self._edges[:-1]) / 2), axis=0)
        columns, residual = small[:, :-1] @ stairs, small[:, -1:]
        change = replace(flat, pace=best_pace(columns, residual[:, 0]))
        return self._predicted(change, columns * change.spreads, residual)

    def _steps(self, key: Key, old: Change, columns: Floats, first: list[int]) -> Predicted:
        """Add one at a time to any ``first`` edges, and let the earlier ones move again."""
        times, found = self._edges[1:-1], list[Predicted]()
        shortest = SHORTEST_EVENT if first else TRIMMING
        chosen = [(float(times[at]), columns[:, at]) for at in first]

        def best_beside(others: list[tuple[float, Floats]]) -> tuple[float, Floats]:
            beside, own, tried = [column for _, column in others], columns, times
            taken = [*old.span, *old.steps, *(time for time, _ in others)]
            apart = np.abs(times[:, None] - taken).min(axis=1) > shortest * old.length
            gains = self.gains(own, beside) * apart
            if gains.max() > _WORTH_PLACING:
                tried = times[np.argmax(gains)] + np.diff(times[:2]) * _NEARBY
                gains = self.gains(own := self.steps_at(key, tried), beside)
            return tried[np.argmax(gains)], own[:, np.argmax(gains)]

        def predicted() -> Predicted:
            own = np.column_stack([column for _, column in chosen])
            change = old.with_steps(np.array([time for time, _ in chosen]))
            return self._predicted(change, own, self._residual)

        for _ in range(_MOST_NEW_STEPS - len(first)):
            chosen.append(best_beside(chosen))
            if found and predicted().net > found[-1].net:
                break
            for _ in range(len(chosen) - 1):
                chosen.append(best_beside(chosen[1:]))
                del chosen[0]
            found.append(predicted())
            if found[-1].gain < _WORTH_PLACING:
                break
        paid = change_penalty(self.equations, old) if old.steps else 0.0
        return found[-1]._replace(cost=found[-1].cost - paid)

    def _predicted(self, change: Change, columns: Floats, residual: Floats) -> Predicted:
        gain = standard_gain(columns, residual[:, 0])
        return Predicted(change, gain, change_penalty(self.equations, change))


def changing_terms(
    near: Neighbourhood, steps: Sequence[float]
) -> Iterator[tuple[Key, Change, Neighbourhood]]:
    """The coefficients, in use or not, whose change does most that no other terms can.

    Each has a trend, or one of these steps, and comes with the neighbourhood beside that.
    """
    mesh = near.linear.mesh
    which = near.offered if near.offered.sum() <= _MOST_TERMS else near.model.free.varied
    changes = [Change.flat(0.0, mesh.span, times) for times in [(), *zip(steps, strict=True)]]
    columns = np.zeros((len(near.whitened), len(changes) * which.sum()))
    blocks = np.hsplit(columns[: len(near.linear.residual)], len(changes))
    for change, block in zip(changes, blocks, strict=True):
        near.fill_columns(block, which, change.basis(*mesh.places[1:])[:, 0])
    every = np.linalg.qr(near.whitened[:, :-1])[0]
    left = columns - every @ (every.T @ columns)
    gains = (near.whitened[:, -1] @ left) ** 2 / (np.sum(left**2, axis=0) + 1e-300)
    keys = [Key(Role.COEFFICIENT, *pair) for pair in np.argwhere(which).tolist()]
    for at in np.argsort(-gains)[:_LIKELIEST].tolist():
        yield keys[at % len(keys)], changes[at // len(keys)], near.beside(columns[:, [at]])

"""Gauss-Newton steps within bounds and trust radii, and a descent by them from many starts."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pysindy_lct._util.typing import Floats

# Levenberg's damping of a nonlinear coordinate, in deviance for one trust radius. Even the least
# keeps a coordinate that the data say nothing of in its place.
_LEAST_DAMPING, _FIRST_DAMPING = 1e-3, 0.1
# A descent ends when no step promises this much deviance.
_LEAST_GAIN = 0.3
# It is given up when this many times the gain that a step promises would not save it.
_OPTIMISM = 1.5
# After a step that failed, the next is this share of it.
_RETREAT = 0.3


class Objective(NamedTuple):
    """``residuals`` maps (points, coordinates) to parts, each (points, rows).

    ``deviance`` maps a part's sums of squares, and its index, to its share of the deviance.
    """

    residuals: Callable[[Floats], list[Floats]]
    deviance: Callable[[Floats, int], Floats]
    box: Floats
    trust_radii: Callable[[Floats], Floats]
    difference_steps: Callable[[Floats], Floats]

    def deviances(self, parts: list[Floats]) -> Floats:
        """Of each point. One that overflows has an infinite deviance."""
        total = sum(self.deviance(np.sum(part**2, axis=1), k) for k, part in enumerate(parts))
        return np.fmin(total, np.inf)


def descend(
    objective: Objective, points: Floats, survivors: Sequence[int], needed: float = -math.inf
) -> tuple[Floats, Floats]:
    """The points after a step for each of ``survivors``, best first, and their deviances.

    Only so many go on to that step. None is left if the first cannot gain what is ``needed``.
    """
    count, size = points.shape
    deviances: Floats
    reach: Floats
    information: Floats
    gradient: Floats
    trials, deviances, reach = points, np.full(count, np.inf), np.ones(count)
    information, gradient = np.zeros((count, size, size)), np.zeros((count, size))
    goal = None
    for kept in survivors:
        found, *slopes = _linearised(objective, trials)
        goal = found[0] - needed if goal is None else goal
        better = found < deviances
        points, deviances = np.where(better[:, None], trials, points), np.fmin(found, deviances)
        information[better], gradient[better] = (each[better] for each in slopes)
        reach = np.where(better, np.minimum(2 * reach, 1.0), _RETREAT * reach)
        order = np.argsort(deviances, kind="stable")[:kept]
        points, deviances, reach, information, gradient = (
            each[order] for each in (points, deviances, reach, information, gradient)
        )
        room, radii = objective.box[:, None] - points, list(map(objective.trust_radii, points))
        changes = reach[:, None] * trusted_steps(information, gradient, room, np.array(radii), 0.0)
        promised = -np.sum(
            changes * (2 * gradient + np.einsum("pij,pj->pi", information, changes)), 1
        )
        if np.min(deviances - _OPTIMISM * promised) > goal:
            return points[:0], deviances[:0]
        if not promised.max() > _LEAST_GAIN:
            return points, deviances
        trials = np.clip(points + changes, *objective.box)
    found = objective.deviances(objective.residuals(trials))
    points = np.where((found < deviances)[:, None], trials, points)
    order = np.argsort(deviances := np.fmin(found, deviances), kind="stable")
    return points[order], deviances[order]


def _linearised(objective: Objective, points: Floats) -> tuple[Floats, Floats, Floats]:
    """Each point's deviance, and half of its curvature and of its gradient."""
    count, size = points.shape
    steps = np.array([objective.difference_steps(point) for point in points])
    nearby = points[:, None] + np.eye(size + 1, size, -1) * steps[:, None]
    parts = [
        part.reshape(count, size + 1, -1) for part in objective.residuals(nearby.reshape(-1, size))
    ]
    weighted = []
    for k, part in enumerate(parts):
        squares = np.sum(part[:, 0] ** 2, axis=1) + 1e-300
        rise = objective.deviance(1.001 * squares, k) - objective.deviance(squares, k)
        weighted.append(part * np.sqrt(rise / (0.001 * squares))[:, None, None])
    rows = np.concatenate(weighted, axis=2)
    slopes = (rows[:, 1:] - rows[:, :1]) / steps[:, :, None]
    slopes, centre = (np.where(np.isfinite(each), each, 0) for each in (slopes, rows[:, 0]))
    deviances = objective.deviances([part[:, 0] for part in parts])
    return deviances, slopes @ slopes.swapaxes(1, 2), np.einsum("pkr,pr->pk", slopes, centre)


def trusted_steps(
    information: Floats, gradient: Floats, room: Floats, radii: Floats, damping: float
) -> Floats:
    """For each of many points, Newton's step, damped until no coordinate exceeds its radius.

    ``room`` is (2, points, coordinates): the least and greatest change. Only the last coordinates
    have ``radii``.
    """
    n_linear = gradient.shape[1] - radii.shape[1]
    weights = np.zeros(information.shape)
    np.einsum("pii->pi", weights)[:, n_linear:] = radii**-2.0
    dampings = np.full(len(gradient), max(damping, _LEAST_DAMPING))
    for _ in range(40):
        changes = bounded_steps(information + dampings[:, None, None] * weights, gradient, room)
        too_far = (np.abs(changes[:, n_linear:]) > radii).any(axis=1)
        if not too_far.any():
            break
        dampings[too_far] = np.maximum(4 * dampings[too_far], _FIRST_DAMPING)
    return changes


def bounded_steps(matrices: Floats, gradient: Floats, room: Floats) -> Floats:
    """Newton's steps, with parameters that would leave their room pinned one at a time."""
    identity = np.eye(gradient.shape[1])
    size = np.sqrt(np.maximum(np.diagonal(matrices, axis1=1, axis2=2), 1e-300))
    scaled = matrices / size[:, None] / size[:, :, None] + 1e-11 * identity
    right, (low, high) = -gradient / size, room * size
    while True:
        changes = np.linalg.solve(scaled, right[:, :, None])[:, :, 0]
        excess = np.maximum(low - changes, changes - high)
        if not (beyond := excess > 0).any():
            return np.asarray(changes / size)
        points = np.flatnonzero(beyond.any(axis=1))
        worst = np.argmax(np.where(beyond, excess, 0.0)[points], axis=1)
        scaled[points, worst] = identity[worst]
        right[points, worst] = np.clip(changes, low, high)[points, worst]
        low[points, worst], high[points, worst] = -np.inf, np.inf

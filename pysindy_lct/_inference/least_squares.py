"""Gauss-Newton steps within bounds and trust radii, and a descent by them from many starts."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pysindy_lct._util.compilation import compiled
from pysindy_lct._util.typing import Floats, Ints

# Levenberg's damping of a nonlinear coordinate, in deviance for one trust radius. Even the least
# keeps a coordinate that the data say nothing of in its place.
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPINGS = 1e-3, 0.1, 40
# A descent ends when no step promises this much deviance.
_LEAST_GAIN = 0.3
# It is given up when this many times the gain that a step promises would not save it.
_OPTIMISM = 1.5
# Points whose coordinates all differ by less than this will end in one place.
_JOINED = 0.15
# After a step that failed, the next is this share of it.
_RETREAT = 0.3


class Objective(NamedTuple):
    """``residuals`` maps (points, coordinates) to parts, each (points, rows).

    ``deviance`` maps a part's sums of squares, and its index, to its share of the deviance. The
    radii and the steps are those of each of (points, coordinates).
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
        order = _leaders(points, deviances)[:kept]
        points, deviances, reach, information, gradient = (
            each[order] for each in (points, deviances, reach, information, gradient)
        )
        room, radii = objective.box[:, None] - points, objective.trust_radii(points)
        changes = reach[:, None] * trusted_steps(information, gradient, room, radii, 0.0)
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


def _leaders(points: Floats, deviances: Floats) -> Ints:
    """The points in order, without those that have joined a better one."""
    order = np.argsort(deviances, kind="stable")
    near = np.abs(points[order, None] - points[order]).max(axis=2) < _JOINED
    return order[~np.tril(near, -1).any(axis=1)]


def _linearised(objective: Objective, points: Floats) -> tuple[Floats, Floats, Floats]:
    """Each point's deviance, and half of its curvature and of its gradient."""
    count, size = points.shape
    steps = objective.difference_steps(points)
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
    size = gradient.shape[1]
    # Each point's rows of gradient, least and greatest change, and radius.
    limits = np.full((len(gradient), 4, size), np.inf)
    limits[:, 0], limits[:, 1], limits[:, 2] = gradient, *room
    limits[:, 3, size - radii.shape[1] :] = radii
    changes, system = np.empty(gradient.shape), np.empty((size, size + 2))
    least = max(float(damping), _LEAST_DAMPING)
    _trusted_steps(np.ascontiguousarray(information), limits, least, system, changes)
    return changes


@compiled
def _trusted_steps(
    information: Floats, limits: Floats, least: float, system: Floats, changes: Floats
) -> None:
    """``system`` is room for a matrix, its right side, and the changes that bounds have pinned."""
    size = len(system)
    for p in range(len(limits)):
        damping, worst, tries = least, -1, 0
        while tries < _MOST_DAMPINGS:
            for i in range(size):
                if worst < 0:
                    system[i, size + 1] = np.nan
                pinned = system[i, size + 1]
                is_free = math.isnan(pinned)
                for j in range(size):
                    system[i, j] = information[p, i, j] if is_free else 0.0
                ridge = 1e-11 * system[i, i] + 1e-300 + damping / limits[p, 3, i] / limits[p, 3, i]
                system[i, i] += ridge if is_free else 1.0
                system[i, size] = -limits[p, 0, i] if is_free else pinned
            # A positive definite matrix needs no pivoting, whatever its scales.
            for k in range(size):
                for i in range(size):
                    factor = system[i, k] / system[k, k]
                    for j in range(k + 1, (size + 1) * (i != k)):
                        system[i, j] -= factor * system[k, j]
            # Parameters that would leave their room are pinned, one at a time.
            worst, most, end, too_far = -1, 0.0, 0.0, False
            for i in range(size):
                change = changes[p, i] = system[i, size] / system[i, i]
                too_far = too_far or abs(change) > limits[p, 3, i]
                bound = limits[p, 1, i] if change < limits[p, 1, i] else limits[p, 2, i]
                excess = abs(change - bound) * math.sqrt(information[p, i, i] + 1e-300)
                if (change < limits[p, 1, i] or change > limits[p, 2, i]) and excess > most:
                    worst, most, end = i, excess, bound
            if worst >= 0:
                system[worst, size + 1] = end
            else:
                tries += 1 if too_far else _MOST_DAMPINGS
                damping = 4 * damping if 4 * damping > _FIRST_DAMPING else _FIRST_DAMPING

"""Draws of one model's parameters. Every interval, band and forecast is made from these.

They start as normal draws from the Laplace approximation. Each then follows the profile of the
parameter in which it lies furthest out, so that it stays on a ridge that is curved or lopsided.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pysindy_lct._inference.least_squares import trusted_steps
from pysindy_lct._inference.likelihood.laplace import Laplace
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._model.parameters.effects import differences_in
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.parameters.values import Values
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Floats

from .mixtures import shortened_along_ridges
from .profile import Trace

# So many points of a Sobol sequence place a 95% limit within about 0.03 standard errors.
DRAWS = 2048
# A mixture's chain length is no parameter of its own, and is computed for every so many draws.
_THINNING = 8


@lru_cache(maxsize=16)
def _normals(size: int) -> Floats:
    """(draws, size), the same on every run."""
    return np.asarray(ndtri(qmc.Sobol(max(size, 1), seed=0).random(DRAWS)[:, :size] + 1e-12))


@dataclass(frozen=True, eq=False)
class ParameterDraws:
    """The draws of one record or of the typical one. They hold nothing as long as the records.

    Attributes
    ----------
    columns : (draws, columns): the moves of the free parameters, and then of the changes in time.
    random : the place and the scale of each parameter of which the record has its own value.
    parts : the columns of each change in time.
    """

    model: Model
    record: int | None
    columns: Floats
    random: dict[Key, tuple[int, float]]
    parts: dict[Key, slice]

    def _split(self) -> tuple[Floats, dict[Key, Floats]]:
        """The moves of the shared parameters, and those of a record's random effects."""
        moves = self.columns[:, : len(self.model.free)].copy()
        own = {key: moves[:, place] / scale for key, (place, scale) in self.random.items()}
        moves[:, [place for place, _ in self.random.values()]] = 0.0
        return moves, own

    def values(self) -> list[Values]:
        """Each draw as the numbers of a whole model."""
        (moves, effects), model, draws = self._split(), self.model, []
        for at, column in enumerate(self.columns):
            paths = {key: model.changes[key].moved(column[own]) for key, own in self.parts.items()}
            own = {key: float(shifts[at]) for key, shifts in effects.items()}
            draws.append(model.moved(moves[at]).with_changes(paths).own_values(self.record, own))
        return draws

    def of(self, key: Key, times: Floats) -> Floats:
        """(draws, times): the values of one parameter."""
        model, free, (moves, effects) = self.model, self.model.free, self._split()
        if key in (row.key for row in free.rows):
            place = free.index(key)
            values = free.rows[place].values(
                free.vector(model.coefficients, model.point)[place] + moves[:, place]
            )
        elif key.role == Role.SHAPE and key not in model.table.places:
            values = np.array([model.moved(one).parameters[key] for one in moves[::_THINNING]])
        else:
            values = np.full(len(moves), model.parameters[key])
        if key in effects:
            effect = differences_in(model.effects)[key]
            values = effect.value(values, effect.shifts[self.record] + effects[key])
        if key in self.parts:
            change = model.changes[key]
            shifts = change.drawn(self.columns[:, self.parts[key]], times)
            return np.asarray(change.value(values[:, None], shifts))
        return np.broadcast_to(values[:, None], (len(values), len(times)))


class Sampler:
    """``moves`` is (draws, free parameters): their departures from the fit, within the bounds."""

    def __init__(self, laplace: Laplace, traces: Sequence[Trace] = (), count: int = DRAWS) -> None:
        self.laplace, self.model, self.count = laplace, laplace.model, count
        self.traces = traces
        root, free = shortened_along_ridges(laplace.corrected_root, laplace.model), laplace.free
        # Each parameter has its own column of the sequence, whatever the order of the user's dict.
        columns = np.argsort(np.argsort([row.label for row in free.rows]))
        moves = _normals(len(free))[:count, columns] @ root.T
        if traces:
            places = [trace.place for trace in traces]
            errors = np.linalg.norm(root[places], axis=1)
            roots = moves[:, places] / errors
            for k, trace in enumerate(traces):
                rows = np.abs(roots).argmax(axis=1) == k
                straight = np.outer(roots[rows, k], root @ root[trace.place] / errors[k])
                moves[rows] += trace.at(roots[rows, k]) - straight
        self.moves = self._within_bounds(moves)

    def _within_bounds(self, moves: Floats) -> Floats:
        """Clipping one parameter alone would break its balance with the others."""
        room = self.laplace.free.room(self.model.coefficients, self.model.point)
        outside = np.flatnonzero(
            np.any((moves < room[0] - 1e-9) | (moves > room[1] + 1e-9), axis=1)
        )
        for rows in np.array_split(outside, 1 + len(outside) // 100) if len(outside) else ():
            gradients = -moves[rows] @ self.laplace.information
            matrices = np.tile(self.laplace.information, (len(rows), 1, 1))
            rooms = np.tile(room[:, None], (1, len(rows), 1))
            moves[rows] = trusted_steps(matrices, gradients, rooms, gradients[:, :0], 0.0)
        return moves

    def _with_own(self, root: Floats, seed: int) -> Floats:
        """The first directions of ``root`` are the draws so far. Each further one is drawn anew."""
        normals = np.random.default_rng(seed).standard_normal(
            (root.shape[-1] - self.count, self.count)
        )
        return np.asarray(root[..., : self.count] + root[..., self.count :] @ normals)

    @cached_property
    def _typical(self) -> Floats:
        return self._with_own(self.laplace.linear.joint_root(self.moves.T), 0)

    @cached_property
    def _by_record(self) -> Floats:
        assert self.laplace.linear.population is not None
        return self._with_own(self.laplace.linear.population.joint_root(self._typical), 1)

    def columns(self, record: int | None) -> Floats:
        """(draws, columns): the moves of a record or the typical one, and of the changes."""
        is_typical = record is None or self.laplace.linear.population is None
        return (self._typical if is_typical else self._by_record[record]).T

    def draws(self, record: int | None = None) -> ParameterDraws:
        """Those of a record or of the typical one, which can outlive the large `laplace`."""
        population, drift = self.laplace.linear.population, self.laplace.linear.drift
        random = {}
        if population and record is not None:
            pairs = zip(population.places.tolist(), population.scales.tolist(), strict=True)
            random = dict(zip(population.keys, pairs, strict=True))
        parts = {key: drift.parts[key] for key in self.model.changes} if drift else {}
        return ParameterDraws(self.model, record, self.columns(record), random, parts)

    def values(self, record: int | None) -> list[Values]:
        """Each draw as the numbers of a whole model."""
        return self.draws(record).values()

    def starts(self, record: int) -> Floats:
        """(draws, states): the first state of a record that goes with each of its draws."""
        linear, mesh = self.laplace.linear, self.laplace.mesh
        segment = mesh.first_segment(record)
        slopes, covariance = linear.first_state(segment)
        variances, axes = np.linalg.eigh(covariance)
        normals = np.random.default_rng(2).standard_normal((self.count, mesh.n_states))
        first = linear.states_at(segment, mesh.times(segment)[:1])[0]
        return first + self.columns(record) @ slopes + normals * np.sqrt(np.abs(variances)) @ axes.T

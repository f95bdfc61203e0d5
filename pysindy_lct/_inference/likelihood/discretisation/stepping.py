"""Many versions of one model, stepped together along a mesh by an implicit rule.

Forecasts and first guesses both need hundreds of paths at once. Arrays of inputs are
(rows, segments, draws), where row 0 is the node ``first`` of each segment. Before it, the states
are held.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from pysindy_lct._model.terms.expression import Expression
from pysindy_lct._util.compilation import compiled
from pysindy_lct._util.typing import Floats

from .mesh import Mesh

# Newton's method ends when all but the second share of the draws move by less than the first.
_SETTLED, _STRAGGLERS, _MOST_PASSES = 0.01, 0.05, 6


class Draws(NamedTuple):
    """Each number has a last axis for the draws. ``coefficients`` goes by (state, term)."""

    coefficients: Mapping[tuple[int, int], Any]
    constants: Floats
    lag_weights: Mapping[int, Floats]


class Stepper:
    """Fills ``path``, (rows, states, segments, draws), whose first ``n_known`` rows are given.

    So are all rows of the states that are ``clamped``. The others that have a rate are `stepped`.
    """

    def __init__(
        self,
        mesh: Mesh,
        draws: Draws,
        path: Floats,
        *,
        clamped: Sequence[int] = (),
        first: int = 0,
        n_known: int = 0,
        held_past: bool = True,
    ) -> None:
        self.mesh, self.draws, self.path = mesh, draws, path
        self._first, self._n_known, self._held_past = first, n_known, held_past
        problem = mesh.problem
        self.stepped = [a for a in range(mesh.n_dynamic) if a not in clamped]
        self._terms: list[list[tuple[Any, Expression]]] = [[] for _ in range(mesh.n_states)]
        for (state, term), coefficient in draws.coefficients.items():
            self._terms[state].append((coefficient, problem.terms.expressions[term]))
        self._weights = {problem.n_present + j: own for j, own in draws.lag_weights.items()}
        self._inputs: list[Any] = [
            *(path[:, a, :, : 1 if a in clamped else None] for a in range(mesh.n_states)),
            *(self._control(index, 0) for index in range(mesh.n_states, problem.n_present)),
            *[None] * len(problem.copies),
        ]

        # Only what is both moved by the stepped states and felt by them must go row by row.
        reads = [{i for _, tree in own for i in tree.indices("input")} for own in self._terms]
        feeds = {a: reads[a] for a in range(mesh.n_dynamic, mesh.n_states)}
        feeds |= {index: {self._source(index)} for index in self._weights}
        order = [index for index in TopologicalSorter(feeds).static_order() if index in feeds]
        moving, felt = set(self.stepped), set().union(*(reads[a] for a in self.stepped))
        for index in order:
            moving |= {index} if feeds[index] & moving else set()
        for index in reversed(order):
            felt |= feeds[index] if index in felt else set()
        self._within = [index for index in order if index in moving & felt]
        self._after = [index for index in order if index in moving - felt]
        self._given = sorted(felt - moving)
        self._fill([index for index in order if index not in moving])

    def finish(self) -> None:
        """Fill in the formulas that the steps did not need."""
        self._fill(self._after)

    def equation(self, state: int) -> Any:
        """Its right-hand side at every row, once the path is finished."""
        return self._sum(state, self._inputs, {})

    def rates(self, row: int, controls: Mapping[int, Any] | None = None) -> Floats:
        """(stepped, segments, draws) at a row of the path, with other values for some controls."""
        now = self._evaluate(row, self.path[row, self.stepped], self._memories(row), controls)
        for index in self._within:
            if index < self.mesh.n_states and row >= self._n_known:
                self.path[row, index] = now[index]
        return self._rates(now, self.path.shape[2:])

    def solve(self, row: int, base: Floats, weight: float, guess: Floats) -> None:
        """Set a row's stepped states to ``base`` plus ``weight`` times their rates."""
        n, memories = len(self.stepped), self._memories(row)
        states, floors = guess.copy(), 1e-9 * self.mesh.scale[self.stepped, None, None]
        spread = np.eye(n, n + 1, 1)[:, :, None, None]
        for _ in range(_MOST_PASSES):
            sizes = np.abs(states) + np.abs(base) + floors
            versions = states[:, None] + spread * (1e-6 * sizes)[:, None]
            rates = self._rates(self._evaluate(row, versions, memories), versions.shape[1:])
            flat = (array.reshape(n, -1) for array in (states, base, sizes))
            unsettled = _newton_pass(weight * rates.reshape(n, n + 1, -1), *flat)
            if unsettled <= _STRAGGLERS * states[0].size:
                break
        self.path[row, self.stepped] = states
        if self._within and min(self._within) < self.mesh.n_states:
            self.rates(row)

    def _source(self, index: int) -> int:
        return self.mesh.sources[index - self.mesh.problem.n_present]

    def _control(self, index: int, lead: int) -> Floats:
        """A control at each row, and at ``lead`` nodes before them."""
        mesh, driving = self.mesh, self.mesh.driving
        ages = self._first + np.arange(-lead, len(self.path))[:, None]
        places = driving.position[mesh.firsts] + np.minimum(ages, mesh.counts - 1)
        values = driving.values(index - mesh.n_states, self._held_past)
        return values[np.maximum(places, driving.earliest[mesh.firsts]), None]

    def _fill(self, indices: list[int]) -> None:
        """Compute these formulas and copies at all rows at once."""
        for index in indices:
            if index < self.mesh.n_states:
                values = np.broadcast_to(self.equation(index), self.path[:, index].shape)
                self.path[self._n_known :, index] = values[self._n_known :]
                continue
            source, weights, count = self._source(index), self._weights[index], len(self.path)
            lead = len(weights) * (source >= self.mesh.n_states)
            values = self._control(source, lead) if lead else self._inputs[source]
            # What is lost from some row on must not spoil the earlier rows.
            changes = np.where(np.abs(values) < 1e100, values - values[0], 0.0)
            delayed = signal.fftconvolve(changes, weights[: count + lead, None], axes=0)
            self._inputs[index] = delayed[lead : lead + count] + values[0] + 0 * values[lead:]

    def _memories(self, row: int) -> dict[int, tuple[Any, Any]]:
        """For each copy that goes row by row: the weight of the present, and all the rest."""
        memories: dict[int, tuple[Any, Any]] = {}
        for index in (index for index in self._within if index in self._weights):
            weights, past = self._weights[index][: row + 1], self._inputs[self._source(index)]
            recent = np.einsum("lb,lsb->sb", weights[:0:-1], past[row + 1 - len(weights) : row])
            earlier = recent + (1 - weights.sum(axis=0)) * past[0]
            memories[index] = (weights[0], earlier) if row else (1.0, 0.0)
        return memories

    def _evaluate(
        self,
        row: int,
        states: Floats,
        memories: Mapping[int, tuple[Any, Any]],
        controls: Mapping[int, Any] | None = None,
    ) -> Any:
        """All that the stepped states feel at a row, if they have these values."""
        now = {index: self._inputs[index][row] for index in self._given}
        now |= dict(zip(self.stepped, states, strict=True)) | dict(controls or {})
        for index in self._within:
            if index in memories:
                present, earlier = memories[index]
                now[index] = present * now[self._source(index)] + earlier
            else:
                now[index] = self._sum(index, now, {})
        return now

    def _rates(self, now: Any, shape: tuple[int, ...]) -> Floats:
        rates, flows = np.empty((len(self.stepped), *shape)), dict[str, Any]()
        for at, state in enumerate(self.stepped):
            rates[at] = self._sum(state, now, flows)
        return rates

    def _sum(self, state: int, inputs: Any, flows: dict[str, Any]) -> Any:
        total = 0.0
        for coefficient, tree in self._terms[state]:
            total = total + coefficient * tree.evaluate(inputs, self.draws.constants, flows)
        return total


@compiled
def _newton_pass(gains: Floats, states: Floats, base: Floats, sizes: Floats) -> int:
    """Move (states, draws) toward ``base`` plus their gains, and count the draws that moved far.

    ``gains`` has those at the states, and then with each in turn raised by 1e-6 of its size.
    """
    n, unsettled = len(states), 0
    system = np.empty((n, n + 1))
    for draw in range(states.shape[1]):
        for i in range(n):
            for j in range(n):
                slope = (gains[i, j + 1, draw] - gains[i, 0, draw]) / (1e-6 * sizes[j, draw])
                system[i, j] = (i == j) - slope
            system[i, n] = base[i, draw] + gains[i, 0, draw] - states[i, draw]
        # Gauss-Jordan by hand, since one singular draw must give NaN and not stop the others.
        for k in range(n):
            pivot = k
            for i in range(k + 1, n):
                if abs(system[i, k]) > abs(system[pivot, k]):
                    pivot = i
            for j in range(k, n + 1):
                system[k, j], system[pivot, j] = system[pivot, j], system[k, j]
            for i in range(n):
                share = system[i, k] / system[k, k] if i != k else 0.0
                for j in range(k + 1, n + 1):
                    system[i, j] -= share * system[k, j]
        far = False
        for i in range(n):
            move = system[i, n] / system[i, i]
            states[i, draw] += move
            far |= abs(move) > _SETTLED * sizes[i, draw]
        unsettled += far
    return unsettled

"""How far a trajectory is from obeying a model, and how that changes with the parameters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.discretisation.stencils import lag_weights, n_cells
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._model.parameters.effects import Effects, own_constants
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Floats, Ints

from .chains import as_chain
from .dynamics import AugmentedState, CarriedCopy
from .past import ExtendedMesh, Source
from .unseen import UnseenPast

# A state that touches zero is still disturbed by this share of its mean square.
_LEAST_SQUARE = 1e-3
# The filter's slots serve many models on one mesh, and are kept up to this many entries.
_SLOTS: WeakKeyDictionary[Mesh, dict[object, AugmentedState]] = WeakKeyDictionary()
_MOST_KEPT = 1e6


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A model at one path and one set of parameters.

    ``residual`` is each state's change over the cell that ends at each node, less the integral of
    its equation. ``unseen`` has the pasts of controls that ``inputs`` allows for, with their sizes.

    The numbers are those of the typical record. With its ``effects``, each node has
    ``own_constants`` and ``factors`` on some coefficients, and each segment ``own_weights``.
    """

    path: Floats
    coefficients: Floats
    point: Floats
    constants: Floats
    effects: Effects
    own_constants: Any
    factors: dict[tuple[int, int], Floats]
    weights: dict[int, Floats]
    own_weights: dict[int, list[Floats]]
    sources: dict[int, Source]
    inputs: Floats
    theta: Floats
    rates: Floats
    residual: Floats
    unseen: tuple[tuple[UnseenPast, Floats], ...] = ()


class Equations:
    """A candidate's equations on an extended mesh, as functions of its ``free`` parameters."""

    def __init__(self, extended: ExtendedMesh, candidate: Model) -> None:
        self.extended, self.mesh, self.table = extended, extended.mesh, candidate.table
        mesh, problem, self.growth = self.mesh, self.mesh.problem, candidate.growth
        self.errors = candidate.errors
        self.terms, self.n_present = mesh.terms, problem.n_present
        self.free = candidate.free
        self.chosen = np.flatnonzero(candidate.support.any(axis=0))
        self.copies = problem.copies_in_use(candidate.support)
        self.delayed_states = [j for j in self.copies if mesh.sources[j] < mesh.n_states]
        # The inputs that move with the path.
        self.moved = [*range(mesh.n_states), *(self.n_present + j for j in self.delayed_states)]
        # For each varied coefficient: its state, and its term's place among the chosen.
        self.states, self.places = np.nonzero(self.free.varied[:, self.chosen])
        # The places, among the free parameters, of those that may differ between records.
        rows = (
            self.free.rows if problem.may_differ and mesh.records.min() < mesh.records.max() else []
        )
        self.may_vary = [place for place, row in enumerate(rows) if problem.may_vary(row)]
        # The node, the state and the formula of each start that is given.
        self.starts = [
            (node, *start)
            for node, segment in zip(mesh.firsts.tolist(), mesh.segments, strict=True)
            if segment.opening
            for start in problem.initial[segment.index].items()
        ]

    def evaluate(
        self, path: Floats, coefficients: Floats, point: Floats, effects: Effects | None = None
    ) -> Evaluation:
        mesh, given = self.mesh, effects or {}
        keys = (self.free.rows[place].key for place in self.may_vary)
        effects = {key: given[key] for key in keys if key in given}
        states = path[self.extended.position]
        inputs = np.zeros((len(self.terms.input_names), mesh.n_nodes)).T
        inputs[:, : mesh.n_states], inputs[:, mesh.n_states : self.n_present] = (
            states,
            mesh.controls,
        )
        weights, own_weights, sources, constants = {}, {}, {}, self.table.constants(point)
        for copy in self.copies:
            own_weights[copy] = self._own_weights(point, copy, effects)
            weights[copy] = (
                self._own_weights(point, copy, {})[0] if effects else own_weights[copy][0]
            )
            sources[copy] = self.extended.source(copy, path, constants, effects)
            inputs[:, self.n_present + copy] = sources[copy].delayed_by_each(
                mesh, own_weights[copy]
            )
        own = own_constants(effects, constants, mesh.records)
        factors = {
            key[1:]: np.exp(effect.shifts)[mesh.records]
            for key, effect in effects.items()
            if key.role == Role.COEFFICIENT
        }
        theta = self._theta(inputs, own)
        rates = _summed(theta, self.chosen, coefficients, factors)
        residual = mesh.increment @ states - mesh.integrated(rates)
        residual[:, mesh.n_dynamic :] = (states - rates)[:, mesh.n_dynamic :]
        for node, state, value in self._start_values(constants, effects):
            residual[node, state] = states[node, state] - value
        return Evaluation(
            *(path, coefficients, point, constants, effects, own, factors, weights, own_weights),
            *(sources, inputs, theta, rates, residual),
        )

    def _own_weights(
        self, point: Floats, copy: int, effects: Effects, like: Sequence[Floats] = ()
    ) -> list[Floats]:
        """A copy's lag weights for all segments, or for each. They have as many as ``like``."""
        mesh, effect = self.mesh, effects.get(Key(Role.MEAN, copy))
        stretches = np.exp(effect.shifts[mesh.records[mesh.firsts]]).tolist() if effect else [1.0]
        kernels = [self.table.kernel(point, copy, stretch) for stretch in stretches]
        counts = [n_cells(one) for one in like] or map(mesh.lag_cells, kernels)
        return [lag_weights(k, mesh.step, count) for k, count in zip(kernels, counts, strict=True)]

    def _start_values(
        self, constants: Floats, effects: Effects
    ) -> Iterator[tuple[int, int, float]]:
        for node, state, tree in self.starts:
            is_own = effects and tree.op != "number"
            own = (
                own_constants(effects, constants, self.mesh.records[node]) if is_own else constants
            )
            yield node, state, tree.evaluate((), own)

    def recalling(
        self, at: Evaluation, unseen: tuple[tuple[UnseenPast, Floats], ...]
    ) -> Evaluation:
        """With the terms as these pasts of the controls make them. The residual stays as it is."""
        inputs = at.inputs.copy(order="K")
        for past, sizes in unseen:
            for copy in past.shapes:
                inputs[:, self.n_present + copy] += past.recalled(at.own_weights[copy], sizes)
        return replace(
            at, inputs=inputs, theta=self._theta(inputs, at.own_constants), unseen=unseen
        )

    def unevenness(self, at: Evaluation) -> Floats:
        """The relative variance of the disturbance in each cell, which ends at each node."""
        has_cell = np.outer(self.mesh.exposure, np.arange(self.mesh.n_states) < self.mesh.n_dynamic)
        if self.growth is None:
            return has_cell * self.mesh.noise_profile**2
        return has_cell * self.unevenness_after(
            np.roll(at.inputs[:, : self.mesh.n_states], 1, axis=0), at
        )

    def unevenness_after(self, states: Floats, at: Evaluation) -> Floats:
        """The same for cells that begin at any (..., states)."""
        if self.growth is None:
            pairs = zip(self.mesh.samples.columns, np.moveaxis(states, -1, 0), strict=True)
            return np.stack([c.noise.variance(x, c.level) / c.level for c, x in pairs], axis=-1)
        usual = np.mean(at.inputs[:, : self.mesh.n_states] ** 2, axis=0) + 1e-300
        return (states**2 / usual + _LEAST_SQUARE) ** self.growth

    def _theta(self, inputs: Floats, constants: Any) -> Floats:
        # Noise can push a state just outside a term's domain, as under a square root.
        return _finite(self.terms.evaluate(inputs, constants, self.chosen.tolist()))

    def term_slopes(
        self, inputs: Floats, constants: Any, terms: Ints | None = None, controls: bool = False
    ) -> list[tuple[int, int, Floats]]:
        """For each of ``terms``, by default the chosen, and each state or copy in use that it
        reads: the term's place, the input and the derivative."""
        terms = self.chosen if terms is None else terms
        columns, reads = list(inputs.T), self.terms.uses_input[terms]
        slopes = []
        present = range(self.n_present if controls else self.mesh.n_states)
        for index in (*present, *(self.n_present + j for j in self.copies)):
            is_flow = index - self.n_present >= self.mesh.problem.n_variable_copies
            size = np.abs(columns[index]).max() + 1e-100 if is_flow else self.mesh.scale[index]
            delta = 1e-5 * size
            moved = columns.copy()
            moved[index] = columns[index] + np.array([[delta], [-delta]])
            for place in np.flatnonzero(reads[:, index]).tolist():
                above, below = self.terms.expressions[terms[place]].evaluate(moved, constants)
                slopes.append((place, index, _finite((above - below) / (2 * delta))))
        return slopes

    def slopes(self, at: Evaluation, term_slopes: list[tuple[int, int, Floats]]) -> Floats:
        """The derivative of each equation in each input, (nodes, states, inputs)."""
        slopes = np.zeros((self.mesh.n_nodes, self.mesh.n_states, at.inputs.shape[1]))
        for place, index, values in term_slopes:
            slopes[:, :, index] += values[:, None] * at.coefficients[:, self.chosen[place]]
            for (state, term), factor in at.factors.items():
                if term == self.chosen[place]:
                    slopes[:, state, index] += (factor - 1) * values * at.coefficients[state, term]
        return slopes

    def forcing(self, at: Evaluation, slopes: Floats) -> tuple[Floats, dict[int, list[Floats]]]:
        """What each parameter adds to each cell's change of state, and last what the path lacks.

        Also returns, for each free coordinate of a kernel, the derivative of its lag weights.
        """
        mesh, table = self.mesh, self.table
        forcing = np.zeros((mesh.n_nodes, mesh.n_states, len(self.free) + 1))
        integrals = mesh.integral @ at.theta
        forcing[:, self.states, np.arange(self.free.n_linear)] = integrals[:, self.places]
        for (state, term), factor in at.factors.items():
            forcing[:, state, self.free.index(Key(Role.COEFFICIENT, state, term))] *= factor
        forcing[:, :, -1] = -at.residual
        weight_slopes = {}
        deltas = table.difference_steps(at.point, mesh.step)
        for place, coordinate in enumerate(self.free.places, self.free.n_linear):
            point = at.point.copy()
            point[coordinate] += deltas[coordinate]
            role, owner, _ = table.rows[coordinate].key
            if role.of_kernel:
                own = at.own_weights[owner]
                pairs = zip(self._own_weights(point, owner, at.effects, own), own, strict=True)
                weight_slopes[place] = [(new - old) / deltas[coordinate] for new, old in pairs]
                forcing[:, :, place] = self.kernel_forcing(at, slopes, owner, weight_slopes[place])
            else:
                constants = at.constants.copy()
                constants[owner] = table.rows[coordinate].value(point[coordinate])
                forcing[:, :, place] = self._constant_forcing(at, constants) / deltas[coordinate]
        return forcing, weight_slopes

    def _constant_forcing(self, at: Evaluation, constants: Floats) -> Floats:
        """What other values of the constants add to each cell's change of state."""
        felt = self.terms.uses_constant[self.chosen] @ (constants != at.constants)
        terms, own = self.chosen[felt], own_constants(at.effects, constants, self.mesh.records)
        theta = _finite(self.terms.evaluate(self._inputs_with(at, constants), own, terms.tolist()))
        added = self.mesh.integrated(
            _summed(theta - at.theta[:, felt], terms, at.coefficients, at.factors)
        )
        if self.table.at_start:
            starts = (self._start_values(each, at.effects) for each in (constants, at.constants))
            for (node, state, new), (_, _, old) in zip(*starts, strict=True):
                added[node, state] = new - old
        return added

    def _inputs_with(self, at: Evaluation, constants: Floats) -> Floats:
        """The inputs, as other values of the constants make the delayed flows."""
        inputs = at.inputs
        for copy in self.copies:
            flow = self.extended.flow(copy)
            if flow and (constants != at.constants)[list(flow.tree.indices("constant"))].any():
                own = own_constants(at.effects, constants, flow.records)
                change = flow.values(at.path, own) - at.sources[copy].values
                inputs = inputs.copy(order="K")
                moved = at.sources[copy]._replace(values=change)
                inputs[:, self.n_present + copy] += moved.delayed_by_each(
                    self.mesh, at.own_weights[copy]
                )
        return inputs

    def kernel_forcing(
        self, at: Evaluation, slopes: Floats, copy: int, changes: Sequence[Floats]
    ) -> Floats:
        """What changes in a copy's lag weights add to each cell's change of state."""
        moved = at.sources[copy].delayed_by_each(self.mesh, changes)
        moved += sum(
            past.recalled(changes, sizes) for past, sizes in at.unseen if copy in past.shapes
        )
        return self.mesh.integrated(slopes[:, :, self.n_present + copy] * moved[:, None])

    def memories(self, at: Evaluation) -> list[CarriedCopy]:
        """Each copy in use that moves with the path, as the filter carries it."""
        mesh, memories = self.mesh, []
        for copy in self.delayed_states:
            chains = [as_chain(own, int(mesh.n_samples.sum())) for own in at.own_weights[copy]]
            if flow := self.extended.flow(copy):
                memories.append(
                    CarriedCopy(
                        flow.states,
                        chains,
                        flow,
                        flow.slopes(at.path, own_constants(at.effects, at.constants, flow.records)),
                    )
                )
            else:
                memories.append(CarriedCopy([mesh.sources[copy]], chains))
        return memories

    def slots(self, spans: Ints, memories: list[CarriedCopy], n_static: int) -> AugmentedState:
        """The filter's slots, which stay the same for as long as the chains keep their sizes."""
        sizes = tuple(memory.size for memory in memories)
        kept, key = _SLOTS.setdefault(self.mesh, {}), (spans.tobytes(), sizes, n_static)
        if key not in kept:
            if sum(slots.sources.size for slots in kept.values()) > _MOST_KEPT:
                kept.clear()
            kept[key] = AugmentedState(self.mesh, spans, sizes, n_static)
        return kept[key]


def _summed(
    theta: Floats, terms: Ints, coefficients: Floats, factors: dict[tuple[int, int], Floats]
) -> Floats:
    """(nodes, states): the values of some terms, times each node's own coefficients."""
    total = theta @ coefficients[:, terms].T
    for (state, term), factor in factors.items():
        total[:, state] += (
            (factor - 1) * coefficients[state, term] * theta[:, terms == term].sum(axis=1)
        )
    return total


def _finite(values: Floats) -> Floats:
    return (
        values if np.isfinite(values.sum()) else np.nan_to_num(values, posinf=1e100, neginf=-1e100)
    )

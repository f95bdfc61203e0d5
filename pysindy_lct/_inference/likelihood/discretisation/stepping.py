"""Many versions of one model, stepped together along a mesh by an implicit rule.

Forecasts and first guesses both need hundreds of paths at once. Row 0 of a path is the node
``first`` of each segment. Before it, the states are held.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from graphlib import TopologicalSorter
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from pysindy_lct._model.terms.expression import Expression, defined_values, variable
from pysindy_lct._model.terms.instructions import Assembler
from pysindy_lct._util.typing import Floats, Ints

from . import marching
from .mesh import Mesh

# The share of a state's scale below which its value is negligible.
_NEGLIGIBLE = 1e-6


class Draws(NamedTuple):
    """Each number has a last axis for the draws. ``coefficients`` goes by (state, term).

    ``paths`` has the (rows, segments, draws) values of any constants that change in time.
    """

    coefficients: Mapping[tuple[int, int], Any]
    constants: Floats
    lag_weights: Mapping[int, Floats]
    paths: Mapping[int, Floats] = MappingProxyType({})


class Stepper:
    """``path`` is (rows, states, segments, draws), and starts as a copy of the one given.

    Its first ``n_known`` rows stay as they are, and so do all rows of the ``clamped`` states. The
    others that have a rate are `stepped`.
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
        self.mesh, self.draws, problem = mesh, draws, mesh.problem
        self._first, self._n_known, self._held_past = first, n_known, held_past
        self.stepped = [a for a in range(mesh.n_dynamic) if a not in clamped]
        self._terms: dict[int, list[tuple[Any, Expression]]] = {a: [] for a in range(mesh.n_states)}
        # A constant that changes is one more input, numbered after all others.
        places = enumerate(draws.paths, problem.n_present + 2 * len(problem.copies))
        paths = {Expression("constant", value=at): variable(place) for place, at in places}
        for (state, term), coefficient in draws.coefficients.items():
            tree = mesh.terms.expressions[term].map_leaves(lambda leaf: paths.get(leaf, leaf))
            self._terms[state].append((coefficient, tree))
        self._weights = {problem.n_present + j: own for j, own in draws.lag_weights.items()}
        # A delayed flow is one more formula, numbered after the inputs.
        self._sources, n_inputs = {}, len(mesh.terms.input_names)
        for copy in draws.lag_weights:
            flow = problem.flow_of(copy, mesh.terms)
            self._sources[problem.n_present + copy] = (
                n_inputs + copy if flow else mesh.sources[copy]
            )
            self._terms |= {n_inputs + copy: [(1.0, flow.expression)]} if flow else {}

        # Only what is both moved by the stepped states and felt by them must go row by row.
        reads = {
            a: {i for _, tree in own for i in tree.indices("input")}
            for a, own in self._terms.items()
        }
        feeds = {a: own for a, own in reads.items() if a >= mesh.n_dynamic}
        feeds |= {index: {source} for index, source in self._sources.items()}
        order = [index for index in TopologicalSorter(feeds).static_order() if index in feeds]
        moving, felt = set(self.stepped), set().union(*(reads[a] for a in self.stepped))
        for index in order:
            moving |= {index} if feeds[index] & moving else set()
        for index in reversed(order):
            felt |= feeds[index] if index in felt else set()
        self._after = [index for index in order if index in moving - felt]

        flows = sorted(index for index in moving & felt if index >= n_inputs)
        self._columns = sorted({*range(mesh.n_states), *(felt - moving), *flows})
        table = np.empty((len(path), len(self._columns), *path.shape[2:]))
        self.path = table[:, : mesh.n_states]
        self.path[:] = path
        self._inputs: list[Any] = [
            *(self.path[:, a, :, : 1 if a in clamped else None] for a in range(mesh.n_states)),
            *(self._control(index, 0) for index in range(mesh.n_states, problem.n_present)),
            *[None] * (2 * len(problem.copies)),
            *draws.paths.values(),
        ]
        self._fill([*flows, *(index for index in order if index not in moving)])
        for column, index in list(enumerate(self._columns))[mesh.n_states :]:
            table[:, column] = self._inputs[index]
        self._table = table.reshape(*table.shape[:2], -1)
        self._assemble([index for index in order if index in moving & felt])

    def rates(self, row: int, controls: Mapping[int, Any] | None = None) -> Floats:
        """(stepped, segments, draws) at a row of the path, with other values for some controls."""
        marching.load(self._registers, self._table, self._links, row)
        for index, value in (controls or {}).items():
            if index in self._columns:
                self._registers[self._columns.index(index)] = value
        marching.execute(self._machine, self._registers)
        if row >= self._n_known:
            marching.store(self._registers, self._table, self._links, row)
        return self._registers[self._links.stepped[:, 1]].reshape(-1, *self.path.shape[2:])

    def advance(self, row: int, rules: Floats, forcing: Floats | float = 0.0) -> None:
        """Step through a row for each of the (rows, weights, segments) ``rules``.

        Each new value is its rate, and then the earlier values, times a rule, plus ``forcing``.
        """
        added = forcing + np.zeros((len(self.stepped), *self.path.shape[2:]))
        march = marching.march if callable(self._machine) else marching.compiled_march
        arrays = self._registers, self._table, self._links
        march(self._machine, *arrays, row, rules, added.reshape(len(added), -1))

    def finish(self) -> None:
        """Fill in the formulas that the steps did not need."""
        self._fill(self._after)
        # A formula may have no value yet, as a logarithm has none before the first dose.
        formulas = self.path[:, self.mesh.n_dynamic :]
        is_early = np.logical_and.accumulate(~np.isfinite(formulas))
        firsts = np.take_along_axis(formulas, is_early.argmin(axis=0)[None], axis=0)
        np.copyto(formulas, firsts, where=is_early)

    def equation(self, state: int) -> Floats:
        """Its (rows, segments, draws) right-hand side, once the path is finished."""
        total, flows = np.zeros(self.path[:, 0].shape), dict[str, Any]()
        for coefficient, tree in self._terms[state]:
            total += coefficient * tree.evaluate(self._inputs, self.draws.constants, flows)
        return total

    def _places(self, lead: int) -> Ints:
        """(rows, segments): where the controls have their values, from ``lead`` nodes earlier."""
        mesh, driving = self.mesh, self.mesh.driving
        ages = self._first + np.arange(-lead, len(self.path))[:, None]
        places = driving.position[mesh.firsts] + np.minimum(ages, mesh.counts - 1)
        return np.maximum(places, driving.earliest[mesh.firsts])

    def _control(self, index: int, lead: int) -> Floats:
        """A control at each row, and at ``lead`` nodes before them."""
        values = self.mesh.driving.values(index - self.mesh.n_states, self._held_past)
        return values[self._places(lead), None]

    def _flow(self, index: int, lead: int) -> Floats:
        """The same for a delayed flow. Only one of controls alone is known before the rows."""
        ((_, tree),), mesh = self._terms[index], self.mesh
        if tree.indices("input")[0] < mesh.n_states:
            return defined_values(tree, self._inputs, self.draws.constants)
        each = self.draws.constants.T if tree.indices("constant") else self.draws.constants.T[:1]
        values = [mesh.driving.flow(tree, constants, self._held_past) for constants in each]
        return np.stack(values, axis=-1)[self._places(lead)]

    def _fill(self, indices: list[int]) -> None:
        """Compute these formulas, flows and copies at all rows at once."""
        n_present = self.mesh.problem.n_present
        for index in indices:
            if index < self.mesh.n_states:
                self.path[self._n_known :, index] = self.equation(index)[self._n_known :]
                continue
            if index in self._terms:
                self._inputs[index] = self._flow(index, 0)
                continue
            source, weights, count = self._sources[index], self._weights[index], len(self.path)
            lead = len(weights) * (self.mesh.sources[index - n_present] >= self.mesh.n_states)
            earlier = self._flow if source in self._terms else self._control
            values = earlier(source, lead) if lead else self._inputs[source]
            # What is lost from some row on must not spoil the earlier rows.
            changes = np.where(np.abs(values) < 1e100, values - values[0], 0.0)
            # Only the rows from the first change to the last add anything, as those of a dose do.
            moves = np.append(np.flatnonzero(changes.any(axis=(1, 2))), lead)
            first, last = moves.min(), moves.max() + 1
            added = signal.fftconvolve(
                changes[first:last], weights[: len(changes) - first, None], axes=0
            )[lead - first :][:count]
            delayed = np.empty((count, *added.shape[1:]))
            delayed[:] = values[0] + 0 * values[lead:]
            delayed[: len(added)] += added
            self._inputs[index] = delayed

    def _assemble(self, within: list[int]) -> None:
        """The machine that gives the stepped states' rates, by way of the inputs ``within``."""
        held = {index: column for column, index in enumerate(self._columns)}
        code = Assembler(held, len(held), len(self.draws.constants))
        numbers = dict(enumerate(self.draws.constants, len(held)))

        def total(state: int) -> int:
            register = code.allocate()
            for coefficient, tree in self._terms[state]:
                numbers[factor := code.allocate()] = coefficient
                term = code.operate("multiply", factor, code.emit(tree))
                register = code.operate("add", register, term)
            return register

        formulas, memories = [], []
        for index in within:
            if index in self._weights:
                source, present, earlier = self._sources[index], code.allocate(), code.allocate()
                memories.append((self._columns.index(source), present, earlier))
                now = code.operate("multiply", present, held[source])
                held[index] = code.operate("add", now, earlier)
            else:
                held[index] = total(index)
                formulas.append((self._columns.index(index), held[index]))
        stepped = [(state, total(state)) for state in self.stepped]

        shape, width = self.path.shape[2:], self._table.shape[2]
        self._machine: Any = code.run if code.calls else code.instructions
        self._registers = np.repeat(np.array(code.start_values)[:, None], width, axis=1)
        for register, value in numbers.items():
            self._registers[register].reshape(shape)[:] = value
        kernels = [self._weights[index] for index in within if index in self._weights]
        weights = np.zeros((len(kernels), max(map(len, kernels), default=1), *shape))
        for table, own in zip(weights, kernels, strict=True):
            table[: len(own)] = own[:, None]
        self._links = marching.Links(
            np.array(stepped, dtype=np.int64).reshape(-1, 2),
            np.array(formulas, dtype=np.int64).reshape(-1, 2),
            np.array(memories, dtype=np.int64).reshape(-1, 3),
            weights.reshape(*weights.shape[:2], width),
            _NEGLIGIBLE * self.mesh.scale[self.stepped],
        )

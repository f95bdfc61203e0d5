"""The linearised equations in state space form: the augmented state, and its sparse transition.

Each element of the augmented state, a *slot*, holds a departure from the path. Each state has its
recent values and rates, and each delayed state or flow has a chain. At a node, with a and q the
weights of the mesh's rule, the transition sets

    chain stages    from the lag that feeds them
    memory          = Σ weights · (earlier lags and stages)
    state           = Σ a · earlier states + Σ q · earlier rates + Σ loads · static slots + forcing
    rate            = gain · (states, memories), where the gain solves for the newest rate
    state          += q₀ · rate
    flow            = its slopes · states

A formula is a state with no earlier values or rates, for which q₀ is 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.flows import FlowHistory
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.discretisation.observations import Observations
from pysindy_lct._util.typing import Floats, Ints

from .chains import Chain
from .kalman import StateSpace

# Pivots that lie this near to 1 lose no digits.
_SAFE_PIVOT = 0.9


@dataclass(frozen=True, eq=False)
class CarriedCopy:
    """A copy that moves with the path, and the ``states`` whose past it holds.

    It has one of the ``chains`` for all segments, or one for each, or at each node a blend of them
    in these ``shares``.
    That of a flow has its ``history``, and the flow's (own nodes, states) ``slopes`` along it.
    """

    states: Sequence[int]
    chains: Sequence[Chain]
    shares: Floats | None = None
    history: FlowHistory | None = None
    slopes: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def is_flow(self) -> bool:
        return self.history is not None

    def chain(self, segment: int) -> Chain:
        return self.chains[segment % len(self.chains)]

    def entries(self, owner: Ints) -> Floats:
        """(nodes or 1, ...): the present's weight, then the entries of its stages and memory."""
        _, n_lags, n_stages = self.size
        table = np.zeros((len(self.chains), 3 * n_stages + n_lags))
        for row, chain in zip(table, self.chains, strict=True):
            row[1 : 1 + 2 * chain.n_stages] = [
                chain.retention,
                1 - chain.retention,
            ] * chain.n_stages
            row[self.places(chain, 2 * n_stages)] = chain.weights
        if self.shares is not None:
            return self.shares @ table
        return table if len(table) == 1 else table[owner]

    def places(self, chain: Chain, skipped: int) -> Ints:
        """Where a chain's weights lie, with so many entries after the present's."""
        places = skipped + np.arange(len(chain.weights))
        places[chain.n_lags :] += self.size[1] - chain.n_lags
        places[0] = 0
        return places

    def feeds(self, n_states: int) -> Floats:
        """(nodes or 1, states): how what it delays follows each state."""
        if self.history is None:
            return np.eye(n_states)[self.states, :]
        return self.slopes[self.history.position]

    @cached_property
    def size(self) -> tuple[int, int, int]:
        """Its state or else -1, and its numbers of lags and of stages."""
        lags, stages = zip(*((chain.n_lags, chain.n_stages) for chain in self.chains), strict=True)
        return -1 if self.is_flow else self.states[0], max(lags), max(stages)


class AugmentedState:
    """Where everything lies, for chains of given sizes. It serves many linearisations.

    ``sizes`` has that of each `CarriedCopy`, and ``spans`` the most nodes of each state that a
    sample reads. A variable's recent values lie in a ring, so that nothing is moved when time
    advances. The ``static`` slots hold unknowns that never change.
    """

    def __init__(
        self, mesh: Mesh, spans: Ints, sizes: tuple[tuple[int, int, int], ...], n_static: int
    ) -> None:
        n, self.age = mesh.n_states, mesh.age
        n_values, n_rates = mesh.rule.values.shape[1], mesh.rule.rates.shape[1] - 1
        flows = iter(range(2 * n, 2 * n + len(sizes)))
        # The variable that feeds each chain. Those of the flows come after the states and rates.
        self.rings = [source if source >= 0 else next(flows) for source, _, _ in sizes]
        first_single = max([2 * n - 1, *self.rings]) + 1
        n_single = n_static + sum(1 + n_stages for _, _, n_stages in sizes)
        self.depths = np.ones(first_single + n_single, dtype=int)
        self.depths[:n], self.depths[n : 2 * n] = np.maximum(spans, n_values), max(n_rates, 1)
        for ring, (_, n_lags, _) in zip(self.rings, sizes, strict=True):
            self.depths[ring] = max(self.depths[ring], n_lags + 1)
        self.firsts = np.cumsum(self.depths) - self.depths
        self.size = int(self.depths.sum())
        self.static = np.arange(self.size - n_static, self.size)
        loads = [(variable, 0) for variable in range(len(self.depths) - n_static, len(self.depths))]

        # Each assignment is its target variable, and the variable and lag of each entry.
        steps: list[tuple[int, list[tuple[int, int]]]] = []
        memories: list[int] = []
        self.stages: list[Ints] = []
        memory = first_single
        for source, (_, n_lags, n_stages) in zip(self.rings, sizes, strict=True):
            stages = list(range(memory + 1, memory + 1 + n_stages))
            feeds = [(source, n_lags), *((stage, 0) for stage in stages)]
            steps += [
                (stage, [(stage, 0), feed]) for stage, feed in zip(stages, feeds, strict=False)
            ]
            steps.append((memory, [*((source, lag) for lag in range(1, n_lags)), *feeds[1:]]))
            self.stages.append(self.firsts[stages])
            memories.append(memory)
            memory += 1 + n_stages
        before = len(steps)
        for a in range(n):
            values = [(a, k + 1) for k in range(n_values)]
            steps.append((a, [*values, *((n + a, k + 1) for k in range(n_rates)), *loads]))
        steps += [(n + a, [(b, 0) for b in (*range(n), *memories)]) for a in range(n)]
        steps += [(a, [(a, 0), (n + a, 0)]) for a in range(n)]
        steps += [(flow, [(a, 0) for a in range(n)]) for flow in range(2 * n, first_single)]

        variables = np.array([target for target, _ in steps])
        self.entry_ends = np.cumsum([0, *(len(entries) for _, entries in steps)])
        self.forced, self.reported = np.full((2, len(steps)), -1)
        self.forced[before : before + n] = np.arange(n)
        self.reported[before + 2 * n : before + 3 * n] = np.arange(n)
        self.watched = (variables >= n) & (variables < first_single)
        self.memory_steps = np.flatnonzero([target in memories for target, _ in steps])
        self.watched[self.memory_steps] = True
        self.first_state_step = before

        reads, lags = np.array([entry for _, entries in steps for entry in entries]).T
        ages = np.arange(mesh.counts.max(), dtype=np.int32)[:, None]
        self.targets = self.slot(variables, ages)[mesh.age]
        sources = self.slot(reads, ages - lags.astype(np.int32))
        # A segment's first state is drawn from its prior, and has no last state to follow.
        sources[0, self.entry_ends[before : before + n]] = self.firsts[:n]
        self.sources = sources[mesh.age]
        self._read: tuple[Observations, Ints] | None = None

    def read_by(self, observations: Observations) -> Ints:
        """The slot behind each weight of each row."""
        if self._read is None or self._read[0] is not observations:
            nodes, states = np.divmod(observations.matrix.indices, len(observations.depths))
            self._read = observations, self.slot(states, self.age[nodes])
        return self._read[1]

    def slot(self, variables: Ints | int, ages: Ints) -> Ints:
        """Where variables have their values of the nodes of these ages."""
        # Narrow integers divide faster, and save much of a long record's memory.
        places = ages.astype(np.int32) % self.depths[variables].astype(np.int32)
        return places.astype(np.int16) + self.firsts[variables].astype(np.int16)

    def entries(self, first: int, count: int = 1) -> slice:
        """The entries of a run of assignments."""
        return slice(self.entry_ends[first], self.entry_ends[first + count])


def _implicit_gain(slopes: Floats, newest: Floats) -> Floats:
    """(I - the states' slopes times ``newest``)⁻¹ times all ``slopes``, at each node.

    LAPACK's call costs more than so small a system, so all nodes are eliminated together.
    """
    n = newest.shape[1]
    implicit = np.eye(n)[:, :, None] - slopes.T[:n] * newest.T[:, None]
    table = np.empty((n + slopes.shape[2], n, len(slopes)))
    table[:n], table[n:] = implicit, slopes.T
    for k in range(n):
        pivots = table[k, k]
        # Only a stiff model or a formula can need its rows exchanged.
        if k < n - 1 and not np.abs(pivots - 1).max() < _SAFE_PIVOT:
            return np.linalg.solve(implicit.T, slopes)
        row = table[k + 1 :, k] / pivots
        table[k + 1 :] -= row[:, None] * table[k]
        table[k + 1 :, k] = row
    return np.ascontiguousarray(table[n:].T)


class Dynamics:
    """The system at one path. ``slopes`` is (nodes, states, states and then memories)."""

    def __init__(
        self, mesh: Mesh, slots: AugmentedState, memories: list[CarriedCopy], slopes: Floats
    ) -> None:
        self.mesh, self.slots, self.memories = mesh, slots, memories
        n = mesh.n_states
        self.slopes, self._feeds = slopes.copy("K"), [memory.feeds(n) for memory in memories]
        self._entries = [memory.entries(mesh.owner) for memory in memories]
        for k, (memory, feeds) in enumerate(zip(memories, self._feeds, strict=True)):
            for state in memory.states:
                present = self._entries[k][:, :1] * feeds[:, state, None]
                self.slopes[:, :, state] += present * slopes[:, :, n + k]
        self.newest = np.repeat(mesh.rule.rates[:, :1, None], n, axis=1)
        self.newest[:, mesh.n_dynamic :] = 1.0
        self.gain = _implicit_gain(self.slopes, self.newest[:, :, 0])

    def system(
        self, observations: Observations, noise: Floats, variances: Floats, loads: Floats
    ) -> StateSpace:
        """``loads`` is (nodes, states, static slots): what each adds to each cell's change."""
        mesh, slots, n = self.mesh, self.slots, self.mesh.n_states
        coefficients, sources = np.empty(slots.sources.shape), slots.sources
        first = slots.first_state_step
        each = zip(
            self.memories, self._entries, slots.memory_steps.tolist(), slots.rings, strict=True
        )
        for memory, entries, step, ring in each:
            n_stages = memory.size[2]
            run = slots.entries(step - n_stages, n_stages + 1)
            coefficients[:, run] = entries[:, 1:]
            if n_stages and len({chain.n_lags for chain in memory.chains}) > 1:
                # Each segment's stages are fed from its own lag.
                lags = np.array([chain.n_lags for chain in memory.chains])[mesh.owner]
                sources = sources.copy()
                sources[:, run.start + 1] = slots.slot(ring, mesh.age - lags)
        n_values = mesh.rule.values.shape[1]
        n_earlier = n_values + mesh.rule.rates.shape[1] - 1
        for state in range(n):
            own = coefficients[:, slots.entries(first + state)]
            if state < mesh.n_dynamic:
                own[:, :n_values] = mesh.rule.values
                own[:, n_values:n_earlier] = mesh.rule.rates[:, 1:]
            else:
                own[:, :n_earlier] = 0.0
            own[:, n_earlier:] = loads[:, state]
        gain = coefficients[:, slots.entries(first + n, n)]
        gain[:] = self.gain.reshape(mesh.n_nodes, -1)
        # One copy is enough.
        self.gain = gain.reshape(self.gain.shape)
        last = coefficients[:, slots.entries(first + 2 * n, n)]
        last[:, ::2], last[:, 1::2] = 1.0, self.newest[:, :, 0]
        for ring, feeds in zip(slots.rings, self._feeds, strict=True):
            if ring >= n:
                coefficients[:, slots.entries(first + n + ring)] = feeds
        return StateSpace(
            np.append(mesh.firsts, mesh.n_nodes),
            slots.entry_ends,
            slots.targets,
            sources,
            coefficients,
            slots.forced,
            slots.reported,
            slots.watched,
            np.ascontiguousarray(variances),
            observations.row_ends,
            observations.read_ends,
            slots.read_by(observations),
            observations.matrix.data,
            noise[observations.states],
        )

    def pull_back(self, by_coefficient: Floats) -> tuple[Floats, list[Floats], list[Floats]]:
        """From a gradient in the transition to those in the slopes, the weights and the feeds."""
        slots, n = self.slots, self.mesh.n_states
        by_gain = by_coefficient[:, slots.entries(slots.first_state_step + n, n)]
        by_gain = by_gain.reshape(self.gain.shape)
        turned = self.gain.swapaxes(1, 2)
        by_slope = by_gain + self.newest * (turned[:, :n] @ by_gain)
        by_slope[:, :, :n] += (by_slope @ turned) * self.newest.swapaxes(1, 2)
        by_weight, by_feed = [], []
        for k, (memory, feeds) in enumerate(zip(self.memories, self._feeds, strict=True)):
            weight, ring = self._entries[k][:, :1], slots.rings[k]
            own = np.einsum("jab,ja->jb", by_slope[:, :, :n], self.slopes[:, :, n + k])
            earlier = by_coefficient[:, slots.entries(slots.memory_steps[k])]
            by_node = np.column_stack([np.sum(own * feeds, axis=1), earlier])
            if memory.shares is None:
                sums = np.add.reduceat(by_node, self.mesh.firsts[: len(memory.chains)])
            else:
                sums = memory.shares.T @ by_node
            pairs = zip(sums, memory.chains, strict=True)
            by_weight.append(np.concatenate([row[memory.places(chain, 0)] for row, chain in pairs]))
            by_feed.append(weight * own)
            if memory.is_flow:
                by_feed[k] += by_coefficient[:, slots.entries(slots.first_state_step + n + ring)]
            for state in memory.states:
                by_slope[:, :, n + k] += weight * feeds[:, state, None] * by_slope[:, :, state]
        return by_slope, by_weight, by_feed

    def loading(self, state: int, segment: int, n_past: int) -> Floats:
        """(slots, 1 + n_past): the slots at a segment's start, from one state's first value and
        its earlier ones, latest first. Before those it is held."""
        slots, first = self.slots, self.mesh.firsts[segment]
        loading = np.zeros((slots.size, 1 + n_past))
        lags = np.arange(slots.depths[state])
        loading[slots.slot(state, -lags), np.minimum(lags, n_past)] = 1.0
        for memory, ring, every in zip(self.memories, slots.rings, slots.stages, strict=True):
            if state not in memory.states:
                continue
            chain = memory.chain(segment)
            stages = every[: chain.n_stages]
            feeds: Floats = np.ones(1 + n_past)
            if history := memory.history:
                feeds = memory.slopes[history.earliest[first] : history.position[first] + 1, state]
                feeds, lags = feeds[::-1], np.arange(slots.depths[ring])
                held = feeds[np.minimum(lags, len(feeds) - 1)]
                loading[slots.slot(ring, -lags), np.minimum(lags, n_past)] = held
            shares = np.zeros((len(stages), len(feeds)))
            if (count := len(feeds) - 1 - chain.n_lags) > 0:
                shares[:, chain.n_lags + 1 :] = chain.stage_weights(count)
            shares[:, -1] += 1 - shares.sum(axis=1)
            loading[stages] = np.add.reduceat(shares * feeds, np.arange(1 + n_past), axis=1)
        return loading

    @property
    def work(self) -> float:
        """The multiplications of one pass of the covariance, leaving out the samples."""
        return float(self.slots.size * (self.slots.sources.size + 4 * self.slots.targets.size))

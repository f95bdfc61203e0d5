"""The linearised equations in state space form: the augmented state, and its sparse transition.

Each element of the augmented state, a *slot*, holds a departure from the path. Each state has its
recent values and rates, and each delayed state has a chain. At a node, with a and q the weights
of the mesh's rule, the transition sets

    chain stages    from the lag that feeds them
    memory          = Σ weights · (earlier lags and stages)
    state           = Σ a · earlier states + Σ q · earlier rates + Σ loads · static slots + forcing
    rate            = gain · (states, memories), where the gain solves for the newest rate
    state          += q₀ · rate

A formula is a state with no earlier values or rates, for which q₀ is 1.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.discretisation.observations import Observations
from pysindy_lct._util.typing import Floats, Ints

from .chains import Chain
from .kalman import StateSpace


class AugmentedState:
    """Where everything lies, for chains of given sizes. It serves many linearisations.

    ``sizes`` has each delayed state's source, number of lags and number of stages, and ``spans``
    the most nodes of each state that a sample reads. A variable's recent values lie in a ring, so
    that nothing is moved when time advances. The ``static`` slots hold unknowns that never change.
    """

    def __init__(
        self, mesh: Mesh, spans: Ints, sizes: tuple[tuple[int, int, int], ...], n_static: int
    ) -> None:
        n, self.age = mesh.n_states, mesh.age
        n_values, n_rates = mesh.rule.values.shape[1], mesh.rule.rates.shape[1] - 1
        depths = np.maximum(spans, n_values)
        for source, n_lags, _ in sizes:
            depths[source] = max(depths[source], n_lags + 1)
        n_single = n_static + sum(1 + n_stages for _, _, n_stages in sizes)
        self.depths = np.concatenate([depths, np.full(n, max(n_rates, 1)), np.ones(n_single, int)])
        self.firsts = np.cumsum(self.depths) - self.depths
        self.size = int(self.depths.sum())
        self.static = np.arange(self.size - n_static, self.size)
        loads = [(variable, 0) for variable in range(len(self.depths) - n_static, len(self.depths))]

        # Each assignment is its target variable, and the variable and lag of each entry.
        steps: list[tuple[int, list[tuple[int, int]]]] = []
        memories: list[int] = []
        self.stages: list[Ints] = []
        memory = 2 * n
        for source, n_lags, n_stages in sizes:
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

        variables = np.array([target for target, _ in steps])
        self.entry_ends = np.cumsum([0, *(len(entries) for _, entries in steps)])
        self.forced, self.reported = np.full((2, len(steps)), -1)
        self.forced[before : before + n] = self.reported[-n:] = np.arange(n)
        self.watched = (variables >= n) & (variables < 2 * n)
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
        # Narrow integers divide faster, and halve the memory of a long record's system.
        places = ages.astype(np.int32) % self.depths[variables].astype(np.int32)
        return places + self.firsts[variables].astype(np.int32)

    def entries(self, first: int, count: int = 1) -> slice:
        """The entries of a run of assignments."""
        return slice(self.entry_ends[first], self.entry_ends[first + count])


class Dynamics:
    """The system at one path. ``slopes`` is (nodes, states, states and then delayed states)."""

    def __init__(
        self,
        mesh: Mesh,
        slots: AugmentedState,
        sources: list[int],
        chains: list[Chain],
        slopes: Floats,
    ) -> None:
        self.mesh, self.slots, self.sources, self.chains = mesh, slots, sources, chains
        n = mesh.n_states
        self.slopes = slopes.copy()
        for k, (source, chain) in enumerate(zip(sources, chains, strict=True)):
            self.slopes[:, :, source] += chain.weights[0] * slopes[:, :, n + k]
        self.newest = np.repeat(mesh.rule.rates[:, :1, None], n, axis=1)
        self.newest[:, mesh.n_dynamic :] = 1.0
        implicit = np.eye(n) - self.slopes[:, :, :n] * self.newest.swapaxes(1, 2)
        self.gain = self.slopes / implicit if n == 1 else np.linalg.solve(implicit, self.slopes)

    def system(
        self, observations: Observations, noise: Floats, variances: Floats, loads: Floats
    ) -> StateSpace:
        """``loads`` is (nodes, states, static slots): what each adds to each cell's change."""
        mesh, slots, n = self.mesh, self.slots, self.mesh.n_states
        template = [
            part
            for c in self.chains
            for part in ([c.retention, 1 - c.retention] * c.n_stages, c.weights[1:])
        ]
        coefficients = np.ones(slots.sources.shape)
        first = slots.first_state_step
        if template:
            coefficients[:, slots.entries(0, first)] = np.concatenate(template)
        earlier = np.hstack([mesh.rule.values, mesh.rule.rates[:, 1:]])
        for state in range(n):
            own = coefficients[:, slots.entries(first + state)]
            own[:] = np.hstack([earlier * (state < mesh.n_dynamic), loads[:, state]])
        coefficients[:, slots.entries(first + n, n)] = self.gain.reshape(mesh.n_nodes, -1)
        coefficients[:, slots.entry_ends[first + 2 * n] + 1 :: 2] = self.newest[:, :, 0]
        return StateSpace(
            np.append(mesh.firsts, mesh.n_nodes),
            slots.entry_ends,
            slots.targets,
            slots.sources,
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

    def pull_back(self, by_coefficient: Floats) -> tuple[Floats, list[Floats]]:
        """From a gradient in the transition to those in the slopes and the chains' weights."""
        slots, n = self.slots, self.mesh.n_states
        by_gain = by_coefficient[:, slots.entries(slots.first_state_step + n, n)]
        by_gain = by_gain.reshape(self.gain.shape)
        turned = self.gain.swapaxes(1, 2)
        by_slope = by_gain + self.newest * (turned[:, :n] @ by_gain)
        by_slope[:, :, :n] += (by_slope @ turned) * self.newest.swapaxes(1, 2)
        by_weight = []
        for k, (source, chain) in enumerate(zip(self.sources, self.chains, strict=True)):
            present = np.sum(by_slope[:, :, source] * self.slopes[:, :, n + k])
            earlier = by_coefficient[:, slots.entries(slots.memory_steps[k])].sum(axis=0)
            by_weight.append(np.append(present, earlier))
            by_slope[:, :, n + k] += chain.weights[0] * by_slope[:, :, source]
        return by_slope, by_weight

    def loading(self, state: int, n_past: int) -> Floats:
        """(slots, 1 + n_past): the slots at a segment's start, from one state's first value and
        its earlier ones, latest first. Before those it is held."""
        slots = self.slots
        loading = np.zeros((slots.size, 1 + n_past))
        lags = np.arange(slots.depths[state])
        loading[slots.slot(state, -lags), np.minimum(lags, n_past)] = 1.0
        for source, chain, stages in zip(self.sources, self.chains, slots.stages, strict=True):
            if source == state:
                if n_past > chain.n_lags:
                    loading[stages, chain.n_lags + 1 :] = chain.stage_weights(n_past - chain.n_lags)
                loading[stages, -1] += 1 - loading[stages].sum(axis=1)
        return loading

    @cached_property
    def work(self) -> float:
        """The multiplications of one pass of the covariance, leaving out the samples."""
        return float(self.slots.size * (self.slots.sources.size + 4 * self.slots.targets.size))

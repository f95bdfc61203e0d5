"""Rough paths of a known model for many sets of constants at once, to find where a fit may start.

The states that are *clamped* follow the smoother, and the others are stepped by Heun's method from
a constant past. Arrays are (nodes, segments, trials).
"""

from __future__ import annotations

from graphlib import TopologicalSorter
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._util.typing import Bools, Floats

# In multiplications: one step for one term, and one value of one term.
_STEP_WORK, _VALUE_WORK = 6e4, 60.0
# Heun's method is unstable where a state relaxes by more than about this many e-folds in a step.
_STIFF = 1.5


class Trials(NamedTuple):
    """One column for each trial. ``losses`` are first-order decays that an open equation gains."""

    constants: Floats
    means: Floats
    shapes: Floats
    starts: Floats
    losses: Floats


class Rollouts:
    """Only the stated terms take part. ``work`` is what one run costs, and what each trial adds."""

    def __init__(self, mesh: Mesh, clamped: Bools) -> None:
        self.mesh, self.clamped, problem = mesh, clamped, mesh.problem
        self.stepped = np.flatnonzero(~clamped[: mesh.n_dynamic]).tolist()
        self.terms = [
            [
                (row[k], problem.terms.expressions[k])
                for k in np.flatnonzero(row)
                if k >= problem.n_library
            ]
            for row in problem.lower
        ]
        reads = [
            {index for _, tree in own for index in tree.indices("input")} for own in self.terms
        ]
        # What is computed from other inputs: the formulas and the copies.
        feeds = {a: reads[a] for a in range(mesh.n_dynamic, mesh.n_states)}
        feeds |= {problem.n_present + j: {source} for j, source in enumerate(mesh.sources)}
        order = [index for index in TopologicalSorter(feeds).static_order() if index in feeds]
        wanted, felt = (
            set(range(mesh.n_states)).union(*reads),
            set().union(*(reads[a] for a in self.stepped)),
        )
        for index in reversed(order):
            felt |= feeds[index] if index in felt else set()
        moving = set(self.stepped)
        for index in order:
            moving |= {index} if feeds[index] & moving else set()
        order = [index for index in order if index in wanted]
        self.before = [index for index in order if index not in moving]
        self.within = [index for index in order if index in moving & felt]
        self.after = [index for index in order if index in moving - felt]

        rows = np.arange(mesh.counts.max())[:, None]
        self._nodes = mesh.firsts + np.minimum(rows, mesh.counts - 1)
        self._known = np.hstack([mesh.smoothed, mesh.controls])[self._nodes]
        in_loop = sum(len(self.terms[a]) + 2 for a in self.stepped) + 2 * len(self.within)
        values = self._nodes.size * (sum(map(len, self.terms)) + 3 * len(order))
        self.work = _STEP_WORK * len(rows) * in_loop / 2, _VALUE_WORK * values

    def run(self, trials: Trials) -> tuple[Floats, Floats]:
        """The (nodes, states, trials) path, and the rates along it."""
        mesh, shape = self.mesh, (*self._nodes.shape, trials.starts.shape[1])
        inputs: list[Any] = [
            *np.moveaxis(self._known, 2, 0)[..., None],
            *[None] * len(mesh.sources),
        ]
        for index in self.before:
            inputs[index] = self._whole(index, inputs, trials)
        if self.stepped:
            self._step_through(inputs, trials, shape)
        for index in self.after:
            inputs[index] = self._whole(index, inputs, trials)
        rates = [
            self._sum(a, inputs, trials) if a < mesh.n_dynamic and self.clamped[a] else 0.0
            for a in range(mesh.n_states)
        ]
        path, slopes = (
            np.stack([np.broadcast_to(one, shape)[mesh.age, mesh.owner] for one in table], axis=1)
            for table in (inputs[: mesh.n_states], rates)
        )
        return path, slopes

    def _sum(self, state: int, inputs: list[Any], trials: Trials) -> Any:
        total = 0.0
        for coefficient, tree in self.terms[state]:
            total = total + coefficient * tree.evaluate(inputs, trials.constants)
        return total

    def _weights(self, copy: int, trials: Trials, count: int) -> Floats:
        """(lags, trials). A kernel is kept at least half a step wide."""
        mean = trials.means[copy] / self.mesh.step
        shape = np.clip(np.minimum(trials.shapes[copy], 4 * mean**2), 1.0, None)
        count = int(min(count, np.max(mean * (1 + 7 / np.sqrt(shape))) + 3))
        lags = np.maximum(np.arange(count), 0.25)[:, None]
        logs = (shape - 1) * np.log(lags) - lags * shape / mean
        weights = np.exp(logs - logs.max(axis=0))
        weights[0] /= 2
        return weights / weights.sum(axis=0)

    def _whole(self, index: int, inputs: list[Any], trials: Trials) -> Any:
        """A formula or a copy at every node."""
        mesh, count = self.mesh, len(self._nodes)
        if index < mesh.n_states:
            return self._sum(index, inputs, trials) + np.zeros((*self._nodes.shape, 1))
        copy = index - mesh.problem.n_present
        source, values, lead = mesh.sources[copy], inputs[mesh.sources[copy]], 0
        if source >= mesh.n_states:
            # A control's earlier rows, and the front of a pulse, come before the first node.
            driving = mesh.driving
            lead = int(min(np.max((driving.position - driving.earliest)[mesh.firsts]), 2 * count))
            places = driving.position[self._nodes[0]] + np.arange(-lead, 0)[:, None]
            places = np.maximum(places, driving.earliest[mesh.firsts])
            values = np.concatenate(
                [driving.values(source - mesh.n_states, True)[places, None], values]
            )
        weights = self._weights(copy, trials, 2 * count + lead)[:, None, :]
        changes = np.nan_to_num(values - values[0], posinf=0.0, neginf=0.0)
        delayed = signal.fftconvolve(changes, weights[: count + lead], axes=0)[lead : lead + count]
        return delayed + values[0] + 0 * values[lead:]

    def _step_through(self, inputs: list[Any], trials: Trials, shape: tuple[int, ...]) -> None:
        mesh, step = self.mesh, self.mesh.step
        given = [
            index
            for index, one in enumerate(inputs)
            if one is not None and index not in (*self.stepped, *self.within)
        ]
        for index in (*self.stepped, *self.within):
            inputs[index] = np.empty(shape)
        n_present = mesh.problem.n_present
        kernels = {
            i: self._weights(i - n_present, trials, 2 * shape[0])
            for i in self.within
            if i >= n_present
        }
        now: list[Any] = [None] * len(inputs)

        def rates_at(node: int, states: Floats) -> Floats:
            for index in given:
                now[index] = inputs[index][node]
            for index, values in zip(self.stepped, states, strict=True):
                now[index] = inputs[index][node] = values
            for index in self.within:
                if index in kernels:
                    weights, past = (
                        kernels[index][: node + 1],
                        inputs[mesh.sources[index - n_present]],
                    )
                    recent = past[node + 1 - len(weights) : node + 1]
                    value = (
                        np.einsum("lb,lsb->sb", weights[::-1], recent)
                        + (1 - weights.sum(axis=0)) * past[0]
                    )
                else:
                    value = self._sum(index, now, trials)
                now[index] = inputs[index][node] = value
            rates = -losses * states
            for row, state in zip(rates, self.stepped, strict=True):
                row += self._sum(state, now, trials)
            return rates

        losses = trials.losses[self.stepped, None]
        states = np.broadcast_to(
            trials.starts[self.stepped, None], (len(self.stepped), *shape[1:])
        ).copy()
        for at, state in enumerate(self.stepped):
            if mesh.is_measured[state]:
                states[at] += self._known[0, :, state, None] - self._known[0, 0, state]
        first = rates_at(0, states)
        for node in range(1, shape[0]):
            second = rates_at(node, states + step * first)
            relaxation = 1 - second / first
            mean = np.where(relaxation > _STIFF, first / relaxation, (first + second) / 2)
            states = states + step * mean
            first = rates_at(node, states)

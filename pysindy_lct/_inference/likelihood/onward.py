"""Plausible continuations of a fitted record, stepped by the rule that the fit itself obeys.

Each has its own parameters, its own recent path, and its own disturbances. Arrays end in an axis
for these draws.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pysindy_lct._data.record import Record
from pysindy_lct._util.typing import Floats

from .discretisation.mesh import Mesh
from .discretisation.stencils import POINTS, QUADRATURE_POINTS, convolve, lag_weights
from .model import CLEAR_CORRELATION
from .posterior import Posterior
from .state_space.jumps import shortfall

# The most numbers that the continuations may hold, and that one batch of drawn paths does.
_MOST_VALUES, _BATCH_VALUES = 1e8, 4e6
# The passes that solve each step's implicit rule.
_PASSES = 4
# The nodes before the end that a control's future can reach, by its interpolation and integration.
_OVERLAP = POINTS + QUADRATURE_POINTS


class Onward:
    """``count`` draws that continue a segment. ``record`` is its own, with future controls."""

    def __init__(
        self,
        posterior: Posterior,
        segment: int,
        record: Record,
        count: int,
        chance: np.random.Generator,
    ) -> None:
        self.posterior, self.segment, self.count = posterior, segment, count
        old = posterior.mesh
        self.mesh = mesh = _extended(old, segment, record, count)
        changes = posterior.draw_changes(count, chance)
        draws = [posterior.moved(posterior.model, change).parameters for change in changes]
        self._chosen = posterior.equations.chosen.tolist()
        self._coefficients = np.array([draw.coefficients[:, self._chosen] for draw in draws])
        self._constants = np.array([draw.constants for draw in draws]).T
        self._weights = {
            copy: _side_by_side(
                [
                    lag_weights(d.kernels[copy], mesh.step, old.lag_cells(d.kernels[copy]))
                    for d in draws
                ]
            )
            for copy in posterior.equations.copies
        }
        own = old.segments[segment]
        self._last = min(int((own.end - own.start) / mesh.step + 1e-6), old.counts[segment] - 1)
        # The nodes that are kept begin here, which may be before the first.
        widest = max(one.widths.max(initial=0) for one in old.samples.series(segment))
        reach = max(map(len, self._weights.values()), default=0) + int(widest / mesh.step)
        self._first = self._last - reach - 2 * _OVERLAP
        self._path = np.zeros((mesh.n_nodes - self._first, mesh.n_states, count))
        self._path[: self._last + 1 - self._first] = self._recent(changes, chance)
        with np.errstate(all="ignore"):
            self._step_through(chance)

    def states(self, t: Floats, widths: Floats) -> Floats:
        """(times, states, draws): at the times, or as means over ``widths`` around them."""
        begin = max(self._first, 0)
        nodes = self._path[begin - self._first :]
        reader = self.mesh.reader(0, t, widths)[:, begin:]
        states = (reader @ nodes.reshape(len(nodes), -1)).reshape(len(t), *nodes.shape[1:])
        if (jumps := self.posterior.linear.jumps) is not None:
            states += (shortfall(self.mesh, 0, t, widths) @ jumps.gains)[:, :, None]
        return states

    def covers(self, time: float) -> bool:
        """Whether the draws reach back to this time."""
        return bool(time >= self.mesh.segments[0].start + (self._first + POINTS) * self.mesh.step)

    def _recent(self, changes: Floats, chance: np.random.Generator) -> Floats:
        linear, old = self.posterior.linear, self.posterior.mesh
        extended, first = linear.equations.extended, old.firsts[self.segment]
        ages = np.arange(self._first, self._last + 1)
        nodes = first + np.maximum(ages, 0)
        centre = linear.at.path[
            np.maximum(extended.position[first] + ages, extended.earliest[first])
        ]
        batch = max(int(_BATCH_VALUES / old.n_nodes / old.n_states), 1)
        sizes = np.diff(np.r_[np.arange(0, self.count, batch), self.count])
        departures = np.dstack([linear.draw_departures(size, chance)[nodes] for size in sizes])
        return centre[:, :, None] + departures + self.posterior.path_slopes()[nodes] @ changes.T

    def _step_through(self, chance: np.random.Generator) -> None:
        mesh, path, n = self.mesh, self._path, self.mesh.n_dynamic
        begin, rule = max(self._last - _OVERLAP, 0), mesh.quadrature[-1]
        self._driven = self._delayed_controls(begin)
        self._begin = begin
        known = self.posterior.mesh.controls[self.posterior.mesh.nodes(self.segment)]
        rates = np.zeros((QUADRATURE_POINTS, mesh.n_states, self.count))
        gaps, missed = np.zeros((2, *rates.shape))
        for node in range(begin, self._last + 1):
            rates, gaps = np.roll(rates, 1, axis=0), np.roll(gaps, 1, axis=0)
            rates[0] = self._rates(node, self._remembered(node), mesh.controls[node])
            # The last nodes were fitted before they could feel what the controls do next.
            gaps[0] = rates[0] - self._rates(node, self._remembered(node), known[node])
            missed[0] += np.tensordot(rule, gaps, 1)
        path[self._last - self._first, :n] += missed[0, :n]

        linear, model = self.posterior.linear, self.posterior.model
        assert model.disturbance is not None
        disturbance = model.disturbance * self._persistence()
        kinds = [column.noise.name for column in mesh.samples.columns]
        positive = [a for a in range(n) if kinds[a] != "constant" and model.disturbed[a]]
        positive *= linear.jumps is None
        for node in range(self._last + 1, mesh.n_nodes):
            before, now = path[node - 1 - self._first], path[node - self._first]
            variances = disturbance * linear.equations.unevenness_after(before.T, linear.at)
            shocks = (np.sqrt(variances) * chance.standard_normal(variances.shape)).T
            base = before + shocks + np.tensordot(rule[1:], rates[:-1], 1)
            rates = np.roll(rates, 1, axis=0)
            rates[0], remembered = 2 * rates[1] - rates[2], self._remembered(node)
            for _ in range(_PASSES + 1):
                now[:n], now[n:] = (base + rule[0] * rates[0])[:n], rates[0, n:]
                # A disturbance cannot take what is counted, or known in proportion, below zero.
                now[positive] = np.abs(now[positive])
                rates[0] = self._rates(node, remembered, mesh.controls[node])

    def _persistence(self) -> Floats:
        """How much faster than white noise each disturbance adds up, by its residuals."""
        model, counts = self.posterior.model, self.posterior.mesh.n_samples
        clear = (np.array(model.correlations) > CLEAR_CORRELATION) * model.correlations
        return np.asarray(1 + 2 * np.minimum(clear / np.sqrt(counts + 1), 1.0) * model.disturbed)

    def _delayed_controls(self, begin: int) -> dict[int, Floats]:
        mesh, driving, driven = self.mesh, self.mesh.driving, {}
        for copy, weights in self._weights.items():
            if (control := mesh.sources[copy] - mesh.n_states) >= 0:
                values = driving.values(control, self.posterior.model.held_past)
                places = driving.position[begin:], driving.earliest[begin:]
                driven[copy] = np.column_stack(
                    [convolve(values, own, *places) for own in weights.T]
                )
        return driven

    def _remembered(self, node: int) -> dict[int, Floats]:
        """Each copy at a node, but for what the states add at that very node."""
        at, values = node - self._first, {}
        for copy, weights in self._weights.items():
            if copy in self._driven:
                values[copy] = self._driven[copy][node - self._begin]
            else:
                earlier = self._path[at + 1 - len(weights) : at, self.mesh.sources[copy]]
                values[copy] = np.einsum("lb,lb->b", weights[:0:-1], earlier)
        return values

    def _rates(self, node: int, remembered: dict[int, Floats], controls: Floats) -> Floats:
        problem, states = self.mesh.problem, self._path[node - self._first]
        inputs = np.zeros((len(problem.terms.input_names), self.count))
        inputs[: len(states)], inputs[len(states) : problem.n_present] = states, controls[:, None]
        for copy, values in remembered.items():
            present = (
                0.0
                if copy in self._driven
                else self._weights[copy][0] * states[self.mesh.sources[copy]]
            )
            inputs[problem.n_present + copy] = values + present
        theta = problem.terms.evaluate(inputs.T, self._constants, self._chosen)
        return np.einsum("bak,bk->ab", self._coefficients, theta)


def _extended(mesh: Mesh, segment: int, record: Record, count: int) -> Mesh:
    """One segment's nodes, on to the end of ``record`` and a little beyond."""
    own = replace(mesh.segments[segment], record=record, end=record.t[-1] + POINTS * mesh.step)
    furthest = _MOST_VALUES / count / mesh.n_states * mesh.step
    if own.end - mesh.segments[segment].end > furthest:
        raise ValueError(
            f"This forecast is too long: it can reach about {furthest:.3g} "
            "beyond the record. Use simulate for a longer run."
        )
    columns = tuple(replace(c, series=(c.series[segment],)) for c in mesh.samples.columns)
    return Mesh(mesh.problem, replace(mesh.samples, segments=(own,), columns=columns), mesh.step)


def _side_by_side(weights: list[Floats]) -> Floats:
    table = np.zeros((max(map(len, weights)), len(weights)))
    for column, own in zip(table.T, weights, strict=True):
        column[: len(own)] = own
    return table

"""Starts that no regression can give: many guesses around the magnitudes, improved on rough paths.

The states that are *clamped* follow the smoother, and the others are stepped from a constant past.
Only the terms with fixed coefficients take part.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pysindy_lct._inference.least_squares import Objective, descend
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.discretisation.stencils import MOST_LAGS
from pysindy_lct._inference.likelihood.discretisation.stepping import Draws, Stepper
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.sampling.parts import representative
from pysindy_lct._inference.search.screening.weak_form import test_functions
from pysindy_lct._model.parameters.changes import Change
from pysindy_lct._model.parameters.parameter import Key, Parameter
from pysindy_lct._model.parameters.priors import RatherPositive
from pysindy_lct._model.parameters.shifts import unit_of
from pysindy_lct._model.parameters.table import FreeParameters, ParameterTable
from pysindy_lct._model.parameters.transforms import Asinh, Logarithm, Plain
from pysindy_lct._model.steady_state import LEAK
from pysindy_lct._model.terms.expression import variable
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Floats, Ints

# The guesses that are drawn, and how many of the best go on to each Gauss-Newton step.
_DRAWN, _SURVIVORS = 600, (48, 48, 48, 32, 32, 32, 24, 24, 16, 16, 12, 12, 12, 12, 8, 8, 8, 8)
# The same for the best guess with two of its rates swapped.
_SWAPPED = (40, 40, 24, 16, 12, 8, 8, 6, 6, 4, 4, 4)
# The rough paths have at most this many nodes. A coarser step must leave this many in a record.
_MOST_NODES, _FEWEST_NODES = 400, 75
# The coordinates are nearly logs. These are their difference step and their trust radius.
_DIFFERENCE_STEP, _TRUST_RADIUS = 1e-4, 1.2
# Two guesses lie on one mode if the deviance rises by less than this between them.
_LEAST_BARRIER = 1.0
# This share of the draws of a constant stay far closer to its magnitude, as a switch's time must.
_CLOSE_SHARE = 0.15
# An unmeasured state may start from this small a share of its usual size, as an epidemic does.
_SMALLEST_START = 1e-5
# The unit of a measured state's shift at its start, in its spread.
_START_SHIFT = 0.3
# The shapes that are guessed, and those that the steps keep within.
_SHAPES, _SHAPE_BOUNDS = (1.5, 30.0), (1.0, 100.0)
# The shapes of a drift that are guessed, and the means that each delay is then tried with.
_DRIFT_SHAPES, _MEANS_TRIED = 7, 12
# The multiplications for one value of one term.
_VALUE_WORK = 60.0
# The values of paths that are held in memory at once.
_BATCH_VALUES = 2e7


class Round(NamedTuple):
    """One way to guess: the e-folds around each magnitude, and whether signs may turn.

    Besides those that are declared to, the constant ``changing`` changes in time.
    """

    clamped: bool
    spread: float
    signed: bool
    seed: int
    changing: Key | None = None


class Guesses:
    """The unknowns are ``rows``: those of the table, unknown starts, and first-order losses."""

    def __init__(self, mesh: Mesh, table: ParameterTable, sizes: Floats, how: Round) -> None:
        self.mesh, self.table, self.sizes, self.how = mesh, table, sizes, how
        self.problem = problem = mesh.problem
        self.fixed, self.work = problem.required & ~problem.open, 0.0
        self.rough = rough = _rough_mesh(mesh)
        clamped = mesh.is_measured & (how.clamped | problem.is_open)
        self.clamped = np.flatnonzero(clamped[: mesh.n_dynamic]).tolist()
        self._always_given = set.intersection(*map(set, problem.initial))
        self._rng = np.random.default_rng(how.seed)
        self._windows = test_functions(
            rough, rough.widths / max(rough.samples.detail, 3 * rough.step)
        )
        self._centre = table.values(problem.lower, table.centre())
        declared = problem.declared_changes
        self._changes = {
            row.key: Change.flat(unit_of(row), mesh.span, declared.get(row.key, ()), dated=True)
            for row in FreeParameters(table, self.fixed).rows
            if row.role == Role.CONSTANT and row.key in (*declared, how.changing)
        }

    def best(self, count: int) -> list[tuple[float, Model]]:
        """Up to ``count`` modes, each with its path on the mesh, and how far it lags the first."""
        drawn = [*self._of_table(), *self._starts(), *self._losses(), *self._weights()]
        self.rows = [row for row, _ in drawn]
        points = np.reshape([row.coordinate(values) for row, values in drawn], (-1, _DRAWN)).T
        box = np.reshape([row.box for row in self.rows], (-1, 2)).T
        objective = Objective(
            self._residuals,
            lambda squares, k: self._counts[k] * np.log(squares + 1e-12),
            box,
            lambda at: np.full(at.shape, _TRUST_RADIUS),
            lambda at: np.where(at + _DIFFERENCE_STEP > box[1], -1, 1) * _DIFFERENCE_STEP,
        )
        with np.errstate(all="ignore"):
            points, lags = (
                self._modes(objective, points) if self.rows else (points[:1], np.zeros(1))
            )
            points = points[:count]
            if not len(points):
                return []
            spacing = replace(self.mesh.spacing, backward=True)
            fine = Mesh(self.problem, self.mesh.samples, spacing, self.mesh.driving)
            paths = self._roll_out(fine, points).path[fine.age, :, fine.owner]
        each = zip(lags.tolist(), points, np.moveaxis(paths, -1, 0), strict=False)
        return [
            (lag, self._model(at, path.copy())) for lag, at, path in each if np.isfinite(path).all()
        ]

    def _modes(self, objective: Objective, points: Floats) -> tuple[Floats, Floats]:
        deviances = objective.deviances(self._residuals(points))
        drawn = points[np.argsort(deviances, kind="stable")[: _SURVIVORS[0]]]
        points, deviances = descend(objective, drawn, _SURVIVORS)
        if len(swapped := np.vstack([self._swapped(points[0]), self._other_delays(points[0])])):
            others, more = descend(objective, swapped, _SWAPPED)
            points, deviances = np.vstack([points, others]), np.append(deviances, more)
        order = np.argsort(deviances, kind="stable")[: np.isfinite(deviances).sum()]
        points, deviances = points[order], deviances[order]
        later, earlier = np.tril_indices(len(points), -1)
        joined = np.zeros(len(points), dtype=bool)
        if len(later):
            between = objective.deviances(self._residuals((points[later] + points[earlier]) / 2))
            joined[later[between < deviances[later] + _LEAST_BARRIER]] = True
        return points[~joined], deviances[~joined] - deviances[:1]

    def _swapped(self, point: Floats) -> Floats:
        """Stages in a row filter alike in any order, so each pair of rates may be the other's."""
        powers = {Role.CONSTANT: 1, Role.MEAN: -1}
        rates = {
            at: value ** powers[row.role]
            for at, row in enumerate(self.rows)
            if row.role in powers and (value := row.value(point[at])) > 0
        }
        pairs = sorted(
            combinations(rates, 2), key=lambda ab: abs(math.log(rates[ab[0]] / rates[ab[1]]))
        )
        swapped = np.tile(point, (min(len(pairs), _SWAPPED[0]), 1))
        for other, pair in zip(swapped, pairs, strict=False):
            for at, source in (pair, pair[::-1]):
                other[at] = self.rows[at].coordinate(rates[source] ** powers[self.rows[at].role])
        return swapped

    def _other_delays(self, point: Floats) -> Floats:
        """While a change was still wrong, a delay may have gone astray to make up for it."""
        means = [at for at, row in enumerate(self.rows) if row.role == Role.MEAN and self._changes]
        others = np.tile(point, (len(means), _MEANS_TRIED, 1))
        for at, own in zip(means, others, strict=True):
            low, high = self.rows[at].box
            own[:, at] = np.linspace(low, high, _MEANS_TRIED + 2)[1:-1]
        return others.reshape(-1, len(point))

    def _between(self, low: float, high: float) -> Floats:
        return np.exp(self._rng.uniform(math.log(low), math.log(high), _DRAWN))

    def _signs(self, share: float) -> Floats:
        return np.where(self._rng.random(_DRAWN) < share, -1.0, 1.0)

    def _of_table(self) -> Iterator[tuple[Parameter, Floats]]:
        """Each free parameter of the fixed terms, with its draws."""
        # The draws must not depend on the order of the user's dict.
        for row in sorted(FreeParameters(self.table, self.fixed).rows, key=lambda row: row.label):
            low, high = row.low, row.high
            if row.role == Role.MEAN:
                yield row, self._between(min(max(low, self.rough.step), high), high)
            elif row.role == Role.SHAPE:
                low, high = np.clip(_SHAPE_BOUNDS, low, min(high, 1e12)).tolist()
                yield (
                    replace(row, low=low, high=high, transform=Logarithm()),
                    self._between(*_SHAPES),
                )
            elif row.role == Role.INITIAL:
                state = self.problem.terms.input_names.index(row.name)
                first = self.mesh.smoothed[0, state] + np.zeros(_DRAWN)
                yield row, first if self.mesh.is_measured[state] else self._first_values(state)
            else:
                yield self._constant(row)

    def _constant(self, row: Parameter) -> tuple[Parameter, Floats]:
        how, rng, negative = self.how, self._rng, 0.5 * (row.low < 0 < row.high)
        if isinstance(row.prior, RatherPositive) and negative:
            negative = 0.3 * how.signed
            row = (
                replace(row, transform=Asinh(row.guess / 3))
                if how.signed
                else replace(row, low=0.0)
            )
        # A range that is narrow, as an exponent's is, needs no wide guesses.
        spread = min(how.spread, np.ptp(row.box) / 10)
        spreads = np.where(rng.random(_DRAWN) < _CLOSE_SHARE, self._between(1e-3, 1), 1) * spread
        drawn = row.guess * np.exp(spreads * rng.standard_normal(_DRAWN)) * self._signs(negative)
        anywhere = row.values(rng.uniform(row.box[0], row.box[1], _DRAWN))
        roaming = (
            (drawn < row.low) | (drawn > row.high) | (rng.random(_DRAWN) < 1 - spread / how.spread)
        )
        return row, np.where(roaming, anywhere, drawn)

    def _first_values(self, state: int) -> Floats:
        small = self._rng.random(_DRAWN) < 0.5
        usual = self._between(0.1, 4) * self._signs(0.3 * self.how.signed)
        return self.sizes[state] * np.where(small, self._between(_SMALLEST_START, 0.1), usual)

    def _hidden(self) -> list[int]:
        """The unmeasured states that have a rate to step by."""
        hidden = ~self.mesh.is_measured & self.fixed.any(axis=1)
        return np.flatnonzero(hidden[: self.mesh.n_dynamic]).tolist()

    def _starts(self) -> Iterator[tuple[Parameter, Floats]]:
        for state in (a for a in self._hidden() if a not in self._always_given):
            unit = self.sizes[state] * (0.1 if self.how.signed else _SMALLEST_START / 100)
            yield (
                Parameter(_start_key(state), "", "", transform=Asinh(unit)),
                self._first_values(state),
            )
        # A measured state starts at a shift from the smoother, which misses a fast first change.
        for state in np.flatnonzero(self.mesh.is_measured[: self.mesh.n_dynamic]).tolist():
            if state not in (*self.clamped, *self._always_given):
                shift = Asinh(_START_SHIFT * self.mesh.scale[state])
                yield Parameter(_start_key(state), "", "", transform=shift), np.zeros(_DRAWN)

    def _losses(self) -> Iterator[tuple[Parameter, Floats]]:
        """An unmeasured state whose equation is open may decay, if the library offers that."""
        trees, rate = self.problem.terms.expressions, 1 / self.mesh.timescale
        for state in self._hidden():
            for term in np.flatnonzero(self.problem.open[state]).tolist():
                row = self.table.coefficient(state, term)
                if trees[term] == variable(state) and row.low < 0:
                    loss = replace(row, high=min(row.high, 0.0), transform=Asinh(1e-7 * rate))
                    yield loss, -rate * self._between(0.1, 10)

    def _weights(self) -> Iterator[tuple[Parameter, Floats]]:
        """Those of each change's steps, or of the first few shapes of its drift."""
        for key, change in self._changes.items():
            for at in range(len(change.steps) or _DRIFT_SHAPES):
                # A bend's size falls with the square of its number.
                unit = 1.0 if change.steps else max(at, 1) ** 2
                row = Parameter(_weight_key(key, at), "", "", transform=Plain(unit))
                yield row, np.zeros(_DRAWN)

    def _weights_of(self, key: Key, values: dict[Key, Floats]) -> Floats:
        """(weights, draws)."""
        count, none = len(self._changes[key].weights), 0 * values[key]
        return np.array([values.get(_weight_key(key, at), none) for at in range(count)])

    def _values(self, points: Floats) -> dict[Key, Floats]:
        return {row.key: row.values(own) for row, own in zip(self.rows, points.T, strict=True)}

    def _draws(self, mesh: Mesh, values: dict[Key, Floats], count: int) -> Draws:
        def value(key: Key) -> Floats:
            return values[key] if key in values else np.full(count, self._centre[key])

        coefficients = {
            (a, k): self.problem.lower[a, k] for a, k in np.argwhere(self.fixed).tolist()
        }
        coefficients |= {key[1:]: values[key] for key in values if key.role == Role.COEFFICIENT}
        constants = [value(row.key) for row in self.table.rows[self.table.parts[-1]]]
        weights = {
            copy: _rough_weights(mesh, value(Key(Role.MEAN, copy)), value(Key(Role.SHAPE, copy)))
            for copy in self.problem.copies_in_use(self.fixed)
        }
        return Draws(coefficients, np.reshape(constants, (-1, count)), weights)

    def _roll_out(self, mesh: Mesh, points: Floats) -> Stepper:
        values = self._values(points)
        draws = self._draws(mesh, values, len(points))
        nodes = mesh.firsts + np.minimum(np.arange(mesh.counts.max())[:, None], mesh.counts - 1)
        paths = {}
        for key, change in self._changes.items():
            basis = change.basis(mesh.places.times[nodes], mesh.step)
            paths[key.of] = change.value(values[key], basis @ self._weights_of(key, values))
        draws = draws._replace(paths=paths)
        path = np.repeat(mesh.smoothed[nodes].swapaxes(1, 2)[..., None], len(points), axis=3)
        path[0, ~mesh.is_measured] = 0.0
        for state in range(mesh.n_dynamic):
            path[0, state] += values.get(_start_key(state), 0.0)
        for k, segment in enumerate(mesh.segments):
            for state, tree in (
                self.problem.initial[segment.index].items() if segment.opening else ()
            ):
                if state not in self.clamped:
                    path[0, state, k] = tree.evaluate((), draws.constants)
        if not set(range(mesh.n_dynamic)) <= set(self.clamped):
            self._start_at_steady_state(mesh, draws, path, nodes)
        return self._stepped(mesh, draws, path, nodes)

    def _start_at_steady_state(self, mesh: Mesh, draws: Draws, path: Floats, nodes: Ints) -> None:
        """One step of Newton's method toward a start that the run-in returns to."""
        steady = [k for k, segment in enumerate(mesh.segments) if segment.is_steady]
        if not steady:
            return
        free = [state for state in range(mesh.n_dynamic) if state not in self.clamped]
        ends = [np.searchsorted(mesh.times(k)[:-1], mesh.segments[k].run_in[-1]) for k in steady]
        count = max(ends) + 1
        early = draws._replace(paths={at: values[:count] for at, values in draws.paths.items()})

        def gap(change: Floats) -> Floats:
            """(segments, draws, states)."""
            moved = path[:count].copy()
            moved[0, free] += change[:, None, None]
            last = self._stepped(mesh, early, moved, nodes[:count]).path[ends, :, steady]
            return np.moveaxis(last[:, free] - moved[0, :, steady][:, free], 1, 2)

        now, sizes = gap(np.zeros(len(free))), self.sizes[free]
        slopes = np.stack([gap(change) - now for change in np.diag(sizes)], axis=-1) / sizes
        slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0) - LEAK * np.eye(len(free))
        changes = np.linalg.pinv(slopes) @ -now[..., None]
        path[0][np.ix_(free, steady)] += np.moveaxis(changes[..., 0], 2, 0)

    def _stepped(self, mesh: Mesh, draws: Draws, path: Floats, nodes: Ints) -> Stepper:
        stepper = Stepper(mesh, draws, path, clamped=self.clamped)
        if stepped := stepper.stepped:
            # No later step reads the first rate, so a pulse in the first row must act here.
            jumps = stepper.rates(0) - stepper.rates(0, dict.fromkeys(mesh.pulsed, 0.0))
            stepper.path[0, stepped] += mesh.step * np.nan_to_num(jumps)
            stepper.rates(0)
            rules = np.column_stack([mesh.rule.rates, mesh.rule.values])[nodes[1:]]
            # A segment that has ended stands still.
            rules[nodes[1:] == nodes[:-1]] = np.eye(rules.shape[2])[1]
            stepper.advance(1, rules.swapaxes(1, 2).copy())
        stepper.finish()
        terms = len(draws.coefficients) + 3 * len(draws.lag_weights)
        self.work += _VALUE_WORK * path[:, 0].size * terms
        return stepper

    def _residuals(self, points: Floats) -> list[Floats]:
        rough = self.rough
        size = rough.counts.max() * len(rough.counts) * rough.n_states
        batches = np.array_split(points, math.ceil(len(points) * size / _BATCH_VALUES))
        by_column = zip(*(self._misses(batch) for batch in batches), strict=True)
        parts = [np.hstack(each).T for each in by_column]
        self._counts = [part.shape[1] for part in parts]
        return parts

    def _misses(self, points: Floats) -> Iterator[Floats]:
        """For each column, (rows, points). They grow only as a log when a path is far off."""
        rough, stepper = self.rough, self._roll_out(self.rough, points)
        for state in np.flatnonzero(rough.is_measured).tolist():
            if state in self.clamped:
                profile = rough.noise_profile[:, state, None]
                rates = stepper.equation(state)
                change = rough.increment @ rough.smoothed[:, state, None] / profile
                misses = change - rough.integral @ rates[rough.age, rough.owner] / profile
                yield np.arcsinh(self._windows @ misses / (np.std(self._windows @ change) + 1e-300))
            else:
                reader, floor = rough.readers[state], rough.scale[state]
                seen = reader.gauge.values
                if rough.samples.columns[state].noise.is_positive:
                    floor = np.abs(seen[seen != 0]).min()
                truth = reader.matrix @ stepper.path[rough.age, state, rough.owner]
                yield np.arcsinh(truth / floor) - np.arcsinh(seen / floor)[:, None]

    def _model(self, guess: Floats, path: Floats) -> Model:
        problem, table = self.problem, self.table
        support, point = problem.required.copy(), table.centre()
        coefficients = support * np.clip(0.0, problem.lower, problem.upper)
        values = self._values(guess[None])
        for key, (value,) in values.items():
            if key.role == Role.COEFFICIENT:
                support[key[1:]], coefficients[key[1:]] = True, value
            elif key in table.places:
                point[table.places[key]] = table[key].coordinate(value)
        changes = {
            key: replace(change, weights=self._weights_of(key, values)[:, 0])
            for key, change in self._changes.items()
        }
        return Model(support, coefficients, table, point, 0.0, effects=changes, trajectory=path)


def _start_key(state: int) -> Key:
    """That of a start which the likelihood integrates out, and so has no row in the table."""
    return Key(Role.INITIAL, state, 1)


def _weight_key(constant: Key, at: int) -> Key:
    """The same for one weight of a constant's change."""
    return Key(Role.INITIAL, constant.of, 2 + at)


def _rough_weights(mesh: Mesh, means: Floats, shapes: Floats) -> Floats:
    """(lags, draws), for kernels that are kept at least half a step wide."""
    means = means / mesh.step
    shapes = np.clip(np.minimum(shapes, 4 * means**2), 1.0, None)
    count = min(2 * mesh.counts.max() + mesh.driving.known[mesh.firsts].max(initial=0), MOST_LAGS)
    count = int(min(count, np.max(means * (1 + 7 / np.sqrt(shapes))) + 3))
    lags = np.maximum(np.arange(count), 0.25)[:, None]
    logs = (shapes - 1) * np.log(lags) - lags * shapes / means
    weights = np.exp(logs - logs.max(axis=0))
    weights[0] /= 2
    return weights / weights.sum(axis=0)


def _rough_mesh(mesh: Mesh) -> Mesh:
    samples = mesh.samples
    longest = min(samples.detail / 3, samples.longest / _FEWEST_NODES)
    factor = 1 if mesh.pulsed else max(math.floor(longest / mesh.step), 1)
    spacing = replace(mesh.spacing, backward=True).scaled(factor)
    duration = _MOST_NODES * spacing.step * min(len(mesh.counts), 4)
    return Mesh(mesh.problem, representative(samples, duration), spacing)

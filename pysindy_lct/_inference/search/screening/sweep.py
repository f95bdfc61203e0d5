"""The best terms of each equation and size, at every point of a grid of kernels and constants."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysindy_lct._inference.regression.subsets import best_of_versions
from pysindy_lct._model.parameters.table import ParameterTable
from pysindy_lct._util.typing import Bools, Floats, Ints

from .regression import MIMICRY, Regression

# The likelihood can add to an equation that needs more terms than this.
_LARGEST_SUBSET = 8
# The subsets of each size that are grown into the next: along a grid, and at one point.
_NARROW_BEAM, _WIDE_BEAM = 10, 50
# Values of terms that are held in memory at once.
_BATCH_VALUES = 2_000_000
# The multiplications of one search for subsets, for each term.
_SUBSET_WORK = 3e3


@dataclass(frozen=True, eq=False)
class Sweep:
    """The best terms of each (point, state, size), their deviance, and their slope ratio."""

    points: Floats
    deviances: Floats
    chosen: Ints
    ratios: Floats


class Sweeper:
    """``on`` marks the copies that are in the library. ``skipped`` equations get no terms.

    No equation gets the ``barred`` terms.
    """

    def __init__(
        self,
        regression: Regression,
        table: ParameterTable,
        skipped: set[int],
        barred: Bools | None = None,
    ) -> None:
        self.barred = np.zeros(len(regression.terms), dtype=bool) if barred is None else barred
        self.regression, self.table, self.skipped = regression, table, skipped
        self.mesh, self.problem, self.terms = regression.mesh, regression.problem, regression.terms
        self.forced = self.problem.required
        self.largest = max(min(len(self.terms), _LARGEST_SUBSET, len(regression.changes) // 3), 1)
        self.largest = max(self.largest, int(self.forced.sum(axis=1).max()))
        self.reads = self.problem.reads
        self.required = self.problem.used_copies(self.forced)

    def allowed(self, on: Bools) -> Bools:
        """The terms that some equation may use."""
        offered = self.problem.open & ~self.reads[:, ~on].any(axis=1)
        return np.asarray(((offered & ~self.barred) | self.forced).any(axis=0))

    def run(self, points: Floats, on: Bools, copy: int | None, moving: Bools) -> Sweep:
        """Regress at ``points``, (kernels, guesses, coordinates). Only ``moving`` terms differ."""
        regression, table, n_present = self.regression, self.table, self.problem.n_present
        on = on | self.required
        allowed, base = self.allowed(on), points[0, 0]
        terms, inputs = np.flatnonzero(allowed), regression.inputs(table, base, on)
        fixed = regression.columns(inputs, table.constants(base), allowed).T
        which = np.flatnonzero(moving[terms])
        constants = list(np.array([table.constants(point) for point in points[0]]).T)
        ratios = np.ones((len(points), len(on)))
        for other in np.flatnonzero(on).tolist():
            mean = table.kernel(base, other).mean
            ratios[:, other] = regression.slope_ratios(
                other, mean, inputs[:, n_present + other, None]
            )

        results = []
        batch = max(_BATCH_VALUES // (len(inputs) * points.shape[1] * max(len(which), 1)), 1)
        for first in range(0, len(points), batch):
            part = points[first : first + batch]
            columns = [column[:, None, None] for column in inputs.T]
            if copy is not None:
                kernels = [table.kernel(row[0], copy) for row in part]
                delayed = np.column_stack([regression.delayed(copy, kernel) for kernel in kernels])
                means = np.array([kernel.mean for kernel in kernels])
                ratios[first : first + batch, copy] = regression.slope_ratios(copy, means, delayed)
                columns[n_present + copy] = delayed[:, :, None]
            values = np.empty((len(inputs), *part.shape[:2]))
            averages = np.empty((values[0].size, len(which), fixed.shape[1]))
            for slot, term in enumerate(terms[which]):
                with np.errstate(all="ignore"):
                    values[:] = self.terms.expressions[term].evaluate(columns, constants)
                averages[:, slot] = regression.averaged(values.reshape(len(inputs), -1)).T
            versions = np.repeat(ratios[first : first + batch], points.shape[1], axis=0)
            by_state = [
                self._subsets(state, terms, fixed, which, averages, versions)
                for state in range(self.mesh.n_states)
            ]
            results.append([np.stack(arrays, axis=1) for arrays in zip(*by_state, strict=True)])
        deviances, chosen, ratios = (
            np.concatenate(arrays) for arrays in zip(*results, strict=True)
        )
        return Sweep(points.reshape(len(chosen), -1), deviances, chosen, ratios)

    def _subsets(
        self, state: int, terms: Ints, fixed: Floats, which: Ints, moving: Floats, ratios: Floats
    ) -> tuple[Floats, Ints, Floats]:
        """One equation's part of a `Sweep`, over each version of the terms ``terms[which]``."""
        regression, shape = self.regression, (len(moving), self.largest + 1)
        if state in self.skipped:
            return np.zeros(shape), np.full((*shape, self.largest), -1), np.ones(shape)
        columns = np.vstack([regression.weighted(state, fixed), regression.target(state)])
        versions = np.ascontiguousarray(regression.weighted(state, moving))
        beam = _NARROW_BEAM if len(moving) > 1 else _WIDE_BEAM
        own = [j for j, source in enumerate(self.mesh.sources) if source == state]

        def best(barred: Bools) -> tuple[Floats, Ints, Floats]:
            lower, upper = (
                end[state, terms] * 1.0 for end in (self.problem.lower, self.problem.upper)
            )
            lower[barred], upper[barred] = 0.0, 0.0
            misfits, places = best_of_versions(
                columns, versions, which, lower, upper, self.largest, beam
            )
            regression.work += len(terms) * (
                (moving.size + fixed.size) / 4 + _SUBSET_WORK * len(moving)
            )
            chosen = np.append(terms, -1)[places]
            deviances, mimics = regression.deviance(misfits, state), np.ones(misfits.shape)
            for copy in own:
                may, ratio = regression.may_mimic_slope(copy, chosen), ratios[:, copy, None]
                deviances += np.where(may, regression.slope_credit(ratio, state), 0.0)
                mimics = np.maximum(mimics, may * ratio)
            return deviances, chosen, mimics

        deviances, chosen, mimics = best(np.zeros(len(terms), dtype=bool))
        if mimics.max() > MIMICRY:
            # A short delay of this state may still be right for the other equations.
            short = [copy for copy in own if ratios[:, copy].max() > MIMICRY]
            other = best(self.reads[terms][:, short].any(axis=1) & ~self.forced[state, terms])
            better = other[0] < deviances
            deviances[better], chosen[better], mimics[better] = (part[better] for part in other)
        return deviances, chosen, mimics

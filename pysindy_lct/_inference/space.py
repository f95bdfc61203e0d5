"""All nonlinear unknowns of a model as one vector."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysindy_lct._model.families import LOG_RADIUS, Family, Scalar
from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._util.typing import Bools, Floats, Ints

from .problem import Problem


@dataclass(frozen=True)
class Space:
    """The coordinates of each copy's kernel, then one for each constant."""

    families: tuple[Family, ...]
    scalars: tuple[Scalar, ...]

    @cached_property
    def box(self) -> Floats:
        """The lower and upper bounds, (2, coordinates)."""
        ends = [[[s.coordinate(s.low)], [s.coordinate(s.high)]] for s in self.scalars]
        return np.hstack([np.empty((2, 0)), *(family.box() for family in self.families), *ends])

    @cached_property
    def owners(self) -> Ints:
        """For each coordinate: its copy, or the number of copies plus its constant."""
        sizes = [family.box().shape[1] for family in self.families] + [1] * len(self.scalars)
        return np.repeat(np.arange(len(sizes)), sizes).astype(int)

    def part(self, point: Floats, copy: int) -> Floats:
        return point[self.owners == copy]

    def kernel(self, point: Floats, copy: int) -> Kernel:
        return self.families[copy].kernel(self.part(point, copy))

    def kernels(self, point: Floats) -> tuple[Kernel, ...]:
        return tuple(self.kernel(point, copy) for copy in range(len(self.families)))

    def constants(self, point: Floats) -> Floats:
        tail = point[len(point) - len(self.scalars) :]
        return np.array([s.value(c) for s, c in zip(self.scalars, tail, strict=True)])

    def trust_radii(self, point: Floats) -> Floats:
        parts = [f.trust_radii(self.part(point, j)) for j, f in enumerate(self.families)]
        return np.concatenate([*parts, np.full(len(self.scalars), LOG_RADIUS)])

    def difference_steps(self, point: Floats, step: float) -> Floats:
        """Finite-difference steps that stay inside the box."""
        parts = [f.difference_steps(self.part(point, j), step) for j, f in enumerate(self.families)]
        size = np.concatenate([*parts, np.full(len(self.scalars), 1e-6)])
        size = np.minimum(size, 0.5 * (self.box[1] - self.box[0]))
        return np.where(point + size > self.box[1], -size, size)

    def free(self, problem: Problem, support: Bools) -> Ints:
        """The coordinates that are unknown and that the chosen terms depend on."""
        used = np.r_[used_copies(problem, support), used_constants(problem, support)]
        return np.flatnonzero(used[self.owners] & (self.box[0] < self.box[1]))

    def with_family(
        self, point: Floats, copy: int, family: Family, part: Floats
    ) -> tuple[Space, Floats]:
        """The space and the point, with one copy's family and coordinates replaced."""
        families = (*self.families[:copy], family, *self.families[copy + 1 :])
        joined = np.r_[point[self.owners < copy], part, point[self.owners > copy]]
        return Space(families, self.scalars), joined


def used_copies(problem: Problem, support: Bools) -> Bools:
    """Which delayed copies the terms chosen in ``support``, (states, terms), read."""
    return support.any(axis=0) @ problem.terms.uses_input[:, problem.n_present :]


def copies_in_use(problem: Problem, support: Bools) -> list[int]:
    """The same, as a list."""
    return np.flatnonzero(used_copies(problem, support)).tolist()


def used_constants(problem: Problem, support: Bools) -> Bools:
    """Which constants those terms hold, or the records' starts."""
    used = support.any(axis=0) @ problem.terms.uses_constant
    used[
        [at for starts in problem.initial for _, tree in starts for at in tree.indices("constant")]
    ] = True
    return used

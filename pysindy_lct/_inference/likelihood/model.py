"""One model under consideration."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from pysindy_lct._inference.problem import Problem
from pysindy_lct._inference.regression.selection import required
from pysindy_lct._inference.space import Space, copies_in_use
from pysindy_lct._model.results import Values
from pysindy_lct._util.typing import Bools, Floats

# Mean delays whose logarithms differ by less than this lie on one peak of the likelihood.
_SAME_MEAN = 0.15
# The same for the constants of a known model.
_SAME_CONSTANT = 0.3
# White residuals pass this many standard errors of correlation once in a thousand fits.
CLEAR_CORRELATION = 3.5


@dataclass(frozen=True, eq=False)
class Model:
    """Terms, their parameters and, once refined, the trajectory that goes with them.

    Attributes
    ----------
    support, coefficients : (states, terms).
    space, point : the kernels and constants.
    held_past : whether an unknown past is taken to be constant.
    growth : the power of a state with which the size of its disturbance grows. With None, it grows
        as the noise of the state's samples does.
    noise_times : for each state, the time over which the errors of measurement are correlated.
        It is empty if none are.
    trajectory, pasts : the states on the mesh, and before each segment.
    noise, disturbance : for each state, the variance of a sample and of the equation over a cell.
    deviance : -2 log likelihood, with the trajectory integrated out.
    mesh_error : the part of the deviance that the error of the quadrature takes up.
    correlations : for each state, that of successive whitened residuals, in standard errors.
    work : the multiplications that its fit took.
    disturbed : for each state, whether its equation holds only up to a disturbance.
    blows_up : whether it does when simulated; None until the candidate has been vetted.
    mimics_slope : whether a delayed copy serves only to take a finite difference of its state.
    """

    support: Bools
    coefficients: Floats
    space: Space
    point: Floats
    held_past: bool = False
    growth: float | None = None
    noise_times: tuple[float, ...] = ()
    trajectory: Floats | None = None
    pasts: tuple[Floats, ...] | None = None
    noise: Floats | None = None
    disturbance: Floats | None = None
    deviance: float = math.inf
    mesh_error: float = 0.0
    correlations: tuple[float, ...] = ()
    work: float = 0.0
    disturbed: tuple[bool, ...] = ()
    blows_up: bool | None = None
    mimics_slope: bool = False

    @property
    def stochastic(self) -> bool:
        return any(self.disturbed)

    @property
    def correlated(self) -> bool:
        """Whether the residuals are clearly not white."""
        return max(self.correlations, default=0.0) > CLEAR_CORRELATION

    @property
    def leaves_structure(self) -> bool:
        return self.stochastic or self.correlated

    @property
    def set_aside(self) -> bool:
        """Whether the model is a known kind of false winner. One that holds exactly never is."""
        return self.stochastic and (self.mimics_slope or bool(self.blows_up))

    @property
    def assumptions(self) -> tuple[object, ...]:
        """Those of the past, the disturbance and the errors, with times to within a factor of 2."""
        times = tuple(round(math.log2(time)) if time else None for time in self.noise_times)
        return self.held_past, self.growth, times

    @property
    def parameters(self) -> Values:
        space, point = self.space, self.point
        return Values(self.coefficients, space.kernels(point), space.constants(point))

    def includes(self, other: Model) -> bool:
        """Whether it has all of another model's terms."""
        return bool(np.all(self.support >= other.support))

    def with_terms_of(self, other: Model) -> Model:
        """A start for another model's equations, with this one's path and assumptions."""
        return replace(
            self,
            support=other.support,
            coefficients=other.coefficients,
            space=other.space,
            point=other.point,
            disturbance=None,
        )


def forced_support(problem: Problem) -> Bools:
    """The terms that the constraints put in every model."""
    return required(problem.lower, problem.upper)


def same_model(problem: Problem, one: Model, other: Model) -> bool:
    """Whether two candidates have the same terms, and about the same kernels and constants."""
    if not np.array_equal(one.support, other.support):
        return False
    for copy in copies_in_use(problem, one.support):
        a, b = (c.space.kernel(c.point, copy) for c in (one, other))
        if len(a.components) != len(b.components):
            return False
        if abs(math.log(a.mean / b.mean)) > _SAME_MEAN:
            return False
    count = len(problem.stated_constants)
    first, second = (c.point[len(c.point) - count :] for c in (one, other))
    return bool(np.all(np.abs(first - second) <= _SAME_CONSTANT))


def distinct(problem: Problem, models: Iterable[Model]) -> list[Model]:
    """The first of each set of `same_model` candidates."""
    kept: list[Model] = []
    for model in models:
        if not any(same_model(problem, model, other) for other in kept):
            kept.append(model)
    return kept

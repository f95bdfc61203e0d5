"""One model under consideration."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._problem import Problem
from .._regression.subsets import required
from .._results import Parameters
from .._typing import Bools, Floats
from .space import Space, used_copies


@dataclass(frozen=True, eq=False)
class Candidate:
    """Terms, their parameters and, once refined, the trajectory that goes with them.

    Attributes
    ----------
    support, coefficients : (states, terms).
    space, point : the kernels and constants.
    hold_unknown : whether an unknown past is taken to be constant.
    growth : the power of a state with which the size of its disturbance grows.
    trajectory, pasts : the states on the mesh, and before each stretch.
    noise, disturbance : for each state, the variance of a sample and of the equation over a cell.
    deviance : -2 log likelihood, with the trajectory integrated out.
    stochastic : whether the equations were found to hold only up to a disturbance.
    blows_up : whether it does when simulated; None until the candidate has been vetted.
    echoes : whether a delayed copy serves only to take the difference of a state.
    """

    support: Bools
    coefficients: Floats
    space: Space
    point: Floats
    hold_unknown: bool = False
    growth: float = 0.0
    trajectory: Floats | None = None
    pasts: tuple[Floats, ...] | None = None
    noise: Floats | None = None
    disturbance: Floats | None = None
    deviance: float = math.inf
    stochastic: bool = False
    blows_up: bool | None = None
    echoes: bool = False

    @property
    def set_aside(self) -> bool:
        """Whether the model is a known kind of false winner. One that holds exactly never is."""
        return self.stochastic and (self.echoes or bool(self.blows_up))

    @property
    def parameters(self) -> Parameters:
        space, point = self.space, self.point
        return Parameters(self.coefficients, space.kernels(point), space.constants(point))


def forced_support(problem: Problem) -> Bools:
    """The terms that the constraints put in every model."""
    return required(problem.lower, problem.upper)


def same_model(problem: Problem, one: Candidate, other: Candidate) -> bool:
    """Whether two candidates have the same terms, kinds of kernel and, roughly, delays."""
    if not np.array_equal(one.support, other.support):
        return False
    for copy in np.flatnonzero(used_copies(problem, one.support)).tolist():
        first, second = (c.space.kernel(c.point, copy) for c in (one, other))
        if len(first.components) != len(second.components):
            return False
        if abs(math.log(first.mean / second.mean)) > 0.15:
            return False
    return True


def distinct(problem: Problem, models: Iterable[Candidate]) -> list[Candidate]:
    """The first of each set of `same_model` candidates."""
    kept: list[Candidate] = []
    for model in models:
        if not any(same_model(problem, model, other) for other in kept):
            kept.append(model)
    return kept

"""The score of a model: its deviance, and a penalty for all that was estimated or chosen.

It depends on the model, the samples and the library alone, and not on the bounds or on what else
was tried. So the scores of two fits can be compared.
"""

from __future__ import annotations

import math

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.state_space.past import has_choice
from pysindy_lct._inference.space import Space, copies_in_use
from pysindy_lct._model.families import Gamma
from pysindy_lct._util.typing import Bools, Floats

# A free past must beat a constant one by this much, for it costs most of the precision.
_FREE_PAST_PENALTY = 3.0
# Of two terms that fit alike, such as u and u² for a switch, the one of lower degree wins.
_DEGREE_PENALTY, _HIGHEST_PENALISED_DEGREE = 2.5, 4
# A kernel with much weight at lag 0 is in part the present, and can imitate other terms. This is
# the penalty of each e-fold of shape below 1, and that of a mixture wholly at the shortest lags.
_SINGULAR_PENALTY, _SPIKE_PENALTY = 5.0, 25.0
# People write their signs into a formula, so a constant is negative only if the record insists.
_NEGATIVE_PENALTY = 4.0
# Past two components, a mixture only draws its curve more finely, so Akaike's penalty serves.
_COORDINATES_AT_FULL_PENALTY, _AKAIKE = 4, 2.0


class Score:
    """An extended BIC: lower is better."""

    def __init__(self, mesh: Mesh) -> None:
        self.problem, terms = mesh.problem, mesh.problem.terms
        self.timescale, self.past_is_unknown = mesh.timescale, has_choice(mesh)
        self.unknown_penalty = math.log(max((mesh.n_samples + mesh.n_outliers).sum(), 8))
        self.noise_penalty = sum(column.penalty for column in mesh.samples.columns)
        # Picking the luckiest of many terms costs more than estimating a given one.
        self.term_penalty = self.unknown_penalty + 2 * math.log(max(self.problem.n_library, 1))
        self.degrees = degrees = np.clip(
            [term.degree for term in terms.expressions], 1, _HIGHEST_PENALISED_DEGREE
        )
        estimated = self.problem.lower < self.problem.upper
        # A power of a spread pulse is a bump of another shape, so it also pays as a shape does.
        spread = np.r_[np.zeros(self.problem.n_present, bool), np.isin(mesh.sources, mesh.pulsed)]
        reshapes = (degrees > 1) & ~terms.uses_input[:, ~spread].any(axis=1)
        self._penalties = estimated * (
            self.term_penalty + _DEGREE_PENALTY * (degrees - 1) + self.unknown_penalty * reshapes
        )
        self._needs = np.hstack(
            [terms.uses_input[:, self.problem.n_present :], terms.uses_constant]
        )

    def penalties(self, space: Space, supports: Bools) -> Floats:
        """For each of (models, states, terms), the penalty of the terms and the unknowns in them."""
        counts = np.bincount(space.owners, space.box[0] < space.box[1], self._needs.shape[1])
        dear = np.minimum(counts, _COORDINATES_AT_FULL_PENALTY)
        inner = dear * self.unknown_penalty + (counts - dear) * _AKAIKE
        return (
            np.sum(supports * self._penalties, axis=(1, 2))
            + supports.any(axis=1) @ self._needs @ inner
        )

    def term_penalties(self, model: Model) -> float:
        """The part of a model's penalty that its terms' coefficients make up."""
        return float(np.sum(model.support * self._penalties))

    def penalty(self, model: Model) -> float:
        """All of a model's score but its deviance."""
        copies = copies_in_use(self.problem, model.support)
        free_past = bool(copies) and not model.held_past and self.past_is_unknown
        return (
            float(self.penalties(model.space, model.support[None])[0])
            + sum(self._kernel_penalty(model, copy) for copy in copies)
            + free_past * _FREE_PAST_PENALTY
            + ((model.growth is not None) + np.count_nonzero(model.noise_times))
            * self.unknown_penalty
            + self.noise_penalty
            + _NEGATIVE_PENALTY * self._negatives(model)
        )

    def __call__(self, model: Model) -> float:
        return model.deviance + self.penalty(model)

    def _negatives(self, model: Model) -> int:
        """How many stated constants are below zero, of those whose sign was left open."""
        stated = self.problem.stated_constants
        own = zip(
            self.problem.terms.constants[stated.start :],
            model.point[len(model.point) - len(stated) :],
            strict=True,
        )
        return sum(constant.unknown is None and value < 0 for constant, value in own)

    def _kernel_penalty(self, model: Model, copy: int) -> float:
        """What a kernel pays for lying where it could imitate another model."""
        family, kernel = model.space.families[copy], model.space.kernel(model.point, copy)
        lower, upper = family.box()
        penalty = 0.0
        if lower[0] < upper[0]:
            # A delay of many periods is one of many that fit alike.
            penalty += 2 * math.log(1 + kernel.mean / (2 * math.pi * self.timescale))
        if not isinstance(family, Gamma):
            penalty += _SPIKE_PENALTY * kernel.cdf(self.timescale / 2)
        elif lower[1] < upper[1]:
            penalty += _SINGULAR_PENALTY * math.log(1 / min(kernel.chain_length, 1.0))
        return penalty

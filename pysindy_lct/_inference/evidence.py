"""The score of a model: minus twice the log of its posterior probability, up to a constant.

    score = deviance + ln n for each estimated number + the penalties of the priors

The deviance has the path, the random effects and the changes in time integrated out. The score
depends on the model, the samples and the library alone, so the scores of two fits can be compared.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import softmax

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.state_space.past import has_choice
from pysindy_lct._model.parameters.priors import Scales, term_prior
from pysindy_lct._model.parameters.table import ParameterTable
from pysindy_lct._util.typing import Bools, Floats

# A constant past is the plain one to report, so any other must beat it by this much.
_FREE_PAST_PENALTY = 3.0
# Of a function's two forms, the paper's is reported unless the record clearly prefers the flow.
_FLOW_PENALTY = 4.0
# The forms are alternatives. Both in one equation are a second delay that nobody asked for.
_BOTH_FORMS_PENALTY = 1e3
# Every proposal asks for the scores of the same few models.
_PENALTIES: WeakKeyDictionary[Model, tuple[Score, float]] = WeakKeyDictionary()


def probabilities(scores: Sequence[float]) -> Floats:
    """The probability of each of some alternatives: exp(-score / 2), divided by their sum."""
    return np.asarray(softmax(-np.array(scores, dtype=float) / 2))


class Score:
    """A penalised deviance: lower is better. ``term_penalty`` is that of the plainest term."""

    def __init__(self, mesh: Mesh) -> None:
        self.problem, self.past_is_unknown = mesh.problem, has_choice(mesh)
        self.unknown_penalty = math.log(max((mesh.n_samples + mesh.n_outliers).sum(), 8))
        self.scales = Scales(self.unknown_penalty, mesh.timescale)
        self.noise_penalty = sum(column.penalty for column in mesh.samples.columns)
        self._forms = np.array(self.problem.terms.forms, dtype=int).reshape(-1, 2).T
        self.term_penalty = self.unknown_penalty + term_prior(self.problem.n_library).extra

    def penalties(self, table: ParameterTable, supports: Bools) -> Floats:
        """For each of (models, states, terms), the cost of the terms and the unknowns in them."""
        of_rows = table.costs[1] @ [self.unknown_penalty, 1.0]
        # Products of booleans are slow, so only the terms that some model has take part.
        used = supports.any(axis=(0, 1))
        terms, flows = supports[:, :, used].any(axis=1), self.problem.reads[used]
        of_flows = _FLOW_PENALTY * np.sum(
            terms @ flows[:, self.problem.n_variable_copies :], axis=1
        )
        of_flows += _BOTH_FORMS_PENALTY * self.in_both_forms(supports)
        return self.of_terms(table, supports) + terms @ table.reads[used] @ of_rows + of_flows

    def in_both_forms(self, supports: Bools) -> Floats:
        """For each model, the number of terms that an equation has in both of their forms."""
        paper, flow = self._forms
        return np.asarray((supports[:, :, paper] & supports[:, :, flow]).sum(axis=(1, 2)))

    def of_terms(self, table: ParameterTable, supports: Bools) -> Floats:
        """The part of that which their coefficients make up."""
        estimated = np.einsum("...st,st->...t", supports, 1.0 * (table.lower < table.upper))
        return estimated @ (table.costs[0] @ [self.unknown_penalty, 1.0])

    def penalty(self, model: Model) -> float:
        """All of a model's score but its deviance."""
        if (kept := _PENALTIES.get(model)) is None or kept[0] is not self:
            kept = _PENALTIES[model] = self, self._penalty(model)
        return kept[1]

    def _penalty(self, model: Model) -> float:
        table, copies = model.table, self.problem.copies_in_use(model.support)
        free_past = model.past_scale > 0 and bool(copies) and self.past_is_unknown
        options = (model.growth is not None) + sum(bool(one) for row in model.errors for one in row)
        rows = [(table.rows[at], model.point[at]) for at in model.free.places]
        return (
            float(self.penalties(table, model.support[None])[0])
            + sum(row.prior.penalty(row.value(at), self.scales) for row, at in rows)
            + sum(table.families[j].penalty(model.kernel(j), self.scales) for j in copies)
            + free_past * _FREE_PAST_PENALTY
            + options * self.unknown_penalty
            + self.noise_penalty
        )

    def __call__(self, model: Model) -> float:
        return model.deviance + self.penalty(model)

    def tempered(self, model: Model, inflation: float) -> float:
        """The score if correlated residuals make the samples count for less, by this factor."""
        return (model.deviance - model.occam) / inflation + model.occam + self.penalty(model)

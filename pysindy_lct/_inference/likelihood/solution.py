"""A finished fit, in the least that its path and its doubts can be rebuilt from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pysindy_lct._inference.problem import Problem
from pysindy_lct._model.kernels.signal import Signal
from pysindy_lct._model.terms.expression import Expression, defined_values
from pysindy_lct._util.typing import Floats

from .discretisation.mesh import Mesh
from .discretisation.spacing import Spacing
from .model import Model
from .posterior import Posterior
from .sampling.samples import Samples
from .state_space.linearisation import Linearisation

# The values among which a flow is inverted.
_INVERSE_POINTS = 1000


@dataclass(frozen=True, eq=False)
class Solution:
    """``places`` has the problem's record for each of the user's, if some were repeats.

    ``rivals`` has the other plausible models, each with its probability. ``linear_share`` is the
    probability of the `LinearModel` beside them all.
    """

    problem: Problem
    samples: Samples
    spacing: Spacing
    model: Model
    rivals: tuple[tuple[float, Solution], ...] = ()
    linear_share: float = 0.0
    places: tuple[int, ...] = ()

    def mesh(self) -> Mesh:
        return Mesh(self.problem, self.samples, self.spacing)

    def posterior(self) -> Posterior:
        return Posterior(self.mesh(), self.model)

    def place(self, record: int) -> int:
        return self.places[record] if self.places else record

    def control_pasts(self) -> dict[int, Signal]:
        """The likeliest past of each control of the first record, where that was estimated."""
        problem, model = self.problem, self.model
        if not problem.remembers[problem.used_copies(model.support), problem.n_states :].any():
            return {}
        linear, pasts = self.posterior().linear, {}
        # A control's own copies come first, and say more of it than a flow does.
        for past, sizes in reversed(linear.recalled.unseen):
            copy = next(iter(past.shapes))
            t, values = past.likeliest(linear.at.sources[copy], sizes)
            for control in past.controls:
                if linear.mesh.driving.is_unknown(control, model.held_past)[0]:
                    if flow := problem.flow_of(copy):
                        values = _giving(
                            values, flow.expression, problem.n_states + control, linear
                        )
                    pasts[control] = Signal(t, values)
                    break
        return pasts

    def errors(self, record: int) -> Floats:
        """(rows, states): the standard errors of one record's path, parameters' doubt included."""
        posterior = self.posterior()
        linear, mesh = posterior.linear, posterior.mesh
        moves = linear.path_slopes() @ posterior.own_roots[self.place(record)]
        variances = linear.variances[1] + np.sum(moves**2, axis=2)

        def at(segment: int, t: Floats) -> Floats:
            own = np.sqrt(variances[mesh.nodes(segment)]).T
            return np.column_stack([np.interp(t, mesh.times(segment), errors) for errors in own])

        return mesh.at_rows(at)[self.place(record)]


def _giving(values: Floats, flow: Expression, index: int, linear: Linearisation) -> Floats:
    """The values of one input at which a flow is nearest to these, with the others as at first."""
    inputs: list[Any] = list(linear.at.inputs[0])
    seen = linear.at.inputs[:, index]
    tried = np.linspace(seen.min() - seen.std(), seen.max() + seen.std(), _INVERSE_POINTS)
    # Of two that give the same, the one nearer the usual value comes first.
    inputs[index] = tried = tried[np.argsort(np.abs(tried - seen.mean()))]
    gaps = np.abs(defined_values(flow, inputs, linear.at.constants) - values[:, None])
    return tried[np.argmin(gaps, axis=1)]

"""A finished fit, in the least that its path and its doubts can be rebuilt from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysindy_lct._inference.problem import Problem
from pysindy_lct._model.kernels.signal import Signal
from pysindy_lct._util.typing import Floats

from .discretisation.mesh import Mesh
from .discretisation.spacing import Spacing
from .model import Model
from .posterior import Posterior
from .sampling.samples import Samples


@dataclass(frozen=True, eq=False)
class Solution:
    """``places`` has the problem's record for each of the user's, if some were repeats.

    ``rivals`` has the other plausible models, each with its probability.
    """

    problem: Problem
    samples: Samples
    spacing: Spacing
    model: Model
    rivals: tuple[tuple[float, Solution], ...] = ()
    places: tuple[int, ...] = ()

    def posterior(self) -> Posterior:
        return Posterior(Mesh(self.problem, self.samples, self.spacing), self.model)

    def place(self, record: int) -> int:
        return self.places[record] if self.places else record

    def control_pasts(self) -> dict[int, Signal]:
        """The likeliest past of each control of the first record, where that was estimated."""
        problem, model = self.problem, self.model
        if all(problem.sources[j] < problem.n_states for j in problem.copies_in_use(model.support)):
            return {}
        linear = self.posterior().linear
        return {
            past.control: past.likeliest(0, sizes)
            for past, sizes in linear.recalled.unseen
            if linear.mesh.driving.is_unknown(past.control, model.held_past)[0]
        }

    def errors(self, record: int) -> Floats:
        """(rows, states): the standard errors of one record's path, parameters' doubt included."""
        posterior = self.posterior()
        linear, mesh = posterior.linear, posterior.mesh
        moves = posterior.path_slopes() @ posterior.drawing_root
        variances = linear.variances[1] + np.sum(moves**2, axis=2)

        def at(segment: int, t: Floats) -> Floats:
            own = np.sqrt(variances[mesh.nodes(segment)]).T
            return np.column_stack([np.interp(t, mesh.times(segment), errors) for errors in own])

        return mesh.at_rows(at)[self.place(record)]

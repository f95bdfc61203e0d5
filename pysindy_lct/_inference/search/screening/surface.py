"""The score over mean delay and chain length, for plots."""

from __future__ import annotations

import numpy as np

from pysindy_lct._inference.likelihood.resolution import search_mesh
from pysindy_lct._inference.likelihood.sampling.samples import read_samples
from pysindy_lct._inference.problem import Problem
from pysindy_lct._inference.search.screening.weak_form import WeakForm
from pysindy_lct._model.kernels.kernels import GammaKernel
from pysindy_lct._model.parameters.values import Values
from pysindy_lct._util.typing import Floats


def has_score_surface(problem: Problem) -> bool:
    """Whether there is a regression to score: open terms, and a column for every state."""
    return bool(problem.open.any() and problem.is_measured.all())


def score_surface(problem: Problem, parameters: Values, copy: int) -> tuple[Floats, Floats, Floats]:
    """The means, the chain lengths, and the screen's deviance above its least at each pair.

    The model's terms are refitted at each point; its other kernels and its constants stay.
    """
    mesh = search_mesh(problem, read_samples(problem))
    weak = WeakForm(mesh, mesh.smoothed, pasts=None)
    centre = parameters.kernels[copy]
    means = centre.mean * np.geomspace(1 / 3, 3, 41)
    lengths = np.append(np.geomspace(min(0.5, centre.chain_length), 200, 19), np.inf)
    support, constants = parameters.coefficients != 0, parameters.constants
    inputs = np.column_stack(
        [weak.present, *(weak.delayed(*pair, constants) for pair in enumerate(parameters.kernels))]
    )
    scores = np.empty((len(lengths), len(means)))
    for row, column in np.ndindex(scores.shape):
        inputs[:, problem.n_present + copy] = weak.delayed(
            copy, GammaKernel(float(means[column]), float(lengths[row])), constants
        )
        residuals = weak.regress(inputs, constants, support)[1]
        scores[row, column] = sum(weak.deviance(r @ r, a) for a, r in enumerate(residuals.T))
    return means, lengths, scores - scores.min()

"""What a stated equation may lack: a smooth function of the states, or a compartment.

A compartment is an exponential memory. One beside a state gives back some of that state's past,
and one before it delays what flows in. Both are tested on the best model's path, by the likelihood
of the same model with no process noise.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysindy_lct._inference.likelihood.laplace import Laplace
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import linearise
from pysindy_lct._inference.likelihood.state_space.added_columns import (
    direction_gains,
    mean_gain,
    triangle,
)
from pysindy_lct._util.compilation import compiled
from pysindy_lct._util.typing import Floats, Ints

from .free_function import SIZES, FreeFunction, inputs_of

# The means of the memories, over the length of the longest record.
_MEANS = 2.0 ** np.arange(-6, 1)
# The variances of the noise that are tried, over that of the best model.
_LEVELS = 2.0 ** np.arange(-8, 8, 0.25)


class MissingParts:
    """``plain`` is the model to which they are added. It has the path of the best model."""

    def __init__(self, laplace: Laplace, plain: Model) -> None:
        assert plain.noise is not None
        # Every fitted model has the least process noise, so a fair rival must have it too.
        plain = replace(plain, process_noise=laplace.mesh.least_process_noise * plain.noise)
        self.linear, self.mesh = linearise(laplace.mesh, plain), laplace.mesh
        # The level of the noise is estimated from the samples that the unknowns leave over.
        rows = len(self.linear.residual) - self.mesh.samples.open_starts.sum()
        self._count = max(rows - len(laplace.free), 1)
        columns, residual = laplace.linear.columns, laplace.linear.residual
        left = np.sum(triangle(columns, residual)[columns.shape[1] :, -1] ** 2)
        # The best model would gain this much by the same estimate, and by the same free step.
        least = np.min(self._count * np.log(_LEVELS) + left / _LEVELS)
        self._head_start = residual @ residual - least
        variables = inputs_of(laplace, memories=True)
        self.processes = FreeFunction(laplace, variables).processes if variables else []

    def deviance(self, state: int) -> float:
        """With either in one equation. Each kind is as likely as the other beforehand."""
        kinds = [one.forcing(state) for one in self.processes], list(self._memories(state))
        return -mean_gain([mean_gain([-self._with(one) for one in own]) for own in kinds if own])

    def _memories(self, state: int) -> Iterator[Floats]:
        """The forcing by a memory of the state and of its rate, which begins empty."""
        mesh, at = self.mesh, self.linear.at
        present = np.column_stack([at.inputs[:, state], at.rates[:, state]])
        kept = np.exp(-mesh.widths[:, None] / (_MEANS * mesh.samples.longest))
        memories = np.zeros((mesh.n_nodes, len(_MEANS), 2))
        _remember(memories, present, kept, mesh.age)
        # The sizes leave out the moments of pulses, which would outweigh all else.
        size, rate = np.quantile(np.abs(present), 0.75, axis=0) + 1e-300
        for own in np.moveaxis(memories, 1, 0):
            forcing = np.zeros((mesh.n_nodes, mesh.n_states, 2))
            forcing[:, state] = mesh.integral @ (own - present) * [rate / size, 1.0]
            yield forcing

    def _with(self, forcing: Floats) -> float:
        """The deviance, with the weights integrated out and the noise at its likeliest level."""
        linear, known, levels = self.linear, self.linear.columns.shape[1], _LEVELS[:, None]
        columns = linear.within_records(linear.whiten(forcing))
        left = triangle(linear.columns, columns, linear.residual)[known:, known:]
        axes, sizes, _ = np.linalg.svd(left[:, :-1], full_matrices=False)
        along = sizes * (left[:, -1] @ axes)
        each = levels[:, :, None]
        gains = direction_gains(sizes**2 / each, along / each, SIZES).sum(axis=2)
        changes = self._count * np.log(levels) + left[:, -1] @ left[:, -1] / levels - gains
        rest = linear.deviance - linear.residual @ linear.residual
        return float(rest + self._head_start - mean_gain(-changes.min(axis=0)))


@compiled
def _remember(memories: Floats, present: Floats, kept: Floats, ages: Ints) -> None:
    """Fill (nodes, means, columns) with memories that each keep a share from node to node."""
    for node in range(len(ages)):
        for mean in range(kept.shape[1] if ages[node] else 0):
            for k in range(present.shape[1]):
                feed = (present[node, k] + present[node - 1, k]) / 2
                memories[node, mean, k] = feed + kept[node, mean] * (
                    memories[node - 1, mean, k] - feed
                )

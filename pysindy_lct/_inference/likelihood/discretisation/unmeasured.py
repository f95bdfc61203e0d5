"""The scales of the states that have no samples, which come from a guess at their path."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysindy_lct._inference.likelihood.sampling.samples import Samples
from pysindy_lct._model.measurements.noise import Additive, Noise, Proportional
from pysindy_lct._util.typing import Floats

from .mesh import Mesh

# In place of noise, such a state has this share of the best column's, relative to its spread. That
# sets the process noise that is too small to show.
_PRECISION = 0.1
# A positive path that spans more than this factor is known in proportion, down to the second.
_WIDE_RANGE, _DEEPEST = 30.0, 1e-6
# A path that varies by less than this share of its size is taken to vary by that much.
_LEAST_SPREAD = 0.05


@dataclass(frozen=True, eq=False)
class _Guess:
    t: Floats
    values: Floats

    def __call__(self, t: Floats) -> Floats:
        return np.interp(t, self.t, self.values)


def spreads(path: Floats) -> Floats:
    """The scale of each state on a path."""
    return np.maximum(path.std(axis=0), _LEAST_SPREAD * np.abs(path).mean(axis=0))


def with_guesses(mesh: Mesh, path: Floats) -> Samples:
    """The samples, with each unmeasured state as ``path`` has it. One at zero keeps its scale."""
    samples = mesh.samples
    centre, scale, columns = samples.centre.copy(), samples.scale.copy(), list(samples.columns)
    precision = _PRECISION * np.min((samples.noise / scale[: mesh.n_states])[mesh.is_measured])
    for state in np.flatnonzero(~mesh.is_measured).tolist():
        values = path[:, state]
        centre[state], scale[state] = values.mean(), spreads(path)[state] or scale[state]
        noise: Noise = Additive()
        if values.max() > _WIDE_RANGE * values.min() >= -_DEEPEST * values.max():
            noise = Proportional.of(np.maximum(values, _DEEPEST * values.max()), 1.0)
        series = tuple(
            replace(one, guess=_Guess(mesh.times(k), values[mesh.nodes(k)]))
            for k, one in enumerate(columns[state].series)
        )
        least = precision * scale[state]
        columns[state] = replace(
            columns[state], series=series, noise=noise, kinds=(noise,), least=least, level=least**2
        )
    return replace(samples, columns=tuple(columns), centre=centre, scale=scale)

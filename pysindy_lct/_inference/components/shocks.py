"""Process noise that is correlated in time, as an autoregression of the filter's innovations."""

from __future__ import annotations

import math

import numpy as np

from pysindy_lct._inference.likelihood.laplace import Laplace
from pysindy_lct._inference.regression.autoregression import Autoregression, EvenSeries
from pysindy_lct._util.typing import Floats

# Fewer innovations than this show no correlation.
_FEWEST = 20
# Innovations have a deviation of 1, of which the earlier ones cannot explain all.
_LEAST_SURPRISE = np.array([0.01])


class Shocks:
    """``gain`` is the deviance that is saved where the correlation earns its keep."""

    def __init__(self, laplace: Laplace) -> None:
        self.mesh = mesh = laplace.mesh
        seen, innovations = laplace.linear.observations, laplace.linear.residual
        segments = np.repeat(mesh.owner, np.diff(seen.row_ends))
        self._found: dict[int, tuple[Autoregression, dict[int, EvenSeries]]] = {}
        for state in np.flatnonzero(laplace.model.disturbed).tolist():
            own = seen.states == state
            parts = {
                k: _rows(innovations[own & (segments == k)])
                for k in np.unique(segments[own]).tolist()
            }
            if max((len(part.values) for part in parts.values()), default=0) >= _FEWEST:
                fit = Autoregression(list(parts.values()), _LEAST_SURPRISE, wanders=False)
                if fit.deviance < fit.white:
                    self._found[state] = fit, parts
        self.gain = sum(fit.white - fit.deviance for fit, _ in self._found.values())

    def draw(self, segment: int, ahead: Floats, count: int, rng: np.random.Generator) -> Floats:
        """(cells, states, count) standard shocks between the times ``ahead`` of a segment's end."""
        shocks = rng.standard_normal((len(ahead) - 1, self.mesh.n_states, count))
        own = self.mesh.segments[segment]
        for state, (fit, parts) in self._found.items():
            if len(past := parts[segment].values if segment in parts else ()) > 1:
                places = ahead * (len(past) - 1) / (own.end - own.start)
                none = np.empty((math.floor(places[-1]) + 1, 0))
                later = fit.continued(parts[segment], none, count, rng)[:, 0]
                rows, within = np.divmod(places, 1)
                sums = np.cumsum(later, axis=0)[rows.astype(int)]
                sums -= (1 - within)[:, None] * later[rows.astype(int)]
                shocks[:, state] = np.diff(sums, axis=0) / np.sqrt(np.diff(places))[:, None]
        return shocks


def _rows(innovations: Floats) -> EvenSeries:
    values = innovations[:, None]
    return EvenSeries(values, np.isfinite(values), values[:, :0])

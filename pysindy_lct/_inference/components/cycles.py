"""The frequencies at which a cycle from outside may hide."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft, signal
from scipy.optimize import minimize_scalar

from pysindy_lct._inference.likelihood.outliers import judged
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._util.typing import Floats

# A cycle must fit into the record this often, and have this many samples.
_FEWEST_CYCLES, _FEWEST_SAMPLES = 2.5, 4.0
# A driven system can lock to its cycle so that it repeats itself only after so many of them.
HARMONICS = 3


def frequencies(linear: Linearisation, multiples: int = 1) -> Iterator[float]:
    """So many multiples of the path's own, and that of what the model leaves unexplained."""
    mesh = linear.mesh
    k = int(np.argmax(mesh.counts))
    t, nodes, n = mesh.times(k), mesh.nodes(k), mesh.n_dynamic
    path = linear.at.inputs[nodes, :n] / mesh.scale[:n]
    variances = linear.system.variances[nodes, :n].mean(axis=0)
    left = linear.at.residual[nodes, :n] / np.sqrt(variances + 1e-300)
    for part in (part for part in judged(linear) if part.segment == k and len(part.series.t)):
        left = np.column_stack(
            [left, np.interp(t, part.series.t, part.misfit.residual * part.series.trusted)]
        )
    low = 2 * math.pi * _FEWEST_CYCLES / float(np.ptp(t))
    high = 2 * math.pi / (_FEWEST_SAMPLES * max(mesh.samples.interval, mesh.step))
    # The path's first part may be a transient.
    own = _strongest(t[len(t) // 4 :], path[len(t) // 4 :], low, high, HARMONICS)
    if own:
        yield from (own * j for j in range(1, multiples + 1) if j == 1 or own * j < high)
    rate = _strongest(t, left, low, high, 1)
    # What a wrong equation leaves at the harmonics of the path is no cycle from outside.
    if rate and not (own and abs(rate - own * max(round(rate / own), 1)) * np.ptp(t) <= math.pi):
        yield rate


def _strongest(t: Floats, values: Floats, low: float, high: float, harmonics: int) -> float | None:
    values, size = signal.detrend(values, axis=0), fft.next_fast_len(8 * len(t))
    rates = 2 * math.pi * fft.rfftfreq(size, t[1] - t[0])
    power = (
        np.sum(np.abs(fft.rfft(values, size, axis=0)) ** 2, axis=1)
        * (rates >= low)
        * (rates <= high)
    )
    if not power.max() > 0:
        return None

    def misfit(rate: float) -> float:
        phases = np.outer(t - t.mean(), rate * np.arange(1, harmonics + 1))
        waves = np.column_stack([np.ones(len(t)), np.sin(phases), np.cos(phases)])
        return float(np.sum((values - waves @ np.linalg.lstsq(waves, values)[0]) ** 2))

    bounds = rates[np.argmax(power)] + 2 * rates[1] * np.array([-1, 1])
    return float(minimize_scalar(misfit, bounds=bounds, options={"xatol": 0.01 * rates[1]}).x)

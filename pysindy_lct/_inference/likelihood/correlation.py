"""Estimate, for each column, the time over which its errors of measurement are correlated."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from .discretisation.mesh import Mesh
from .model import Model
from .refine import attainable, linearise, refine

# The deviance is probed this many e-folds to each side of a time, which moves this many at most.
_PROBE, _LONGEST_STEP = 0.4, 1.2
# The bounds of a time, in samples.
_TIMES = (0.3, 80.0)
# A step that promises less deviance than this is not taken, and no more than so many are.
_LEAST_GAIN, _MOST_STEPS = 0.5, 5


def with_best_times(mesh: Mesh, model: Model, penalty: float) -> Model:
    """A fitted model at its likeliest times. One that gains less than ``penalty`` is dropped.

    Its ``work`` is that of this estimate.
    """
    tuner = _Tuner(mesh, penalty)
    for _ in range(_MOST_STEPS):
        try:
            start = tuner.step(model)
        except LinAlgError:
            break
        if start is None:
            break
        fitted = refine(mesh, start)
        tuner.work += fitted.work
        if not tuner.score(fitted) < tuner.score(model):
            break
        model = fitted
    return replace(model, work=tuner.work)


class _Tuner:
    def __init__(self, mesh: Mesh, penalty: float) -> None:
        self.mesh, self.penalty, self.work = mesh, penalty, 0.0

    def score(self, model: Model) -> float:
        return model.deviance + self.penalty * np.count_nonzero(model.noise_times)

    def step(self, model: Model) -> Model | None:
        """The model at each parabola's lowest point, if that is worth a fit."""
        states = np.flatnonzero(model.noise_times).tolist()
        if not states:
            return None
        here, start, gain = self._deviance(model), model, 0.0
        low, high = self.mesh.samples.interval * np.array(_TIMES)
        for state in states:
            time = model.noise_times[state]
            none, less, more = (
                self._deviance(self._retimed(model, state, factor * time)) - here
                for factor in (0.0, math.exp(-_PROBE), math.exp(_PROBE))
            )
            slope = (more - less) / (2 * _PROBE)
            curvature = max((more + less) / _PROBE**2, abs(slope) / _LONGEST_STEP, 1e-9)
            move = math.log(np.clip(time * math.exp(-slope / curvature), low, high) / time)
            change = move * (slope + curvature * move / 2)
            change, best = min((change, time * math.exp(move)), (none - self.penalty, 0.0))
            start, gain = self._retimed(start, state, best), gain - change
        return start if gain > _LEAST_GAIN else None

    def _deviance(self, model: Model) -> float:
        linear = linearise(self.mesh, model)
        self.work += linear.work
        return linear.deviance - attainable(linear)

    def _retimed(self, model: Model, state: int, time: float) -> Model:
        """What each error adds to the last stays the same, since that is what the samples show."""
        assert model.noise is not None
        times, noise, interval = (
            list(model.noise_times),
            model.noise.copy(),
            self.mesh.samples.interval,
        )
        old, new = (-math.expm1(-2 * interval / t) if t else 1.0 for t in (times[state], time))
        times[state], noise[state] = time, noise[state] * old / new
        return replace(model, noise_times=tuple(times) if any(times) else (), noise=noise)

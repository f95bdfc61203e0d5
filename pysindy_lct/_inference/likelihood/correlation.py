"""Estimate how long each column's errors are correlated, how smoothly, and what part is white."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from .discretisation.mesh import Mesh
from .discretisation.observations import Errors
from .model import CLEAR_CORRELATION, Model
from .refine import attainable, linearise, refine

# The deviance is probed this many e-folds to each side of a time, which moves this many at most.
_PROBE, _LONGEST_STEP = 0.4, 1.2
# The bounds of a time, in samples. At the second, errors take a random walk in all but name.
_TIMES = (0.3, 1000.0)
# The times, in samples, with which smooth errors are first tried.
_SMOOTH_TIMES = np.array([3.0, 6.0, 12.0, 24.0])
# A step that promises less deviance than this is not taken, and no more than so many are.
_LEAST_GAIN, _MOST_STEPS = 0.5, 5
# A white part is first tried with this variance, in that which the rest gains between two samples.
# After that it moves by this factor.
_FIRST_WHITE, _WHITE_FACTOR = 0.3, 2.0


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
        return model.deviance + self.penalty * np.count_nonzero(model.errors)

    def step(self, model: Model) -> Model | None:
        """The model at each parabola's lowest point, if that is worth a fit."""
        states = np.flatnonzero(model.noise_times).tolist()
        if not states:
            return None
        here, start, gain = self._deviance(model), model, 0.0
        low, high = self.mesh.samples.interval * np.array(_TIMES)
        for state in states:
            time, white = model.noise_times[state], self._white(model, state)
            smooth = model.errors[state].smooth
            none, less, more = (
                self._deviance(self._changed(model, state, factor * time, white, smooth)) - here
                for factor in (0.0, math.exp(-_PROBE), math.exp(_PROBE))
            )
            slope = (more - less) / (2 * _PROBE)
            curvature = max((more + less) / _PROBE**2, abs(slope) / _LONGEST_STEP, 1e-9)
            move = math.log(np.clip(time * math.exp(-slope / curvature), low, high) / time)
            change = move * (slope + curvature * move / 2)
            whiter, white = self._best_white(model, state, here)
            options = [
                (change + whiter, time * math.exp(move), white, smooth),
                (none - self.penalty * np.count_nonzero(model.errors[state]), 0.0, 0.0, False),
            ]
            if model.correlations[state] > CLEAR_CORRELATION and not smooth:
                for own in (self.mesh.samples.interval * _SMOOTH_TIMES).tolist():
                    lag = self._deviance(self._changed(model, state, own, 0.0, True)) - here
                    options.append((lag + self.penalty, own, 0.0, True))
            change, time, white, smooth = min(options)
            start, gain = self._changed(start, state, time, white, smooth), gain - change
        return start if gain > _LEAST_GAIN else None

    def _deviance(self, model: Model) -> float:
        linear = linearise(self.mesh, model)
        self.work += linear.work
        return linear.deviance - attainable(linear)

    def _best_white(self, model: Model, state: int, here: float) -> tuple[float, float]:
        """The change of the score for the best of a few white parts, and that part."""
        (time, _, smooth), own = model.errors[state], self._white(model, state)
        options = [(0.0, own)]
        for white in (0.0, own / _WHITE_FACTOR, own * _WHITE_FACTOR) if own else (_FIRST_WHITE,):
            change = self._deviance(self._changed(model, state, time, white, smooth)) - here
            options.append((change + self.penalty * (bool(white) - bool(own)), white))
        return min(options)

    def _white(self, model: Model, state: int) -> float:
        """The variance of the white part, over that which the rest gains between two samples."""
        errors, gap = model.errors[state], self.mesh.samples.interval
        return errors.white / (1 - errors.white) / errors._replace(white=0.0).fresh(gap)

    def _changed(self, model: Model, state: int, time: float, white: float, smooth: bool) -> Model:
        """What each error adds to the last stays the same, since that is what the samples show."""
        assert model.noise is not None
        errors, noise, gap = model.errors, model.noise.copy(), self.mesh.samples.interval
        odds = white * Errors(time, 0.0, smooth).fresh(gap)
        changed = Errors(time, odds / (1 + odds), smooth) if time else Errors()
        noise[state] *= errors[state].fresh(gap) / changed.fresh(gap)
        errors[state] = changed
        times, shares, smooths = zip(*errors, strict=True)
        model = replace(model, white_shares=shares, smooth_errors=smooths, noise=noise)
        return replace(model, noise_times=times if any(times) else ())

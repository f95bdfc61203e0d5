"""Estimate, for each column, how long its errors are correlated, and how much of them is white."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from .discretisation.mesh import Mesh
from .discretisation.observations import Errors
from .model import Model
from .refine import attainable, linearise, refine

# The deviance is probed this many e-folds to each side of a time, which moves this many at most.
_PROBE, _LONGEST_STEP = 0.4, 1.2
# The bounds of a time, in samples. At the second, errors take a random walk in all but name.
_TIMES = (0.3, 1000.0)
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
            none, less, more = (
                self._deviance(self._changed(model, state, factor * time, white)) - here
                for factor in (0.0, math.exp(-_PROBE), math.exp(_PROBE))
            )
            slope = (more - less) / (2 * _PROBE)
            curvature = max((more + less) / _PROBE**2, abs(slope) / _LONGEST_STEP, 1e-9)
            move = math.log(np.clip(time * math.exp(-slope / curvature), low, high) / time)
            change = move * (slope + curvature * move / 2)
            whiter, white = self._best_white(model, state, here)
            options = (
                (change + whiter, time * math.exp(move)),
                (none - self.penalty * np.count_nonzero(model.errors[state]), 0.0),
            )
            change, time = min(options)
            start, gain = self._changed(start, state, time, white), gain - change
        return start if gain > _LEAST_GAIN else None

    def _deviance(self, model: Model) -> float:
        linear = linearise(self.mesh, model)
        self.work += linear.work
        return linear.deviance - attainable(linear)

    def _best_white(self, model: Model, state: int, here: float) -> tuple[float, float]:
        """The change of the score for the best of a few white parts, and that part."""
        time, own = model.noise_times[state], self._white(model, state)
        options = [(0.0, own)]
        for white in (0.0, own / _WHITE_FACTOR, own * _WHITE_FACTOR) if own else (_FIRST_WHITE,):
            change = self._deviance(self._changed(model, state, time, white)) - here
            options.append((change + self.penalty * (bool(white) - bool(own)), white))
        return min(options)

    def _fresh(self, time: float) -> float:
        """The share of a correlated error's variance that is new in each sample."""
        return -math.expm1(-2 * self.mesh.samples.interval / time) if time else 1.0

    def _white(self, model: Model, state: int) -> float:
        time, share = model.errors[state]
        return share / (1 - share) / self._fresh(time)

    def _changed(self, model: Model, state: int, time: float, white: float) -> Model:
        """What each error adds to the last stays the same, since that is what the samples show."""
        assert model.noise is not None
        errors, noise, white = model.errors, model.noise.copy(), white * bool(time)
        before, share = errors[state]
        added = (
            noise[state]
            * (1 - share)
            * self._fresh(before)
            * _innovation(self._white(model, state))
        )
        lasting = added / _innovation(white) / self._fresh(time)
        noise[state] = lasting * (1 + white * self._fresh(time))
        errors[state] = Errors(time, 1 - lasting / noise[state] if white else 0.0)
        times, shares = zip(*errors, strict=True)
        return replace(
            model, noise_times=times if any(times) else (), white_shares=shares, noise=noise
        )


def _innovation(white: float) -> float:
    """The variance of the innovations of a random walk with unit steps, seen through noise."""
    return white + 0.5 + math.sqrt(white + 0.25)

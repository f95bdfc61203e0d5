"""The likelihood of a random model by SciPy alone, and a careful fit that starts at the truth."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from .random_models import TRUTH_RTOL, random_model
from .studies import timed

_FIT_RTOL = 1e-7
# In the logarithm of a constant. It is near the root of the solver's error.
_DIFFERENCE_STEP = 3e-4
# A change in deviance that no inference would notice.
_NEGLIGIBLE = 0.01


class ScipyFit(NamedTuple):
    """``log_errors`` has the standard error of each unknown's logarithm, at the truth."""

    estimates: dict
    deviance: float
    seconds: float
    log_errors: dict


def residuals(case, values, rtol):
    """As (samples, measured states), in logarithms where the noise is proportional."""
    t, names = case.record.index.to_numpy(), list(case.noises)
    peaks = case.truth.abs().max().to_numpy()
    samples = case.record[names].to_numpy()
    seen, columns = ~np.isnan(samples[:, 0]), case.truth.columns.get_indexer(names)
    try:
        path = case.statement.solve(t, 1e-3 * rtol * peaks, rtol, values)
    except ArithmeticError:
        return np.full_like(samples[seen], np.inf)
    samples, path = samples[seen], path[seen][:, columns]
    logged = [kind == "proportional" for kind, _ in case.noises.values()]
    samples[:, logged] = np.log(samples[:, logged])
    path[:, logged] = np.log(np.maximum(path[:, logged], np.finfo(float).tiny))
    return samples - path


def _profiled(errors):
    return float(len(errors) * np.log(np.mean(errors**2, axis=0)).sum())


def deviance(case, values):
    """Minus twice the log-likelihood at the best noise levels, up to a constant of the record."""
    return _profiled(residuals(case, values, TRUTH_RTOL))


def maximise(case, values, names):
    """``values``, with those in ``names`` moved to the nearest maximum of the likelihood.

    Least squares and the noise levels take turns, which profiles the levels out.
    """
    start, latest = np.array([values[name] for name in names]), {}

    def moved(logs):
        return values | dict(zip(names, (start * np.exp(logs)).tolist(), strict=True))

    def errors(logs):
        # The optimizer asks for the Jacobian where it has just asked for the residuals.
        if (key := logs.tobytes()) not in latest:
            latest[key] = residuals(case, moved(logs), _FIT_RTOL)
        return latest[key]

    def weighted(logs, levels):
        return (errors(logs) / levels).ravel()

    def jacobian(logs, levels):
        steps = _DIFFERENCE_STEP * np.eye(len(logs))
        changes = [weighted(logs + step, levels) - weighted(logs, levels) for step in steps]
        return np.nan_to_num(np.transpose(changes), posinf=0) / _DIFFERENCE_STEP

    logs, gain = np.zeros(len(names)), np.inf
    if not np.isfinite(errors(logs)).all():
        return values
    while gain > _NEGLIGIBLE:
        before = errors(logs)
        levels = np.sqrt(np.mean(before**2, axis=0))
        # The weighted sum of squares starts at the number of samples.
        ftol = 0.1 * _NEGLIGIBLE / before.size
        logs = least_squares(weighted, logs, jacobian, ftol=ftol, args=(levels,)).x
        gain = _profiled(before) - _profiled(errors(logs))
    return moved(logs)


def log_errors(case):
    """By the Fisher information at the truth. What the record cannot tell gets a huge one."""
    truth, levels, step = case.unknowns, [sd for _, sd in case.noises.values()], 1e-3

    def slope(name):
        up, down = (
            residuals(case, {name: truth[name] * np.exp(change)}, TRUTH_RTOL)
            for change in (step, -step)
        )
        return ((up - down) / levels).ravel() / (2 * step)

    _, sizes, directions = np.linalg.svd(np.transpose(list(map(slope, truth))), full_matrices=False)
    errors = np.linalg.norm(directions.T / np.maximum(sizes, 1e-12), axis=1)
    return dict(zip(truth, errors.tolist(), strict=True))


def scipy_fit(seed):
    """It depends on the seed alone, and holds only plain numbers, so it can be cached."""
    case = random_model(seed)
    estimates, seconds = timed(partial(maximise, case, case.unknowns, list(case.unknowns)))
    return ScipyFit(estimates, deviance(case, estimates), seconds, log_errors(case))

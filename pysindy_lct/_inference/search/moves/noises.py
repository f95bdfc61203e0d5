"""The move that changes a column's kind of noise, which a fitted path shows best."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.outliers import judged
from pysindy_lct._inference.likelihood.refine import linearise, refine
from pysindy_lct._inference.likelihood.sampling.columns import Column
from pysindy_lct._inference.search.score import Score
from pysindy_lct._inference.search.screening.weak_form import WeakForm
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.starts.smoothings import screens
from pysindy_lct._inference.search.tasks import REACH, Task, Turn
from pysindy_lct._model.measurements.noise import Additive, Noise
from pysindy_lct._util.typing import Floats

# The path was fitted for the old kind, so another may do better than is foreseen: by the first
# number, and on a short record by the second over the number of samples.
_UNFORESEEN = (3.0, 1000.0)
# A fit for another kind can bring a path within this factor of every sample.
_CARELESS = 1.5
# After a gain of this much, the screens that were weighted for the old kind are run again.
_WORTH_NEW_SCREENS = 3 * REACH


def change_noise(search: Search, model: Model, task: Task) -> Iterator[Task]:
    """Try the kinds of noise that suit the best model's residuals.

    A disturbance that grows with the state can imitate noise that does, and leaves no residuals.
    So while such a model leads, those that hold exactly are asked too, and it is itself tried with
    that growth moved into the noise.
    """
    best = search.best
    telling = model is best or (best.stochastic and best.growth and not model.stochastic)
    if telling and any(len(c.kinds) > 1 for c in search.mesh.samples.columns):
        yield Task(partial(_with_other_noise, search, model), None, Turn.NOISE, best)
        if model.stochastic and model.growth:
            yield Task(partial(_with_growing_noise, search, model), None, Turn.NOISE, best)


def _with_other_noise(search: Search, model: Model) -> list[Task]:
    mesh, columns = search.mesh, search.mesh.samples.columns
    linear = linearise(mesh, model)
    truths: list[list[Floats]] = [[] for _ in columns]
    for one in judged(linear):
        truths[one.state].append(one.truth / one.series.shares)
    spent = mesh.n_samples - linear.freedom[0] if model.stochastic else np.zeros(len(columns))
    search.budget.spend(linear.work)
    each = zip(columns, map(np.concatenate, truths), linear.noise, spent, strict=True)
    kinds, levels = zip(*(_likeliest(*arguments) for arguments in each), strict=True)
    trial = kinds, model.support.tobytes()
    if kinds == tuple(column.noise for column in columns) or trial in search.tried:
        return []
    search.tried.add(trial)

    pairs = zip(columns, kinds, levels, strict=True)
    changed = [c if c.noise == kind else c.with_noise(kind, level) for c, kind, level in pairs]
    return _moved_if_better(search, model, changed, levels)


def _with_growing_noise(search: Search, model: Model) -> list[Task]:
    """The model with no disturbance, and with noise that grows wherever it was of one size."""
    columns = search.mesh.samples.columns
    kinds = [c.kinds[1] if isinstance(c.noise, Additive) and c.kinds[1:] else None for c in columns]
    trial = "growing", model.support.tobytes()
    if not any(kinds) or trial in search.tried:
        return []
    search.tried.add(trial)
    pairs = zip(columns, kinds, strict=True)
    changed = [c.with_noise(kind, c.level) if kind else c for c, kind in pairs]
    exact = replace(model, disturbance=np.zeros(len(columns)))
    return _moved_if_better(search, exact, changed, [column.level for column in changed])


def _moved_if_better(
    search: Search, model: Model, changed: list[Column], levels: Sequence[float]
) -> list[Task]:
    mesh, columns = search.mesh, search.mesh.samples.columns
    other = mesh.with_samples(mesh.samples.with_columns(changed))
    fitted = refine(other, replace(model, noise=np.array(levels), growth=None))
    search.budget.spend(fitted.work)
    gain = search.score(search.best) - Score(other)(fitted)
    exact = any(
        new.is_exact(level)
        for new, level in zip(changed, levels, strict=True)
        if new not in columns
    )
    if not (gain > 0 or (exact and np.isfinite(gain))):
        return []
    tasks = search.move_to(other, fitted)
    if gain > _WORTH_NEW_SCREENS:
        search.swept_at.clear()
        tasks += screens(search, WeakForm(other, other.smoothed))
    return tasks


def _likeliest(column: Column, truth: Floats, level: float, freedom: float) -> tuple[Noise, float]:
    """The kind and level of noise that promise most around ``truth``."""
    if len(column.kinds) == 1:
        return column.noise, level
    if column.is_exact(level):
        return column.kinds[0], level
    own = column.misfit(column.noise, truth, freedom)[1]
    own += _UNFORESEEN[0] + _UNFORESEEN[1] / len(truth)
    paths = [truth]
    if isinstance(column.noise, Additive) and (values := column.whole.y).min() >= 0:
        # A path that was fitted for noise of one size takes no care of the smallest values.
        paths.append(np.clip(truth, values / _CARELESS, values * _CARELESS))
    for path in paths:
        fits = {k: column.misfit(k, path, freedom) for k in column.kinds if k != column.noise}
        best = min(fits, key=lambda kind: fits[kind][1])
        if fits[best][1] < own:
            return best, fits[best][0]
    return column.noise, level

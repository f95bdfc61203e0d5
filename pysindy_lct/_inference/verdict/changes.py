"""What the records say of each parameter that changes in time."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import expit, ndtri, softmax

from pysindy_lct._inference.fit import Changed
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.posterior import Posterior
from pysindy_lct._inference.likelihood.refine import linearise
from pysindy_lct._inference.search.ranking import Ranking
from pysindy_lct._inference.search.screening.changes import ChangeScreen
from pysindy_lct._inference.search.search import Search
from pysindy_lct._model.parameters.changes import Change
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.parameters.shifts import scale_of
from pysindy_lct._model.results import Check
from pysindy_lct._util.typing import Floats

from .averaging import SETTLED, other_course
from .profile import Z95

# The 95% point of the likelihood ratio for a step's time, which is no chi-square (Hansen 2000).
_STEP_LIMIT = 7.35
# The probability beyond each limit of a band.
_TAIL = 0.025
# The times that are tried on each side of a step.
_TRIED = 24
# A message names no change that is less probable than this.
_WORTH_NAMING = 0.05


def chances_of_change(ranking: Ranking, inflation: float) -> dict[Key, tuple[float, str]]:
    """For each parameter that changes in some models: their share of the evidence, its name."""
    best: dict[object, Model] = {}
    for model in sorted(ranking.scores, key=ranking.scores.__getitem__):
        if model is ranking.best or not model.set_aside:
            best.setdefault((model.support.tobytes(), frozenset(model.changes)), model)
    shares = softmax([-ranking.scores[model] / (2 * inflation) for model in best.values()])
    chances: dict[Key, tuple[float, str]] = {}
    for share, model in zip(shares.tolist(), best.values(), strict=True):
        for key in model.changes:
            name = model.free.rows[model.free.index(key)].words
            chances[key] = min(chances.get(key, (0.0,))[0] + share, 1.0), name
    return chances


def change_checks(model: Model, chances: dict[Key, tuple[float, str]]) -> Iterator[Check]:
    """Whether the record settles that something changes, and what."""
    doubted = [key for key in model.changes if chances[key][0] < SETTLED]
    others = [
        key for key in chances if key not in model.changes and chances[key][0] > _WORTH_NAMING
    ]
    if not (doubted or any(chances[key][0] > 1 - SETTLED for key in others)):
        return
    likeliest = sorted((chances[key] for key in (*doubted, *others)), reverse=True)
    listed = ", or ".join(f"{name} ({chance:.0%})" for chance, name in likeliest)
    question = "which constant changes" if doubted and others else "whether this changes"
    yield Check(
        "uncertain_change",
        f"The record cannot say {question} in time: {listed}.",
        "Name the one that you know to change in varying, or set varying={} if none does.",
        serious=bool(doubted),
    )


def changes(
    search: Search, posterior: Posterior, chances: dict[Key, tuple[float, str]]
) -> dict[Key, Changed]:
    """Each with its band at the rows of each record, and the intervals of its steps."""
    found, problem, rival = {}, posterior.mesh.problem, _rival(search, posterior.inflation)
    for key, change in posterior.model.changes.items():
        ends = [_step_interval(posterior, key, at) for at in range(len(change.steps))]
        times = [*(record.t for record in problem.records), np.array(change.span[1:])]
        *bands, last = (_holding(rival, key, t, _band(posterior, key, t, ends)) for t in times)
        chance = chances[key][0] if problem.varying is None else 1.0
        found[key] = Changed(chance, tuple(bands), (*last[1:, 0].tolist(),), tuple(ends))
    return found


def _rival(search: Search, inflation: float) -> tuple[Posterior, float] | None:
    """A drift in place of steps or the reverse, with its probability, if that fills a tail."""
    if (other := other_course(search.ranking)) is None:
        return None
    share = float(expit((search.score(search.best) - search.score(other)) / (2 * inflation)))
    return (Posterior(search.mesh, other), share) if share > _TAIL else None


def _holding(rival: tuple[Posterior, float] | None, key: Key, t: Floats, band: Floats) -> Floats:
    """The band, out to where the rival alone leaves no more than a tail of the posterior."""
    if rival is not None:
        middle, *limits = _band(rival[0], key, t, [])
        low, high = middle + (limits - middle) * ndtri(1 - _TAIL / rival[1]) / Z95
        band[1:] = np.minimum(band[1], low), np.maximum(band[2], high)
    return band


def _band(posterior: Posterior, key: Key, t: Floats, ends: list[tuple[float, float]]) -> Floats:
    """(3, times). Where a step may lie, the band holds the values on both sides of it."""
    model, drift = posterior.model, posterior.linear.drift
    assert drift is not None
    change, place = model.changes[key], model.free.index(key)
    scale = scale_of(
        model.free.rows[place], model.free.vector(model.coefficients, model.point)[place]
    )
    root = posterior.linear.doubts(posterior.root * math.sqrt(posterior.widening[place]))
    own = root[drift.parts[key]]

    def limits(times: Floats) -> Floats:
        basis = change.basis(times)
        doubts = root[place] / scale + basis @ own[: len(change.weights)]
        if change.n_free_times:
            # The typical value is a mean over time, and so makes up for a step that moves.
            doubts += change.weights / change.length @ own[len(change.weights) :]
        shifts = basis @ change.weights + np.outer([0, -Z95, Z95], np.linalg.norm(doubts, axis=1))
        return np.asarray(change.value(model.parameters[key], shifts))

    values = limits(t)
    values[1:] = np.sort(values[1:], axis=0)
    for first, last in ends:
        sides, near = limits(np.array([first, last])), (first <= t) & (t < last)
        values[1, near] = np.minimum(values[1, near], sides.min())
        values[2, near] = np.maximum(values[2, near], sides.max())
    return values


def _step_interval(posterior: Posterior, key: Key, step: int) -> tuple[float, float]:
    """The times around it that the linearised likelihood does not reject."""
    mesh, model = posterior.mesh, posterior.model
    change: Change = model.changes[key]
    time = change.steps[step]
    if change.dated:
        return time, time
    screen = ChangeScreen(linearise(mesh, model.without_step(key, step)))
    offsets = np.geomspace(mesh.step / 20, change.length, _TRIED)
    tried = np.clip(time + np.r_[-offsets[::-1], 0.0, offsets], *change.span)
    deviances = -screen.gains(screen.steps_at(key, tried)) / posterior.inflation
    roots = np.sqrt((deviances - deviances.min()) / _STEP_LIMIT)
    inside = np.flatnonzero((roots <= 1) | (tried == time))

    def crossing(at: int, beyond: int) -> float:
        pair = [at, int(np.clip(beyond, 0, len(tried) - 1))]
        return float(np.interp(1.0, roots[pair], tried[pair]))

    return crossing(inside[0], inside[0] - 1), crossing(inside[-1], inside[-1] + 1)

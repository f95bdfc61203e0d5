"""Where a cycle from outside may hide, and a search that allows for it from the start."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft, signal
from scipy.optimize import minimize_scalar

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.outliers import judged
from pysindy_lct._inference.likelihood.refine import linearise
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._inference.search.budget import Budget
from pysindy_lct._inference.search.moves.delays import change_delays
from pysindy_lct._inference.search.moves.terms import change_terms
from pysindy_lct._inference.search.screening.weak_form import WeakForm
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.starts.smoothings import screened
from pysindy_lct._inference.search.tasks import Task
from pysindy_lct._util.typing import Floats

from .widening import Widened

# A cycle must fit into the record this often, and have this many samples.
_FEWEST_CYCLES, _FEWEST_SAMPLES = 2.5, 4.0
# A driven system can lock to its cycle so that it repeats itself only after so many of them.
_HARMONICS = 3
# The second search may use these shares of the first one's budget, and of the work that it took.
_OF_BUDGET, _OF_WORK = 0.25, 0.5


def search_with_cycles(search: Search) -> tuple[Widened, list[Model]]:
    """The models with a cycle that a fresh search finds.

    False terms, delays and changes can imitate a cycle so well that no step leads from them to it.
    They absorb its frequency too, which shows best in what a plain model leaves.
    """
    mesh, best, score = search.mesh, search.best, search.score
    rough = [m for _, m in search.ranking.ranked() if m.is_rough and m.support.any()]
    steady = [model for model in rough if not (model.changes or model.set_aside)]
    # The best at thrice the penalties has only the terms that the record insists on.
    plain = min(steady, key=lambda model: score(model) + 2 * score.penalty(model), default=best)
    rates = list(frequencies(linearise(mesh, plain), _HARMONICS))
    wide = Widened(linearise(mesh, best), best, rates, curves=False)
    if not rates:
        return wide, []
    rows = (*search.table.rows, *wide.model.table.rows[-len(rates) :])
    table = replace(wide.model.table, families=search.table.families, rows=rows)
    share = min(_OF_BUDGET, _OF_WORK * search.budget.spent / search.budget.allowed)
    budget = Budget(wide.mesh, share * search.budget.effort)
    second = Search(wide.mesh, table, (change_terms, change_delays), budget, search.fitter)
    second.first_point = np.r_[search.first_point, wide.model.point[-len(rates) :]]
    assert best.trajectory is not None
    weak = WeakForm(wide.mesh, best.trajectory)
    second.run([Task(partial(screened, second, weak, held_past=True, trajectory=best.trajectory))])
    found = second.ranking.scores
    return wide, [model for model in found if wide.rates(model.support) and not model.set_aside]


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
    own = _strongest(t[len(t) // 4 :], path[len(t) // 4 :], low, high, _HARMONICS)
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

"""Guards against the models that fit a disturbed record well for the wrong reason.

On an oscillating record, a delay half a period too long fits with flipped signs, and blows up
when simulated. And for a very short delay, (x - z) / τ is the recent slope of x, which predicts
the next one whatever the system is. The slope of a control makes up for an error in its timing.
A change in time can follow disturbances that are correlated, which the likelihood takes as white.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pysindy_lct._equation.simulation.in_time import follow
from pysindy_lct._equation.simulation.simulator import BlowUpError, Simulator
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.posterior import Posterior
from pysindy_lct._inference.likelihood.refine import linearise, path_slopes, set_up
from pysindy_lct._inference.likelihood.shocks import Shocks
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._model.kernels.signal import Signal, side_by_side
from pysindy_lct._util.typing import Floats

from .screening.whitened import disturbance_freedom

# This many spreads from the record's mean counts as blown up.
_FAR = 100.0
# Errors that add up to 1% then leave a run well within a spread of the path.
_STAYS = 30.0
# Only this many nodes are simulated.
_MOST_NODES = 3000
# A copy is a finite difference if its variable moves by less than this many spreads in the mean
# delay, and less than this share of its slope is left.
_SHORT, _CANCELLED = 0.5, 0.4
# However far it moves, so is one that lags by less than so many rows.
_FEW_ROWS = 2.0
# About the multiplications that vetting takes.
VETTING_WORK = 5e7


def vetted(mesh: Mesh, model: Model) -> Model:
    """The model, with its verdicts."""
    if model.blows_up is not None:
        return model
    return replace(model, blows_up=_blows_up(mesh, model), mimics_slope=_mimics_slope(mesh, model))


def mimics_noise(mesh: Mesh, changing: Model, steady: Model, lead: float, as_before: bool) -> bool:
    """Whether changes with this ``lead`` in score leave over half of the disturbance, and lose to
    the ``steady`` model once disturbances may be correlated in time, or uneven in size. If others
    have lost so ``as_before``, the first is enough: some change will always follow such noise."""
    ours = Posterior(mesh, changing)
    assert ours.linear.drift is not None
    if lead > halving_gain(ours.linear, changing):
        return False
    if as_before:
        return True
    theirs = Posterior(mesh, steady)
    overstated = ours.linear.drift.deviance * (theirs.inflation - 1)
    return lead < max(overstated, Shocks(theirs).gain - Shocks(ours).gain)


def halving_gain(linear: Linearisation, model: Model) -> float:
    """The deviance that goes with half of a model's disturbance."""
    return math.log(2) * float(disturbance_freedom(linear, model).sum())


def _mimics_slope(mesh: Mesh, model: Model) -> bool:
    """Whether a variable and its short copies enter an equation with slopes that cancel."""
    copies = mesh.problem.copies_in_use(model.support & mesh.problem.open)
    if not (copies and model.stochastic):
        return False
    with np.errstate(all="ignore"):
        equations, at = set_up(mesh, model)
    slopes, problem = path_slopes(mesh, model).mean(axis=0), mesh.problem
    # For each variable, how each equation answers it through each short copy.
    answers: dict[int, list[Floats]] = {}
    for copy in copies:
        x, flow = at.sources[copy].present, equations.extended.flow(copy)
        mean = model.kernel(copy).mean
        is_slow = mean * np.std(mesh.change(x)) < _SHORT * mesh.step * np.std(x)
        if is_slow or mean < _FEW_ROWS * mesh.samples.interval:
            feeds = {mesh.sources[copy]: 1.0}
            if flow:
                feeds = {a: flow.slopes(at.path, at.constants)[:, a].mean() for a in flow.states}
            for source, feed in feeds.items():
                answers.setdefault(source, []).append(feed * slopes[:, problem.n_present + copy])
    for source, each in answers.items():
        cancel = np.abs(slopes[:, source] + sum(each)) < _CANCELLED * np.abs(each).max(axis=0)
        # Another state's slope is a term like any other; a control's only shifts its timing.
        if cancel[source] if source < mesh.n_states else cancel.any():
            return True
    return False


def _is_own_simulation(mesh: Mesh, model: Model) -> bool:
    """Whether the fitted path solves the equations, and a run that starts on it stays there."""
    if model.stochastic or model.noise is None or model.disturbance is None:
        return False
    return linearise(mesh, model).amplification() < _STAYS


def _blows_up(mesh: Mesh, model: Model) -> bool:
    """Whether most simulations, from the start and from two typical states, run away.

    One start is not enough: noise can put it across a line that the true state never crosses.
    """
    k, problem, n = int(np.argmax(mesh.counts)), mesh.problem, mesh.n_dynamic
    if n == 0 or _is_own_simulation(mesh, model):
        return False
    terms, sources = problem.simulated
    record, t = mesh.segments[k].record, mesh.times(k)[:_MOST_NODES]
    states = (mesh.smoothed if model.trajectory is None else model.trajectory)[mesh.nodes(k)][
        :_MOST_NODES, :n
    ]
    earlier = states[:0] if model.pasts is None else model.pasts[k][:, :n]
    past = Signal(
        np.r_[t[0] + mesh.step * np.arange(-len(earlier), 0), t], np.vstack([earlier, states])
    )
    signals = record.signals[: len(record.signals) - terms.timed]
    controls = side_by_side(signals) if signals else None
    centre, scale = mesh.centre[:n], mesh.scale[:n]
    distance = np.sum(((states - centre) / scale) ** 2, axis=1)
    sixth = max(len(t) // 6, 1)
    starts = [0, *(low + int(np.argmin(distance[low : low + sixth])) for low in (sixth, 2 * sixth))]

    values = problem.simulated_values(model.own_values(mesh.segments[k].index))
    options = {"past": past, "rtol": 1e-3, "limit": np.abs(centre) + _FAR * scale}

    def fails(start: int) -> bool:
        try:
            simulator = Simulator(terms, sources)
            follow(simulator, values, states[start], t[[start, -1]], controls, **options)
        except BlowUpError:
            return True
        return False

    first, second = fails(starts[0]), fails(starts[1])
    return first if first == second else fails(starts[2])

"""The plainest model of a driven system: each state decays, and answers each delayed control.

A smoother blurs the answer to a pulse or a step, and no window of a sweep sees a record's first
moments. So the sweeps can miss this model, and it is always tried.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.state_space.past import has_choice
from pysindy_lct._inference.search.screening.weak_form import WeakForm
from pysindy_lct._inference.search.search import Search, Start
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.terms.expression import variable
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Bools


def _linear_terms(search: Search) -> tuple[Bools, list[int]]:
    """The terms, and the copies of the controls. There are none if the library lacks them."""
    mesh, problem = search.mesh, search.problem
    sources = problem.sources[: problem.n_variable_copies]
    copies = [sources.index(control) for control in problem.controls if control in sources]
    plain = [variable(problem.n_present + copy) for copy in copies]
    plain += [tree for tree in problem.terms.expressions if not tree.indices("input")]
    wanted = [
        [tree in (variable(state), *plain) for tree in problem.terms.expressions]
        for state in range(problem.n_states)
    ]
    support = wanted & problem.open
    is_offered = problem.used_copies(support).any() and mesh.is_measured.all()
    return support | problem.required, copies * bool(is_offered)


def linear_rival(search: Search) -> Iterator[Start]:
    """At the best model's kernels, with either past. Other terms can stand in for the right one."""
    support, copies = _linear_terms(search)
    for model in search.untried(linear_rival) if copies else ():
        if search.problem.used_copies(model.support)[copies].all() and np.any(
            model.support > support
        ):
            assert model.trajectory is not None
            weak = WeakForm(search.mesh, model.trajectory, pasts=model.pasts)
            start = model.with_terms_of(weak.with_coefficients(replace(model, support=support)))
            for scale in {model.past_scale, 1.0 if has_choice(search.mesh) else model.past_scale}:
                yield Start(replace(start, past_scale=scale), in_full=True)


def linear_response(search: Search) -> Iterator[Start]:
    """With a delay of one row and of one timescale."""
    mesh, table, (support, copies) = search.mesh, search.table, _linear_terms(search)
    if not (copies and search.is_due(linear_response)):
        return
    weak, point = WeakForm(mesh, mesh.smoothed), search.first_point
    for mean in (mesh.samples.interval, mesh.timescale):
        point = point.copy()
        for row in (table[Key(Role.MEAN, copy)] for copy in copies):
            point[table.places[row.key]] = row.coordinate(mean)
        start = Model(support, np.zeros(support.shape), table, point, 0.0)
        start = weak.with_coefficients(start)
        exact = replace(start, process_noise=np.zeros(mesh.n_states))
        # The delay is only a guess, so a model that is in doubt must not rule it out at once.
        yield Start(exact, in_full=search.is_in_doubt())
    if search.ranking.leader and search.is_patched(search.best):
        yield Start(replace(start, disturbed=(True,) * mesh.n_states), in_full=True)
        # What looks like process noise may be a sensor that drifts.
        times, noise = (mesh.samples.longest / 4,) * mesh.n_states, np.var(mesh.smoothed, axis=0)
        yield Start(replace(exact, noise_times=times, noise=noise), in_full=True)

"""A start for pulses: each state decays, and answers each spread pulse in proportion.

A smoother blurs the answer to a pulse, and no window of a screen sees a record's first moments.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.search.screening.weak_form import WeakForm
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.tasks import Need, Task, Turn
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.terms.expression import variable
from pysindy_lct._model.unknowns import Role


def linear_response(search: Search) -> Iterator[Task]:
    """With a delay of one row, if the library has these terms."""
    mesh, problem, table = search.mesh, search.problem, search.table
    firsts = {source: copy for copy, source in reversed(list(enumerate(problem.sources)))}
    copies = [firsts[source] for source in mesh.pulsed if source in firsts]
    spread = [variable(problem.n_present + copy) for copy in copies]
    wanted = [
        [tree in (variable(state), *spread) for tree in problem.terms.expressions]
        for state in range(problem.n_states)
    ]
    support, point = (wanted & problem.open) | problem.required, search.first_point.copy()
    for row in (table[Key(Role.MEAN, copy)] for copy in copies):
        point[table.places[row.key]] = row.coordinate(mesh.samples.interval)
    if problem.used_copies(support)[copies].any():
        start = Model(support, np.zeros(support.shape), table, np.clip(point, *table.box))
        start = WeakForm(mesh, mesh.smoothed).with_coefficients(start)
        start = replace(start, held_past=True, disturbance=np.zeros(mesh.n_states))
        yield Task(start, None, Turn.NOISE, need=Need.IF_UNEXPLAINED, climbing=True)

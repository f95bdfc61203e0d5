"""The move that takes the starts below a detection limit to be zero, as before a first dose."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import refine
from pysindy_lct._inference.search.search import Search
from pysindy_lct._inference.search.tasks import Task, Turn


def empty_starts(search: Search, model: Model, task: Task) -> Iterator[Task]:
    """This comes last, since nothing that must grow from its start could be found afterward."""
    for state, column in enumerate(search.mesh.samples.columns):
        if model is search.best and column.with_empty_starts() is not column:
            yield Task(partial(_emptied, search, model, state), None, Turn.LAST, model)


def _emptied(search: Search, model: Model, state: int) -> list[Task]:
    mesh, columns = search.mesh, list(search.mesh.samples.columns)
    columns[state] = columns[state].with_empty_starts()
    other = mesh.with_samples(mesh.samples.with_columns(columns))
    # Starts above zero are one more thing to estimate, and must earn that penalty.
    limit = model.deviance + search.score.unknown_penalty
    fitted = refine(other, model, give_up_above=limit)
    search.budget.spend(fitted.work)
    return search.move_to(other, fitted) if fitted.deviance < limit else []

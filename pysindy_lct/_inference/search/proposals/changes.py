"""Let a parameter change in time, or another in its place, or in another way."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pysindy_lct._inference.components.changes import ChangeTest, changing_terms
from pysindy_lct._inference.components.process_noise import (
    believed,
    needed_loss,
    process_noise_freedom,
)
from pysindy_lct._inference.components.shocks import Shocks
from pysindy_lct._inference.components.terms import Neighbourhood
from pysindy_lct._inference.likelihood.laplace import Laplace
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import attainable, linearise
from pysindy_lct._inference.likelihood.state_space.drift import change_penalty
from pysindy_lct._inference.search.search import FAR, REACH, Search, Start
from pysindy_lct._model.parameters.parameter import Key

# A search lets so many parameters change at most. With more, any record can be drawn.
_MOST_CHANGING = 2
# The proposals from one model that are fitted.
_MOST_STARTS = 3
# A test that must explain all of the process noise may miss by this share of it.
_ROUGH_PREDICTION = 0.1


def other_changes(search: Search) -> Iterator[Start]:
    """Add, move or drop a change of the best model."""
    for model in search.untried(other_changes):
        if _may_change(search, model):
            limit = search.bar + REACH
            yield from _best_of(search, model, _by_score_test(search, model, limit), limit)


def changes_in_place_of_noise(search: Search) -> Iterator[Start]:
    """Try a change in time in place of process noise, which can hide the gain from a change."""
    for model in search.untried(changes_in_place_of_noise):
        if not (model.stochastic and not model.changes and _may_change(search, model)):
            return
        exact = model.exact()
        test = ChangeTest(linearise(search.mesh, exact))
        excess = search.score.penalty(exact) + float(test.deviance) - search.bar
        found = [
            (excess - gain + cost, exact.with_changes({row.key: change}))
            for row in filter(search.problem.may_change, model.free.rows)
            for change, gain, cost in test.options(row, events=True)
        ]
        search.budget.spend(2 * test.linear.work)
        for left, other in sorted(found, key=lambda pair: pair[0])[: _MOST_STARTS - 1]:
            if left < _ROUGH_PREDICTION * excess:
                yield Start(other)


def changes_of_rivals(search: Search) -> Iterator[Start]:
    """False terms and a false delay can hide a change, so it is often a loser that needs one."""
    for model in search.untried(other_changes, search.ranking.beam()):
        is_leaner = search.score.penalty(model) < search.score.penalty(search.best)
        could_win = is_leaner or search.is_patched(search.best)
        if could_win and search.is_patched(model) and _may_change(search, model):
            # The test underrates a change that the process noise has taken up, by about half.
            limit = (search.score(model) + search.bar + REACH) / 2
            yield from _best_of(search, model, _by_score_test(search, model, limit), limit)[:1]


def changes_with_terms(search: Search) -> Iterator[Start]:
    """One change in place of all that the best model has, with the terms that suit that one.

    False terms that make up for a change must go as it comes, and its own term may be missing.
    """
    is_open = search.problem.varying is None and search.problem.open.any()
    for model in search.untried(changes_with_terms) if is_open else ():
        if search.is_patched(model) and _may_change(search, model):
            yield from _best_of(search, model, _with_other_terms(search, model), search.bar)


def _best_of(
    search: Search, model: Model, found: Iterator[tuple[float, Model]], limit: float
) -> list[Start]:
    new = [(score, m) for score, m in found if score < limit and search.ranking.is_new(m, score)]
    if new and not model.changes and search.problem.varying is None:
        limit = min(_with_correlation(search, one) for one in {model, search.best})
        new = [(score, m) for score, m in new if score < limit]
    return [Start(m, score) for score, m in sorted(new, key=lambda pair: pair[0])[:_MOST_STARTS]]


def _with_correlation(search: Search, model: Model) -> float:
    """What a first change must promise, since one will always follow correlated noise.

    It must save more than that correlation does, or else halve the process noise. The score
    test underrates such a change by about half.
    """
    if model.changes or not model.stochastic:
        return math.inf
    laplace = Laplace(search.mesh, model)
    halving = math.log(2) * float(process_noise_freedom(laplace.linear, model).sum())
    gain = Shocks(laplace).gain
    return search.score(model) - min(gain, halving) / 2 if gain > REACH else math.inf


def _may_change(search: Search, model: Model) -> bool:
    """A library can draw one pass through the states in too many ways for a change to show."""
    mesh, problem = search.mesh, search.problem
    shows = mesh.samples.may_show_change and (mesh.recurs or not problem.open.any())
    allowed = any(map(problem.may_change, model.free.rows))
    return allowed and (shows or problem.varying is not None)


def _with_other_terms(search: Search, model: Model) -> Iterator[tuple[float, Model]]:
    mesh, steady = search.mesh, model.with_changes({})
    linear = own = linearise(mesh, steady)
    near = Neighbourhood(linear, steady, search.score)
    if model.changes:
        search.budget.spend((own := linearise(mesh, model)).work)
    base = search.score(model) - own.deviance + attainable(own)
    base += linear.deviance - float(linear.residual @ linear.residual)
    steps = [time for change in model.changes.values() for time in change.steps]
    for key, change, beside in changing_terms(near, steps):
        difference, support = beside.best_with(*key[1:])
        # The size of a change costs about as much as any other parameter.
        cost = change_penalty(own.equations, change) + search.score.unknown_penalty
        other = beside.candidate(support).with_changes({key: change})
        yield base + beside.misfit + difference + cost, other
        search.budget.spend(near.work / len(support))
    search.budget.spend(linear.work)


def _by_score_test(search: Search, model: Model, limit: float) -> Iterator[tuple[float, Model]]:
    """Predicted scores, with their models. Those that must exceed the ``limit`` are left out."""
    score, own = search.score(model), ChangeTest(linearise(search.mesh, model))
    # What shrinks if a change explains the record: the process noise, or else the errors.
    freedom = process_noise_freedom(own.linear, model).sum() or float(search.mesh.n_samples.sum())

    def predicted(loss: float) -> float:
        return score + float(believed(np.array(loss), freedom))

    for base, only in [
        (model, None),
        *(_lessened(search, model) if score < search.bar + FAR else ()),
    ]:
        test = own if base is model else ChangeTest(linearise(search.mesh, base))
        loss = float(test.deviance - own.deviance)
        if base is not model and (only is None or only in base.changes):
            yield predicted(loss), base
        needed = loss - needed_loss(limit - score, float(freedom))
        is_full = search.problem.varying is None and len(base.changes) >= _MOST_CHANGING
        for row in filter(search.problem.may_change, base.free.rows):
            allowed = only in (None, row.key) and (row.key in base.changes or not is_full)
            options = test.options(row, not model.stochastic, needed)
            for change, gain, cost in options if allowed else ():
                other = base.with_changes(base.changes | {row.key: change})
                yield predicted(loss - gain) + cost, other
        search.budget.spend(test.linear.work)


def _lessened(search: Search, model: Model) -> Iterator[tuple[Model, Key | None]]:
    """The model without each change, or one of its steps, and the one key that may then change."""
    for key, change in model.changes.items():
        if change.dated:
            continue
        others = {other: one for other, one in model.changes.items() if other != key}
        yield model.with_changes(others), None if search.problem.varying is None else key
        for step in range(len(change.steps) * (len(change.steps) > 1)):
            yield model.without_step(key, step), key

"""How a search opens: with sweeps of the library, and with guesses at what no sweep reaches."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.discretisation.unmeasured import with_guesses
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.resolution import carried, is_too_stiff, stiffened
from pysindy_lct._inference.search.budget import Budget
from pysindy_lct._inference.search.given_parts import first_regression
from pysindy_lct._inference.search.search import FAR, Proposal, Search, Start
from pysindy_lct._model.parameters.table import ParameterTable
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Floats

from .guessing import Guesses, Round
from .magnitudes import read_magnitudes
from .ranges import default_table
from .smoothings import first_starts

# The rounds of guesses: their e-folds around each magnitude, and whether signs may turn.
_ROUNDS = ((1.4, False), (1.4, False), (2.5, False), (1.5, True), (2.5, True))
# A record that turns more often than this is too hard to shoot at from its start.
_MOST_TURNS = 4
# The modes of a round that are fitted. One that lags by less than this on rough paths is finished.
_MOST_MODES, _CLOSE_GUESS = 4, 8.0
# A round that improves the score by this much is followed by another.
_WORTH_ANOTHER_ROUND = 1.0


def open_search(
    mesh: Mesh,
    budget: Budget,
    proposals: Sequence[Proposal],
    long_shots: Sequence[Proposal],
    differentiation: Any,
) -> tuple[Search, list[Start]]:
    """A search, and its first starts."""
    problem, table = mesh.problem, default_table(mesh)
    guessed: list[tuple[float, Model]] = []
    closed = problem.required.any(axis=1) & ~problem.is_open
    shared = [table.rows[at].is_free for at in table.having(Role.CONSTANT, Role.INITIAL)]
    if closed.any() or any(shared) or not (problem.open.any() and problem.is_measured.all()):
        guesser = _Guesser(mesh, table)
        mesh, guessed = guesser.first(budget)
        proposals = (*proposals, guesser.with_a_change, guesser.again)
    search = Search(mesh, table, budget, proposals, long_shots)
    search.first_point = guessed[0][1].point if guessed else search.first_point
    swept = first_starts(search, first_regression(mesh, differentiation, "held"))
    return search, [*_starts(guessed), *swept]


class _Guesser:
    """Rounds of guesses, which are the same on every run. The first sets the scales."""

    def __init__(self, mesh: Mesh, table: ParameterTable) -> None:
        self.table, self.sizes = table, read_magnitudes(mesh).states
        scale = mesh.samples.scale.copy()
        scale[: mesh.n_states][~mesh.is_measured] = self.sizes[~mesh.is_measured]
        self.mesh = mesh.with_samples(replace(mesh.samples, scale=scale))
        self.rounds = _rounds(self.mesh)
        self.plainest = self.rounds[0]

    def first(self, budget: Budget) -> tuple[Mesh, list[tuple[float, Model]]]:
        """Guess until a path gives the unmeasured states their scales."""
        while self.rounds:
            if models := self._guess(self.mesh, budget, self.rounds.pop(0), _MOST_MODES):
                assert models[0][1].trajectory is not None
                mesh = self.mesh.with_samples(with_guesses(self.mesh, models[0][1].trajectory))
                if not any(is_too_stiff(mesh, model) for lag, model in models if lag < FAR):
                    return mesh, models
                stiff = stiffened(mesh)
                return stiff, [(lag, carried(model, mesh, stiff)) for lag, model in models]
        raise ValueError(
            "The known model overflows or is undefined on this record, for every constant that was "
            "tried. Check its formulas and its fixed numbers against the units of the data."
        )

    def again(self, search: Search) -> Iterator[Start]:
        """The next round, unless the last one found nothing better and the record is explained."""
        best = search.ranking.leader
        is_explained = best and not (best.is_rough or best.correlated or best.changes)
        while self.rounds and (search.is_due(self, _WORTH_ANOTHER_ROUND) or not is_explained):
            found = self._guess(search.mesh, search.budget, self.rounds.pop(0), _MOST_MODES)
            if starts := [start for start in _starts(found) if search.ranking.is_new(start.model)]:
                yield from starts
                return

    def with_a_change(self, search: Search) -> Iterator[Start]:
        """An unmeasured state follows the constants. If one changes, fixed ones mislead it."""
        mesh, best = search.mesh, search.ranking.leader
        hidden = not mesh.is_measured[: mesh.n_dynamic].all()
        may_change = search.problem.varying is None and mesh.samples.may_show_change
        in_doubt = best is None or best.leaves_structure or best.changes
        if hidden and may_change and in_doubt and search.is_due(self.with_a_change):
            for row in (self.table.rows[at] for at in self.table.having(Role.CONSTANT)):
                how = self.plainest._replace(changing=row.key)
                yield from _starts(self._guess(mesh, search.budget, how, 1) if row.is_free else [])

    def _guess(
        self, mesh: Mesh, budget: Budget, how: Round, count: int
    ) -> list[tuple[float, Model]]:
        guesses = Guesses(mesh, self.table, self.sizes, how)
        models = guesses.best(count)
        budget.spend(guesses.work)
        return models


def _starts(guessed: list[tuple[float, Model]]) -> list[Start]:
    return [Start(model, in_full=lag < _CLOSE_GUESS) for lag, model in guessed]


def _rounds(mesh: Mesh) -> list[Round]:
    """Every other round clamps the measured states: from the first on, if they oscillate."""
    middle: Floats = mesh.smoothed - np.median(mesh.smoothed, axis=0)
    far = np.abs(middle) > 0.5 * mesh.scale[: mesh.n_states]
    turns = max(
        np.count_nonzero(np.diff(np.sign(x[own]))) for x, own in zip(middle.T, far.T, strict=True)
    )
    oscillates = turns > _MOST_TURNS * len(mesh.segments)
    return [Round(k % 2 != oscillates, *how, seed=k) for k, how in enumerate(_ROUNDS)]

"""The strategy of the search: which candidates are tried, and in what order."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._likelihood.candidate import Candidate, distinct
from .._likelihood.intervals import Posterior
from .._likelihood.mesh import search_mesh
from .._likelihood.past import has_choice
from .._likelihood.refine import work
from .._likelihood.variances import is_loose
from .mixtures import grow_mixtures
from .noise_memory import as_correlated, tune_noise_time
from .ranges import default_space
from .running import Runner
from .screen import Screen
from .search import Search
from .weak_form import WeakForm

_SHORTLIST = 10
# The arithmetic of one factorisation, below which a candidate is simply tried.
_CHEAP = 1e7
_PATIENCE = 1e8
# Nodes times states cubed, above which any candidate with a delayed state is dear.
_LARGE_SYSTEM = 3e4


def explore(runner: Runner, screen: Screen) -> Search:
    """Try the screen's shortlist and everything worth trying from there."""
    search, weak = _first_pass(runner, screen), screen.weak
    if search.best().stochastic:
        search, weak = _or_correlated(search, weak)
    if search.mesh is screen.mesh and (tuned := tune_noise_time(search)) is not None:
        rivals = [replace(model, noise=None) for model in search.ranked()[1:4]]
        search = tuned
        _try_shortlist(search, weak, list(filter(search.is_new, rivals)))
        search.walk_leaders(2)
    search.test_past()
    search.walk_leaders(2)
    _allow_for_correlation(search)
    return search


def _first_pass(runner: Runner, screen: Screen) -> Search:
    search, mesh = Search(screen.mesh, runner), screen.mesh
    large = mesh.n_nodes * mesh.n_states**3 > _LARGE_SYSTEM and mesh.n_states > 1
    shortlist = _loose_equations_only(search, screen) if large else None
    if shortlist is None:
        screen.run(runner)
        shortlist = [screen.without_delay(), *screen.shortlist(_SHORTLIST)]
    _try_shortlist(search, screen.weak, list(filter(search.is_new, shortlist)))
    if not large and has_choice(mesh) and (held := screen.weak.with_held_past()) is not None:
        # The start resembles a later passage, so the screen borrowed its past. That may be chance.
        other = Screen(held, screen.space)
        other.run(runner)
        found = [replace(c, hold_unknown=True) for c in other.shortlist(_SHORTLIST // 2)]
        _try_shortlist(search, held, list(filter(search.is_new, found)))
    search.walk_leaders(3)
    _test_growth(search)
    if search.best().stochastic or not large:
        _look_again(search, screen.weak)
    # Before any thought of correlated noise, which a missing peak of the kernel resembles.
    if search.problem.kernel == "mixture":
        grow_mixtures(search, screen.weak)
    return search


def _loose_equations_only(search: Search, screen: Screen) -> list[Candidate] | None:
    """Settle the equations that need no delay, which is cheap, and screen only the others.

    Otherwise the smoother's errors in a settled equation can outweigh a weak delay in another.
    """
    if not search.refine_all([screen.without_delay()]):
        return None
    search.walk(search.best(), new_delays=False)
    plain = search.best()
    loose = is_loose(search.mesh, plain.disturbance)
    if not loose.any():
        loose[:] = True  # A weak delay can hide within the noise.
    focused = Screen(screen.weak.only(loose), screen.space)
    focused.run(search.runner)
    # A walk from these would add delayed copies, which should have their best kernels.
    search.models = [replace(model, point=focused.point) for model in search.models]
    shortlist = []
    for found in focused.shortlist(_SHORTLIST):
        # A needless term with a long memory is dear to refine, and a missing one is cheap to add.
        kept = focused.weak.pruned(found.space, found.point, found.support)
        found = focused.candidate(kept, found.point)
        support = np.where(loose[:, None], found.support, plain.support)
        coefficients = np.where(loose[:, None], found.coefficients, plain.coefficients)
        shortlist.append(
            replace(found, support=support, coefficients=coefficients, trajectory=plain.trajectory)
        )
    return distinct(search.problem, shortlist)


def _or_correlated(search: Search, weak: WeakForm) -> tuple[Search, WeakForm]:
    """Start afresh with the disturbance taken for correlated noise, and keep the better outcome."""
    samples = as_correlated(search.mesh.samples)
    if samples is None:
        return search, weak
    mesh = search_mesh(search.problem, samples)
    screen = Screen(WeakForm(mesh, mesh.smoothed), default_space(mesh))
    other = _first_pass(search.runner, screen)
    other = tune_noise_time(other) or other
    # A coarser mesh also smooths a disturbance, and would win on that alone.
    if not other.best().stochastic and other.score(other.best()) < search.score(search.best()):
        return other, screen.weak
    return search, weak


def _look_again(search: Search, weak: WeakForm) -> None:
    """Screen the best model's path, which is far smoother than the record.

    If its equations are loose, that finds a missing term or a better delay. If they are exact,
    it finds the other models of its size that trace the same path, which are its true rivals.
    """
    best = search.best()
    if len(best.point) == 0 or best.trajectory is None:
        return
    again = Screen(WeakForm(search.mesh, best.trajectory, pasts=best.pasts), best.space)
    again.run(search.runner, best.point)
    largest = None if best.stochastic else int(best.support.sum())
    found = again.shortlist(_SHORTLIST if best.stochastic else _SHORTLIST // 2, largest)
    fresh = [replace(c, trajectory=best.trajectory, growth=best.growth) for c in found]
    _try_shortlist(search, weak, list(filter(search.is_new, fresh)))
    search.walk_leaders(2)


def _try_shortlist(search: Search, weak: WeakForm, candidates: list[Candidate]) -> None:
    """Refine every cheap candidate, and those with a long memory while they stand a chance."""

    def price(model: Candidate) -> float:
        return search.price(model.space, model.support)

    foreseen = partial(search.regression_score, weak)
    costly = [c for c in candidates if work(search.mesh, c) > _CHEAP]
    if search.refine_all(c for c in candidates if c not in costly) and costly:
        search.walk_leaders(1)
    failures = 0
    for candidate in sorted(costly, key=foreseen):
        best = search.best() if search.models else None
        if best is not None:
            # Once the equations hold exactly, only a model as plain can do better.
            needless = not best.stochastic and price(candidate) > price(best) + weak.price
            behind = foreseen(candidate) > foreseen(best) + weak.price
            if needless or behind or failures * work(search.mesh, candidate) > _PATIENCE:
                continue
        search.refine_all([candidate])
        search.walk_leaders(1)
        failures += search.best() is best


def _test_growth(search: Search) -> None:
    """See whether the disturbance grows with the state, as that of a population does."""
    if try_growth(search):
        growth = search.best().growth
        search.refine_all(replace(model, growth=growth) for model in search.ranked()[1:8])
        search.walk_leaders(2)


def try_growth(search: Search) -> bool:
    """Refit the best model with a disturbance that grows, and say whether that is better."""
    best = search.best()
    if best.stochastic:
        # Chance births and deaths grow as the root of a population; a changing rate, as all of it.
        search.refine_all(replace(best, growth=growth) for growth in (0.5, 1.0))
    return search.best().growth > 0


def _allow_for_correlation(search: Search) -> None:
    """If the residuals are correlated, raise the price of each parameter and choose again."""
    search.inflation = Posterior(search.mesh, search.best()).inflation
    if search.inflation > 1:
        search.walk(search.best())

"""Which terms to add, drop or swap, as foreseen by the linearised likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from .._likelihood.candidate import Candidate, forced_support
from .._likelihood.mesh import Mesh
from .._likelihood.refine import linearise
from .._likelihood.space import used_copies
from .._regression.subsets import best_subsets
from .._typing import Bools, Floats

_KEPT_OF_EACH_SIZE = 4
# Beyond this many coefficients in all, only the likeliest newcomers are linearised.
_MOST_COLUMNS = 600


def propose(
    mesh: Mesh, current: Candidate, price: Callable[[Bools], float], new_delays: bool
) -> list[tuple[float, Candidate]]:
    """Changes to one equation, and the best together, each with its foreseen change of score.

    ``price`` is the penalty of a set of terms. Without ``new_delays``, no unused copy comes in.
    """
    problem = mesh.problem
    try:
        with np.errstate(all="ignore"):
            linear = linearise(mesh, current, _worth_trying(mesh, current, new_delays))
            information, gradient, _ = linear.eliminate(linear.columns[0])
            if current.stochastic:
                gradient = gradient + linear.determinant_gradient()
    except LinAlgError:
        return []
    equations = linear.equations
    broken = ~np.isfinite(np.diag(information) + gradient)
    information[broken], information[:, broken], gradient[broken] = 0.0, 0.0, 0.0
    # The linear model must not be trusted to move a kernel far.
    nonlinear = np.arange(equations.n_linear, len(gradient))
    information[nonlinear, nonlinear] += (
        current.space.strides(current.point)[equations.free] ** -2.0
    )
    vector = equations.vector(linear.at)
    in_use = np.r_[current.support[equations.varied], np.ones(len(nonlinear), dtype=bool)]
    states = np.r_[equations.states, np.full(len(nonlinear), -1)]

    def moved(support: Bools) -> Candidate:
        keep = np.r_[support[equations.varied], np.ones(len(nonlinear), dtype=bool)]
        change = np.where(keep, 0.0, -vector)
        pull = gradient + information @ change
        change[keep] = -_solve(information[np.ix_(keep, keep)], pull[keep, None])[:, 0]
        target = np.where(keep, np.clip(vector + change, equations.lower, equations.upper), 0.0)
        coefficients, point = equations.unpack(linear.at, target)
        # A wrong model can pass the noise off as disturbance; its neighbours must not inherit that.
        noise = np.maximum(linear.noise, mesh.samples.noise**2)
        return replace(
            current, support=support, coefficients=coefficients, point=point, noise=noise
        )

    base, found, leaders = price(current.support), [], current.support.copy()
    for state in range(mesh.n_states):
        own, others = states == state, in_use & (states != state)
        if not own.any():
            continue
        # Let every other parameter follow this equation's coefficients.
        link = information[np.ix_(others, own)]
        follow = _solve(
            information[np.ix_(others, others)], np.column_stack([link, gradient[others]])
        )
        gram = information[np.ix_(own, own)] - link.T @ follow[:, :-1]
        moments = gram @ vector[own] - (gradient[own] - link.T @ follow[:, -1])
        mine = in_use[own]
        now = moments[mine] @ _solve(gram[np.ix_(mine, mine)], moments[mine, None])[:, 0]
        largest = min(int(mine.sum()) + 3, len(mine))
        gains, chosen = best_subsets(
            gram, moments, equations.lower[own], equations.upper[own], largest, _KEPT_OF_EACH_SIZE
        )
        subsets = {
            frozenset(chosen[s, r, :s].tolist()): gains[s, r]
            for s, r in np.argwhere(gains > -np.inf)
        }
        # The beam can miss the plainest moves among many alike terms.
        held = np.flatnonzero(mine)
        for subset in [np.delete(held, k) for k in range(len(held))]:
            explained = (
                moments[subset] @ _solve(gram[np.ix_(subset, subset)], moments[subset, None])[:, 0]
            )
            subsets.setdefault(frozenset(subset.tolist()), explained)
        terms, best = np.flatnonzero(equations.varied[state]), 0.0
        for members, gain in subsets.items():
            support = current.support.copy()
            support[state] = forced_support(problem)[state]
            if (
                support[state, terms[[k for k in held if k not in members]]].any()
                and len(members) == len(held) - 1
            ):
                continue
            support[state, terms[list(members)]] = True
            if not np.array_equal(support, current.support):
                foreseen = now - gain + price(support) - base
                found.append((foreseen, support))
                if foreseen < best:
                    best, leaders[state] = foreseen, support[state]
    found.sort(key=lambda pair: pair[0])
    if np.count_nonzero((leaders != current.support).any(axis=1)) > 1:
        found.insert(0, (found[0][0], leaders))
    return [(foreseen, moved(support)) for foreseen, support in found[:24]]


def _worth_trying(mesh: Mesh, current: Candidate, new_delays: bool) -> Bools:
    """Every allowed term or, in a huge library, those most aligned with the residuals."""
    problem = mesh.problem
    allowed = problem.lower < problem.upper
    if not new_delays:
        unused = problem.n_present + np.flatnonzero(~used_copies(problem, current.support))
        allowed &= ~problem.terms.uses_input[:, unused].any(axis=1)
    if allowed.sum() <= _MOST_COLUMNS:
        return allowed
    at = linearise(mesh, current, allowed).at
    columns = mesh.integral @ at.theta
    alignment = np.zeros(allowed.shape)
    alignment[:, allowed.any(axis=0) | current.support.any(axis=0)] = np.abs(
        at.residual.T @ columns
    ) / (np.linalg.norm(columns, axis=0) + 1e-300)
    ranks = np.argsort(np.argsort(-alignment, axis=1), axis=1)
    return allowed & (current.support | (ranks < _MOST_COLUMNS // mesh.n_states))


def _solve(matrix: Floats, right: Floats) -> Floats:
    size = np.sqrt(np.maximum(np.diag(matrix), 1e-300))[:, None]
    return np.linalg.solve(matrix / size / size.T + 1e-12 * np.eye(len(size)), right / size) / size

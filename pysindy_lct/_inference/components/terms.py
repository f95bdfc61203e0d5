"""Which terms to add, drop or swap, as predicted by a fitted model's linearised likelihood.

Around a fitted path the deviance is quadratic in the coefficients of every term of the library,
used or not. So the best subsets are those of a regression, which is weighted as it should be.
"""

from __future__ import annotations

import copy as copying
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from pysindy_lct._inference.evidence import Score
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.state_space.added_columns import triangle
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._inference.likelihood.state_space.log_gradient import log_gradient, term_gradient
from pysindy_lct._inference.problem import Problem
from pysindy_lct._inference.regression.subsets import (
    all_subsets,
    as_mask,
    best_subsets,
    subset_misfits,
)
from pysindy_lct._util.typing import Bools, Floats, Ints

from .process_noise import believed, process_noise_freedom

# Every subset of a size is tried if it has at most this many parents. A beam finds larger ones.
_MOST_SUBSETS, _BEAM, _KEPT_OF_EACH_SIZE = 8000, 60, 6
# An equation may gain this many terms in one move.
_MOST_NEW_TERMS = 4
# Beyond this many coefficients in all, only the likeliest newcomers are weighed.
_MOST_COLUMNS = 600
# The linear model must not be trusted to move a kernel far, so a trust radius costs this much.
_RADIUS_PENALTY = 6.0
# The multiplications of the searches for one equation's subsets, for each term.
_SUBSET_WORK = 5e5


class Neighbour(NamedTuple):
    """Other terms, with the change of score that is predicted for them."""

    change: float
    support: Bools


def related_copies(problem: Problem, model: Model) -> dict[int, int]:
    """For each unused copy, a copy in use of one of its variables, which can lend it a kernel."""
    lenders, used = {}, problem.copies_in_use(model.support)
    for lender in (j for j in used if len(model.kernel(j).components) == 1):
        for copy in np.flatnonzero(problem.remembers @ problem.remembers[lender]).tolist():
            flow = problem.flow_of(copy)
            is_other = problem.source_name(copy) not in map(problem.source_name, used)
            # The constants inside a flow have no value until it is fitted.
            if is_other and not (flow and flow.twins) and len(model.kernel(copy).components) == 1:
                lenders[copy] = lender
    return lenders


def largest_exhaustive_size(n_terms: int) -> int:
    """The size up to which every subset is tried.

    The largest subsets are few again, but the way to them leads through all the smaller ones.
    """
    sizes = range(1, n_terms + 1)
    return max(takewhile(lambda size: math.comb(n_terms, size - 1) <= _MOST_SUBSETS, sizes))


class Neighbourhood:
    """The quadratic model in every term's coefficient, and then in the free coordinates.

    The terms may read the copies in use. With ``related``, they may also read any copy that shares
    a variable with one of those, at the same kernel.
    """

    def __init__(
        self, linear: Linearisation, model: Model, score: Score, related: bool = False
    ) -> None:
        self.linear, self.model, self.score = linear, model, score
        equations, mesh, at = linear.equations, linear.mesh, linear.at
        self.problem = problem = mesh.problem
        self._lenders = related_copies(problem, model) if related else {}
        inputs, unused = linear.recalled.inputs.copy(), ~problem.used_copies(model.support)
        for copy, lender in self._lenders.items():
            source = equations.extended.source(copy, at.path, at.constants, at.effects)
            inputs[:, problem.n_present + copy] = at.own_kernels[lender].delayed(
                source, at.own_weights[lender]
            )
            unused[copy] = False
        offered = problem.open & ~problem.reads[:, unused].any(axis=1)
        terms = np.flatnonzero(offered.any(axis=0))
        integrals = np.zeros((len(problem.terms), mesh.n_nodes)).T
        with np.errstate(all="ignore"):
            integrals[:, terms] = mesh.integral @ problem.terms.evaluate(
                inputs, at.own_constants, terms.tolist()
            )
            integrals[:, terms[~(np.abs(integrals[:, terms]).max(axis=0) < 1e100)]] = 0.0
        self.offered = self._likeliest(offered, integrals) | equations.free.varied
        self.states, self.terms = np.nonzero(self.offered)
        self.integrals, n_free = integrals, len(equations.free.places)
        own = linear.columns[:, equations.free.n_linear :]
        count, n_terms = len(linear.residual), len(self.terms)
        self.whitened = whitened = np.zeros((count + n_free, n_terms + n_free + 1))
        self.fill_columns(whitened[:count, :n_terms], self.offered)
        whitened[:count, n_terms:-1], whitened[:count, -1] = own, linear.residual
        radii = model.free.trust_radii(model.point)
        whitened[count:, n_terms:-1] = np.diag(np.sqrt(_RADIUS_PENALTY) / radii)
        self.work = count * whitened.shape[1] ** 2 / 4 + _SUBSET_WORK * n_terms
        self.nonlinear = len(self.terms) + np.arange(n_free)
        self.freedom = process_noise_freedom(linear, model)
        self._gradient = self._log_gradient() if model.stochastic else None
        self._reduce(self.whitened)

    def fill_columns(self, columns: Floats, which: Bools, shape: Floats | float = 1.0) -> None:
        """Write the whitened columns of some (states, terms), each times a shape in time."""
        linear, mesh, pairs = self.linear, self.linear.mesh, np.argwhere(which)
        for batch in linear.batches(len(pairs)):
            states, terms = pairs[batch].T
            own = self.integrals[:, terms] * np.reshape(shape, (-1, 1))
            for (state, term), factor in linear.at.factors.items():
                own[:, (states == state) & (terms == term)] *= factor[:, None]
            forcing = np.zeros((mesh.n_nodes, mesh.n_states, len(terms)))
            forcing[:, states, np.arange(len(terms))] = own
            columns[:, batch] = linear.whiten(forcing)

    def _reduce(self, whitened: Floats) -> None:
        # Terms can be so nearly alike that their Gram matrix has no digits left to tell them apart.
        root = triangle(whitened)
        self.columns, residual = root[:, :-1], root[:, -1]
        # The squares that the model's own terms leave, at their best.
        own = np.r_[np.flatnonzero(self.model.support[self.offered]), self.nonlinear, -1]
        self.misfit = float(np.sum(triangle(root[:, own])[len(own) - 1 :, -1] ** 2))
        if self._gradient is not None:
            sizes = np.linalg.norm(self.columns, axis=0) + 1e-300
            shift = np.linalg.lstsq((self.columns / sizes).T, self._gradient / sizes, rcond=1e-6)
            residual = residual + shift[0]
        now = np.r_[self.model.coefficients[self.offered], np.zeros(len(self.nonlinear))]
        self.target = self.columns @ now - residual

    def beside(self, others: Floats) -> Neighbourhood:
        """With further columns, as long as `whitened`, that follow freely."""
        near, basis = copying.copy(self), np.linalg.qr(others)[0]
        near._reduce(self.whitened - basis @ (basis.T @ self.whitened))
        return near

    def _likeliest(self, offered: Bools, integrals: Floats) -> Bools:
        """Every offered term or, in a huge library, those most aligned with the residuals."""
        if offered.sum() <= _MOST_COLUMNS:
            return offered
        spread = integrals.std(axis=0) + 1e-6 * np.abs(integrals.mean(axis=0)) + 1e-300
        alignment = offered * np.abs(self.linear.process_errors().T @ integrals) / spread
        ranks = np.argsort(np.argsort(-alignment, axis=1), axis=1)
        return offered & (ranks < _MOST_COLUMNS // len(offered))

    def _log_gradient(self) -> Floats:
        linear, terms = self.linear, np.flatnonzero(self.offered.any(axis=0))
        table = np.zeros(self.offered.shape)
        with np.errstate(all="ignore"):
            slopes = linear.equations.term_slopes(linear.at.inputs, linear.at.own_constants, terms)
            table[:, terms] = np.nan_to_num(term_gradient(linear, slopes, len(terms)))
            return np.r_[
                table[self.offered], log_gradient(linear)[linear.equations.free.n_linear :]
            ]

    def neighbours(self) -> Iterator[Neighbour]:
        """Changes to one equation, and the best changes to all of them together, best first."""
        start = self.model.support
        found: list[tuple[Bools, Floats]] = []
        joint, total = start, 0.0
        for state in range(len(start)):
            supports, losses = self.subsets(state, start)
            changes = losses + self._extra_penalty(supports, start)
            found.append((supports, changes))
            if joint is not start:
                supports, losses = self.subsets(state, joint)
                changes = losses + self._extra_penalty(supports, joint)
            if len(changes) and changes.min() < 0:
                joint, total = supports[np.argmin(changes)], total + changes.min()
        found.append((joint[None], np.array([total])))
        supports, changes = map(np.concatenate, zip(*found, strict=True))
        seen = {start.tobytes()}
        for at in np.argsort(changes, kind="stable"):
            if (key := supports[at].tobytes()) not in seen:
                seen.add(key)
                yield Neighbour(float(changes[at]), supports[at].copy())

    def best_with(self, state: int, term: int) -> Neighbour:
        """The best terms for one equation, of those that have this one."""
        supports, losses = self.subsets(state, self.model.support)
        if not len(supports):
            return Neighbour(0.0, self.model.support)
        changes = losses + self._extra_penalty(supports, self.model.support)
        changes[~supports[:, state, term]] = np.inf
        return Neighbour(float(changes.min()), supports[np.argmin(changes)])

    def cheapest(self, penalty: float, states: Iterable[int]) -> Bools:
        """The best terms for some equations, if each term had this penalty."""
        support = self.model.support
        for state in states:
            supports, losses = self.subsets(state, support)
            if len(supports):
                support = supports[np.argmin(losses + penalty * supports[:, state].sum(axis=1))]
        return support

    def _extra_penalty(self, supports: Bools, base: Bools) -> Floats:
        penalties = self.score.penalties(self.model.table, np.concatenate([supports, base[None]]))
        # At a sharp lag the two forms are one column, and rounding error can promise any gain.
        doubled = self.score.in_both_forms(supports) > self.score.in_both_forms(base[None])
        return np.where(doubled, np.inf, penalties[:-1] - penalties[-1])

    def subsets(self, state: int, support: Bools) -> tuple[Bools, Floats]:
        """Good terms for one equation, with the others' held, and the deviance that each loses."""
        required = self.problem.required[self.offered]
        own = np.flatnonzero((self.states == state) & ~required)
        if len(own) == 0:
            return np.empty((0, *support.shape), dtype=bool), np.empty(0)
        used = support[self.offered]
        others = np.r_[np.flatnonzero(used & ((self.states != state) | required)), self.nonlinear]
        # Let every other parameter follow this equation's coefficients.
        basis = np.linalg.qr(self.columns[:, others])[0]
        both = np.column_stack([self.columns[:, own], self.target])
        both = triangle(both - basis @ (basis.T @ both))
        columns, target = both[:, :-1], both[:, -1]

        terms, held = self.terms[own], used[own]
        lower, upper = self.problem.lower[state, terms], self.problem.upper[state, terms]
        gram, moments = columns.T @ columns, columns.T @ target
        largest = min(held.sum() + _MOST_NEW_TERMS, len(own))
        every = min(held.sum() + 1, largest_exhaustive_size(len(own)))
        found = [all_subsets(gram, moments, lower, upper, every, _KEPT_OF_EACH_SIZE)]
        for allowed in self._libraries(state, terms):
            bounds = np.where(allowed, lower, 0.0), np.where(allowed, upper, 0.0)
            found.append(best_subsets(gram, moments, *bounds, largest, _KEPT_OF_EACH_SIZE, _BEAM))
        # The first row holds the present terms, and the next ones each add or drop one.
        rows = [held ^ np.eye(len(own) + 1, len(own), -1, dtype=bool)]
        rows += [as_mask(chosen[np.isfinite(gains)], len(own)) for gains, chosen in found]
        members = np.concatenate(rows)
        misfits = subset_misfits(np.ascontiguousarray(columns), target.copy(), members)
        supports = np.repeat(support[None], len(members), axis=0)
        supports[:, state, terms] = members
        return supports, believed(misfits - misfits[0], self.freedom[state])

    def _libraries(self, state: int, terms: Ints) -> list[Bools]:
        """All terms, those without each copy, and those with just each related copy.

        The search for subsets cannot see the penalty of a copy.
        """
        reads = self.problem.reads[terms]
        own = np.flatnonzero(self.problem.used_copies(self.model.support[[state]]))
        libraries = [np.ones(len(terms), dtype=bool), *(~reads[:, j] for j in own)]
        return libraries + [np.delete(reads, j, axis=1).sum(axis=1) == 0 for j in self._lenders]

    def candidate(self, support: Bools) -> Model:
        """The model with other terms, and the parameters that are predicted for them."""
        model, problem, free = self.model, self.problem, self.model.free.places
        rows = np.r_[np.flatnonzero(support[self.offered]), self.nonlinear]
        linear, point = rows[: len(rows) - len(free)], model.point.copy()
        radii = model.free.trust_radii(point)
        change = _solve(self.columns[:, rows], self.target)[len(linear) :]
        point[free] += np.clip(change, -radii, radii)
        for copy, lender in self._lenders.items():
            point[model.table.parts[copy]] = point[model.table.parts[lender]]
        point = np.clip(point, *model.table.box)
        left = self.target - self.columns[:, self.nonlinear] @ (point - model.point)[free]
        coefficients = model.coefficients.copy()
        coefficients[support & self.offered] = _solve(self.columns[:, linear], left)
        coefficients = np.clip(coefficients, problem.lower, problem.upper) * support
        # A wrong model can take the samples' noise for process noise. Its neighbours must not.
        noise = np.maximum(self.linear.noise, self.linear.mesh.samples.noise**2 * model.disturbed)
        other = replace(model, support=support, coefficients=coefficients, point=point)
        return replace(model.with_terms_of(other).in_place_of(model), noise=noise)


def _solve(columns: Floats, target: Floats) -> Floats:
    sizes = np.linalg.norm(columns, axis=0) + 1e-300
    return np.linalg.lstsq(columns / sizes, target, rcond=1e-9)[0] / sizes

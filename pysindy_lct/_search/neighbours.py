"""Which terms to add, drop or swap, as foreseen by a fitted model's linearised likelihood.

Around a fitted path the deviance is quadratic in the coefficients of every term of the library,
used or not. So the best subsets are those of a regression, which is weighted as it should be.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._likelihood.candidate import Candidate, forced_support
from .._likelihood.linearisation import Linearisation
from .._likelihood.space import used_copies
from .._regression.subsets import best_subsets
from .._typing import Bools, Floats, Ints
from .score import Score
from .whitened import believed, disturbance_freedom

# Terms that only work together are lost by a narrow beam. This one is run a few times a model.
_BEAM, _KEPT_OF_EACH_SIZE = 150, 8
# An equation may gain this many terms in one move.
_MOST_NEW_TERMS = 4
# Beyond this many coefficients in all, only the likeliest newcomers are weighed.
_MOST_COLUMNS = 600
# The price of a term in a generous model: a little more than it would gain by chance.
_GENEROUS_PRICE = 3.0
# The multiplications of the searches for one equation's subsets, for each term.
_SUBSET_WORK = 5e5


class Neighbour(NamedTuple):
    """Other terms, with the change of score that is foreseen for them."""

    change: float
    support: Bools


class Neighbourhood:
    """The quadratic model in every term's coefficient, and then in the free coordinates."""

    def __init__(self, linear: Linearisation, model: Candidate, score: Score) -> None:
        self.linear, self.model, self.score = linear, model, score
        equations, mesh, at = linear.equations, linear.mesh, linear.at
        self.problem = problem = mesh.problem
        unused = problem.n_present + np.flatnonzero(~used_copies(problem, model.support))
        offered = (problem.lower < problem.upper) & ~problem.terms.uses_input[:, unused].any(axis=1)
        terms = np.flatnonzero(offered.any(axis=0))
        integrals = np.zeros((mesh.n_nodes, len(problem.terms)))
        with np.errstate(all="ignore"):
            integrals[:, terms] = mesh.integral @ problem.terms.evaluate(at.inputs, at.constants, terms.tolist())
            integrals[:, ~(np.abs(integrals).max(axis=0) < 1e100)] = 0.0
        self.offered = self._likeliest(offered, integrals) | equations.varied
        self.states, self.terms = np.nonzero(self.offered)

        columns = []
        for state, terms in enumerate(self.offered):
            forcing = np.zeros((mesh.n_nodes, mesh.n_states, terms.sum()))
            forcing[:, state] = integrals[:, terms]
            columns.append(linear.whiten(forcing))
        whitened = np.hstack([*columns, linear.columns[:, equations.n_linear :]])
        self.information, self.gradient = whitened.T @ whitened, whitened.T @ linear.residual
        self.work = whitened.size * whitened.shape[1] / 4 + _SUBSET_WORK * len(self.terms)
        self.freedom = disturbance_freedom(linear, model)
        if model.stochastic:
            self.gradient += self._log_gradient()
        # The linear model must not be trusted to move a kernel far.
        self.nonlinear = np.arange(len(self.terms), len(self.gradient))
        strides = model.space.strides(model.point)[equations.free]
        self.information[self.nonlinear, self.nonlinear] += strides**-2.0
        # About zero coefficients, the deviance is a constant - 2 moments · v + v · information · v.
        now = np.r_[model.coefficients[self.offered], np.zeros(len(self.nonlinear))]
        self.moments = self.information @ now - self.gradient

    def _likeliest(self, offered: Bools, integrals: Floats) -> Bools:
        """Every offered term or, in a huge library, those most aligned with the residuals."""
        if offered.sum() <= _MOST_COLUMNS:
            return offered
        spread = integrals.std(axis=0) + 1e-6 * np.abs(integrals.mean(axis=0)) + 1e-300
        alignment = offered * np.abs(self.linear.pushes().T @ integrals) / spread
        ranks = np.argsort(np.argsort(-alignment, axis=1), axis=1)
        return offered & (ranks < _MOST_COLUMNS // len(offered))

    def _log_gradient(self) -> Floats:
        linear, terms = self.linear, np.flatnonzero(self.offered.any(axis=0))
        table = np.zeros(self.offered.shape)
        with np.errstate(all="ignore"):
            slopes = linear.equations.term_slopes(linear.at.inputs, linear.at.constants, terms)
            table[:, terms] = np.nan_to_num(linear.term_gradient(slopes, len(terms)))
            return np.r_[table[self.offered], linear.log_gradient()[linear.equations.n_linear :]]

    def neighbours(self) -> list[Neighbour]:
        """Changes to one equation, and the best changes to all of them together."""
        start = self.model.support
        found, joint, total = [], start, 0.0
        for state in range(len(start)):
            supports, losses = self._subsets(state, start)
            changes = losses + self._extra_price(supports, start)
            found += map(Neighbour, changes.tolist(), supports)
            if joint is not start:
                supports, losses = self._subsets(state, joint)
                changes = losses + self._extra_price(supports, joint)
            if len(changes) and changes.min() < 0:
                joint, total = supports[np.argmin(changes)], total + changes.min()
        found.append(Neighbour(total, joint))
        unique = {one.support.tobytes(): one for one in found}
        unique.pop(start.tobytes(), None)
        return sorted(unique.values(), key=lambda one: one.change)

    def generous(self) -> Bools:
        """Terms to spare in each equation that is not exact, so that it may become so."""
        support = self.model.support
        for state in range(len(support)):
            if self.model.disturbed[state] or not self.model.stochastic:
                supports, losses = self._subsets(state, support)
                if len(losses):
                    sizes = supports[:, state].sum(axis=1)
                    support = supports[np.argmin(losses + _GENEROUS_PRICE * sizes)]
        return support

    def _extra_price(self, supports: Bools, base: Bools) -> Floats:
        prices = self.score.prices(self.model.space, np.concatenate([supports, base[None]]))
        return prices[:-1] - prices[-1]

    def _subsets(self, state: int, support: Bools) -> tuple[Bools, Floats]:
        """Good terms for one equation, with the others' held, and the deviance that each loses."""
        own = np.flatnonzero(self.states == state)
        if len(own) == 0:
            return np.empty((0, *support.shape), dtype=bool), np.empty(0)
        used = support[self.offered]
        others = np.r_[np.flatnonzero(used & (self.states != state)), self.nonlinear]
        # Let every other parameter follow this equation's coefficients.
        link = self.information[np.ix_(others, own)]
        follow = self._solve(others, np.column_stack([link, self.moments[others]]))
        gram = self.information[np.ix_(own, own)] - link.T @ follow[:, :-1]
        moments = self.moments[own] - link.T @ follow[:, -1]

        terms, held = self.terms[own], np.flatnonzero(used[own])
        lower, upper = self.problem.lower[state, terms], self.problem.upper[state, terms]
        largest = min(len(held) + _MOST_NEW_TERMS, len(own))
        rows, gains = [], []
        for allowed in self._libraries(state, terms):
            bounds = np.where(allowed, lower, 0.0), np.where(allowed, upper, 0.0)
            best, chosen = best_subsets(gram, moments, *bounds, largest, _KEPT_OF_EACH_SIZE, _BEAM)
            members = np.zeros((np.isfinite(best).sum(), len(own) + 1), dtype=bool)
            np.put_along_axis(members, chosen[np.isfinite(best)], True, axis=1)
            rows.append(members[:, :-1])
            gains.append(best[np.isfinite(best)])
        # The beam can miss the plainest moves among many alike terms.
        optional = held[~forced_support(self.problem)[state, terms[held]]]
        plain = used[own] & (np.arange(len(own)) != np.r_[-1, optional][:, None])
        rows.append(plain)
        gains.append([moments[row] @ _solve(gram[np.ix_(row, row)], moments[row]) for row in plain])

        members = np.concatenate(rows)
        supports = np.repeat(support[None], len(members), axis=0)
        supports[:, state, terms] = members
        losses = gains[-1][0] - np.concatenate(gains)
        return supports | forced_support(self.problem), believed(losses, self.freedom[state])

    def _libraries(self, state: int, terms: Ints) -> list[Bools]:
        """All the terms, and those without each copy in turn, whose price the beam cannot see."""
        reads = self.problem.terms.uses_input[terms, self.problem.n_present :]
        optional = ~forced_support(self.problem)[state, terms]
        own = used_copies(self.problem, self.model.support[[state]])
        return [np.ones(len(terms), dtype=bool), *(~(reads[:, j] & optional) for j in np.flatnonzero(own))]

    def _solve(self, rows: Ints, right: Floats) -> Floats:
        return _solve(self.information[np.ix_(rows, rows)], right)

    def candidate(self, support: Bools) -> Candidate:
        """The model with other terms, and the parameters that are foreseen for them."""
        model, problem, free = self.model, self.problem, self.linear.equations.free
        rows = np.r_[np.flatnonzero(support[self.offered]), self.nonlinear]
        values = np.zeros(len(self.moments))
        values[rows] = self._solve(rows, self.moments[rows])
        coefficients, point = model.coefficients.copy(), model.point.copy()
        coefficients[self.offered] = values[: len(self.terms)]
        coefficients = np.clip(coefficients, problem.lower, problem.upper) * support
        strides = model.space.strides(point)[free]
        point[free] += np.clip(values[self.nonlinear], -strides, strides)
        # A wrong model can pass the noise off as disturbance; its neighbours must not inherit that.
        noise = np.maximum(self.linear.noise, self.linear.mesh.samples.noise**2 * model.disturbed)
        point = np.clip(point, *model.space.box)
        return replace(model, support=support, coefficients=coefficients, point=point, noise=noise)


def _solve(matrix: Floats, right: Floats) -> Floats:
    size = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    scaled = matrix / size / size[:, None] + 1e-12 * np.eye(len(size))
    return (np.linalg.solve(scaled, (right.T / size).T).T / size).T

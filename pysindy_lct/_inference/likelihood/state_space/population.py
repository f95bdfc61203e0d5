"""Each record's own parameters, integrated out around their modes: Laplace's method, or FOCE.

Records are independent, so the column of a parameter is also that of each record's own shift of
it, on that record's rows. The filter need know nothing of them. The periods of one subject share
their shifts, so within this file a "record" is a subject with all its periods.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError

from pysindy_lct._model.parameters.effects import Effect, differences_in
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.parameters.shifts import radius_of, scale_of, unit_of
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Floats, Ints

from .relevance import Penalties, Relevance
from .residuals import Equations, Evaluation

# A shift that widens a record's rows by less than this share cannot be seen in them.
_NO_WIDENING = 1e-6


class Population:
    """``whitened`` has the filter's columns and then its residual, whose rows are of ``records``.

    With ``choosing`` it settles anew what varies; True does so afresh, and None not at all.

    Attributes
    ----------
    keys, places : the parameters that vary, and their places among the free ones.
    scales : the change of each one's coordinate for a unit shift.
    roots : (records, keys, keys) of the covariances of the shifts, at given typical values.
    deviance : what the shifts add to the squares of the `project`ed residual.
    """

    def __init__(
        self,
        equations: Equations,
        at: Evaluation,
        whitened: Floats,
        records: Ints,
        choosing: bool | None,
    ) -> None:
        problem, free, covariates = (
            equations.mesh.problem,
            equations.free,
            equations.mesh.problem.covariates,
        )
        self._subjects = np.array(problem.subjects)
        firsts = np.unique(self._subjects, return_index=True)[1]
        self._records = records = self._subjects[records]
        count = len(firsts)
        places = np.array(equations.may_vary, dtype=int)
        rows, vector = (
            [free.rows[place] for place in places],
            free.vector(at.coefficients, at.point),
        )
        scales = np.array([scale_of(row, vector[p]) for row, p in zip(rows, places, strict=True)])
        differences = differences_in(at.effects)
        effects = [differences.get(row.key) for row in rows]
        shifts = np.column_stack(
            [one.shifts[firsts] if one else np.zeros(count) for one in effects]
        )
        columns = whitened.take(places, axis=1) * scales
        # The residual, as it would be if every record were the typical one.
        typical = whitened[:, -1] - np.einsum("ni,ni->n", columns, shifts.take(records, axis=0))
        apart = _by_record(columns, records, count).T
        information = (apart @ columns).reshape(count, len(places), len(places))
        gradients = -(apart @ typical).reshape(count, len(places))
        if not (np.isfinite(information).all() and np.isfinite(gradients).all()):
            raise LinAlgError("The model overflows.")
        self.relevance = Relevance(
            information, gradients, covariates, _penalties(equations), effects
        )
        if choosing is not None:
            self.relevance.choose(afresh=choosing)

        self.own = own = np.flatnonzero(self.relevance.varies)
        self.keys, self.places, self.scales = [rows[j].key for j in own], places[own], scales[own]
        self._units = [unit_of(rows[j]) for j in own]
        # All that may vary can move, if only back to the typical value.
        self._all = places, scales, shifts
        self._radii = np.array(list(map(radius_of, rows)))
        self._columns, spreads = columns[:, own], self.relevance.spreads[own]
        values, axes = np.linalg.eigh(
            information[:, own[:, None], own] * np.outer(spreads, spreads)
        )
        self._widening = widening = 1 + np.maximum(values, 0.0)
        self.roots = spreads[:, None] * axes / np.sqrt(widening)[:, None]
        # The directions in which a record's rows are widened by its shifts, and how to undo that.
        stacked = self.roots.reshape(count * len(own), len(own))
        widened = _by_record(self._columns, records, count) @ stacked
        self._widened = _by_record(widened, records, count)
        self._gathering = self._widened.T
        self._undoing = widening / (widening + np.sqrt(widening))
        self.deviance = float(np.log(widening).sum()) + self.relevance.penalty

        self._links = [
            (at, column)
            for at, linked in enumerate(self.relevance.linked[own])
            for column in np.flatnonzero(covariates.columns(linked)).tolist()
        ]
        self._design = np.zeros((count, len(own), len(self._links)))
        for link, (at_own, column) in enumerate(self._links):
            self._design[:, at_own, link] = covariates.design[:, column]
        self._of_links = np.einsum("ni,nil->nl", self._columns, self._design[records])
        self._basis, self._slope_root = self._of_links, np.empty((0, 0))
        if self._links:
            self._basis, triangle = np.linalg.qr(self._decorrelated(self._of_links))
            self._slope_root = np.linalg.pinv(triangle)
        self._whitened = np.column_stack([whitened[:, :-1], typical])
        self.whitened = self.project(self._whitened)
        self._pushed = np.zeros((count, len(own)))

    def profiled(self, gradient: Floats) -> Floats:
        """The gradient of the log determinant, with the random effects profiled out.

        It depends on the records' own values, and each record takes its rows' share of it. The
        next `step` moves the random effects along that share too.
        """
        shares = np.bincount(self._records, minlength=len(self.roots)) / len(self._records)
        own = np.outer(shares, gradient[self.places] * self.scales)
        self._pushed = -np.einsum("rij,rkj,rk->ri", self.roots, self.roots, own)
        return gradient + np.einsum("rk,rkp->p", own, self._following(self._whitened[:, :-1])[0])

    def _along(self, columns: Floats) -> Floats:
        """(records, keys, columns): the products with each record's own directions."""
        return (self._gathering @ columns).reshape(*self._undoing.shape, columns.shape[1])

    def _less(self, columns: Floats, factors: Floats) -> Floats:
        """Some columns, less a multiple of their part in each of the records' own directions."""
        return columns - self._widened @ (factors.reshape(-1, 1) * (self._gathering @ columns))

    def _decorrelated(self, columns: Floats) -> Floats:
        return self._less(columns, self._undoing)

    def project(self, columns: Floats) -> Floats:
        """The filter's columns, with the shifts and the covariates' slopes following."""
        columns = self._decorrelated(columns)
        return columns - self._basis @ (self._basis.T @ columns) if self._links else columns

    def within_records(self, columns: Floats) -> Floats:
        """The part of some columns that no shifts of the records could imitate, however large."""
        return self._less(columns, self._widening / np.maximum(self._widening - 1, _NO_WIDENING))

    def _following(self, columns: Floats) -> tuple[Floats, Floats]:
        """The (records, keys, columns) shifts that go best with each column, and the slopes."""
        if not self._links:
            return -self.roots @ self._along(columns), np.empty((0, columns.shape[1]))
        slopes = -self._slope_root @ (self._basis.T @ self._decorrelated(columns))
        random = self.roots @ self._along(columns + self._of_links @ slopes)
        return self._design @ slopes - random, slopes

    def step(self, change: Floats, share: float) -> tuple[Floats, dict[Key, Effect]]:
        """Each record's (records, parameters) move with a change of the typical values, and then
        the effects. A ``share`` of the way is taken, and no more than a linear model bears."""
        (places, scales, before), relevance = self._all, self.relevance
        shifts, slopes = self._following(self._whitened @ np.append(change / share, 1.0)[:, None])
        after = np.zeros(before.shape)
        after[:, self.own] = shifts[:, :, 0] + self._pushed
        typical = np.divide(change[places], scales, out=np.zeros(len(places)), where=scales != 0)
        moves = share * (after - before) + typical
        excess = np.abs(moves[:, self.own]) / np.maximum(self._radii, np.abs(typical))[self.own]
        moves[:, self.own] /= np.max(excess, axis=1, keepdims=True, initial=1.0)
        after[:, self.own] = (before + moves - typical)[:, self.own]
        changes = np.tile(change, (len(after), 1))
        changes[:, places] += (after - before) * scales
        effects = {}
        for at, (j, key) in enumerate(zip(self.own, self.keys, strict=True)):
            if key.role == Role.COEFFICIENT and abs(typical[j]) < 0.5:
                # The typical coefficient moves in a line, and the record's own in a logarithm.
                after[:, j] += typical[j] - math.log1p(typical[j])
            own = self._slopes_of(at, slopes[:, 0])
            effects[key] = Effect(
                self._units[at],
                after[self._subjects, j],
                relevance.spreads[j],
                relevance.linked[j],
                own,
            )
        return changes[self._subjects], effects

    def _slopes_of(self, at: int, links: Floats) -> Floats:
        """One key's entry for each column of the design, from one for each link."""
        table = np.zeros(self.relevance.slopes.shape[1])
        for value, (owner, column) in zip(links, self._links, strict=True):
            table[column] += value * (owner == at)
        return table

    @property
    def own_roots(self) -> Floats:
        """The `roots`, for each period."""
        return np.asarray(self.roots[self._subjects])

    def joint_root(self, root: Floats) -> Floats:
        """(periods, parameters, directions): a root of the covariance of each one's own
        coordinates, from ``root`` of the typical ones."""
        count, size = len(self.roots), len(root)
        links = self._of_links @ self._slope_root
        of_links = self._design @ self._slope_root - self.roots @ self._along(links)
        shifts = np.dstack(
            [self._following(self._whitened[:, :-1])[0] @ root, of_links, self.roots]
        )
        joint_root = np.zeros((count, size, shifts.shape[2]))
        joint_root[:, :, : root.shape[1]] = root
        joint_root[:, self.places] += self.scales[:, None] * shifts
        return np.asarray(joint_root[self._subjects])

    def slope_loadings(self, at: int, widening: float) -> Floats:
        """(directions, design columns): how one key's slopes follow those of `joint_root`.

        Their own directions are multiplied by ``widening``.
        """
        following = self._following(self._whitened[:, :-1])[1]
        rows = np.hstack([following, widening * self._slope_root]).T
        return np.array([self._slopes_of(at, row) for row in rows])

    def slope_errors(self, at: int, root: Floats) -> Floats:
        """The standard errors of one key's slopes."""
        following = self._following(self._whitened[:, :-1] @ root)[1]
        return self._slopes_of(at, np.linalg.norm(np.hstack([following, self._slope_root]), axis=1))


def _by_record(columns: Floats, records: Ints, count: int) -> sparse.csr_array:
    """(rows, records × columns): each record's own copy of the columns, which is 0 elsewhere."""
    n_rows, width = columns.shape
    places = width * records[:, None] + np.arange(width)
    entries = columns.ravel(), places.ravel(), width * np.arange(n_rows + 1)
    return sparse.csr_array(entries, (n_rows, count * width))


def _penalties(equations: Equations) -> Penalties:
    """The luckiest of many choices gains more than a given one. What the user declared is free."""
    mesh, count = equations.mesh, len(equations.may_vary)
    covariates, n_records = mesh.problem.covariates, mesh.n_subjects
    spread = math.log(max(mesh.n_samples.sum(), 8)) + 2 * math.log(count)
    sizes = np.bincount(covariates.owners, minlength=len(covariates.names))
    choice = 2 * math.log(max(count * len(covariates.names), 1))
    # With no record to spare, any covariate explains all that differs.
    links = np.where(sizes < n_records - 1, sizes * math.log(n_records) + choice, 1e6)
    return Penalties(spread * (mesh.problem.varying is None), links)

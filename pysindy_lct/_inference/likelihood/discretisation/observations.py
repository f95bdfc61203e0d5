"""The samples as rows of a linear map from the nodes, with independent errors of one size."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.linalg import cholesky_banded, solve_banded

from pysindy_lct._inference.likelihood.sampling.columns import Column
from pysindy_lct._model.measurements.gauge import Gauge, Response
from pysindy_lct._util.typing import Bools, Floats

# Samples further apart than this many cells count as independent, to keep the filter small.
_MOST_CELLS_LINKED = 24
# The most that one sample's error may inherit from the last; all of it would be singular.
_MOST_INHERITED = 0.999
# Errors that are smooth or have a white part are regressed on this many earlier ones.
_PREDECESSORS = 3
# A weight below this share of its row's largest comes from the rounding of a time on a node.
_NEGLIGIBLE_WEIGHT = 1e-7
# Samples are pooled if that leaves this many times fewer rows.
_WORTH_POOLING = 1.5
# With more samples than this, the memory of their matrix is dearer than the time to make it.
_MANY_SAMPLES = 1e5


class Errors(NamedTuple):
    """Errors that forget in ``time``, but for the share of their variance that is ``white``.

    The correlation of the rest over a gap d is exp(-d / time). If they are ``smooth`` it is
    (1 + 2 d / time) exp(-2 d / time), which is Matérn's of order 3/2 and has the same integral.
    """

    time: float = 0.0
    white: float = 0.0
    smooth: bool = False

    def correlation(self, gaps: Floats) -> Floats:
        """That of the errors of two different samples."""
        scaled = (1 + self.smooth) * np.abs(gaps) / self.time
        return np.asarray((1 - self.white) * (1 + self.smooth * scaled) * np.exp(-scaled))

    def fresh(self, gap: float) -> float:
        """The share of the variance that is new in each of a row of samples so far apart."""
        if not self.time:
            return 1.0
        return float(_regressions(np.full(_PREDECESSORS + 1, gap), self, math.inf)[-1, 0] ** -2)


class Reader:
    """One state's trusted samples, whose truth is ``matrix`` times its nodes.

    ``reading`` makes that matrix, before the samples' shares. ``times`` has each segment's, and
    ``step`` is the length of a cell.
    """

    def __init__(
        self,
        column: Column,
        reading: Callable[[], sparse.csr_array],
        times: Sequence[Floats],
        step: float,
        centre: float,
    ):
        whole = column.whole
        gauge = whole.gauge(column.noise)
        trusted = rows_of(whole.trusted)
        self.gauge: Gauge = gauge[trusted]
        self.outliers: Gauge = gauge[~whole.trusted]
        self.shares, self.centre = whole.shares[trusted], centre
        self._reading, self._times, self._step = reading, times, step
        self._matrix: sparse.csr_array | None = None
        self._rows: dict[Errors, Rows] = {}

    @cached_property
    def gaps(self) -> Floats:
        """The time since the sample before, in cells. An error that is unknown is not handed on."""
        gaps, vague = [np.diff(t, prepend=-np.inf) for t in self._times], self.gauge.is_vague
        return np.where(vague | np.roll(vague, 1), np.inf, np.concatenate(gaps) / self._step)

    @property
    def matrix(self) -> sparse.csr_array:
        if self._matrix is None:
            self._matrix = _scaled(_tidied(self._reading()), self.shares)
        return self._matrix

    def truth(self, nodes: Floats) -> Floats:
        return self.shares * self.centre + self.matrix @ (nodes - self.centre)

    def rows(self, errors: Errors, nodes: Floats, level: float, offset: Floats | None) -> Rows:
        """The samples, linearised where the truth is that of ``nodes`` plus ``offset``."""
        gauge = self.gauge
        if gauge.is_linear and offset is None and errors in self._rows:
            return self._rows[errors]
        known = self.shares * (self.centre + (0.0 if offset is None else offset))
        if gauge.is_linear:
            scales = np.sqrt(gauge.weights)
            y, response = scales * (gauge.values - known), Response(1.0, 1.0, len(scales))
            rest = -float(np.log(gauge.weights).sum() + np.log(self.outliers.weights).sum())
        else:
            read = self.matrix @ (nodes - self.centre)
            misfit = gauge.misfit(known + read, level)
            scales = math.sqrt(level) * misfit.slope
            y = math.sqrt(level) * misfit.residual + scales * read
            response = gauge.response(known + read, level, misfit)
            rests = np.append(misfit.rest, self.outliers.rest(level))
            rest = float(np.sum(rests - math.log(level)))
            if errors.time:
                rest += gauge.squeezing(known + read, level)
        rows = Rows(self, scales, y, errors, rest, response, offset is not None)
        if gauge.is_linear and offset is None and len(y) > _MANY_SAMPLES:
            # The mesh keeps what it makes of these rows, which serves every path.
            self._matrix = None
        elif gauge.is_linear and offset is None:
            # A search keeps to few correlations at a time.
            self._rows = dict(list(self._rows.items())[-3:]) | {errors: rows}
        return rows


class Rows:
    """One state's samples, each times its ``scale`` so that all have the same variance.

    ``errors`` that are correlated, over a time in cells, are whitened by taking from each sample
    what it inherits from those before. Samples that outnumber the nodes are then pooled, so
    the cost of the filter does not grow with their density.

    Attributes
    ----------
    matrix, y : the rows.
    leftover : the sum of squares that pooling has set beyond any path's reach.
    rest : what the samples add to the deviance, beyond what plain noise of their level would.
    """

    def __init__(
        self,
        reader: Reader,
        scales: Floats,
        y: Floats,
        errors: Errors,
        rest: float,
        response: Response,
        has_offset: bool,
    ) -> None:
        self.rest, self.response, self.leftover = rest, response, 0.0
        whitening = pooling = None
        matrix = _scaled(reader.matrix, scales)
        if errors.time > 0 and len(y) > 1:
            whitening = _whitening(reader.gaps, errors)
            matrix, y = _tidied(whitening @ matrix), whitening @ y
            self.rest -= 2 * float(np.log(whitening.diagonal()).sum())
        if len(y) > _WORTH_POOLING * matrix.shape[1]:
            pooling, total = _Pooling(matrix), y @ y
            matrix, y = pooling.rows, pooling(y)
            self.leftover = max(float(total - y @ y), 0.0)
        self.matrix, self.y = matrix, y
        self.has_offset = has_offset
        self._steps = (scales * reader.shares, whitening, pooling) if has_offset else None

    def of(self, changes: Floats) -> Floats:
        """What (samples, k) changes of the offset, as each sample sees it, add to the rows."""
        assert self._steps is not None
        scales, whitening, pooling = self._steps
        changes = scales[:, None] * changes
        if whitening is not None:
            changes = whitening @ changes
        return changes if pooling is None else pooling(changes)


class Observations:
    """All states' rows, in the order in which the filter can read them.

    Attributes
    ----------
    matrix, y : the rows, over the unknowns ordered by node and then state.
    states : the state that each row reads.
    depths : for each state, the most nodes that one row spans.
    response : (3, states) the fields of each state's `Response`.
    parts : each state's own rows, if they have offsets.
    """

    def __init__(self, parts: Sequence[Rows]) -> None:
        n_states, n_nodes = len(parts), parts[0].matrix.shape[1]
        self.parts = [part for part in parts if part.has_offset]
        self.response = np.array([part.response for part in parts]).T
        self.leftover = np.array([part.leftover for part in parts])
        self.rest = sum(part.rest for part in parts)
        self.depths = np.ones(n_states, dtype=int)
        counts = np.concatenate([np.diff(part.matrix.indptr) for part in parts])
        nodes = np.concatenate([part.matrix.indices for part in parts])
        ends = np.cumsum(counts)
        first, last = nodes[ends - counts], nodes[ends - 1]
        states = np.repeat(np.arange(n_states), [len(part.y) for part in parts])
        np.maximum.at(self.depths, states, last - first + 1)
        self._order = order = np.argsort(last, kind="stable")
        self.states, counts = states[order], counts[order]
        self.read_ends = np.append(0, np.cumsum(counts)).astype(np.int32)
        entries = np.repeat(ends[order] - self.read_ends[1:], counts) + np.arange(len(nodes))
        self.matrix = sparse.csr_array(
            (
                np.concatenate([part.matrix.data for part in parts])[entries],
                (nodes[entries] * n_states + np.repeat(self.states, counts)).astype(np.int32),
                self.read_ends,
            ),
            (len(order), n_nodes * n_states),
        )
        self.y = self.merged([part.y for part in parts])
        self.row_ends = np.searchsorted(last[order], np.arange(n_nodes + 1))

    def merged(self, by_state: Sequence[Floats]) -> Floats:
        """Values for the rows of each state, in the order of all rows."""
        return np.concatenate(by_state)[self._order]

    def by_state(self, values: Floats) -> Floats:
        """The sum of one value for each row, over each state's rows."""
        return np.bincount(self.states, values, len(self.depths)).astype(float)


def rows_of(marked: Bools) -> Bools | slice:
    """An index of the marked rows, which copies nothing if that is all of them."""
    return slice(None) if marked.all() else marked


def _scaled(matrix: sparse.csr_array, scales: Floats) -> sparse.csr_array:
    if (scales == 1).all():
        return matrix
    data = matrix.data * np.repeat(scales, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _tidied(matrix: sparse.sparray) -> sparse.csr_array:
    """The matrix, sorted and without its negligible weights. Its own arrays may be changed."""
    matrix = sparse.csr_array(matrix)
    matrix.sort_indices()
    if matrix.nnz:
        sizes = np.abs(matrix.data)
        largest = np.maximum.reduceat(sizes, matrix.indptr[:-1])
        matrix.data[sizes < np.repeat(_NEGLIGIBLE_WEIGHT * largest, np.diff(matrix.indptr))] = 0.0
        matrix.eliminate_zeros()
    return matrix


def _whitening(gaps: Floats, errors: Errors) -> sparse.csr_array:
    """The `_regressions` as a matrix."""
    weights = _regressions(gaps, errors, _MOST_CELLS_LINKED)[:, ::-1]
    columns = np.arange(len(gaps))[:, None] + np.arange(1 - weights.shape[1], 1)
    kept = columns >= 0
    rows = np.append(0, np.cumsum(kept.sum(axis=1)))
    return sparse.csr_array((weights[kept], columns[kept], rows), (len(gaps),) * 2)


def _regressions(gaps: Floats, errors: Errors, reach: float) -> Floats:
    """(samples, lags): the weights that take from each error its regression on the last.

    If the errors are smooth or part white, the regression is on a few.
    """
    order = min(_PREDECESSORS if errors.white or errors.smooth else 1, len(gaps) - 1)
    gaps = np.where(gaps > 0, np.maximum(gaps, -errors.time * math.log(_MOST_INHERITED)), np.inf)
    rows = np.arange(len(gaps))[:, None] - np.arange(order)
    ago = np.zeros((len(gaps), order + 1))
    ago[:, 1:] = np.cumsum(gaps[np.maximum(rows, 0)], axis=1)
    # Even sampling repeats one regression, which is solved once for each run of it.
    is_new = np.append(True, ~np.isclose(ago[1:], ago[:-1], rtol=1e-12, atol=0).all(axis=1))
    ago = ago[is_new]
    linked = (ago <= reach + 0.01) & np.isfinite(ago)
    ago = np.where(linked, ago, 0.0)
    covariances = errors.correlation(ago[:, :, None] - ago[:, None])
    covariances *= linked[:, :, None] & linked[:, None]
    covariances[:, np.arange(order + 1), np.arange(order + 1)] = 1.0
    # The first row of the precision is the regression, over the variance that it leaves.
    first = np.linalg.inv(covariances)[:, 0]
    return np.asarray(first / np.sqrt(first[:, :1]))[np.cumsum(is_new) - 1]


class _Pooling:
    """At most one row for each node, with the same sums of squares up to a constant."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        gram = sparse.tril(matrix.T @ matrix, format="coo")
        bands = np.zeros((np.max(gram.row - gram.col) + 1, gram.shape[0]))
        bands[gram.row - gram.col, gram.col] = gram.data
        # The ridge lets the factor pass nodes that no sample reads. Their rows are dropped.
        nearby = ndimage.maximum_filter1d(bands[0], 2 * len(bands) + 1)
        ridge = 1e-12 * np.where(nearby > 0, nearby, 1.0)
        bands[0] += ridge
        self._matrix, self._factor = matrix, cholesky_banded(bands, lower=True)
        self._kept = np.flatnonzero(np.sum(self._factor**2, axis=0) > 100 * ridge)
        lower = sparse.dia_array((self._factor, -np.arange(len(bands))), gram.shape)
        self.rows = _tidied(sparse.csr_array(lower.T)[self._kept])

    def __call__(self, values: Floats) -> Floats:
        shape = len(self._factor) - 1, 0
        pooled = solve_banded(shape, self._factor, self._matrix.T @ values, check_finite=False)
        return np.asarray(pooled[self._kept])

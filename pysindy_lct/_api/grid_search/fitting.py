"""The regressions of all the candidates that share their delays."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

from pysindy_lct._inference.regression.fit import usable_rows
from pysindy_lct._inference.regression.optimizers import has_bounds, regress
from pysindy_lct._model.terms.term_set import TermSet
from pysindy_lct._pysindy.stridge import STRidge, solve_normal_equations
from pysindy_lct._util.typing import Floats, Ints

from .grid import Batch

# One table of columns holds at most this many for terms with constants, and this many values.
_MOST_COLUMNS = 128
_MOST_VALUES = 4_000_000


def fit_candidates(family: Batch, inputs: Floats, targets: Floats) -> Iterator[Floats | str]:
    """For each of the family's settings, the coefficients or the reason why there are none."""
    problem = family.problem
    on_gram = type(family.optimizer) is STRidge
    on_gram = on_gram and len(inputs) > 1 and not has_bounds(problem.lower, problem.upper).any()
    for columns, libraries in column_tables(problem.terms, inputs, np.array(family.constants)):
        if on_gram:
            with np.errstate(all="ignore"):
                gram = columns @ columns.T
            # The plain path takes undefined terms, and squares that overflow or vanish.
            if np.isfinite(gram).all() and not columns[np.diag(gram) < 1e-280].any():
                moments, energy = columns @ targets, np.sum(targets**2, axis=0)
                yield from solve_normal_equations(
                    family.optimizer, gram, moments, energy, libraries
                )
                continue
        for library in libraries:
            yield _fit_one(family, columns[library].T, targets)


def column_tables(
    terms: TermSet, inputs: Floats, constants: Floats
) -> Iterator[tuple[Floats, Ints]]:
    """The library under each row of ``constants``, with the terms that hold none computed once.

    Yields a table (columns, rows), and for several settings the columns that make up their library.
    """
    varies = terms.uses_constant.any(axis=1)
    shared = terms.evaluate(inputs, (), np.flatnonzero(~varies).tolist()).T
    varying = np.flatnonzero(varies).tolist()
    room = min(_MOST_COLUMNS, _MOST_VALUES // max(len(inputs), 1))
    per_table = max(room // max(len(varying), 1), 1)
    for first in range(0, len(constants), per_table):
        values = constants[first : first + per_table]
        each = np.broadcast_to(inputs, (len(values), *inputs.shape))
        own = np.moveaxis(terms.evaluate(each, values.T[:, :, None], varying), -1, 0)
        libraries = np.empty((len(values), len(terms)), dtype=int)
        libraries[:, ~varies] = np.arange(len(shared))
        count = len(varying) * len(values)
        libraries[:, varies] = len(shared) + np.arange(count).reshape(-1, len(values)).T
        yield np.vstack([shared, own.reshape(count, len(inputs))]), libraries


def _fit_one(family: Batch, theta: Floats, targets: Floats) -> Floats | str:
    problem = family.problem
    try:
        rows = usable_rows(theta, problem.terms)
        with warnings.catch_warnings():
            # A poor candidate is expected to upset the optimizer.
            warnings.simplefilter("ignore")
            return regress(
                family.optimizer, theta[rows], targets[rows], problem.lower, problem.upper
            ).coefficients
    except (ValueError, ArithmeticError) as error:
        return str(error)

"""The unrefined fit: one regression of derivatives on terms, at given delays and constants."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np

from pysindy_lct._inference.fit import Fit, Rival
from pysindy_lct._inference.problem import Problem
from pysindy_lct._model.kernels.kernels import GammaKernel, Kernel
from pysindy_lct._model.parameters.values import Values
from pysindy_lct._model.results import Check
from pysindy_lct._model.terms.term_set import TermSet
from pysindy_lct._util.typing import Bools, Floats

from .design import Memory, differentiate
from .optimizers import regress

_FEWEST_ROWS = 2


def fit_regression(
    problem: Problem, optimizer: Any, differentiation: Any, parameters: Values | None = None
) -> Fit:
    """Fit the coefficients, at the kernels and constants of ``parameters`` or of ``problem``."""
    if parameters is None:
        given = ((cast(float, c.mean), cast(float, c.chain_length)) for c in problem.copies)
        kernels: tuple[Kernel, ...] = tuple(GammaKernel(*pair) for pair in given)
        constants = np.array([entry.unknown for entry in problem.terms.constants], dtype=float)
    else:
        kernels, constants = parameters.kernels, parameters.constants
    # With no delay, every row that PySINDy uses is kept.
    memories = [
        Memory(record, differentiate(record, differentiation, drop_edges=bool(problem.copies)))
        for record in problem.records
    ]
    blocks, derivatives, weights = [], [], []
    for memory in memories:
        rows = memory.smoothed.keep & memory.informed(problem.variables, kernels)
        blocks.append(
            problem.terms.evaluate(memory.inputs(problem, kernels, constants)[rows], constants)
        )
        derivatives.append(memory.smoothed.x_dot[rows])
        # An equation reads all of a row's states, so the row is as precise as they are on average.
        of_states = memory.record.readings.weights[memory.smoothed.rows]
        weights.append(np.nan_to_num(of_states).mean(axis=1)[rows])
    theta, targets = np.vstack(blocks), np.vstack(derivatives)
    rows = usable_rows(theta, problem.terms)
    roots = np.sqrt(np.concatenate(weights))[:, None]
    theta, targets = (part * (roots / np.sqrt(np.mean(roots**2))) for part in (theta, targets))
    coefficients, optimizer = regress(
        optimizer, theta[rows], targets[rows], problem.lower, problem.upper
    )
    fitted = Values(coefficients, kernels, constants)
    score = _bic(theta[rows], targets[rows], coefficients)
    checks = (*_check_domain(theta, problem.terms), *_check_memory(problem, memories, fitted))
    return Fit(
        fitted,
        (Rival(score, fitted),),
        smoothed_states(memories),
        checks=checks,
        optimizer=optimizer,
    )


def smoothed_states(memories: Sequence[Memory]) -> tuple[Floats, ...]:
    """The smoothed states at each record's own rows; NaN outside the measured span."""
    trajectories = tuple(np.full(memory.record.x.shape, np.nan) for memory in memories)
    for trajectory, memory in zip(trajectories, memories, strict=True):
        trajectory[memory.smoothed.rows] = memory.smoothed.x
    return trajectories


def usable_rows(theta: Floats, terms: TermSet) -> Bools:
    """The rows in which every term has a value. Too few of them is an error."""
    rows = np.asarray(np.isfinite(theta).all(axis=1))
    if len(theta) < _FEWEST_ROWS:
        raise ValueError(
            "Too few rows are left to fit, once gaps and the ends of the smoothing window are set "
            "aside. Use a longer record or a shorter window."
        )
    if rows.sum() < max(_FEWEST_ROWS, len(rows) / 2):
        raise ValueError(
            f"The term {_worst_term(theta, terms)!r} is undefined or infinite on most of the "
            "data. Take it out of the library, or shift the data into its domain."
        )
    return rows


def _worst_term(theta: Floats, terms: TermSet) -> str:
    return terms.names[int(np.argmin(np.isfinite(theta).sum(axis=0)))]


def _bic(theta: Floats, targets: Floats, coefficients: Floats) -> float:
    n = len(targets)
    errors = np.mean((targets - theta @ coefficients.T) ** 2, axis=0)
    fit = n * np.log(np.maximum(errors, np.finfo(float).tiny)).sum()
    return float(fit + np.count_nonzero(coefficients) * np.log(n))


def _check_domain(theta: Floats, terms: TermSet) -> Iterator[Check]:
    lost = int(np.sum(~np.isfinite(theta).all(axis=1)))
    if lost:
        yield Check(
            "undefined_term",
            f"{lost} of {len(theta)} rows were left out, because a term such as "
            f"{_worst_term(theta, terms)!r} is undefined there.",
            "Take it out of the library, or shift the data into its domain.",
            serious=True,
        )


def _check_memory(problem: Problem, memories: Sequence[Memory], fitted: Values) -> Iterator[Check]:
    for copy in problem.copies_in_use(fitted.coefficients != 0):
        own = problem.variables[copy]
        known = max(np.median(m.smoothed.t) - max(map(m.known_since, own)) for m in memories)
        if fitted.kernels[copy].cdf(known) < 0.9:
            yield Check(
                "long_memory",
                f"The memory of {problem.copy_names[copy]} reaches before the start for most of "
                "the record, and that past is unknown.",
                "Use a longer record or a shorter delay, or give the past as history.",
                serious=True,
            )

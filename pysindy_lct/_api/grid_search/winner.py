"""From the best candidate of a grid to a fitted estimator."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pysindy_lct._api.describing import build_problem
from pysindy_lct._data.dataset import Data
from pysindy_lct._inference.discovery import polish
from pysindy_lct._inference.fit import Fit
from pysindy_lct._inference.problem import Problem
from pysindy_lct._inference.regression.fit import fit_regression, smoothed_states
from pysindy_lct._model.description import DelayedCopy
from pysindy_lct._model.parameters.table import Values
from pysindy_lct._model.results import Check
from pysindy_lct._model.unknowns import Between, Unknown

from .grid import Delays, configured
from .scoring import Block


@dataclass(frozen=True, eq=False)
class Winner:
    """A candidate: one point of a block's delays, and the index of one of its settings."""

    block: Block
    delays: Delays
    setting: int
    bic: float

    @property
    def params(self) -> dict[str, Any]:
        return self.delays.params | self.block.family.settings[self.setting]


def find_winner(blocks: Sequence[Block], index: int, bic: float) -> Winner:
    """The candidate at this place in the order of the scores."""
    for block in blocks:
        delay, setting = divmod(index, len(block.family.settings))
        if delay < len(block.family.delays):
            break
        index -= len(block.family.delays) * len(block.family.settings)
    return Winner(block, block.family.delays[delay], setting, bic)


def fit_winner(
    winner: Winner,
    estimator: Any,
    dataset: Data,
    *,
    refit: bool,
    n_jobs: int | None,
    verbose: bool,
) -> Any:
    """The winner as it was scored, or refitted to all rows and polished if the estimator asks."""
    family = winner.block.family
    model = configured(estimator, winner.params)
    problem = build_problem(model, dataset)
    coefficients: Any = winner.block.fit(winner.delays.kernels)[winner.setting]
    scored = Values(coefficients, winner.delays.kernels, family.constants[winner.setting])
    if not refit:
        memories = [split.memory for split in winner.block.splits]
        fit = Fit(scored, ((winner.bic, scored),), smoothed_states(memories))
    elif model.refine:
        problem = _released(problem, estimator, winner, dataset)
        fit = polish(
            problem,
            scored,
            choose_terms=model.optimizer is None,
            effort=model.effort,
            n_jobs=n_jobs,
            verbose=verbose,
        )
    else:
        fit = fit_regression(problem, model.optimizer, model.differentiation_method)
    if not (refit and model.refine):
        fit = replace(fit, checks=(*fit.checks, *_checks(problem, winner.block, fit.parameters)))
    model._adopt(dataset, problem, fit)
    return model


def _released(problem: Problem, estimator: Any, winner: Winner, dataset: Data) -> Problem:
    """Free what the grid varied, as far as the estimator's own settings leave it unknown."""
    family = winner.block.family
    others = {name: value for name, value in winner.params.items() if name == "delayed"}
    own = build_problem(configured(estimator, others), dataset)
    copies = []
    for index, (copy, asked) in enumerate(zip(problem.copies, own.copies, strict=True)):
        tried = [delay.kernels[index] for delay in family.delays]
        mean = _unknown(asked.mean, copy.mean, {kernel.mean for kernel in tried})
        shapes = {kernel.chain_length for kernel in tried}
        shape = _unknown(asked.chain_length, copy.chain_length, shapes)
        copies.append(DelayedCopy(copy.source, mean, shape))
    unknowns = {(entry.owner, entry.name): entry.unknown for entry in own.terms.constants}
    constants = []
    for index, entry in enumerate(problem.terms.constants):
        asked_for = unknowns.get((entry.owner, entry.name), entry.unknown)
        values = {row[index] for row in family.constants}
        constants.append(replace(entry, unknown=_unknown(asked_for, entry.unknown, values)))
    terms = replace(problem.terms, constants=tuple(constants))
    return replace(problem, copies=tuple(copies), terms=terms)


def _unknown(asked: Unknown, best: Any, tried: set[float]) -> Unknown:
    allowed = asked.low <= best <= asked.high if isinstance(asked, Between) else best > 0
    free = asked is None or isinstance(asked, Between)
    return asked if free and allowed and len(tried) > 1 else best


def _checks(problem: Problem, block: Block, fitted: Values) -> Iterator[Check]:
    if block.blows_up(fitted):
        yield Check(
            "blows_up",
            "The winner blows up when it is simulated. On an oscillating record, a delay half a "
            "cycle too long can fit the derivatives with flipped signs.",
            "Try criterion='trajectory', a shorter grid, or constraints on the signs.",
            serious=True,
        )
    used = fitted.coefficients.any(axis=0) @ problem.reads
    for index, kernel in enumerate(fitted.kernels):
        tried = {delay.kernels[index].mean for delay in block.family.delays}
        if used[index] and len(tried) > 2 and kernel.mean in (min(tried), max(tried)):
            name = problem.terms.input_names[problem.n_present + index]
            yield Check(
                "on_bound",
                f"The mean delay of {name}, {kernel.mean:g}, is at the end of its grid.",
                "Extend the grid.",
            )

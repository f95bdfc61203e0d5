"""What differs between records, in the user's terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysindy_lct._inference.fit import Varied
from pysindy_lct._model.parameters.effects import Covariates
from pysindy_lct._model.unknowns import Role

from .fitted import Fitted
from .simulation import Band


@dataclass(frozen=True, eq=False)
class Variation:
    """How one constant differs between records, as listed in ``variations_``.

    Attributes
    ----------
    over : str
        ``"records"``.
    probability : float
        The chance that it varies at all. It is 1 if that was declared.
    values : Band
        Its value in each record, with 95% limits.
    spread, spread_interval : float, (float, float)
        The standard deviation of its logarithm between records, after the covariates, and the 95%
        interval. For a constant whose bounds span 0, that of the constant itself.
    effects, effect_intervals : dict
        For each covariate that matters: the power of its ratio to the median if it is positive,
        or else the change of the logarithm for each unit. Text has a dict with each level's factor.
    steps, step_intervals : tuple
        Empty, for a constant that differs between records.

    Examples
    --------
    >>> import numpy as np
    >>> from pysindy_lct import DistributedDelaySINDy, KnownModel
    >>> t, noise = np.arange(12.0), np.random.default_rng(0).normal(0, 0.005, (3, 12))
    >>> runs = list(np.exp(-np.outer([0.1, 0.2, 0.4], t)) + noise)
    >>> model = DistributedDelaySINDy(known=KnownModel({"x": "-k * x"}, constants={"k": None}))
    >>> model.fit(runs, [t] * 3, feature_names=["x"]).variations_["k"].values.estimate.round(1)
    array([0.1, 0.2, 0.4])
    """

    over: str
    probability: float
    values: Band
    spread: float
    spread_interval: tuple[float, float]
    effects: dict[str, Any]
    effect_intervals: dict[str, Any]
    steps: tuple[Any, ...] = ()
    step_intervals: tuple[Any, ...] = ()


def variations_of(fitted: Fitted) -> dict[Any, Variation]:
    """By their keys in ``varying``."""
    table, found = fitted.problem.parameters, {}
    for key, varied in fitted.fit.variations.items():
        row = table.coefficient(*key[1:]) if key.role == Role.COEFFICIENT else table[key]
        spread, low, high = varied.spread.tolist()
        found[row.title] = Variation(
            "records",
            varied.probability,
            Band(*varied.values.copy()),
            spread,
            (low, high),
            _effects(fitted.problem.covariates, varied, lambda three: three[0]),
            _effects(fitted.problem.covariates, varied, lambda three: (three[1], three[2])),
        )
    return found


def key_text(fitted: Fitted, key: str | tuple[str, str]) -> str:
    """A key of ``variations_`` in words."""
    if isinstance(key, str):
        return key
    owner, name = key
    return (
        f"{name} in ({owner})'" if owner in fitted.by_states.state_names else f"{name} in {owner}"
    )


def _effects(
    covariates: Covariates, varied: Varied, pick: Callable[[list[float]], Any]
) -> dict[str, Any]:
    effects: dict[str, Any] = {}
    for at in np.flatnonzero(varied.linked).tolist():
        own = {
            level: slopes
            for owner, level, slopes in zip(
                covariates.owners, covariates.levels, varied.slopes.T, strict=True
            )
            if owner == at
        }
        if None in own:
            effects[covariates.names[at]] = pick(own[None].tolist())
            continue
        shifts = {
            level: own.get(level, np.zeros(3)) for level in dict.fromkeys(covariates.values[at])
        }
        effects[covariates.names[at]] = {
            level: pick((three if varied.additive else np.exp(three)).tolist())
            for level, three in shifts.items()
        }
    return effects

"""What a parameter adds to a score: minus twice the log of its prior, up to a constant."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

# Of two terms that fit alike, such as u and u² for a switch, the one of lower degree wins.
_DEGREE_PENALTY, HIGHEST_PENALISED_DEGREE = 2.5, 4
# A kernel with much weight at lag 0 is in part the present, and can imitate other terms. This is
# the penalty of each e-fold of shape below 1.
_SINGULAR_PENALTY = 5.0
# People write their signs into a formula, so a constant is negative only if the record insists.
_NEGATIVE_PENALTY = 4.0


class Scales(NamedTuple):
    """What a prior may know of the records."""

    log_samples: float
    timescale: float


@dataclass(frozen=True)
class Prior:
    """Estimating the parameter costs ``logs`` times the log of the samples, plus ``extra``.

    ``spread`` is the most by which draws of its coordinate may scatter.
    """

    logs: float = 1.0
    extra: float = 0.0
    spread: float = math.inf

    def penalty(self, value: float, scales: Scales) -> float:
        """What this value costs besides."""
        return 0.0


AKAIKE = Prior(logs=0.0, extra=2.0)


def term_prior(n_terms: int, degree: float = 1.0, reshapes: bool = False) -> Prior:
    """The luckiest of many terms gains more than a given one.

    A term that ``reshapes`` a spread pulse is a bump of another shape, and pays as a shape does.
    """
    degree = min(max(degree, 1.0), HIGHEST_PENALISED_DEGREE)
    return Prior(1.0 + reshapes, 2 * math.log(max(n_terms, 1)) + _DEGREE_PENALTY * (degree - 1))


class FewPeriods(Prior):
    """A delay of many periods is one of many that fit alike."""

    def penalty(self, value: float, scales: Scales) -> float:
        return 2 * math.log(1 + value / (2 * math.pi * scales.timescale))


class NotSingular(Prior):
    def penalty(self, value: float, scales: Scales) -> float:
        return _SINGULAR_PENALTY * math.log(1 / min(value, 1.0))


class RatherPositive(Prior):
    def penalty(self, value: float, scales: Scales) -> float:
        return _NEGATIVE_PENALTY * (value < 0)

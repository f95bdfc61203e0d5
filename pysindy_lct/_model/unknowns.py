"""The one convention for unknowns: a number is fixed, None is free, Between is bounded."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real


@dataclass(frozen=True)
class Between:
    """Bounds on a quantity that is to be estimated.

    Parameters
    ----------
    low, high : float
        The bounds, with ``low < high``. Either may be infinite.

    Examples
    --------
    >>> from pysindy_lct import Between
    >>> Between(5, 20)
    Between(low=5.0, high=20.0)
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            value = getattr(self, name)
            if not isinstance(value, Real) or math.isnan(value):
                raise ValueError(
                    f"Between needs two numbers, but {name} is {value!r}. "
                    "Bound a delay on dated records by numbers in the estimator's time_unit."
                )
            object.__setattr__(self, name, float(value))
        if self.low >= self.high:
            raise ValueError(
                f"Between needs low < high, but got {self.low:g} and {self.high:g}. "
                "To fix a value, pass the number itself."
            )


Unknown = float | Between | None


def is_fixed(unknown: Unknown) -> bool:
    """Whether the user gave the value itself."""
    return not (unknown is None or isinstance(unknown, Between))

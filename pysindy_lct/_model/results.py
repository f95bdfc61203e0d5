"""The bands, the delays and the checks that a fit reports."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from .kernels.kernels import Kernel


class Band(NamedTuple):
    """An estimate with its lower and upper limits.

    ``forecast``, ``trajectory``, ``simulate_band`` and the methods of `Posterior` return a Band.

    Attributes
    ----------
    estimate, lower, upper : float, or ndarray or DataFrame of shape (n_times, n_states)
        The estimate and its limits. A limit is infinite from the time at which too many of the
        models drawn from the posterior have blown up. In a forecast, that means half of them.

    Examples
    --------
    >>> import numpy as np
    >>> from pysindy_lct import Band
    >>> band = Band(np.array([[2.0]]), np.array([[1.5]]), np.array([[3.0]]))
    >>> band.upper - band.lower
    array([[1.5]])
    """

    estimate: Any
    lower: Any
    upper: Any


@dataclass(frozen=True)
class Delay:
    """One delay of a fitted model, as listed in ``delays_``.

    Attributes
    ----------
    variable : str
        The name of the state or control that is delayed.
    name : str
        The name of its delayed copy in the equations, such as ``P_tau``.
    kernel : Kernel
        The probability density of the lag. It has the methods ``pdf`` and ``cdf``.
    mean, chain_length, spread : float
        The kernel's mean, its shape parameter mean² / spread², and its standard deviation. The
        chain length is 1 for an exponential kernel, and infinite for a discrete delay.
    mean_interval, chain_length_interval : (float, float) or None
        The 95% intervals, or None with ``refine=False``. The interval of the mean also covers the
        other plausible models in which the same variable is delayed.
    probability : float or None
        The probability that this variable acts with a delay at all, or None with ``refine=False``.

    Examples
    --------
    >>> from pysindy_lct import Delay, GammaKernel
    >>> Delay("P", "P_tau", GammaKernel(20, 100)).spread
    2.0
    """

    variable: str
    name: str
    kernel: Kernel
    mean_interval: tuple[float, float] | None = None
    chain_length_interval: tuple[float, float] | None = None
    probability: float | None = None

    @property
    def mean(self) -> float:
        """The mean delay."""
        return self.kernel.mean

    @property
    def chain_length(self) -> float:
        """The kernel's shape, which is mean² / spread²."""
        return self.kernel.chain_length

    @property
    def spread(self) -> float:
        """The kernel's standard deviation."""
        return self.kernel.spread


@dataclass(frozen=True)
class Check:
    """One reason to doubt a fit, as listed in ``checks_``.

    Attributes
    ----------
    name : str
        A fixed name that programs can test for, such as ``"on_bound"``.
    message : str
        What the check found.
    remedy : str
        What you can do about it.
    serious : bool
        Whether the check also gave a `FitWarning`.
    cause : str or None
        If this check is probably a symptom of another, serious check, the name of that check. Deal
        with the cause first.

    Examples
    --------
    >>> from pysindy_lct import Check
    >>> print(Check("on_bound", "The delay is on its upper bound.", "Widen the bounds."))
    The delay is on its upper bound. Widen the bounds.
    """

    name: str
    message: str
    remedy: str
    serious: bool = False
    cause: str | None = None

    def __post_init__(self) -> None:
        # A comparison of NumPy numbers gives a NumPy bool, which JSON cannot hold.
        object.__setattr__(self, "serious", bool(self.serious))

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}"

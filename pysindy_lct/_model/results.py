"""What a fit hands back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pysindy_lct._util.typing import Floats, Ints

from .kernels.kernels import Kernel
from .measurements.gauge import Scatter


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
        The density of the lag, with ``pdf`` and ``cdf``.
    mean, chain_length, spread : float
        The kernel's mean, its shape (infinite for a discrete delay) and its standard deviation.
    mean_interval, chain_length_interval : (float, float) or None
        95% intervals; None when the fit was not refined. That of the mean allows for the
        plausible rivals that delay the same variable.
    probability : float or None
        The chance that this variable acts with a delay at all; None when the fit was not refined.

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
        """The kernel's shape: mean² / spread²."""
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
        A fixed key, such as ``"on_bound"``.
    message : str
        What was seen.
    remedy : str
        What to do about it.
    serious : bool
        Whether it also raised a `FitWarning`.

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

    def __post_init__(self) -> None:
        # A comparison of NumPy numbers gives a NumPy bool, which JSON cannot hold.
        object.__setattr__(self, "serious", bool(self.serious))

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}"


@dataclass(frozen=True, eq=False)
class Values:
    """The numbers of one model, in the user's units.

    ``coefficients`` is (states, terms). There is one kernel for each delayed copy on offer and
    one value for each constant of the terms, whether the model uses them or not.
    """

    coefficients: Floats
    kernels: tuple[Kernel, ...]
    constants: Floats


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """95% intervals, and seeded draws of the parameters for bands.

    The intervals have a last axis of 2, after (states, terms), (copies,), (copies,) and
    (constants,). Those of fixed or unused quantities have no width. ``noise`` is that of each
    state's samples, and ``process_noise`` the deviation of its dynamics per root unit time.
    ``start_draws`` is (draws, states): the first record's first state that goes with each draw.
    The probabilities are (states, terms) and (copies,).
    """

    coefficients: Floats
    means: Floats
    chain_lengths: Floats
    constants: Floats
    draws: tuple[Values, ...]
    start_draws: Floats
    noise: tuple[Scatter, ...]
    process_noise: Floats
    term_probabilities: Floats | None = None
    delay_probabilities: Floats | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """The outcome of any way of fitting.

    Attributes
    ----------
    rivals : each model tried with its score (a BIC, so lower is better), the winner first.
    trajectories : for each record, the fitted or smoothed states at its rows; NaN before its start.
    outliers : for each record, the (row, state) pairs of the samples that were set aside.
    residuals : for each record, each sample's residual in standard deviations of its own noise.
    origin : the time and state at which the first record starts, if not at its first sample.
    solution : the likelihood's own `Solution`, if the fit was refined.
    optimizer : the fitted copy of the user's.
    """

    parameters: Values
    rivals: tuple[tuple[float, Values], ...]
    trajectories: tuple[Floats, ...]
    uncertainty: Uncertainty | None = None
    checks: tuple[Check, ...] = ()
    outliers: tuple[Ints, ...] = ()
    residuals: tuple[Floats, ...] = ()
    origin: tuple[float, Floats] | None = None
    solution: Any = None
    optimizer: Any = None

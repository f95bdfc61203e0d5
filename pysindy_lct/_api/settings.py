"""Read and check an estimator's settings, one at a time."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from pysindy_lct._data.dataset import Data, read_dataset
from pysindy_lct._data.inputs.clock import is_duration
from pysindy_lct._data.inputs.sequences import as_keys, is_sequence
from pysindy_lct._data.layout import Layout
from pysindy_lct._data.stages.measuring import read_period
from pysindy_lct._model.description import DelayedCopy
from pysindy_lct._model.unknowns import Between, Unknown, is_fixed
from pysindy_lct._util.limits import MAX_CHAIN_LENGTH

from .statement import given_inputs

KERNELS = ("gamma", "erlang", "mixture")


def read_data(
    estimator: Any,
    x: Any,
    t: Any = None,
    x_dot: Any = None,
    u: Any = None,
    feature_names: Any = None,
    sample_weight: Any = None,
) -> Data:
    """The arguments of ``fit``, read as the estimator's settings direct."""
    return read_dataset(
        x,
        t,
        x_dot,
        u,
        feature_names,
        sample_weight,
        controls=estimator.controls,
        measurements=estimator.measurements,
        inputs=given_inputs(estimator.known, estimator.measurements),
        history=estimator.history,
        time_unit=estimator.time_unit,
        sparse=estimator.known is not None,
    )


def require_plain_noise(layout: Layout, setting: str) -> None:
    """Refuse a declared noise, detection limit or period where no likelihood will read it."""
    for name, how in zip(layout.names, layout.measurements, strict=False):
        if how.noise not in (None, "constant") or how.detection_limit is not None or how.period:
            raise ValueError(
                f"measurements gives {name!r} as {how!r}, which only a fit to the raw samples can "
                f"honour. Set {setting}=True."
            )


def copy_names(delayed: Sequence[str], variables: Sequence[str]) -> list[str]:
    """``P_tau`` for the first delayed copy of ``P``, then ``P_tau2`` and so on."""
    seen: Counter[str] = Counter()
    names = []
    for source in delayed:
        seen[source] += 1
        name = f"{source}_tau{seen[source] if seen[source] > 1 else ''}"
        if name in variables:
            raise ValueError(
                f"The variable {name!r} has the name of the delayed copy of "
                f"{source!r}. Rename it, or leave the latter out of delayed."
            )
        names.append(name)
    return names


def read_periods(periods: Any, layout: Layout) -> tuple[float, ...]:
    given = [] if periods is None else as_keys(periods)
    return tuple(dict.fromkeys(read_period(value, layout, "Each of periods") for value in given))


def check_options(estimator: Any, layout: Layout) -> None:
    """Refuse the settings that are wrong whatever the library."""
    if not isinstance(estimator.kernel, str) or estimator.kernel not in KERNELS:
        raise ValueError(f"kernel must be one of {KERNELS}, but got {estimator.kernel!r}.")
    if not isinstance(estimator.refine, bool | np.bool_):
        raise ValueError(f"refine must be True or False, but got {estimator.refine!r}.")
    if not estimator.refine:
        require_plain_noise(layout, "refine")
    effort = estimator.effort
    if isinstance(effort, bool) or not (isinstance(effort, Real) and 0 < float(effort) < math.inf):
        raise ValueError(
            f"effort must be a positive, finite number, such as 3, but got {effort!r}."
        )
    n_jobs = estimator.n_jobs
    if not (n_jobs is None or (isinstance(n_jobs, int | np.integer) and n_jobs != 0)):
        raise ValueError(f"n_jobs must be None or a whole number other than 0, but got {n_jobs!r}.")
    optimizer, method = estimator.optimizer, estimator.differentiation_method
    is_optimizer = hasattr(optimizer, "fit") and hasattr(optimizer, "predict")
    if optimizer is not None and (isinstance(optimizer, type) or not is_optimizer):
        raise TypeError(
            f"optimizer must be a PySINDy optimizer, such as STLSQ(), but got "
            f"{type(optimizer).__name__}. Pass a library as feature_library=."
        )
    if method is not None and (isinstance(method, type) or not callable(method)):
        raise TypeError(
            "differentiation_method must be a PySINDy method, such as FiniteDifference(), but got "
            f"{type(method).__name__}. Wrap one of the derivative package in SINDyDerivative."
        )


def read_copies(
    estimator: Any, delayed: list[str], names: list[str], inputs: Sequence[str], layout: Layout
) -> tuple[DelayedCopy, ...]:
    """The copies ``names`` of the ``delayed`` variables, which are among the ``inputs``."""
    means = _one_for_each_copy(estimator.mean_delay, "mean_delay", delayed, names)
    lengths = _one_for_each_copy(estimator.chain_length, "chain_length", delayed, names)
    copies = tuple(
        DelayedCopy(source, read_mean(mean, layout), read_chain_length(length, estimator.kernel))
        for source, mean, length in zip(map(inputs.index, delayed), means, lengths, strict=True)
    )
    for at, copy in enumerate(copies):
        if is_fixed(copy.mean) and is_fixed(copy.chain_length) and copy in copies[:at]:
            raise ValueError(
                f"{names[copies.index(copy)]} and {names[at]} have the same delay, so no fit can "
                "tell them apart. Give mean_delay as a list, with a different value for each."
            )
    return copies


def _one_for_each_copy(
    setting: Any, what: str, variables: list[str], names: list[str]
) -> list[Any]:
    if isinstance(setting, Mapping):
        for key in setting:
            if key not in names and key not in variables:
                raise ValueError(f"{what} names {key!r}, but the delayed copies are {names}.")
        values = [setting.get(a, setting.get(b)) for a, b in zip(names, variables, strict=True)]
    elif is_sequence(setting):
        if len(setting) != len(names):
            raise ValueError(
                f"{what} has {len(setting)} entries, but needs one for each delayed copy: {names}. "
                "To try each value in turn, use DelayGridSearch; for bounds, Between(low, high)."
            )
        values = list(setting)
    else:
        values = [setting] * len(names)
    if any(map(is_sequence, values)):
        raise ValueError(f"{what} holds a list for one delay. For a grid, use DelayGridSearch.")
    return values


def read_mean(value: Any, layout: Layout) -> Unknown:
    """One checked mean delay, in the unit of the records' times."""
    if is_duration(value):
        value = layout.clock.length(value, "mean_delay")
    mean = _positive_unknown(value, "mean_delay")
    if mean == math.inf:
        raise ValueError("mean_delay must be finite. For a discrete delay, set chain_length=inf.")
    return mean


def read_chain_length(value: Any, kernel: str) -> Unknown:
    """One checked chain length."""
    length = _positive_unknown(value, "chain_length")
    if length is None:
        return None
    if kernel == "mixture":
        raise ValueError(
            "A mixture's shape comes from the data, so chain_length must be None with "
            f"kernel='mixture', but got {value!r}. Use kernel='gamma' to set it."
        )
    low, high = (length.low, length.high) if isinstance(length, Between) else (length, length)
    if any(MAX_CHAIN_LENGTH < end < math.inf for end in (low, high)):
        raise ValueError(
            f"chain_length is {value!r}, past the limit of {MAX_CHAIN_LENGTH:,} stages. "
            "Use math.inf for a discrete delay."
        )
    if kernel == "erlang" and high < math.inf and math.floor(high) < max(low, 1):
        raise ValueError(
            f"kernel='erlang' needs a whole number of stages, but chain_length is {value!r}. "
            "Use kernel='gamma' for a fractional shape."
        )
    return length


def _positive_unknown(value: Any, what: str) -> Unknown:
    if value is None or (isinstance(value, Between) and value.low >= 0):
        return value
    if isinstance(value, np.ndarray):
        value = value[()]
    is_number = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
    if is_number and value > 0:
        return float(value)
    raise ValueError(
        f"{what} must be a positive number, Between two of them, or None to estimate it, but got "
        f"{value!r}. For a model with no delay, pass delayed=[]."
    )

"""Delayed terms for an ordinary PySINDy model."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from pysindy.feature_library.base import x_sequence_or_item
from pysindy.utils import AxesArray, comprehend_axes
from sklearn.utils.validation import check_is_fitted

from pysindy_lct._data.inputs.sequences import is_sequence
from pysindy_lct._data.inputs.tables import read_table
from pysindy_lct._model.kernels.convolution import delayed_signal
from pysindy_lct._model.kernels.kernels import GammaKernel
from pysindy_lct._model.terms.term_set import TermSet
from pysindy_lct._model.unknowns import is_fixed
from pysindy_lct._util.typing import Floats

from .holding import HoldsParts
from .terms import LibraryWithMemory, library_terms
from .timeline import Past, Timeline

_SAMPLE_ROWS = 64


class LCTFeatureLibrary(HoldsParts, LibraryWithMemory):
    """A PySINDy library over the variables and their distributed delays.

    Each delayed copy, such as ``x0_tau``, is the end of a linear chain driven by the interpolated
    samples. The library composes with ``+``, ``*`` and ``GeneralizedLibrary``.

    Parameters
    ----------
    library : PySINDy library, optional
        The terms. It sees the present columns and then the delayed ones, or only the present ones
        if there is a ``delayed_library``. The default is polynomials of degree 2.
    mean_delay, chain_length : float or list of float
        The kernel's mean and shape, for all delayed columns or for each. The shape need not be
        whole, and ``math.inf`` is a discrete delay.
    t : float, array or list of arrays
        The step or the sample times, because PySINDy does not pass them to a library. Give a list
        of arrays for several trajectories.
    delayed : list of int, optional
        The columns to delay, counting states and then controls. The default is all. Repeat one
        for two delays.
    delayed_library : PySINDy library, optional
        Separate terms for the delayed columns.
    history : "first", callable, (t, x) tuple or pandas object
        The past before the record, or a list with one for each trajectory. ``"first"`` holds each
        column at its first value.

    Notes
    -----
    ``pysindy.SINDy.simulate`` evaluates one row at a time, with no past, so it raises an error
    with this library. Use `DistributedDelaySINDy` to simulate, or to estimate the delay.

    Examples
    --------
    >>> import pysindy as ps
    >>> from pysindy_lct import LCTFeatureLibrary, datasets
    >>> data = datasets.logistic()
    >>> library = LCTFeatureLibrary(mean_delay=4, chain_length=10, t=data.t)
    >>> model = ps.SINDy(ps.STLSQ(threshold=0.005), library)
    >>> model.fit(data.x, data.t, feature_names=["x"]).print(precision=2)
    (x)' =  0.50 x + -0.01 x x_tau
    """

    def __init__(
        self,
        library: Any = None,
        *,
        mean_delay: Any,
        chain_length: Any,
        t: Any,
        delayed: Sequence[int] | None = None,
        delayed_library: Any = None,
        history: Any = "first",
    ) -> None:
        self.library = library
        self.mean_delay = mean_delay
        self.chain_length = chain_length
        self.t = t
        self.delayed = delayed
        self.delayed_library = delayed_library
        self.history = history

    def calc_trajectory(self, diff_method: Any, x: Any, t: Any) -> Any:
        """PySINDy's hook for derivatives, and the one chance to check its ``t`` against ours."""
        values = _read_samples(x)
        timeline = Timeline(self.t, self.history)
        matches = timeline.agreeing(t, len(values))
        if len(matches) == 1 and isinstance(self.t, list | tuple):
            # Fit is given smoothed values, but predict will be given these.
            self._unsmoothed = {**getattr(self, "_unsmoothed", {}), matches[0]: values}
        return super().calc_trajectory(diff_method, x, t)

    @x_sequence_or_item
    def fit(self, x_full: Any, y: Any = None) -> Any:
        """Check the settings against one trajectory or a list of them, and count the terms."""
        xs = [_read_samples(x) for x in x_full]
        n_columns = xs[0].shape[1]
        sources = _read_sources(self.delayed, n_columns)
        means = _one_each("mean_delay", self.mean_delay, len(sources))
        shapes = _one_each("chain_length", self.chain_length, len(sources))
        kernels = list(map(GammaKernel, means, shapes))
        timeline = Timeline(self.t, self.history)
        timeline.remember(xs)
        for index, values in self.__dict__.pop("_unsmoothed", {}).items():
            timeline.remember_one(values, index)
        timeline.place(xs)
        rows = np.linspace(0, len(xs[0]) - 1, _SAMPLE_ROWS).astype(int)
        sample = np.column_stack([xs[0][rows], xs[0][np.roll(rows, 7)][:, sources]])
        terms = self._read_terms([f"x{i}" for i in range(n_columns)], sources, sample)

        self._sources, self._kernels, self._timeline = sources, kernels, timeline
        self._sample, self._terms = sample, terms
        self.n_features_in_, self.n_output_features_ = n_columns, len(terms)
        return self

    @x_sequence_or_item
    def transform(self, x_full: Any) -> Any:
        """The terms along one whole trajectory, or along each of a list."""
        check_is_fitted(self)
        xs = [_read_samples(x) for x in x_full]
        constants = [constant.unknown for constant in self._terms.constants]
        transformed = []
        for x, (t, past) in zip(xs, self._timeline.place(xs), strict=True):
            theta = np.ascontiguousarray(self._terms.evaluate(self._inputs(t, x, past), constants))
            transformed.append(AxesArray(theta, comprehend_axes(theta)))
        return transformed

    def get_feature_names(self, input_features: Sequence[str] | None = None) -> list[str]:
        """The names of the terms, given those of the columns."""
        check_is_fitted(self)
        if input_features is None:
            return list(self._terms.names)
        if len(input_features) != self.n_features_in_:
            raise ValueError(
                f"There are {self.n_features_in_} columns, but {len(input_features)} names."
            )
        return list(self._read_terms(list(input_features), self._sources, self._sample).names)

    def _read_terms(self, names: list[str], sources: list[int], sample: Floats) -> TermSet:
        copies = []
        for position, source in enumerate(sources):
            count = sources[: position + 1].count(source)
            copies.append(f"{names[source]}_tau{count if count > 1 else ''}")
        terms = library_terms(
            self.library, self.delayed_library, names + copies, len(names), sample
        )
        for constant in terms.constants:
            if not is_fixed(constant.unknown):
                raise ValueError(
                    f"LCTFeatureLibrary cannot estimate {constant.name} of {constant.owner}. "
                    "Give a number, or use DistributedDelaySINDy."
                )
        return terms

    def _inputs(self, t: Floats, x: Floats, past: Past) -> Floats:
        if x.shape[1] != self.n_features_in_:
            raise ValueError(
                f"The library was fitted to {self.n_features_in_} columns, but got {x.shape[1]}."
            )
        width = 0 if past is None else past(t[:1]).shape[1]
        if width > x.shape[1]:
            raise ValueError(f"history has {width} columns, but the library sees {x.shape[1]}.")
        copies = []
        for source, kernel in zip(self._sources, self._kernels, strict=True):
            # A history of the states alone leaves the controls at their first values.
            column = _column_of(past, source) if source < width else None
            copies.append(delayed_signal(t, x[:, source], kernel, column))
        return np.column_stack([x, *copies])


def _column_of(past: Any, source: int) -> Past:
    return lambda times: past(times)[:, source]


def _read_samples(x: Any) -> Floats:
    table = read_table(np.asarray(x) if isinstance(x, AxesArray) else x, "x")
    values = table.floats(range(table.width))
    if len(values) == 1:
        raise ValueError(
            "LCTFeatureLibrary needs a whole trajectory, because a single row has no past. So "
            "pysindy.SINDy.simulate cannot run this model: use DistributedDelaySINDy."
        )
    if np.isnan(values).any():
        raise ValueError("x holds NaN. For missing values, use DistributedDelaySINDy.")
    return values


def _read_sources(delayed: Any, n_columns: int) -> list[int]:
    if delayed is None:
        return list(range(n_columns))
    columns = list(delayed) if is_sequence(delayed) else [delayed]
    for column in columns:
        whole = isinstance(column, Integral) and not isinstance(column, bool)
        if not (whole and -n_columns <= column < n_columns):
            raise ValueError(
                f"delayed names the unknown variable {column!r}. A library sees no names, so use "
                f"a column index from 0 to {n_columns - 1}."
            )
    return [int(column) % n_columns for column in columns]


def _one_each(name: str, value: Any, count: int) -> list[Any]:
    values = list(value) if is_sequence(value) else [value] * count
    if len(values) != count:
        raise ValueError(
            f"{name} has {len(values)} entries, but {count} columns are delayed. "
            "To search over a grid, use DelayGridSearch."
        )
    if not all(map(is_fixed, values)):
        raise ValueError(
            f"LCTFeatureLibrary needs a number for {name}, but got {value!r}. "
            "To estimate it, use DistributedDelaySINDy."
        )
    return values

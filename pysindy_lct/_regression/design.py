"""The inputs of the library: states, controls and their delayed copies."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._memory.convolution import Convolver
from .._memory.kernels import Kernel, reach
from .._records.record import Record
from .._typing import Bools, Floats
from .derivatives import Smoothed

# The share of a row's memory that may fall on an unknown past.
UNKNOWN_SHARE = 0.01


class Memory:
    """One record's delayed copies, under any kernels. A source counts states, then controls."""

    def __init__(self, record: Record, smoothed: Smoothed) -> None:
        self.record = record
        self.smoothed = smoothed
        self._convolvers: dict[int, Convolver] = {}

    def inputs(self, sources: Sequence[int], kernels: Sequence[Kernel]) -> Floats:
        """(rows, inputs) at the smoothed rows."""
        copies = [self.delayed(*copy) for copy in zip(sources, kernels, strict=True)]
        return np.column_stack([self.smoothed.x, self.smoothed.u, *copies])

    def delayed(self, source: int, kernel: Kernel) -> Floats:
        """One delayed copy at the smoothed rows."""
        if source not in self._convolvers:
            self._convolvers[source] = Convolver(*self.series(source), self.past(source))
        values = self._convolvers[source](kernel)
        return values[self.smoothed.rows] if self._is_control(source) else values

    def series(self, source: int) -> tuple[Floats, Floats]:
        """The samples that drive a chain. A control's may begin before the first state."""
        if self._is_control(source):
            return self.record.t, self.record.u[:, source - self.record.x.shape[1]]
        return self.smoothed.t, self.smoothed.x[:, source]

    def past(self, source: int) -> Callable[[Floats], Floats] | None:
        """What the user said of the time before those samples, if anything."""
        past = self.record.past
        t, values = self.series(source)
        if not callable(past) or np.isnan(past(t[:1])[0, source]):
            return None

        def column(times: Floats) -> Floats:
            known = past(times)[:, source]
            return np.where(np.isnan(known), values[0], known)

        return column

    def informed(
        self, sources: Sequence[int], kernels: Sequence[Kernel], n_rows: int | None = None
    ) -> Bools:
        """The rows whose memory does not reach into an unknown past.

        However long the memory, the later half of the rows, or of the first ``n_rows``, is kept.
        """
        t = self.smoothed.t
        first = t[0]
        for source, kernel in zip(sources, kernels, strict=True):
            first = max(first, self.known_since(source) + reach(kernel, UNKNOWN_SHARE))
        return t >= min(first, t[(n_rows or len(t)) // 2])

    def known_since(self, source: int) -> float:
        """The time before which nothing is known of a source."""
        if self.record.past == "first" or self.past(source) is not None:
            return -np.inf
        return float(self.series(source)[0][0])

    def _is_control(self, source: int) -> bool:
        return source >= self.record.x.shape[1]

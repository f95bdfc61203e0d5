"""A smoothed record, cut into the rows that are fitted and the rows that are scored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from pysindy_lct._data.stages.history import after_record_past
from pysindy_lct._inference.regression.design import Memory
from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._model.kernels.signal import Signal
from pysindy_lct._util.typing import Bools, Floats

# The chains of one record that are kept for other candidates: 256 MB.
_MOST_STORED_VALUES = 32_000_000


class SharedMemory(Memory):
    """Computes each chain once, however many candidates use it."""

    @cached_property
    def _chains(self) -> dict[tuple[int, Kernel], Floats]:
        return {}

    def delayed(self, source: int, kernel: Kernel) -> Floats:
        if (source, kernel) not in self._chains:
            if len(self._chains) * len(self.smoothed.t) > _MOST_STORED_VALUES:
                self._chains.popitem()
            self._chains[source, kernel] = super().delayed(source, kernel)
        return self._chains[source, kernel]


@dataclass(frozen=True, eq=False)
class Split:
    """One record's part in a search. Rows are those of ``memory.smoothed``.

    Attributes
    ----------
    early, scored : the rows that may be fitted, and those that are scored.
    start : the row at which simulations begin.
    truth : what the scored rows are compared with, the same for every candidate.
    """

    memory: Memory
    early: Bools
    scored: Bools
    start: int
    truth: Floats

    def fitted_rows(self, sources: Sequence[int], kernels: Sequence[Kernel]) -> Bools:
        """The early rows that have a derivative, and a known past under these kernels."""
        informed = self.memory.informed(sources, kernels, int(self.early.sum()))
        return self.early & self.memory.smoothed.keep & informed

    @cached_property
    def times(self) -> Floats:
        """The time of the start, and then each distinct later time that is scored."""
        t = self.memory.smoothed.t
        return np.unique(np.append(t[self.scored], t[self.start]))

    @cached_property
    def time_of_row(self) -> Any:
        """Where each scored row is in ``times``."""
        places = np.searchsorted(self.times, self.memory.smoothed.t[self.scored])
        return slice(places[0], places[-1] + 1) if np.all(np.diff(places) == 1) else places

    @cached_property
    def surroundings(self) -> dict[str, Any]:
        """The ``controls`` and ``past`` of a simulation."""
        memory, record = self.memory, self.memory.record
        past: Any = None
        # A plain signal where that is all there is, since the simulator can use its knots.
        has_history = any(memory.past(state) for state in range(record.x.shape[1]))
        if self.start or has_history:
            signal = Signal(memory.smoothed.t, memory.smoothed.x)
            past = partial(_after_history, memory, signal) if has_history else signal
        controls = after_record_past(record.drive, record) if record.kinds else None
        return {"controls": controls, "past": past}


def _after_history(memory: Memory, signal: Signal, times: Floats) -> Floats:
    """The states at these times: their smoothed samples, and before those their past."""
    values, before = signal(times), times < signal.knots[0]
    for state in range(values.shape[1]):
        past = memory.past(state)
        if past is not None and before.any():
            values[before, state] = past(times[before])
    return values


def split_record(
    memory: Memory, fraction: float, criterion: str, longest: dict[int, Kernel]
) -> Split:
    """Score the last ``fraction`` of the rows, or for 0 all of them.

    ``longest`` holds the kernel of each source that reaches furthest back in the whole grid.
    """
    smoothed = memory.smoothed
    n_rows = len(smoothed.t)
    early = np.arange(n_rows) < round((1 - fraction) * n_rows)
    late = ~early if fraction else memory.informed(list(longest), list(longest.values()))
    scored = late & smoothed.keep
    n_fitted = int(np.sum(early & smoothed.keep))
    if min(n_fitted, scored.sum()) < 2:
        raise ValueError(
            f"validation_fraction={fraction:g} leaves {n_fitted} rows of a record to fit and "
            f"{scored.sum()} to score, once gaps and the ends of the smoothing window are set "
            "aside. Change it, or shorten the window."
        )
    start = 0 if memory.record.past == "first" else int(np.argmax(late))
    truth = smoothed.x if criterion == "trajectory" else smoothed.x_dot
    return Split(memory, early, scored, start, truth[scored])

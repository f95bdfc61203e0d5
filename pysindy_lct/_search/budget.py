"""How much work a search may do. It is counted in multiplications, so every machine agrees."""

from __future__ import annotations

from typing import Any

from .._likelihood.mesh import Mesh

# At an effort of 1, a small problem gets about ten times the work of an easy fit.
_SMALL_BUDGET = 6e10
# A problem with more values on its mesh than this gets more, in proportion, up to this many times.
_SMALL_PROBLEM, _MOST_TIMES = 2000, 3.0
# Long shots are always tried up to this much work, and for at most this much after a success.
_LEAST_WORK, _MOST_PATIENCE = 1e9, 3e9


class Budget:
    """The work allowed and spent. A progress bar, if there is one, shows the share."""

    def __init__(self, mesh: Mesh, effort: float, bar: Any = None) -> None:
        size = mesh.n_nodes * mesh.n_states / _SMALL_PROBLEM
        self.allowed = effort * _SMALL_BUDGET * min(max(size, 1.0), _MOST_TIMES)
        self.effort, self.spent, self._bar = effort, 0.0, bar

    @property
    def left(self) -> float:
        return max(self.allowed - self.spent, 0.0)

    def is_patient(self, found_at: float, contested: bool) -> bool:
        """Whether to go on with long shots, if the best model was found after ``found_at``.

        A model that took long to find lies in hard country, where a better one may well hide.
        """
        extra = min(max(found_at, self.effort * _LEAST_WORK), self.effort * _MOST_PATIENCE)
        return self.spent < found_at + (self.effort * _MOST_PATIENCE if contested else extra)

    def spend(self, work: float) -> None:
        if self._bar is not None:
            self._bar.update(min(work, self.left) / self.allowed)
        self.spent += work

"""How much work a search may do. It is counted in multiplications, so every machine agrees."""

from __future__ import annotations

from typing import Any

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh

# At an effort of 1, a small problem gets about fifteen times the work of an easy fit.
_SMALL_BUDGET = 1.4e10
# A problem with more values on its mesh than this gets more, in proportion.
_SMALL_PROBLEM = 1500
# After a success, long shots get as much work again as it took, within these bounds.
_PATIENCE = (1e9, 2e9)
# They get this much if the best model is contested.
_CONTESTED_PATIENCE = 4e9


class Budget:
    """The work allowed and spent. A progress bar, if there is one, shows the share left."""

    def __init__(self, mesh: Mesh, effort: float, bar: Any = None) -> None:
        size = max(mesh.n_nodes * mesh.n_states / _SMALL_PROBLEM, 1.0)
        self.effort, self.allowed = effort, effort * _SMALL_BUDGET * size
        self.spent, self._bar = 0.0, bar

    @property
    def left(self) -> float:
        return max(self.allowed - self.spent, 0.0)

    @property
    def is_shown(self) -> bool:
        return self._bar is not None

    def spend(self, work: float) -> None:
        self.spent += work
        if self._bar is not None:
            share = self.left / self.allowed
            self._bar.set_description_str(f"Searching, {share:.0%} of the budget left", False)
            self._bar.update(1 - share - self._bar.n)

    def is_patient(self, found_at: float, contested: bool) -> bool:
        """Whether to go on with long shots, if the best model was found after ``found_at``.

        Where a model took long to find, or has close rivals, a better one may well hide.
        """
        patience = (
            _CONTESTED_PATIENCE if contested else min(max(found_at, _PATIENCE[0]), _PATIENCE[1])
        )
        return self.spent < found_at + self.effort * patience

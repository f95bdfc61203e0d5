"""How much work a search may do. It is counted in multiplications, so every machine agrees."""

from __future__ import annotations

from typing import Any

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh

# At an effort of 1, a small problem gets about fifteen times the work of an easy fit.
_SMALL_BUDGET = 1.75e10
# A problem with more values on its mesh than this gets more, in proportion.
_SMALL_PROBLEM = 1500
# After each clear improvement, long shots get this share of the budget. The second share holds if
# the best model leaves structure in the record, or has close rivals.
_PATIENCE = (0.02, 0.07)
# A search that has just found a far better model keeps at least this share, to follow that up.
_FOLLOWING_UP = 0.5


class Budget:
    """The work allowed and spent. A progress bar, if there is one, shows the share left."""

    def __init__(self, mesh: Mesh, effort: float, bar: Any = None) -> None:
        size = max(mesh.n_nodes * mesh.n_states / _SMALL_PROBLEM, 1.0)
        self.effort, self.allowed = effort, effort * _SMALL_BUDGET * size
        self.spent, self._limit, self._bar = 0.0, self.allowed, bar
        self._long_shots_began: float | None = None

    @property
    def left(self) -> float:
        return max(self._limit - self.spent, 0.0)

    @property
    def is_shown(self) -> bool:
        return self._bar is not None

    def spend(self, work: float) -> None:
        self.spent += work
        if self._bar is not None:
            share = self.left / self.allowed
            self._bar.set_description_str(f"Searching, {share:.0%} of the budget left", False)
            self._bar.update(1 - share - self._bar.n)

    def renew_patience(self) -> None:
        self._long_shots_began = None

    def extend(self) -> None:
        self._limit = max(self._limit, self.spent + _FOLLOWING_UP * self.allowed)

    def is_wasted(self) -> bool:
        """Whether the long shots, with all that they led to, have taken twice their patience."""
        began = self._long_shots_began
        return began is not None and self.spent > began + 2 * _PATIENCE[True] * self.allowed

    def allows_long_shots(self, in_doubt: bool) -> bool:
        """Their patience counts from when this is first asked, or first after it was renewed."""
        if self._long_shots_began is None:
            self._long_shots_began = self.spent
        patience = _PATIENCE[in_doubt] * self.allowed
        return self.spent < min(self._long_shots_began + patience, self._limit - patience)

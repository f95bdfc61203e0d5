"""A stated model, solved by SymPy and SciPy with no code of the package."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from itertools import count, pairwise

import numpy as np
import sympy
from scipy.integrate import solve_ivp

# The name of a delay's mean, among the constants.
MEAN = "mean_delay"
# A sound model takes a few thousand. Wild constants can take any number.
_MOST_EVALUATIONS = 100_000


class UnsolvableError(ArithmeticError):
    """The solver cannot reach the last time with these constants."""


@dataclass(frozen=True, eq=False)
class Statement:
    """Formulas as `KnownModel` takes them, with every constant's true value.

    ``initial`` has a number or a formula for each state. ``doses`` maps a time to the amount that
    the first state gains then. ``delay`` has a delayed state and its whole chain length; its past
    is held at the start.
    """

    equations: dict
    flows: dict
    constants: dict
    initial: dict
    doses: dict = field(default_factory=dict)
    delay: tuple | None = None

    @cached_property
    def _functions(self):
        """The rates, their Jacobian and the start, with the chain written out."""
        rates, start = dict(self.equations), dict(self.initial)
        if self.delay:
            source, length = self.delay
            stages = [*(f"stage{i}" for i in range(1, length)), f"{source}_tau"]
            for feed, stage in pairwise([source, *stages]):
                rates[stage] = f"{length} / {MEAN} * ({feed} - {stage})"
                start[stage] = start[source]
        states, constants = sympy.symbols(list(rates)), sympy.symbols(list(self.constants))
        # The first state gains each dose as a jump, so between doses the control is 0.
        names = {symbol.name: symbol for symbol in (*states, *constants)} | {"dose": sympy.S.Zero}

        def parse(formula):
            return sympy.parse_expr(str(formula).replace("^", "**"), names)

        for name, formula in self.flows.items():
            names[name] = parse(formula)
        rhs = [parse(formula) for formula in rates.values()]
        jacobian = sympy.Matrix(rhs).jacobian(states).tolist()
        return (
            sympy.lambdify([states, constants], rhs, "math"),
            sympy.lambdify([states, constants], jacobian, "math"),
            sympy.lambdify([constants], [parse(start[name]) for name in rates], "math"),
        )

    def solve(self, t, atol, rtol, changes=None, method="LSODA"):
        """The (times, states) solution from time 0. A sample at a dose is taken before it.

        ``atol`` is one number or one for each state. ``changes`` replaces constants, and under a
        state's name its start.
        """
        rhs, jacobian, start = self._functions
        changes, states, calls = changes or {}, list(self.equations), count()
        values = [float(changes.get(name, value)) for name, value in self.constants.items()]

        def rates(_, y):
            if next(calls) > _MOST_EVALUATIONS:
                raise UnsolvableError("It takes too many steps.")
            return rhs(y.tolist(), values)

        y, atol = np.array(start(values), dtype=float), np.broadcast_to(atol, len(states))
        y[: len(states)] = [changes.get(name, y[i]) for i, name in enumerate(states)]
        if self.delay:
            source = states.index(self.delay[0])
            y[len(states) :] = y[source]
            atol = np.r_[atol, np.full(self.delay[1], atol[source])]
        options = {"method": method, "rtol": rtol, "atol": atol}
        options["jac"] = lambda _, y: np.array(jacobian(y.tolist(), values), dtype=float)
        path = np.tile(y, (len(t), 1))
        for begin, end in pairwise(sorted({0, t[-1], *self.doses})):
            y[0] += self.doses.get(begin, 0)
            inside = (begin < t) & (t <= end)
            # Counting from the dose leaves enough digits for the tiny first steps of a stiff model.
            times = np.union1d(t[inside], end) - begin
            try:
                piece = solve_ivp(rates, (0, end - begin), y, t_eval=times, **options)
            except TypeError as error:  # A fractional power of a negative number is complex.
                raise UnsolvableError("A rate has no real value.") from error
            if not piece.success or not np.isfinite(piece.y).all():
                raise UnsolvableError(piece.message)
            path[inside], y = piece.y.T[: inside.sum()], piece.y[:, -1].copy()
        return path[:, : len(states)]

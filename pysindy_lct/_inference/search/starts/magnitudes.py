"""The orders of magnitude of the named constants and the unmeasured states, read off the record.

Things that are added are of a size, each term moves its state in about one timescale, and the
argument of a function is near 1. In logarithms these are linear, and are solved by least squares.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._model.parameters.parameter import Parameter
from pysindy_lct._model.parameters.priors import RatherPositive
from pysindy_lct._model.parameters.transforms import Asinh
from pysindy_lct._model.terms.expression import Expression
from pysindy_lct._model.unknowns import Between
from pysindy_lct._util.typing import Floats

# The weights of the clues: a measurement, a term, a sum, a start or bounds, and that all is near 1.
# The last must only settle what the others leave open, for it depends on the units.
_MEASURED, _TERM, _SUM, _HINT, _DEFAULT = 3.0, 1.0, 0.7, 0.3, 1e-6
# An unknown exponent is taken to be the first, and is sought within the others.
_EXPONENT, _EXPONENTS = 2.0, (0.01, 60.0)
# A constant is sought within this factor of its guess.
_RANGE = 1e7
# A start is far larger than a state's size if it is so many times that.
_LARGE_STOCK = 30.0
# A decay that is not linear depends on the sizes, so they are solved for this many times.
_PASSES = 4


class Magnitudes(NamedTuple):
    """A guess for each constant, and for the size of each state. ``exponents`` are constants."""

    constants: Floats
    states: Floats
    exponents: frozenset[int]

    def sized(self, row: Parameter) -> Parameter:
        """A constant's row, with its guess, and with bounds and a transform to match."""
        guess = max(
            min(float(self.constants[row.key.of]), max(-row.low, row.high)), row.low, -row.high
        )
        low, high = max(row.low, -_RANGE * guess), min(row.high, _RANGE * guess)
        if row.key.of in self.exponents and isinstance(row.prior, RatherPositive):
            low, high = _EXPONENTS
        first = min(max(guess if high > 0 else -guess, low), high)
        # A constant whose sign was left open on purpose may well be zero.
        either = low < 0 < high and not isinstance(row.prior, RatherPositive)
        transform = Asinh(guess if either else guess / _RANGE)
        return replace(row, low=low, high=high, transform=transform, guesses=(first,))


def read_magnitudes(mesh: Mesh) -> Magnitudes:
    """Solve the clues that a problem's fixed terms give."""
    clues, problem = _Clues(mesh), mesh.problem
    # For each term of a rate: its state, its row of the clues, and whether it is a given decay.
    rates: list[tuple[int, int, bool]] = []
    free = [isinstance(constant.unknown, Between | None) for constant in problem.terms.constants]
    for state, term in np.argwhere(problem.required & ~problem.open).tolist():
        size = clues.size(problem.terms.expressions[term]) + clues.number(
            problem.lower[state, term]
        )
        if state < mesh.n_dynamic:
            clues.add(size + clues.number(mesh.timescale) - clues.of_input(state), _TERM)
            reads, uses = problem.terms.uses_input[term], problem.terms.uses_constant[term]
            rates.append((state, len(clues.rows) - 1, reads[state] and not uses[free].any()))
        else:
            clues.add(size - clues.of_input(state), _MEASURED)
    given: dict[int, int] = {}
    for state, tree in (start for starts in problem.initial for start in starts.items()):
        if tree.op != "number" or tree.value:
            clues.add(clues.size(tree) - clues.of_input(state), _HINT)
            given |= {state: len(clues.rows) - 1} if tree.op == "number" else {}
    for index, constant in enumerate(problem.terms.constants):
        if isinstance(bounds := constant.unknown, Between):
            ends = [end for end in (bounds.low, bounds.high) if 0 < abs(end) < math.inf]
            for end in ends:
                clues.add(clues.unknown(index) - clues.number(end), _HINT / len(ends))
    rows = np.array(clues.rows)
    logs = _solved(rows, rates, mesh.n_states)
    for state, row in given.items():
        # A stock that starts far larger than its terms suggest is one that they hardly move.
        if rows[row] @ np.append(logs, 1) > _HINT * math.log(_LARGE_STOCK):
            rows[row] *= _MEASURED / _HINT
            rows[[at for owner, at, _ in rates if owner == state]] = 0.0
            logs = _solved(rows, rates, mesh.n_states)
    sizes = np.exp([np.append(logs, 1) @ clues.of_input(state) for state in range(mesh.n_states)])
    guesses = np.exp(logs[: len(problem.terms.constants)])
    guesses[list(clues.exponents)] = _EXPONENT
    return Magnitudes(guesses, sizes, frozenset(clues.exponents))


def _solved(rows: Floats, rates: list[tuple[int, int, bool]], n_states: int) -> Floats:
    """The logs of the sizes. All terms of a state with a fast decay are as large as that one."""
    excess = np.zeros(len(rows))
    for _ in range(_PASSES):
        logs = np.linalg.lstsq(rows[:, :-1], excess - rows[:, -1])[0]
        fastest = np.zeros(n_states)
        for state, row, is_decay in rates:
            fastest[state] = max(fastest[state], is_decay * rows[row] @ np.append(logs, 1))
        for state, row, _ in rates:
            excess[row] = fastest[state]
    return np.asarray(logs)


class _Clues:
    """A size is a linear form in the logs of the constants and states, with its offset last."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.constants = mesh, mesh.problem.terms.constants
        self.width = len(self.constants) + mesh.n_states + 1
        self.rows = [_DEFAULT * self.unknown(index) for index in range(self.width - 1)]
        self.exponents: set[int] = set()
        self.typical = np.sqrt(
            np.average(np.hstack([mesh.smoothed, mesh.controls]) ** 2, 0, mesh.widths)
        )
        # Pulses act over about a timescale, however narrow the mesh makes them.
        for index in mesh.pulsed:
            largest = np.abs(mesh.controls[:, index - mesh.n_states] * mesh.widths).max()
            self.typical[index] = largest / mesh.timescale

    def add(self, form: Floats, weight: float) -> None:
        self.rows.append(weight * form)

    def unknown(self, index: int) -> Floats:
        return 1.0 * (np.arange(self.width) == index)

    def number(self, value: float) -> Floats:
        return math.log(abs(value) or 1.0) * self.unknown(self.width - 1)

    def of_input(self, index: int) -> Floats:
        mesh = self.mesh
        if index >= mesh.problem.n_present:
            index = mesh.sources[index - mesh.problem.n_present]
        if index < mesh.n_states and not mesh.is_measured[index]:
            return self.unknown(len(self.constants) + index)
        return self.number(self.typical[index])

    def size(self, node: Expression) -> Floats:
        if node.op == "input":
            return self.of_input(node.value)
        if (value := self._fixed(node)) is not None:
            return self.number(value)
        if node.op == "constant":
            return self.unknown(node.value)
        if node.op == "power":
            base, exponent = node.args
            self.exponents.update(exponent.indices("constant") * (exponent.op == "constant"))
            power = self._fixed(exponent)
            return (_EXPONENT if power is None else power) * self.size(base)
        sizes = [self.size(arg) for arg in node.args if self._fixed(arg) != 0] or [self.number(1)]
        if node.op in ("multiply", "divide"):
            return sizes[0] + sum(sizes[1:]) * (1 if node.op == "multiply" else -1)
        if node.op in ("add", "subtract", "maximum", "minimum"):
            self.add(sizes[0] - sizes[-1], _SUM)
            known = [size for size in sizes if not size[:-1].any()]
            return max(known, key=lambda size: size[-1]) if known else (sizes[0] + sizes[-1]) / 2
        if node.op in ("named", "negative", "abs", "sqrt"):
            return sizes[0] / (2 if node.op == "sqrt" else 1)
        if node.op in ("sin", "cos"):
            # A phase that grows with the time turns by about a radian in a timescale.
            turns = self.mesh.samples.longest / self.mesh.timescale
            time = self.mesh.problem.n_present - 1
            timed = self.mesh.problem.terms.timed and time in node.indices("input")
            self.add(sizes[0] - self.number(turns if timed else 1), _SUM)
        elif node.op != "sign":
            self.add(sizes[0], _SUM)
        return self.number(1)

    def _fixed(self, node: Expression) -> float | None:
        value = self.constants[node.value].unknown if node.op == "constant" else node.value
        is_number = node.op in ("number", "constant") and not isinstance(value, Between | None)
        return float(value) if is_number else None

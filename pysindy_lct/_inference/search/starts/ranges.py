"""Where to look for delays and constants, read off the record so that units do not matter."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._model.parameters.families import Gamma
from pysindy_lct._model.parameters.parameter import Parameter
from pysindy_lct._model.parameters.table import ParameterTable
from pysindy_lct._model.parameters.transforms import Logarithm, Plain
from pysindy_lct._model.terms.term_set import Constant
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Floats

from .magnitudes import Magnitudes, read_magnitudes

# Below this shape a kernel is mostly a spike at lag 0.
_SHORTEST_CHAIN = 0.25
# The longest mean delay that is sought unasked, in nodes.
_LONGEST_STATE_DELAY = 250
_LONGEST_CONTROL_DELAY = 1000
# Guesses of an exponent, and its range: from nearly flat to a step.
_EXPONENTS, _EXPONENT_RANGE = (1.0, 2.0, 4.0, 8.0), (0.1, 60.0)
# Any other constant is sought within this factor of its guesses.
_BEYOND_GUESSES = 100.0


def default_table(mesh: Mesh) -> ParameterTable:
    """The problem's table, with the record's ranges wherever the user's are open."""
    table, magnitudes = mesh.problem.parameters, read_magnitudes(mesh)
    rows = [_narrowed(mesh, row, magnitudes) for row in table.rows]
    families = (Gamma(row.low, row.high) for row in rows if row.role == Role.SHAPE)
    return replace(table, rows=tuple(rows), families=tuple(families))


def _narrowed(mesh: Mesh, row: Parameter, magnitudes: Magnitudes) -> Parameter:
    if row.role == Role.SHAPE:
        shortest = 1.0 if mesh.problem.kernel == "erlang" else _SHORTEST_CHAIN
        return _within(row, shortest, math.inf)
    if row.role == Role.MEAN:
        longest = mesh.samples.longest
        if mesh.sources[row.key.of] < mesh.n_states:
            # Any shorter, and (x - z)/τ is the derivative of whatever the data are.
            low = max(mesh.step, min(0.5 * mesh.samples.interval, mesh.timescale / 2))
            high = min(longest / 3, _LONGEST_STATE_DELAY * mesh.step)
        else:
            # Beyond the span of the samples, repeated doses would fit a whole interval too late.
            reach = min(mesh.samples.seen(mesh.sources[row.key.of]) / 2, longest)
            low, high = mesh.step / 4, min(reach, _LONGEST_CONTROL_DELAY * mesh.step)
        return _within(row, low, max(high, 2 * low))
    if not row.is_free:
        return replace(row, guesses=(row.low,))
    return _inner(mesh, row) if row.role == Role.INNER else magnitudes.sized(row)


def _within(row: Parameter, low: float, high: float) -> Parameter:
    """A positive range: the user's, with these standing in for a zero or infinite end."""
    low = row.low if row.low > 0 else min(low, row.high / 2)
    return replace(row, low=low, high=row.high if row.high < math.inf else max(high, 2 * low))


def _inner(mesh: Mesh, row: Parameter) -> Parameter:
    """A constant inside a term, with guesses from the sizes of that term's input."""
    constant = mesh.problem.terms.constants[row.key.of]
    inputs = constant.expression.indices("input")
    sources = [*range(mesh.problem.n_present), *mesh.sources]
    present = np.hstack([mesh.smoothed, mesh.controls])
    values = present[:, sources[inputs[0]]] if inputs else np.ones(1)
    sizes = np.quantile(np.abs(values), [0.1, 0.5, 0.9])
    sizes = np.maximum(sizes, 0.05 * (sizes[-1] or 1.0))
    power = _dimension(mesh, constant)
    if power == 0:
        guesses = np.array(_EXPONENTS)
    elif power is None:
        guesses = np.geomspace(0.1, 10, 9) * np.r_[[1 / sizes[1]] * 3, [1] * 3, [sizes[1]] * 3]
    else:
        guesses = np.r_[sizes[0] / 2, np.geomspace(sizes[0], sizes[2], 5), 2 * sizes[2]] ** power
    least, most = guesses.min() / _BEYOND_GUESSES, guesses.max() * _BEYOND_GUESSES
    least, most = _EXPONENT_RANGE if power == 0 else (least, most)
    if is_positive := constant.unknown is None or row.low >= 0:
        row = replace(_within(row, least, most), transform=Logarithm())
    else:
        row = replace(
            row,
            low=row.low if math.isfinite(row.low) else min(-most, 2 * row.high),
            high=row.high if math.isfinite(row.high) else most,
            transform=Plain(float(np.median(guesses))),
        )
        guesses = np.r_[-guesses, guesses]
    inside = guesses[(guesses >= row.low) & (guesses <= row.high)]
    if len(inside) < 3:
        inside = (np.geomspace if is_positive else np.linspace)(row.low, row.high, 9)[1:-1]
    return replace(row, guesses=tuple(np.sort(inside).tolist()))


def _dimension(mesh: Mesh, constant: Constant) -> int | None:
    """The power of its input's unit that a constant carries; None if the term does not tell.

    With the right powers, rescaling the input and the constants only rescales the term.
    """
    terms = mesh.problem.terms
    indices = constant.expression.indices("constant")
    own = [terms.constants[i] is constant for i in indices].index(True)
    if len(indices) > 4:
        return None
    probe = np.array([0.6, 0.9, 1.3, 1.7])

    def term(factor: float, powers: tuple[int, ...]) -> Floats:
        values: Any = np.ones(len(terms.constants))
        values[list(indices)] = (1.1 + 0.13 * np.arange(len(indices))) * factor ** np.array(powers)
        return constant.expression.evaluate([factor * probe] * len(terms.input_names), values)

    options = itertools.product((0, 1, -1, 2, -2), repeat=len(indices))
    with np.errstate(all="ignore"):
        for powers in sorted(options, key=lambda powers: sum(map(abs, powers))):
            ratio = np.atleast_1d(term(1.5, powers) / term(1.0, powers))
            if np.all(np.isfinite(ratio)) and np.allclose(ratio, ratio[0], rtol=1e-9, atol=0):
                return powers[own]
    return None

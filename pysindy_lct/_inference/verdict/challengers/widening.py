"""A problem with more to explain a record by than its library: flexible functions, and cycles."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft, signal
from scipy.optimize import minimize_scalar

from pysindy_lct._data.views import rearranged
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.outliers import judged
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._inference.search.score import Score
from pysindy_lct._inference.space import Space
from pysindy_lct._model.families import Scalar
from pysindy_lct._model.terms.expression import Expression
from pysindy_lct._model.terms.parsing import parse_expression
from pysindy_lct._model.terms.term_set import Constant, TermSet
from pysindy_lct._util.typing import Bools, Floats

# Functions of one variable, where s is in standard deviations from its mean. A few of them draw any
# smooth curve: a bend, a threshold, a saturation or a hump.
_CURVES = (
    *("s^2", "s^3", "s^4", "s^5", "exp(s)", "exp(-s)", "sin(s)", "sin(2 * s)", "cos(2 * s)"),
    *("tanh(s)", "tanh(2 * s)", "tanh(2 * s + 2)", "tanh(2 * s - 2)"),
)
# Products of two variables, which are offered among this many variables at most.
_PRODUCTS, _MOST_FOR_PRODUCTS = ("v * w", "v^2 * w", "v * tanh(s)"), 4
# A curve is in the library if that leaves no more of its square than this, on so many rows.
_IN_LIBRARY, _ROWS_COMPARED = 1e-16, 200
# A cycle must fit into the record this often, and have this many samples.
_FEWEST_CYCLES, _FEWEST_SAMPLES = 2.5, 4.0
_HARMONICS = 3
# A day, a week and a year in the usual units of time, and the cycles by which one may slip.
_CALENDAR = (1, 4, 7, 12, 24, 52, 52.18, 168, 365, 365.25, 1440, 8766, 10_080, 86_400, 604_800)
_IN_STEP = 0.05
# Any other period costs this many unknowns, as a frequency does in BIC.
_ANY_PERIOD = 3.0


class Extra(NamedTuple):
    """A further term. It is a function of ``variables``, or else it has the cycle ``cycle``."""

    tree: Expression
    variables: tuple[int, ...] = ()
    cycle: int | None = None


class Widened:
    """``mesh`` has the wider problem, whose last control is the time. ``model`` is the same fit.

    ``curves`` and ``cycles`` mark the two kinds of extra among its terms.
    """

    def __init__(self, linear: Linearisation, model: Model) -> None:
        old, problem = linear.mesh, linear.mesh.problem
        n_present, self.n_library = problem.n_present, len(problem.terms)
        self.frequencies = list(_frequencies(linear))
        self._first_cycle = len(problem.terms.constants)

        def moved(leaf: Expression) -> Expression:
            later = leaf.op == "input" and leaf.value >= n_present
            return Expression("input", value=leaf.value + 1) if later else leaf

        curves = (
            extra._replace(tree=extra.tree.map_leaves(moved))
            for extra in _new_curves(linear, model)
        )
        self.extras = [*curves, *self._cycles(old)]
        is_cycle = np.array([extra.cycle is not None for extra in self.extras], dtype=bool)
        self.cycles, self.curves = (
            np.pad(kind, (self.n_library, 0)) for kind in (is_cycle, ~is_cycle)
        )
        names = problem.terms.input_names
        rates = [
            Constant("cycle", "rate", None, Expression("constant", value=self._first_cycle + k))
            for k in range(len(self.frequencies))
        ]
        terms = TermSet(
            (*names[:n_present], "time", *names[n_present:]),
            (*problem.terms.names, *(f"extra {k}" for k in range(len(self.extras)))),
            (
                *(tree.map_leaves(moved) for tree in problem.terms.expressions),
                *(e.tree for e in self.extras),
            ),
            (*problem.terms.constants, *rates),
        )
        room = np.outer(np.where(problem.is_open, np.inf, 0.0), np.ones(len(self.extras)))
        records = tuple(
            rearranged(record, range(old.n_states), timed=True) for record in problem.records
        )
        wider = replace(
            problem,
            records=records,
            terms=terms,
            lower=np.hstack([problem.lower, -room]),
            upper=np.hstack([problem.upper, room]),
            structure=None,
        )
        samples = replace(
            old.samples,
            segments=tuple(replace(s, record=records[s.index]) for s in old.segments),
            centre=np.append(old.samples.centre, 0.0),
            scale=np.append(old.samples.scale, old.samples.longest),
        )
        self.mesh = Mesh(wider, samples, old.step)
        # One trust radius of a frequency turns its phase by half a radian at the record's ends.
        unit = 2 / old.samples.longest
        scalars = tuple(Scalar(0.8 * rate, 1.25 * rate, unit, (rate,)) for rate in self.frequencies)
        grow = ((0, 0), (0, len(self.extras)))
        self.model = replace(
            model,
            support=np.pad(model.support, grow),
            coefficients=np.pad(model.coefficients, grow),
            space=Space(model.space.families, (*model.space.scalars, *scalars)),
            point=np.r_[model.point, np.divide(self.frequencies, unit)],
        )

    def _cycles(self, mesh: Mesh) -> Iterator[Extra]:
        k = int(np.argmax(mesh.counts))
        names = {"t": _input(mesh.problem.n_present), "middle": _number(mesh.times(k).mean())}
        factors = [_number(1), *map(_input, range(min(mesh.n_states, _MOST_FOR_PRODUCTS)))]
        for cycle, wave, factor in itertools.product(
            range(len(self.frequencies)), ("sin", "cos"), factors
        ):
            names |= {"rate": Expression("constant", value=self._first_cycle + cycle), "v": factor}
            yield Extra(parse_expression(f"v * {wave}(rate * (t - middle))", names), cycle=cycle)

    def used(self, model: Model) -> list[Extra]:
        """The extras that a model of the wider problem has."""
        return list(itertools.compress(self.extras, model.support[:, self.n_library :].sum(axis=0)))

    def penalty(self, score: Score, support: Bools, model: Model) -> float:
        """That of some terms of the wider problem, on the scale of the original's ``score``."""
        own, extra = np.split(support, [self.n_library], axis=1)
        space = Space(model.space.families, model.space.scalars[: self._first_cycle])
        penalty = score.penalties(space, own[None])[0]
        used = list(itertools.compress(self.extras, extra.sum(axis=0)))
        curves = self.curves[self.n_library :]
        penalty += extra[:, curves].sum() * (
            score.unknown_penalty + 2 * math.log(curves.sum() * len(own))
        )
        penalty += extra[:, ~curves].sum() * score.unknown_penalty
        for cycle in {one.cycle for one in used if one.cycle is not None}:
            penalty += (
                (not self._is_calendar(self.period(model, cycle)))
                * _ANY_PERIOD
                * score.unknown_penalty
            )
        # A copy that only the extras read must still pay for its kernel.
        reads = self.mesh.problem.terms.uses_input[:, self.mesh.problem.n_present :]
        more = support.any(axis=0) @ reads & ~(own.any(axis=0) @ reads[: self.n_library])
        return float(penalty + 2 * score.unknown_penalty * more.sum())

    def has_odd_period(self, model: Model) -> bool:
        """Whether a model's main cycle is none of the calendar's. A second only mops up noise."""
        cycles = [one.cycle for one in self.used(model) if one.cycle is not None]
        return bool(cycles) and not self._is_calendar(self.period(model, cycles[0]))

    def _is_calendar(self, period: float) -> bool:
        """Whether a period of the calendar would stay in step with this one over the record."""
        slips = self.mesh.samples.longest * np.abs(1 / period - 1 / np.array(_CALENDAR))
        return bool(slips.min() < _IN_STEP)

    def period(self, model: Model, cycle: int) -> float:
        return float(2 * math.pi / model.parameters.constants[self._first_cycle + cycle])


def _input(index: int) -> Expression:
    return Expression("input", value=index)


def _number(value: float) -> Expression:
    return Expression("number", value=float(value))


def _new_curves(linear: Linearisation, model: Model) -> Iterator[Extra]:
    """A curve that the library can draw would win only by packing several terms into one."""
    terms, inputs = linear.mesh.problem.terms, linear.at.inputs
    rows = inputs[:: 1 + len(inputs) // _ROWS_COMPARED]
    for_curve = list(rows.T)
    theta = np.nan_to_num(terms.evaluate(rows, model.parameters.constants), posinf=0, neginf=0)
    for extra in _curves(linear):
        others = np.delete(terms.uses_input, extra.variables, axis=1).any(axis=1)
        own = theta[:, ~others] / (np.linalg.norm(theta[:, ~others], axis=0) + 1e-300)
        curve = np.nan_to_num(extra.tree.evaluate(for_curve, []))
        left = curve - own @ np.linalg.lstsq(own, curve)[0]
        if left @ left > _IN_LIBRARY * (curve @ curve):
            yield extra


def _curves(linear: Linearisation) -> Iterator[Extra]:
    mesh, inputs = linear.mesh, linear.at.inputs
    n_variables = mesh.problem.n_present - mesh.problem.plain[0].timed
    copies = [mesh.problem.n_present + copy for copy in linear.equations.copies]
    variables = [
        v
        for v in (*range(n_variables), *copies)
        if v not in mesh.pulsed and np.ptp(inputs[:, v]) > 0
    ]
    scaled = {
        v: parse_expression(
            "(v - c) / d",
            {"v": _input(v), "c": _number(inputs[:, v].mean()), "d": _number(inputs[:, v].std())},
        )
        for v in variables
    }
    for v, text in itertools.product(variables, _CURVES):
        yield Extra(parse_expression(text, {"s": scaled[v]}), (v,))
    if len(variables) <= _MOST_FOR_PRODUCTS:
        for (v, w), text in itertools.product(itertools.permutations(variables, 2), _PRODUCTS):
            if text != _PRODUCTS[0] or v < w:
                yield Extra(
                    parse_expression(text, {"v": _input(v), "w": _input(w), "s": scaled[w]}), (v, w)
                )


def _frequencies(linear: Linearisation) -> Iterator[float]:
    """That of the path's own oscillation, and that of what the model leaves unexplained."""
    mesh = linear.mesh
    k = int(np.argmax(mesh.counts))
    t, nodes = mesh.times(k), mesh.nodes(k)
    path = linear.at.inputs[nodes, : mesh.n_states] / mesh.scale[: mesh.n_states]
    left = linear.at.residual[nodes] / np.sqrt(linear.system.variances[nodes].mean(axis=0) + 1e-300)
    for part in (part for part in judged(linear) if part.segment == k and len(part.series.t)):
        left = np.column_stack(
            [left, np.interp(t, part.series.t, part.misfit.residual * part.series.trusted)]
        )
    low = 2 * math.pi * _FEWEST_CYCLES / float(np.ptp(t))
    high = 2 * math.pi / (_FEWEST_SAMPLES * max(mesh.samples.interval, mesh.step))
    found: list[float] = []
    # The path's first part may be a transient.
    for values, harmonics in ((path[len(t) // 4 :], _HARMONICS), (left, 1)):
        rate = _strongest(t[-len(values) :], values, low, high, harmonics)
        # What a wrong equation leaves at the harmonics of the path is no cycle from outside.
        if rate is not None and all(
            abs(rate - other * max(round(rate / other), 1)) * np.ptp(t) > math.pi for other in found
        ):
            found.append(rate)
            yield rate


def _strongest(t: Floats, values: Floats, low: float, high: float, harmonics: int) -> float | None:
    values, size = signal.detrend(values, axis=0), fft.next_fast_len(8 * len(t))
    rates = 2 * math.pi * fft.rfftfreq(size, t[1] - t[0])
    power = (
        np.sum(np.abs(fft.rfft(values, size, axis=0)) ** 2, axis=1)
        * (rates >= low)
        * (rates <= high)
    )
    if not power.max() > 0:
        return None

    def misfit(rate: float) -> float:
        phases = np.outer(t - t.mean(), rate * np.arange(1, harmonics + 1))
        waves = np.column_stack([np.ones(len(t)), np.sin(phases), np.cos(phases)])
        return float(np.sum((values - waves @ np.linalg.lstsq(waves, values)[0]) ** 2))

    bounds = rates[np.argmax(power)] + 2 * rates[1] * np.array([-1, 1])
    return float(minimize_scalar(misfit, bounds=bounds, options={"xatol": 0.01 * rates[1]}).x)

"""A problem with more to explain a record by than its library: flexible functions, and cycles."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pysindy_lct._data.views import rearranged
from pysindy_lct._inference.likelihood.discretisation.controls import Controls
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.sampling.samples import Samples
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._inference.problem import Problem
from pysindy_lct._model.parameters.parameter import Key, Parameter
from pysindy_lct._model.parameters.priors import Prior, Scales, term_prior
from pysindy_lct._model.parameters.table import ParameterTable
from pysindy_lct._model.parameters.transforms import Plain
from pysindy_lct._model.terms.expression import Expression, number, variable
from pysindy_lct._model.terms.parsing import parse_expression
from pysindy_lct._model.terms.term_set import TIME, Constant, renumbered
from pysindy_lct._model.terms.tracing import ONE
from pysindy_lct._model.terms.writing import formula_text
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Bools, Floats

# Functions of one variable, where s is in standard deviations from its mean. A few of them draw any
# smooth curve: a bend, a threshold, a saturation or a hump.
# Each is listed with the numbers that it takes from the path: a centre, a width, or both.
_CURVES = {
    **dict.fromkeys(("s^2", "s^3", "s^4", "s^5", "exp(s)", "exp(-s)"), 1),
    **dict.fromkeys(("sin(s)", "sin(2 * s)", "cos(2 * s)", "tanh(s)", "tanh(2 * s)"), 2),
    **dict.fromkeys(("tanh(2 * s + 2)", "tanh(2 * s - 2)"), 2),
}
# Products of two variables, which are offered among this many variables at most.
_PRODUCTS, _MOST_FOR_PRODUCTS = {"v * w": 0, "v^2 * w": 0, "v * tanh(s)": 2}, 4
# A curve is in the library if that leaves no more of its square than this, on so many rows.
_IN_LIBRARY, _ROWS_COMPARED = 1e-16, 200
# A calendar's periods in the usual rows: quarters, days, months, hours and weeks.
_CALENDAR_ROWS = (4, 7, 12, 24, 52.18, 168, 365.25)
# A cycle is a calendar's if it slips by less than this share of a period over the record.
_IN_STEP = 0.05
# Some sine imitates any steady oscillation, so any other period costs as many unknowns as this.
_ANY_PERIOD = 4.0


class Extra(NamedTuple):
    """A further term. It is a function of ``variables``, or else it has the cycle ``cycle``.

    ``fitted`` counts the numbers in it that were taken from the path of its last variable.
    """

    tree: Expression
    variables: tuple[int, ...] = ()
    cycle: int | None = None
    fitted: int = 0


@dataclass(frozen=True)
class _Calendar(Prior):
    """A cycle's rate is free of charge if a calendar's would keep in step with it for so long."""

    longest: float = 0.0
    periods: tuple[float, ...] = ()

    def penalty(self, value: float, scales: Scales) -> float:
        slips = self.longest * np.abs(value / (2 * math.pi) - 1 / np.array(self.periods))
        return 0.0 if slips.min() < _IN_STEP else _ANY_PERIOD * scales.log_samples


class Widened:
    """``mesh`` has the wider problem, whose last control is the time. ``model`` is the same fit.

    The further terms are cycles at some ``frequencies``, or with None they are curves. They come
    after the ``n_own`` terms of the library.
    """

    def __init__(
        self, linear: Linearisation, model: Model, frequencies: Sequence[float] | None
    ) -> None:
        old, self._own = linear.mesh, model
        self.n_own, self._spacing = len(old.terms), old.spacing
        timed, self._samples = _with_time(old)
        shifted = [
            *range(old.problem.n_present),
            *range(timed.n_present, len(timed.terms.input_names)),
        ]
        self._rates = list(_rates(old, frequencies or ()))
        self.extras = list(
            _new_curves(linear, model, shifted)
            if frequencies is None
            else _cycles(old, timed.n_present - 1, self._rates)
        )
        terms = timed.terms
        terms = replace(
            terms,
            names=(*terms.names, *(f"extra {k}" for k in range(len(self.extras)))),
            expressions=(*terms.expressions, *(extra.tree for extra in self.extras)),
            constants=(
                *terms.constants,
                *[Constant("cycle", "rate", None, ONE)] * len(self._rates),
            ),
        )
        room = np.outer(np.where(timed.is_open, np.inf, 0.0), np.ones(len(self.extras)))
        lower, upper = np.hstack([timed.lower, -room]), np.hstack([timed.upper, room])
        self._set_up(
            replace(timed, terms=terms, lower=lower, upper=upper, n_library=len(terms)), ()
        )

    def without(self, barred: Sequence[int]) -> Widened:
        """The same, where no term may read one of these copies."""
        other = copy.copy(self)
        other._set_up(self.mesh.problem, barred, self.mesh.driving)
        return other

    def _set_up(
        self, problem: Problem, barred: Sequence[int], driving: Controls | None = None
    ) -> None:
        self.is_barred = problem.reads[:, list(barred)].any(axis=1)
        lower, upper = np.where(self.is_barred, 0.0, [problem.lower, problem.upper])
        self.mesh = Mesh(
            replace(problem, lower=lower, upper=upper), self._samples, self._spacing, driving
        )
        # A curve that is placed on the path can stand in for several true terms, so it pays for its
        # centre and its width. Against a delay, which bears the burden of proof, it does not.
        count, degrees = (
            len(self.extras) * problem.is_open.sum(),
            problem.terms.degrees[self.n_own :],
        )
        self._priors = [
            term_prior(count)
            if barred or extra.cycle is not None
            else replace(term_prior(count, degree), logs=1.0 + extra.fitted)
            for extra, degree in zip(self.extras, degrees.tolist(), strict=True)
        ]
        self.model = self.widened(self._own)

    def table_of(self, table: ParameterTable) -> ParameterTable:
        """The library's own terms keep their priors, so that scores compare between the two."""
        return replace(
            self.mesh.problem.parameters,
            families=table.families,
            rows=(*table.rows, *self._rates),
            term_priors=(*table.term_priors, *self._priors),
        )

    def widened(self, model: Model) -> Model:
        grow = (0, 0), (0, len(self.extras))
        return replace(
            model,
            support=np.pad(model.support, grow),
            coefficients=np.pad(model.coefficients, grow),
            table=self.table_of(model.table),
            point=np.r_[model.point, [row.coordinate(row.guess) for row in self._rates]],
        )

    def used(self, support: Bools) -> list[Extra]:
        """The extras among some terms of the wider problem."""
        return list(itertools.compress(self.extras, support[:, self.n_own :].sum(axis=0)))

    def periods(self, model: Model) -> list[float]:
        """That of each cycle in a model."""
        cycles = sorted({one.cycle for one in self.used(model.support) if one.cycle is not None})
        return [2 * math.pi / model.parameters[self._rates[cycle].key] for cycle in cycles]

    def formulas(self, support: Bools) -> dict[str, list[str]]:
        """The curves among some terms, as text, by the state whose equation has them."""
        names = self.mesh.problem.terms.input_names
        return {
            names[state]: [formula_text(extra.tree, names, []) for extra in self.used(row[None])]
            for state, row in enumerate(support)
        }


def _rates(mesh: Mesh, frequencies: Sequence[float]) -> Iterator[Parameter]:
    samples, gaps = mesh.samples, np.diff(mesh.segments[int(np.argmax(mesh.counts))].record.t)
    # Months differ in length, so a row is the mean of the usual gaps.
    usual = gaps[np.abs(gaps / samples.interval - 1) < 0.15]
    row = float(usual.mean()) if len(usual) else samples.interval
    periods = (*mesh.problem.calendar, *(row * count for count in _CALENDAR_ROWS))
    # One trust radius of a frequency turns its phase by half a radian at the record's ends.
    step, prior = (
        Plain(2 / samples.longest),
        _Calendar(0.0, longest=samples.longest, periods=periods),
    )
    for at, rate in enumerate(frequencies, len(mesh.problem.terms.constants)):
        key, bounds = Key(Role.INNER, at), (0.8 * rate, 1.25 * rate)
        yield Parameter(key, "cycle", "rate", *bounds, step, prior, (rate,), shared=True)


def _cycles(mesh: Mesh, time: int, rates: list[Parameter]) -> Iterator[Extra]:
    """A sine and a cosine at each rate, alone and times each state. ``time`` is an input."""
    k = int(np.argmax(mesh.counts))
    names = {"t": variable(time), "middle": number(mesh.times(k).mean())}
    factors = [number(1), *map(variable, range(min(mesh.n_dynamic, _MOST_FOR_PRODUCTS)))]
    for cycle, wave, factor in itertools.product(range(len(rates)), ("sin", "cos"), factors):
        names |= {"rate": Expression("constant", value=rates[cycle].key.of), "v": factor}
        yield Extra(parse_expression(f"v * {wave}(rate * (t - middle))", names), cycle=cycle)


def _with_time(mesh: Mesh) -> tuple[Problem, Samples]:
    """A mesh's problem and samples, with the time as its last control."""
    problem, names, n = mesh.problem, mesh.problem.terms.input_names, mesh.problem.n_present
    if problem.terms.timed:
        return problem, mesh.samples
    leaves = [variable(at + (at >= n)) for at in range(len(names))]
    terms = replace(problem.terms.over([*names[:n], TIME, *names[n:]], leaves), timed=True)
    records = tuple(rearranged(r, range(mesh.n_states), timed=True) for r in problem.records)
    samples = replace(
        mesh.samples,
        segments=tuple(replace(s, record=records[s.index]) for s in mesh.segments),
        centre=np.append(mesh.samples.centre, 0.0),
        scale=np.append(mesh.samples.scale, mesh.samples.longest),
    )
    return replace(problem, records=records, terms=terms), samples


def _new_curves(linear: Linearisation, model: Model, places: list[int]) -> Iterator[Extra]:
    """With the inputs at new ``places``. A curve that the library can draw is left out, since it
    would win only by packing several terms into one."""
    terms, inputs = linear.mesh.problem.terms, linear.at.inputs
    rows = inputs[:: 1 + len(inputs) // _ROWS_COMPARED]
    theta = np.nan_to_num(terms.evaluate(rows, model.parameters.constants), posinf=0, neginf=0)
    for extra in _curves(linear):
        others = np.delete(terms.uses_input, extra.variables, axis=1).any(axis=1)
        own = theta[:, ~others] / (np.linalg.norm(theta[:, ~others], axis=0) + 1e-300)
        curve = np.nan_to_num(extra.tree.evaluate(list(rows.T), []))
        left = curve - own @ np.linalg.lstsq(own, curve)[0]
        if left @ left > _IN_LIBRARY * (curve @ curve):
            yield extra._replace(tree=renumbered(extra.tree, input=places))


def _curves(linear: Linearisation) -> Iterator[Extra]:
    mesh, inputs = linear.mesh, linear.at.inputs
    copies = [
        mesh.problem.n_present + j for j in linear.equations.copies if not mesh.problem.flow_of(j)
    ]
    variables = [
        v
        for v in (*range(mesh.n_dynamic), *mesh.problem.controls, *copies)
        if v not in mesh.pulsed and np.ptp(inputs[:, v]) > 0
    ]
    scaled = {v: _standardised(v, inputs[:, v]) for v in variables}
    for v, text in itertools.product(variables, _CURVES):
        yield Extra(parse_expression(text, {"s": scaled[v]}), (v,), fitted=_CURVES[text])
    if len(variables) <= _MOST_FOR_PRODUCTS:
        for (v, w), text in itertools.product(itertools.permutations(variables, 2), _PRODUCTS):
            if text != "v * w" or v < w:
                yield Extra(
                    parse_expression(text, {"v": variable(v), "w": variable(w), "s": scaled[w]}),
                    (v, w),
                    fitted=_PRODUCTS[text],
                )


def _standardised(index: int, values: Floats) -> Expression:
    """With round numbers, so that a remedy can give the very curve that was tried."""
    digits = 2 - math.floor(math.log10(values.std()))
    centre, width = (round(float(value), digits) for value in (values.mean(), values.std()))
    names = {"v": variable(index), "c": number(abs(centre)), "d": number(width)}
    return parse_expression("(v + c) / d" if centre < 0 else "(v - c) / d", names)

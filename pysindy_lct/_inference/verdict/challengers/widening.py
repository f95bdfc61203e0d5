"""A problem with more to explain a record by than its library: flexible functions, and cycles."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pysindy_lct._data.views import rearranged
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._inference.search.score import Score
from pysindy_lct._model.parameters.parameter import Key, Parameter
from pysindy_lct._model.parameters.priors import Prior, Scales, term_prior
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
# A day, a week and a year in the usual units of time, and the cycles by which one may slip.
_CALENDAR = (1, 4, 7, 12, 24, 52, 52.18, 168, 365, 365.25, 1440, 8766, 10_080, 86_400, 604_800)
_IN_STEP = 0.05
# Any other period costs this many unknowns, as a frequency does in BIC.
_ANY_PERIOD = 3.0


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

    def penalty(self, value: float, scales: Scales) -> float:
        slips = self.longest * np.abs(value / (2 * math.pi) - 1 / np.array(_CALENDAR))
        return 0.0 if slips.min() < _IN_STEP else _ANY_PERIOD * scales.log_samples


class Widened:
    """``mesh`` has the wider problem, whose last control is the time. ``model`` is the same fit.

    ``curves`` and ``cycles`` mark the two kinds of extra among its terms, after the ``n_own``.
    """

    def __init__(
        self, linear: Linearisation, model: Model, frequencies: list[float], curves: bool = True
    ) -> None:
        old, problem = linear.mesh, linear.mesh.problem
        self.n_own, self._first_cycle = len(problem.terms), len(problem.terms.constants)
        self.frequencies = frequencies
        timed = _with_time(old)
        shifted = [*range(problem.n_present), *range(timed.problem.n_present, len(timed.scale))]
        new = _new_curves(linear, model, shifted) if curves else ()
        self.extras = [*new, *self._cycles(timed)]
        is_cycle = np.array([extra.cycle is not None for extra in self.extras], dtype=bool)
        self.cycles, self.curves = (np.pad(k, (self.n_own, 0)) for k in (is_cycle, ~is_cycle))

        # One trust radius of a frequency turns its phase by half a radian at the record's ends.
        step, prior = Plain(2 / old.samples.longest), _Calendar(0.0, longest=old.samples.longest)
        row = partial(Parameter, owner="cycle", name="rate", transform=step, prior=prior)
        self._rates = [
            row(Key(Role.INNER, at), low=0.8 * rate, high=1.25 * rate, guesses=(rate,), shared=True)
            for at, rate in enumerate(frequencies, self._first_cycle)
        ]
        terms = timed.problem.terms
        terms = replace(
            terms,
            names=(*terms.names, *(f"extra {k}" for k in range(len(self.extras)))),
            expressions=(*terms.expressions, *(extra.tree for extra in self.extras)),
            constants=(
                *terms.constants,
                *[Constant("cycle", "rate", None, ONE)] * len(self._rates),
            ),
        )
        room = np.outer(np.where(problem.is_open, np.inf, 0.0), np.ones(len(self.extras)))
        lower, upper = np.hstack([problem.lower, -room]), np.hstack([problem.upper, room])
        wider = replace(timed.problem, terms=terms, lower=lower, upper=upper, n_library=len(terms))
        self.mesh = Mesh(wider, timed.samples, old.spacing)
        self.score = Score(self.mesh)

        rows = (*model.table.rows, *self._rates)
        table = replace(wider.parameters, families=model.table.families, rows=rows)
        # Terms are proposed as from one library. In the contest, the winner's pay as they did, and
        # a further curve or cycle as a term of that wider choice.
        curve, cycle = (
            term_prior(k.sum() * problem.is_open.sum()) for k in (self.curves, self.cycles)
        )
        priors = (cycle if kind else curve for kind in is_cycle)
        self._contested = replace(table, term_priors=(*model.table.term_priors, *priors))
        grow = ((0, 0), (0, len(self.extras)))
        self.model = replace(
            model,
            support=np.pad(model.support, grow),
            coefficients=np.pad(model.coefficients, grow),
            table=table,
            point=np.r_[
                model.point, list(map(Parameter.coordinate, self._rates, self.frequencies))
            ],
        )

    def _cycles(self, mesh: Mesh) -> Iterator[Extra]:
        k = int(np.argmax(mesh.counts))
        names = {"t": variable(mesh.problem.n_present - 1), "middle": number(mesh.times(k).mean())}
        factors = [number(1), *map(variable, range(min(mesh.n_dynamic, _MOST_FOR_PRODUCTS)))]
        for cycle, wave, factor in itertools.product(
            range(len(self.frequencies)), ("sin", "cos"), factors
        ):
            names |= {"rate": Expression("constant", value=self._first_cycle + cycle), "v": factor}
            yield Extra(parse_expression(f"v * {wave}(rate * (t - middle))", names), cycle=cycle)

    def used(self, support: Bools) -> list[Extra]:
        """The extras among some terms of the wider problem."""
        return list(itertools.compress(self.extras, support[:, self.n_own :].sum(axis=0)))

    def rates(self, support: Bools) -> list[Parameter]:
        """The rate of each cycle among them, in order."""
        cycles = sorted({extra.cycle for extra in self.used(support) if extra.cycle is not None})
        return [self._rates[cycle] for cycle in cycles]

    def penalty(self, support: Bools, model: Model) -> float:
        """That of those terms and all that is fitted in them, with the periods of ``model``."""
        periods = sum(self._period_penalties(support, model))
        return float(self.score.penalties(self._contested, support[None])[0]) + periods

    def placing_penalty(self, support: Bools) -> float:
        """That of their curves' degrees, and of the centre and the width in each variable."""
        degrees = np.repeat(self.mesh.problem.terms.degrees, (support & self.curves).sum(axis=0))
        curves = sorted(self.used(support), key=lambda extra: extra.fitted)
        fitted = sum({extra.variables[-1:]: extra.fitted for extra in curves}.values())
        extras = [term_prior(1, degree).extra for degree in map(float, degrees)]
        return fitted * self.score.unknown_penalty + sum(extras)

    def formulas(self, support: Bools) -> dict[str, list[str]]:
        """The curves among some terms, as text, by the state whose equation has them."""
        names = self.mesh.problem.terms.input_names
        return {
            names[state]: [formula_text(extra.tree, names, []) for extra in self.used(row[None])]
            for state, row in enumerate(support & self.curves)
            if row.any()
        }

    def has_odd_period(self, model: Model) -> bool:
        """Whether a model's main cycle is none of the calendar's. A second only mops up noise."""
        return any(self._period_penalties(model.support, model)[:1])

    def _period_penalties(self, support: Bools, model: Model) -> list[float]:
        values, scales = model.parameters, self.score.scales
        return [row.prior.penalty(values[row.key], scales) for row in self.rates(support)]


def _with_time(mesh: Mesh) -> Mesh:
    """The same problem on the same nodes, with the time as its last control."""
    problem, names, n = mesh.problem, mesh.problem.terms.input_names, mesh.problem.n_present
    if problem.terms.timed:
        return mesh
    leaves = [variable(at + (at >= n)) for at in range(len(names))]
    terms = replace(problem.terms.over([*names[:n], TIME, *names[n:]], leaves), timed=True)
    records = tuple(rearranged(r, range(mesh.n_states), timed=True) for r in problem.records)
    samples = replace(
        mesh.samples,
        segments=tuple(replace(s, record=records[s.index]) for s in mesh.segments),
        centre=np.append(mesh.samples.centre, 0.0),
        scale=np.append(mesh.samples.scale, mesh.samples.longest),
    )
    return Mesh(replace(problem, records=records, terms=terms), samples, mesh.spacing)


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

"""From ``known``, measured formulas and ``periods`` to the problem that a fit must solve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pysindy_lct._data.dataset import Data
from pysindy_lct._data.inputs.sequences import as_keys, is_sequence
from pysindy_lct._data.layout import Layout
from pysindy_lct._data.stages.measuring import read_period
from pysindy_lct._data.views import by_states, rearranged
from pysindy_lct._inference.problem import Problem, Start, Structure
from pysindy_lct._model.measurements.measurement import Measurement
from pysindy_lct._model.terms.dependencies import Dependencies
from pysindy_lct._model.terms.expression import Expression
from pysindy_lct._model.terms.sums import summands
from pysindy_lct._model.terms.term_set import TIME, Constant, Flow, TermSet
from pysindy_lct._model.terms.writing import formula_text
from pysindy_lct._model.unknowns import Between
from pysindy_lct._pysindy.terms import library_terms
from pysindy_lct._util.typing import Floats

from .constraints import coefficient_bounds, forbid_undefined_terms
from .settings import check_options, check_size, copy_names, read_copies, typical_inputs
from .statement import Statement, Trees, read_known


def is_stated(estimator: Any, layout: Layout) -> bool:
    """Whether the model has more to it than its columns and the library."""
    formulas = any(how.formula is not None for how in layout.measurements)
    return formulas or estimator.known is not None or estimator.periods is not None


def stated_problem(estimator: Any, dataset: Data) -> Problem:
    """Check the estimator's settings against the data."""
    check_options(estimator, dataset.layout)
    periods = _read_periods(estimator.periods, dataset.layout)
    statement = Statement(read_known(estimator.known), dataset.layout, bool(periods))
    states = statement.states
    own = [
        statement.measured.index(a) if a in statement.measured else None for a in range(len(states))
    ]
    view = by_states(dataset, states, own)
    listed = _listed(estimator.delayed, statement, view.layout)
    delayed = listed.copy()
    for name in dict.fromkeys(statement.delayed):
        delayed += [name] * (statement.delayed.count(name) - listed.count(name))
    sources = [statement.variables.index(name) for name in delayed]
    names = copy_names(sources, statement.variables)
    present = [*view.layout.names, *[TIME] * statement.timed]
    inputs = [*present, *names]

    library = TermSet(tuple(inputs), (), ())
    if any(statement.is_open):
        library = _library(estimator, view, inputs, sources[: len(listed)], len(present), periods)
    trees = statement.read(inputs, len(library.constants))
    trees.check(delayed)
    formulas = {name: trees.flows[name] for name in delayed if name in trees.flows}
    _check_fit_to_samples(estimator, dataset, statement, list(formulas))
    outputs = {
        _unused_name(name, [*inputs, *trees.flows, *statement.constants]): tree
        for name, tree in trees.outputs.items()
    }
    outputs = {name: Expression("named", (tree,), name) for name, tree in outputs.items()}
    formulas |= outputs

    initial, starts = _initial(statement, len(dataset.records), len(library.constants))
    plain, lower, upper = _all_terms(
        estimator, statement, view.layout, library, trees, formulas, starts
    )
    flows = tuple(Flow(name, tree) for name, tree in (trees.flows | outputs).items())
    plain = replace(plain, flows=flows, timed=statement.timed)
    plain_sources = [s + statement.timed * (s >= len(view.layout.names)) for s in sources]
    Dependencies(plain, plain_sources)
    check_size(dataset, plain)

    variables = [*states, *formulas]
    places = iter(range(len(variables) - len(outputs), len(variables)))
    columns = tuple(next(places) if state is None else state for state in statement.measured)
    read_from = [columns.index(a) if a in columns else None for a in range(len(variables))]
    copies = read_copies(estimator, sources, names, statement.variables, view.layout)
    everything = [*variables, *statement.controls]
    return Problem(
        tuple(rearranged(record, read_from, statement.timed) for record in dataset.records),
        _with_formulas_as_inputs(plain, len(states), list(formulas)),
        tuple(replace(c, source=everything.index(n)) for c, n in zip(copies, delayed, strict=True)),
        estimator.kernel,
        lower,
        upper,
        tuple(Measurement() if at is None else dataset.layout.measurements[at] for at in read_from),
        Structure(
            view,
            plain,
            tuple(plain_sources),
            columns,
            len(library),
            len(library.constants),
            periods,
        ),
        initial,
    )


def _read_periods(periods: Any, layout: Layout) -> tuple[float, ...]:
    given = [] if periods is None else list(periods) if is_sequence(periods) else [periods]
    return tuple(dict.fromkeys(read_period(value, layout, "Each of periods") for value in given))


def _listed(delayed: Any, statement: Statement, layout: Layout) -> list[str]:
    """The variables whose copies the library sees."""
    if delayed is None:
        return list(layout.names) * any(statement.is_open)
    return [
        key if key in statement.flows else layout.names[layout.variable(key, "delayed")]
        for key in as_keys(delayed)
    ]


def _library(
    estimator: Any,
    view: Data,
    inputs: list[str],
    sources: list[int],
    n_present: int,
    periods: Sequence[float],
) -> TermSet:
    """The library's terms. It sees a sine and a cosine of each period, and not the time itself."""
    count, time = len(view.layout.names), Expression("input", value=n_present - 1)
    seen = {name: Expression("input", value=at) for at, name in enumerate(inputs[:count])}
    for period in periods:
        phase = Expression("multiply", (Expression("number", value=2 * math.pi / period), time))
        seen |= {f"{wave}(2πt/{period:g})": Expression(wave, (phase,)) for wave in ("sin", "cos")}
    n_undelayed = len(seen)
    seen |= {
        inputs[at]: Expression("input", value=at)
        for at in range(n_present, n_present + len(sources))
    }
    sample = typical_inputs(view, [min(source, count) for source in sources], n_undelayed - count)
    terms = library_terms(
        estimator.feature_library, estimator.delayed_library, list(seen), n_undelayed, sample
    )
    return _with_leaves(replace(terms, input_names=tuple(inputs)), list(seen.values()))


def _with_leaves(terms: TermSet, leaves: Sequence[Expression]) -> TermSet:
    def change(leaf: Expression) -> Expression:
        return leaves[leaf.value] if leaf.op == "input" else leaf

    return replace(
        terms,
        expressions=tuple(tree.map_leaves(change) for tree in terms.expressions),
        constants=tuple(
            replace(c, expression=c.expression.map_leaves(change)) for c in terms.constants
        ),
    )


def _with_formulas_as_inputs(plain: TermSet, n_states: int, formulas: list[str]) -> TermSet:
    names = plain.input_names
    places = (at + len(formulas) * (at >= n_states) for at in range(len(names)))
    terms = _with_leaves(plain, [Expression("input", value=at) for at in places])
    return replace(
        terms, input_names=(*names[:n_states], *formulas, *names[n_states:]), flows=(), timed=False
    )


def _unused_name(name: str, taken: list[str]) -> str:
    while name in taken:
        name = f"measured {name}"
    return name


def _initial(
    statement: Statement, n_records: int, first_constant: int
) -> tuple[tuple[tuple[Start, ...], ...], list[Constant]]:
    """Each record's given starts, and the constants that stand for those within bounds."""
    constants: list[Constant] = []
    records = []
    for _ in range(n_records):
        starts = []
        for name, value in (statement.model.initial or {}).items():
            if isinstance(value, Between):
                tree = Expression(
                    "constant", value=first_constant + len(statement.constants) + len(constants)
                )
                constants.append(Constant("initial", name, value, tree))
            elif value is not None:
                tree = Expression("number", value=float(value))
            else:
                continue
            starts.append(Start(statement.states.index(name), tree))
        records.append(tuple(starts))
    return tuple(records), constants


def _all_terms(
    estimator: Any,
    statement: Statement,
    layout: Layout,
    library: TermSet,
    trees: Trees,
    formulas: dict[str, Expression],
    starts: list[Constant],
) -> tuple[TermSet, Floats, Floats]:
    """The library's terms and then the stated ones, with the bounds of their coefficients."""
    is_open = np.array(statement.is_open, dtype=bool)
    for key in estimator.constraints if isinstance(estimator.constraints, dict) else ():
        state = layout.variable(key, "constraints")
        if state in layout.states and not is_open[state]:
            raise ValueError(
                f"constraints names {key!r}, whose equation is complete. End it in '+ ...', or "
                "bound its constants in the KnownModel."
            )
    bounds = coefficient_bounds(estimator.constraints, layout, library.names)
    bounds = forbid_undefined_terms(library, layout, *bounds)

    constants = [*library.constants]
    for name, unknown in statement.constants.items():
        constants.append(Constant("", name, unknown, Expression("constant", value=len(constants))))
    n_rows = len(is_open) + len(formulas)
    stated: dict[Expression, list[float]] = {}
    for row, tree in enumerate(trees.equations):
        for coefficient, term in summands(tree) if tree else ():
            stated.setdefault(term, [0.0] * n_rows)[row] += coefficient
    for row, tree in enumerate(formulas.values(), len(is_open)):
        stated.setdefault(tree, [0.0] * n_rows)[row] = 1.0
    labels = [constant.name for constant in constants]
    names = [formula_text(term, library.input_names, labels, product=" ") for term in stated]
    terms = TermSet(
        library.input_names,
        (*library.names, *names),
        (*library.expressions, *stated),
        (*constants, *starts),
    )
    fixed = np.reshape(list(stated.values()), (len(stated), n_rows)).T
    lower, upper = (
        np.hstack(
            [np.pad(np.where(is_open[:, None], end, 0.0), ((0, len(formulas)), (0, 0))), fixed]
        )
        for end in bounds
    )
    return terms, lower, upper


def _check_fit_to_samples(
    estimator: Any, dataset: Data, statement: Statement, delayed_flows: list[str]
) -> None:
    """Refuse the settings that need a derivative of every state, or a past that cannot be had."""
    if estimator.known is None and None not in statement.measured:
        return
    wrong = {
        "refine=False": not estimator.refine,
        "an optimizer": estimator.optimizer is not None,
        "a differentiation_method": estimator.differentiation_method is not None,
        "x_dot": dataset.records[0].x_dot is not None,
    }
    for what in filter(wrong.get, wrong):
        raise ValueError(
            f"A known model is fitted to the raw samples alone, so {what} cannot be used with it."
        )
    if delayed_flows and any(callable(record.past) for record in dataset.records):
        raise ValueError(
            f"The past of the delayed flow {delayed_flows[0]!r} can be held or estimated, but not "
            "given. Use history='first' or None, and keep any earlier rows in the record."
        )

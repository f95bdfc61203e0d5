"""A fit in words: its verdict, the lines of ``print``, and the sections of ``summary``."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysindy_lct._equation.text import (
    delay_line,
    interval_note,
    interval_text,
    number_text,
    short_text,
    unit_text,
)
from pysindy_lct._model.kernels.kernels import MixtureKernel
from pysindy_lct._model.parameters.effects import Covariates
from pysindy_lct._model.parameters.parameter import Key, Parameter
from pysindy_lct._model.results import Delay
from pysindy_lct._model.unknowns import Role

from .fitted import Fitted
from .variation import Variation, varied_rows
from .verdict import chance_text, verdict

_RIVALS_SHOWN = 3
# A model whose score is this far behind is no rival: the odds against it are over 20,000 to 1.
_FAR_BEHIND = 20.0
# PySINDy writes a constant term as "0.8 1".
_BARE_ONE = re.compile(r"(?<=\d) 1(?= \+ |$)")

# A drift's extreme is named if it lies beyond both ends by this share of its range.
_CLEAR_TURN = 0.05


@dataclass(frozen=True)
class Section:
    """Part of a report, in plain text: a table, sentences, or both."""

    title: str
    header: tuple[str, ...] = ()
    rows: tuple[tuple[str, ...], ...] = ()
    notes: tuple[str, ...] = ()


def closing_lines(fitted: Fitted, precision: int) -> Iterator[str]:
    """What ``print`` says after the equations: the flows, delays, constants and the verdict."""
    yield from fitted.definitions()
    yield from (delay_line(delay, fitted.dataset.time_unit, precision) for delay in fitted.delays())

    def estimate(key: Key) -> str:
        value = short_text(fitted.fit.parameters[key], precision + 1)
        return value + interval_note(fitted.interval(key), precision)

    for term, constants in fitted.constants(estimate).items():
        yield f"{term}: {', '.join(f'{name} = {text}' for name, text in constants.items())}"
    yield from (f"{name} = {text}" for name, text in fitted.stated(estimate).items())
    for row, one in varied_rows(fitted):
        if one.spread is None:
            yield f"{row.words} changes in time: {_course_text(fitted, row, one)}"
            continue
        spread = short_text(one.spread, max(precision, 1)) + interval_note(
            one.spread_interval, precision
        )
        parts = "; ".join([f"spread {spread}", *_effect_texts(fitted, row, one, precision)])
        yield f"{row.words} differs between records: {parts}"
    if fitted.fit.changes:
        yield (
            "For a constant that changes in time, the value and the interval above are those at "
            "the last row."
        )
    if text := verdict(fitted):
        yield f"Verdict: {text}"


def sections(fitted: Fitted) -> list[Section]:
    """All that a summary says after the equations."""
    parts = (_delays, _estimates, _variations, _changes, _data, _rivals, _checks)
    return [section for part in parts if (section := part(fitted)).rows or section.notes]


def opening(fitted: Fitted) -> list[Section]:
    """What a summary says before the equations."""
    return [Section("Verdict", notes=(text,)) for text in filter(None, [verdict(fitted)])]


def summary_text(fitted: Fitted) -> str:
    """The summary for a terminal."""
    equations = Section("Equations", notes=(*fitted.equations(), *fitted.definitions()))
    return "\n\n".join(map(_section_text, [*opening(fitted), equations, *sections(fitted)]))


def _section_text(section: Section) -> str:
    table = [section.header, *section.rows] if section.rows else []
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    return "\n  ".join([section.title, *lines, *section.notes])


def _interval_cell(interval: Any) -> tuple[str, ...]:
    """No cell at all for a fit that has no intervals."""
    if interval is None:
        return ()
    return ("fixed" if interval[0] == interval[1] else interval_text(interval),)


def _interval_header(fitted: Fitted) -> tuple[str, ...]:
    return () if fitted.fit.uncertainty is None else ("95% interval",)


def _delays(fitted: Fitted) -> Section:
    delays = fitted.delays()
    if not delays:
        return Section("Delays", notes=("The equations use no delay.",))
    interval, stated = (
        _interval_header(fitted),
        fitted.problem.copies_in_use(fitted.problem.required),
    )
    chance = [] if delays[0].probability is None else ["probability"]
    unit = fitted.dataset.time_unit
    rows = tuple(
        (
            delay.name,
            short_text(delay.mean),
            *_interval_cell(delay.mean_interval),
            short_text(delay.chain_length, 3),
            *_interval_cell(delay.chain_length_interval),
            short_text(delay.spread, 3),
            *(
                []
                if delay.probability is None
                else ["stated" if copy in stated else chance_text(delay.probability)]
            ),
        )
        for delay, copy in zip(delays, fitted.used_copies(), strict=True)
    )
    return Section(
        "Delays" if unit is None else f"Delays (unit: {unit})",
        ("delay", "mean", *interval, "chain length", *interval, "spread", *chance),
        rows,
        tuple(note for delay in delays for note in _shape_notes(delay)),
    )


def _shape_notes(delay: Delay) -> Iterator[str]:
    low, high = delay.chain_length_interval or (delay.chain_length, delay.chain_length)
    if isinstance(delay.kernel, MixtureKernel):
        count = len(delay.kernel.components)
        yield f"{delay.name} has a mixture of {count} kernels; its chain length is mean² / spread²."
    elif math.isinf(low):
        yield f"{delay.name} is a discrete delay."
    elif math.isinf(high):
        yield (
            f"For {delay.name}, a discrete delay fits as well: the data only show that the "
            f"chain length is at least {short_text(low, 3)}."
        )


def _estimates(fitted: Fitted) -> Section:
    uncertainty, problem = fitted.fit.uncertainty, fitted.problem
    chances = None if uncertainty is None else uncertainty.term_probabilities
    rows = []
    for row in fitted.rows(Role.COEFFICIENT, Role.INNER, Role.CONSTANT):
        (role, state, term), value = row.key, fitted.fit.parameters[row.key]
        interval = _interval_cell(fitted.interval(row.key))
        if role != Role.COEFFICIENT:
            rows.append((row.owner or "known model", row.name, short_text(value), *interval))
        elif not problem.is_stated[term]:
            chance = [] if chances is None else [chance_text(chances[state, term])]
            rows.append((f"({row.owner})'", row.name, number_text(value, 4), *interval, *chance))
    notes = ("There are no intervals, because the fit was made with refine=False.",) * (
        uncertainty is None
    )
    header = ("where", "parameter", "estimate", *_interval_header(fitted))
    header += ("probability",) * any(len(row) > len(header) for row in rows)
    cells = tuple(row + ("",) * (len(header) - len(row)) for row in rows)
    return Section("Coefficients and constants", header, cells, notes)


def _variations(fitted: Fitted) -> Section:
    rows = tuple(
        (
            row.words,
            " to ".join(short_text(end(one.values.estimate), 3) for end in (np.min, np.max)),
            short_text(one.spread, 3),
            interval_text(one.spread_interval),
            "declared" if fitted.problem.varying else chance_text(one.probability),
            "; ".join(_effect_texts(fitted, row, one, 3)) or "none",
        )
        for row, one in varied_rows(fitted)
        if one.spread is not None and one.spread_interval
    )
    note = (
        "The estimates above are those of the typical record. The spread is the standard "
        "deviation between records of the constant's logarithm, after allowing for the "
        "covariates. For a constant that may have either sign, it is the standard deviation of "
        "the constant itself."
    )
    header = ("parameter", "range", "spread", "95% interval", "probability", "covariates")
    return Section("Differences between records", header, rows, (note,) * bool(rows))


def _changes(fitted: Fitted) -> Section:
    rows = tuple(
        (
            row.words,
            _course_text(fitted, row, one),
            "declared" if fitted.problem.varying else chance_text(one.probability),
        )
        for row, one in varied_rows(fitted)
        if one.over == "time"
    )
    note = (
        "The estimates above are the values at the last row. equation_at gives the equation at "
        "any other time."
    )
    header = ("parameter", "change", "probability")
    return Section("Changes in time", header, rows, (note,) * bool(rows))


def _course_text(fitted: Fitted, row: Parameter, variation: Variation) -> str:
    """A drift by its ends and any extreme between them, or each step with its interval."""
    values = fitted.fit.parameters
    change = values.changes[row.key]
    times = [change.span[0], *sorted(change.steps)] if change.steps else np.linspace(*change.span)
    path = change.value(values[row.key], change.since_end(times))
    texts = [short_text(value, 3) for value in path]
    if not change.steps:
        beyond = np.abs(path - np.clip(path, *sorted(path[[0, -1]])))
        turns = sorted(
            at for at in {path.argmin(), path.argmax()} if beyond[at] > _CLEAR_TURN * np.ptp(path)
        )
        between = " and ".join(texts[at] for at in turns if texts[at] not in (texts[0], texts[-1]))
        return f"it drifts from {texts[0]}{f' by way of {between}' * bool(between)} to {texts[-1]}"
    steps = (
        f"to {text} at {_time_text(time)}"
        + f" ({_time_text(first)} to {_time_text(last)})" * (first != last)
        for text, time, (first, last) in zip(
            texts[1:], variation.steps, variation.step_intervals, strict=True
        )
    )
    return f"it steps from {texts[0]} {', and '.join(steps)}"


def _time_text(time: Any) -> str:
    return (
        f"{time:.5g}" if isinstance(time, float) else str(time.round("s")).removesuffix(" 00:00:00")
    )


def _effect_texts(
    fitted: Fitted, row: Parameter, variation: Variation, precision: int
) -> Iterator[str]:
    covariates, is_additive = fitted.problem.covariates, fitted.fit.variations[row.key].additive

    def text(value: float, interval: tuple[float, float]) -> str:
        return short_text(value, max(precision, 1)) + interval_note(interval, precision)

    for name, effect in variation.effects.items():
        interval, at = variation.effect_intervals[name], covariates.names.index(name)
        if isinstance(effect, dict):
            levels = (
                f"{text(value, interval[level])} for {level}" for level, value in effect.items()
            )
            yield f"{name} {'adds' if is_additive else 'multiplies it by'} {', '.join(levels)}"
        elif covariates.is_ratio(at) and not is_additive:
            ratio = f"{name} / {short_text(covariates.reference(at))}"
            yield f"it is proportional to ({ratio}) to the power {text(effect, interval)}"
        else:
            what = "it" if is_additive else "its logarithm"
            unit = f"log({name})" if covariates.is_ratio(at) else name
            yield f"{what} changes by {text(effect, interval)} for each unit of {unit}"


def _data(fitted: Fitted) -> Section:
    problem, uncertainty = fitted.problem, fitted.fit.uncertainty
    counts = np.sum([np.isfinite(record.x).sum(axis=0) for record in problem.records], axis=0)
    wild = np.zeros(len(counts), dtype=int)
    for pairs in fitted.fit.outliers:
        np.add.at(wild, np.reshape(pairs, (-1, 2))[:, 1].astype(int), 1)
    header: tuple[str, ...] = ("variable", "samples")
    if uncertainty is not None:
        header += ("outliers", "kind of noise", "measurement noise", "noise in the dynamics")
    rows = []
    for state in sorted({*range(problem.n_dynamic), *problem.columns}):
        measured = state in problem.columns
        row = [problem.terms.input_names[state], f"{counts[state]:,}" if measured else "unmeasured"]
        if uncertainty is not None:
            noise = uncertainty.noise[state]
            cells = [
                f"{wild[state]:,}",
                noise.kind.describe(noise.level),
                short_text(noise.size, 3),
            ]
            row += cells if measured else [""] * 3
            row.append(
                short_text(uncertainty.process_noise[state], 3) * (state < problem.n_dynamic)
            )
        rows.append(tuple(row))
    sizes = [f"{len(problem.labels)} records"] * (len(problem.labels) > 1)
    sizes += [f"{len(problem.records)} periods"] * (len(problem.records) > len(problem.labels))
    title = f"Data ({', '.join(sizes)})" if sizes else "Data"
    return Section(title, header, tuple(rows), tuple(_data_notes(fitted)))


def _data_notes(fitted: Fitted) -> Iterator[str]:
    layout, scatters = fitted.dataset.layout, fitted.scatters()
    for state, (name, how) in enumerate(zip(layout.names, layout.measurements, strict=False)):
        if how.over:
            yield f"Each value of {name} is its {how.over} over the interval that ends at its row."
        if (limit := how.detection_limit) is not None:
            count = sum(
                np.sum(r.readings.values[:, state] <= limit) for r in fitted.dataset.records
            )
            yield f"{count:,} values of {name} are at or below its detection limit of {limit:g}."
        if how.period is not None:
            yield (
                f"{name} is multiplied by a factor that repeats every "
                f"{how.period:g}{unit_text(fitted.dataset.time_unit)}."
            )
        if scatters and (time := scatters[state].time):
            lasts = f"{short_text(time, 3)}{unit_text(fitted.dataset.time_unit)}"
            yield f"The errors of {name} are correlated over a time of {lasts}."
    for name, kind in zip(layout.control_names, layout.kinds, strict=True):
        yield f"The control {name} is read as {kind.name}."
    covariates = fitted.problem.covariates
    for at, name in enumerate(covariates.names):
        yield f"The covariate {name} is read as {_covariate_reading(covariates, at)}."


def _covariate_reading(covariates: Covariates, at: int) -> str:
    reference = covariates.reference(at)
    if isinstance(reference, str):
        return f"{len(set(covariates.values[at]))} levels, each compared with {reference}"
    if covariates.is_ratio(at):
        return f"a positive quantity, which acts as a power of its ratio to {short_text(reference)}"
    return f"a quantity, which acts through its difference from {short_text(reference)}"


def _rivals(fitted: Fitted) -> Section:
    candidates = fitted.candidates()
    rows = tuple(
        (
            f"{rival.score - candidates[0].score:+.1f}",
            f"{rival.probability:.0%}",
            ", ".join(f"{d.name} {short_text(d.mean, 3)}" for d in rival.delays) or "none",
            "; ".join(
                [
                    *(_BARE_ONE.sub("", one) for one in rival.equations),
                    *(f"{k} = {short_text(v)}" for k, v in rival.parameters.items()),
                ]
            ),
        )
        for rival in candidates[1 : 1 + _RIVALS_SHOWN]
        if rival.probability > 0 and rival.score < candidates[0].score + _FAR_BEHIND
    )
    header = ("score difference", "probability", "mean delays", "equations")
    return Section("Closest rivals", header, rows)


def _checks(fitted: Fitted) -> Section:
    notes = tuple(
        f"{'Warning' if check.serious else 'Symptom' if check.cause else 'Note'}: {check}"
        for check in fitted.fit.checks
    )
    return Section("Checks", notes=notes or ("No check raised a doubt.",))

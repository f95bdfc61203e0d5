"""Numbers, delays and equations as plain text, for a fit and for a written-down model alike."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from numbers import Integral

from pysindy_lct._model.kernels.kernels import MixtureKernel
from pysindy_lct._model.results import Delay
from pysindy_lct._model.terms.writing import formula_text
from pysindy_lct._util.typing import Floats

from .system import System

_MOST_DIGITS = 8


def check_precision(precision: int) -> None:
    """Raise unless this is a number of digits."""
    if not isinstance(precision, Integral) or precision < 0:
        raise ValueError(f"precision must be a whole number of digits, but got {precision!r}.")


def number_text(value: float, precision: int = 3) -> str:
    """PySINDy's ``precision`` decimals, or as many more as keep that many significant digits."""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:.{precision}f}"
    digits = max(precision, 1)
    scientific = f"{value:.{digits - 1}e}"
    exponent = int(scientific.partition("e")[2])
    if not -5 < exponent < 6:
        return scientific
    return f"{value:.{max(precision, digits - 1 - exponent)}f}"


def interval_text(interval: Sequence[float], precision: int = 3) -> str:
    """Both ends, with enough digits to show the width between them."""
    low, high = interval
    digits = max(precision, 1)
    if 0 < high - low < math.inf:
        needed = 2 + math.floor(math.log10(max(abs(low), abs(high)) / (high - low)))
        digits = max(digits, min(needed, _MOST_DIGITS))
    return " to ".join(short_text(end, digits) for end in (low, high))


def short_text(value: float, digits: int = 4) -> str:
    """At most so many significant digits, but no exponent for a modest whole number."""
    # Adding 0 turns a negative zero into a plain one.
    value += 0.0
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e6 else f"{value:.{digits}g}"


def interval_note(interval: Sequence[float] | None, precision: int) -> str:
    """What follows an estimate. A number that was fixed, or has no interval, gets nothing."""
    if interval is None or interval[0] == interval[1]:
        return ""
    return f" (95%: {interval_text(interval, precision)})"


def unit_text(unit: str | None) -> str:
    """What follows a time. A unit such as 7D is set apart, so that its digits are not misread."""
    if not unit:
        return ""
    return f" × {unit}" if unit[0].isdigit() else f" {unit}"


def delay_line(delay: Delay, unit: str | None, precision: int) -> str:
    """Its mean and its shape, with their intervals if it has any."""
    digits = max(precision, 1)
    mean = short_text(delay.mean, precision + 1) + unit_text(unit)
    mean += interval_note(delay.mean_interval, precision)
    length = short_text(delay.chain_length, digits)
    length += interval_note(delay.chain_length_interval, precision)
    if isinstance(delay.kernel, MixtureKernel):
        shape = f"a mixture with spread {short_text(delay.spread, digits)}"
    else:
        shape = "discrete" if length == "inf" else f"chain length {length}"
    return f"{delay.name}: mean delay {mean}, {shape}"


def equation_text(coefficients: Floats, names: Sequence[str], precision: int) -> str:
    """A right-hand side in PySINDy's form, in which no term that is present prints as zero."""
    check_precision(precision)
    terms = [
        f"{number_text(value, precision)} {name}"
        for value, name in zip(coefficients.tolist(), names, strict=True)
        if value != 0
    ]
    return " + ".join(terms) or number_text(0.0, precision)


def flow_formulas(system: System, product: str = "*") -> dict[str, str]:
    """Each flow's formula, in which other flows appear by name."""
    constants = [name for name, _ in system.constants]
    return {
        flow.name: formula_text(flow.definition, system.input_names, constants, product)
        for flow in system.flows
    }


def system_lines(system: System, precision: int) -> Iterator[str]:
    """Each equation, and then all that it names: terms, flows, delays, controls and constants."""
    for state, row in zip(system.states, system.parameters.coefficients, strict=True):
        yield f"({state})' = {equation_text(row, system.term_set.factors, precision)}"
    constants = [name for name, _ in system.constants]
    for term in system.terms:
        formula = formula_text(term.expression, system.input_names, constants, " ")
        is_label = term.is_symbolic and system.name_is_formula(term) is None
        if is_label and term.name.replace("`", "") != formula.replace("`", ""):
            yield f"{term.name} = {formula}"
    for name, formula in flow_formulas(system, product=" ").items():
        if name != formula:
            yield f"{name} = {formula}"
    yield from (delay_line(delay, system.time_unit, precision) for delay in system.delays)
    for name, kind in zip(system.controls, system.kinds, strict=True):
        if kind.steps:
            yield f"{name}: {kind.name}"
    for name, value in system.constants:
        yield f"{name} = {value:.{precision + 1}g}"

"""Formulas are read as arithmetic, and as nothing else."""

import math

import pytest

from pysindy_lct._terms.expression import Expression
from pysindy_lct._terms.parsing import free_names, parse_expression

NAMES = {
    name: Expression("input", value=index)
    for index, name in enumerate(["z", "lambda", "water level", "µ"])
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("z * exp(-z / lambda)", 2 * math.exp(-2 / 3)),
        ("1 / (1 + z^3 * 2)", 1 / 17),
        ("-z**2 + +1e-1", -3.9),
        ("-2**2", -4),
        (" max(z, `water level`)\n - µ", -2),
        ("sin(pi / z)", 1),
    ],
)
def test_formulas_have_their_arithmetic_value(text, expected):
    assert parse_expression(text, NAMES).evaluate([2, 3, 5, 7], []) == pytest.approx(expected)


def test_free_names_come_in_order_without_functions():
    assert free_names("b * exp(-a / b) + pi * `c d`") == ["b", "a", "c d"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("open('f')", "not allowed"),
        ("z.real", "other than arithmetic"),
        ("z[0]", "not allowed"),
        ("z // 2", "other than arithmetic"),
        ("exp(*z)", "other than arithmetic"),
        ("print(z)", "not a known function"),
        ("exp(z, z)", "takes 1 argument"),
        ("y", "not one of the known names"),
        ("2 z", "write a product with"),
        ("", "not a formula"),
        ("1e999", "too large"),
        ("-" * 4000 + "z", "nested"),
        ("z+" * 2000 + "z", "nested"),
        ("z" * 6000, "5000 characters"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse_expression(text, NAMES)

"""Formulas are read as arithmetic, and as nothing else."""

import math

import pytest

from pysindy_lct._model.terms.expression import Expression
from pysindy_lct._model.terms.parsing import free_names, parse_expression
from pysindy_lct._model.terms.writing import formula_text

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


@pytest.mark.parametrize("count", [99, 102, 333, 2000])
def test_a_long_sum_or_product_is_read_and_written_back(count):
    signs = [1 if k % 3 else -1 for k in range(1, count)]
    total = "z" + "".join(f" {'+' if sign > 0 else '-'} {k}" for k, sign in enumerate(signs))
    product = "z" + "".join(" * 1.01" if sign > 0 else " / 1.02" for sign in signs)
    expected = {
        total: 2 + sum(sign * k for k, sign in enumerate(signs)),
        product: 2 * 1.01 ** signs.count(1) / 1.02 ** signs.count(-1),
    }
    for text, value in expected.items():
        tree = parse_expression(text, NAMES)
        assert tree.evaluate([2], []) == pytest.approx(value, rel=1e-12)
        assert parse_expression(formula_text(tree, list(NAMES), []), NAMES) == tree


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
        ("exp(" * 101 + "z" + ")" * 101, "nested more than 100"),
        ("z+" * 5000 + "z", "5000 names and numbers"),
        ("z" * 60_000, "50000 characters"),
        ("lamda", "'lamda' is not one .* nearest is 'lambda'"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse_expression(text, NAMES)

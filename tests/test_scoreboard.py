"""The scoreboard must be able to fail."""

import math

import pytest

from benchmarks.scoreboard.figures import FAILURES, SLOWEST, TIME, coverage, error, hits, value


def draws(*numbers):
    return [[number] for number in numbers]


@pytest.mark.parametrize(
    ("figure", "now", "recorded"),
    [
        (error("error"), draws(math.nan), draws(1)),
        (error("error"), draws(1000), draws(0.01)),
        (value("memory", high=2), draws(200), None),
        (hits("true terms"), draws(*[0] * 6), draws(*[1] * 6)),
        (coverage("covered"), draws(*[1] * 100), draws(*[0] * 4, *[1] * 96)),
        (coverage("covered"), draws(*[0] * 20, *[1] * 80), draws(*[0] * 5, *[1] * 95)),
        (TIME, draws(2), draws(1)),
        (SLOWEST.within(high=5), draws(1, 1, 6), None),
    ],
)
def test_a_bad_figure_fails(figure, now, recorded):
    assert figure.verdict(now, recorded) in FAILURES


def test_one_unlucky_draw_does_not_fail():
    assert hits("true terms").verdict(draws(0, 1, 1), draws(1, 1, 1)) == "worse, within luck"

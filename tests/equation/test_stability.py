"""Equilibria, characteristic roots and the stability boundary."""

import math

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy import optimize, special

from pysindy_lct import DelayEquation, GammaKernel, MixtureKernel
from pysindy_lct._equation.system import value_and_gradient
from pysindy_lct._model.terms.expression import OPERATIONS, Expression


def linear(a, b, kernel):
    return DelayEquation({"x": {"x": a, "x_tau": b}}, {"x": kernel})


def logistic(kernel=4, **options):
    return DelayEquation({"x": "0.5 * x * (1 - x_tau / 50)"}, {"x": kernel}, **options)


def assert_rightmost(found, all_roots):
    """The real parts are the largest, and each root is a true one."""
    best = np.sort(all_roots.real)[::-1][: max(len(found), 6)]
    np.testing.assert_allclose(found.real, best, rtol=1e-6, atol=1e-8)
    assert (np.abs(found[:, None] - all_roots).min(axis=1) <= 1e-6 * np.abs(found)).all()


@pytest.mark.parametrize("op", OPERATIONS)
def test_each_operation_has_its_derivative(op):
    function, point = OPERATIONS[op], np.array([0.7, 1.3])
    args = tuple(Expression("input", value=i) for i in range(function.nin))
    expected = optimize.approx_fprime(point, lambda x: function(*x[: function.nin]))
    for node in (Expression(op, args), Expression("opaque", args, function)):
        np.testing.assert_allclose(value_and_gradient(node, point, [])[1], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("equations", "box", "expected"),
    [
        ({"x": "sin(x)"}, (-1, 100), np.pi * np.arange(32)[:, None]),
        ({"x": "x - x^2"}, (0, 1e6), [[0], [1]]),
        ({"x": "1e-9 * x - 1e3 * x^2"}, (0, 1e-11), [[0], [1e-12]]),
        ({"x": "x^2 - 2*x + 1"}, (0, 3), [[1]]),
        ({"x": "-x^3"}, (-1, 2), [[0]]),
        ({"x": "sqrt(x) - x"}, (0, 3), [[0], [1]]),
        ({"x": "1 + x^2"}, (-5, 5), np.empty((0, 1))),
        ({"x": "1"}, (-5, 5), np.empty((0, 1))),
        ({"x": "exp(-x)"}, (0, 100), np.empty((0, 1))),
        ({"x": "3*x - x*y", "y": "x*y - 6*y"}, [(0, 20), (0, 9)], [[0, 0], [6, 3]]),
        (
            {"x": "10 * (y - x)", "y": "x * (28 - z) - y", "z": "x*y - 3*z"},
            (-50, 50),
            [[-9, -9, 27], [0, 0, 0], [9, 9, 27]],
        ),
    ],
)
def test_all_equilibria_in_a_box_are_found(equations, box, expected):
    np.testing.assert_allclose(DelayEquation(equations).equilibria(box), expected, rtol=1e-6)


def test_equilibria_default_to_the_range_of_the_data():
    np.testing.assert_allclose(logistic(data_range={"x": (1, 49.9)}).equilibria(), [[50]])
    with pytest.raises(ValueError, match="say where to look"):
        logistic().equilibria()


def test_a_driven_model_needs_its_controls():
    equation = DelayEquation({"x": "u_tau - u * x^2"}, {"u": 3}, controls=["u"])
    np.testing.assert_allclose(equation.equilibria((0, 5), u=4), [[1]])
    np.testing.assert_allclose(equation.roots([1], u=4), [-8])
    with pytest.raises(ValueError, match="Pass them as u"):
        equation.equilibria((0, 5))


def test_a_continuum_of_equilibria_is_reported():
    with pytest.warns(UserWarning, match="continuum"):
        found = DelayEquation({"S": "-S*I", "I": "S*I - 0.3*I"}).equilibria((0, 1))
    assert len(found) == 0


@pytest.mark.parametrize(
    ("a", "b", "shape", "expected"),
    [
        (0.89, -1.15, 2.5, -0.0058),
        (0.89, -1.15, 3, 0.0023),
        (0.825, -1.175, 4.495, 0.0019),
        (0.825, -1.175, 4, -0.0031),
    ],
)
def test_published_roots_of_fractional_shapes(a, b, shape, expected):
    assert linear(a, b, GammaKernel(1, shape)).roots([0])[0].real == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize("seed", range(20))
def test_roots_agree_with_lambert_w_and_with_polynomials(seed):
    rng = np.random.default_rng(seed)
    (a, b), mean = rng.normal(size=2) * 10 ** rng.uniform(-2, 1, 2), 10 ** rng.uniform(-2, 1.3)
    branches = special.lambertw(b * mean * math.exp(-a * mean), np.arange(-20, 21))
    assert_rightmost(linear(a, b, mean).roots([0]), a + branches / mean)

    # In w = 1 + s / rate, the characteristic equation of a mixture is a polynomial.
    short, long = np.sort(rng.integers(1, 25, 2))
    rate, w = long / mean, Polynomial([0, 1])
    for share in (0, 0.3):
        polynomial = (rate * (w - 1) - a) * w**long - b * (1 - share + share * w ** (long - short))
        found = linear(a, b, MixtureKernel(rate, [short, long], [share, 1 - share])).roots([0])
        assert_rightmost(found, rate * (polynomial.roots() - 1))


def test_roots_of_two_states_include_a_fast_mode_and_a_double_root():
    fast = DelayEquation({"x": "900*y + x", "y": "y - 900*x", "z": "-z_tau"}, {"z": 10})
    np.testing.assert_allclose(fast.roots([0, 0, 0], n=1), [1 + 900j, 1 - 900j])
    np.testing.assert_allclose(linear(0, -1, GammaKernel(0.25, 1)).roots([0]), [-2, -2], rtol=1e-6)


def test_roots_are_refused_away_from_an_equilibrium():
    with pytest.raises(ValueError, match="not an equilibrium"):
        logistic().roots([40])


def test_the_boundary_of_negative_feedback_has_its_closed_form():
    boundary = logistic().stability_boundary([50])
    p = boundary.chain_length[:-1]
    angle = np.pi / (2 * p)
    expected = np.r_[p * np.tan(angle) / np.cos(angle) ** p, np.pi / 2]
    np.testing.assert_allclose(0.5 * boundary.mean_delay, expected, rtol=1e-8)
    assert 1 < p.min() < 1.2
    assert boundary.destabilizes.all()
    assert boundary.stable_at_short_delays
    assert 0.5 * logistic().stability_boundary([50], 2).mean_delay == pytest.approx([4])
    assert linear(0, -1, 1).stability_boundary([0], math.inf).mean_delay == pytest.approx(
        [np.pi / 2]
    )


@pytest.mark.parametrize(
    ("equations", "shape"),
    [
        ({"x": "-x - 10 * x_tau", "y": "-y"}, 3),
        ({"x": "y", "y": "-x - 0.1*y - 0.2*x_tau"}, math.inf),
        ({"x": "y", "y": "-x + 0.1*y + 0.3*x_tau"}, 20),
        ({"x": "y", "y": "-x + 0.3*x_tau"}, 2.5),
        ({"x": "-x - 0.5 * x_tau", "y": "-y"}, 10),
        ({"x": "-y_tau - x_tau", "y": "x - y"}, 7.3),
    ],
)
def test_the_boundary_separates_stable_from_unstable(equations, shape):
    def at(mean):
        return DelayEquation(equations, {"x": GammaKernel(mean, shape), "y": 0.3})

    boundary = at(1).stability_boundary([0, 0], shape, delay="x_tau")
    points = boundary.mean_delay
    for mean in np.r_[0.999 * points, 1.001 * points, np.geomspace(0.05, 100, 8)]:
        flipped = bool((points < mean).sum() % 2)
        assert (at(mean).roots([0, 0])[0].real < 0) == (boundary.stable_at_short_delays != flipped)


@pytest.mark.parametrize("rate", [0.499, 0.4997, 0.5003, 0.501])
def test_a_rounded_equilibrium_has_the_boundary_of_the_exact_one(rate):
    equation = DelayEquation({"x": f"{rate} * x - 0.01 * x * x_tau"}, {"x": 4.0})
    boundary = equation.stability_boundary([50], [0.5, 1, 2, math.inf])
    assert boundary.chain_length.tolist() == [2, math.inf]
    assert rate * boundary.mean_delay == pytest.approx([4, np.pi / 2], rel=1e-8)

"""Kernels against scipy's gamma distribution."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from pysindy_lct import GammaKernel, MixtureKernel
from pysindy_lct._model.kernels.kernels import reach
from pysindy_lct._model.kernels.quadrature import cell_moments

BLENDS = [
    *((GammaKernel(2, p), [(1, stats.gamma(p, scale=2 / p))]) for p in (0.4, 1, 6.45, 3000)),
    (
        MixtureKernel(10, [3, 40], [0.4, 0.6]),
        [(0.4, stats.gamma(3, scale=0.1)), (0.6, stats.gamma(40, scale=0.1))],
    ),
]
every_blend = pytest.mark.parametrize(("kernel", "parts"), BLENDS)


@every_blend
def test_density_distribution_and_moments(kernel, parts):
    lags = np.linspace(-1, 8, 200)
    np.testing.assert_allclose(kernel.pdf(lags), sum(w * d.pdf(lags) for w, d in parts), atol=1e-9)
    np.testing.assert_allclose(kernel.cdf(lags), sum(w * d.cdf(lags) for w, d in parts), atol=1e-12)
    mean, square = (sum(w * d.moment(k) for w, d in parts) for k in (1, 2))
    assert (kernel.mean, kernel.spread) == pytest.approx((mean, math.sqrt(square - mean**2)))
    assert sum(w * d.sf(reach(kernel, 1e-6)) for w, d in parts) <= 1.001e-6 * len(parts)


@every_blend
def test_laplace_transform_and_cell_moments_agree_with_quadrature(kernel, parts):
    def integral(weight, low, high):
        def integrand(s):
            return weight(s) * sum(w * d.pdf(s) for w, d in parts)

        return integrate.quad(integrand, low, high, points=[1.8, 2.2], limit=200)[0]

    expected = integral(lambda s: math.exp(-s) * math.cos(s), 0, 40)
    assert kernel.laplace(1 + 1j).real == pytest.approx(expected, abs=1e-7)
    expected = integral(lambda s: (s / 1.5 - 1) ** 3, 1.5, 3)
    assert cell_moments(kernel, 1.5, 2, 3)[1, 3] == pytest.approx(expected, abs=1e-8)


def test_a_discrete_delay_is_a_point_mass():
    kernel = GammaKernel(2, math.inf)
    assert kernel.cdf([1.99, 2]).tolist() == [0, 1]
    assert kernel.spread == 0
    assert kernel.laplace(1j) == pytest.approx(np.exp(-2j))


@pytest.mark.parametrize("arguments", [(0, 1), (1, -2), (math.inf, 1), (1, math.nan), ("1", 1)])
def test_a_delay_or_chain_length_must_be_positive(arguments):
    with pytest.raises(ValueError, match="positive number"):
        GammaKernel(*arguments)

"""The example records, against independent solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pysindy_lct import datasets
from tests import reference


# Ikeda is chaotic, so two solvers agree only for a while.
@pytest.mark.parametrize(
    ("name", "rows"), [("hes1", None), ("logistic", None), ("ikeda", 300), ("mackey_glass", 600)]
)
def test_clean_data_solve_the_stated_equations(name, rows):
    data, (t, x) = getattr(datasets, name)(), getattr(reference, name)()
    assert_allclose(data.t, t)
    assert_allclose(data.x[:rows], x[:rows], rtol=1e-5, atol=1e-5)
    assert_array_equal(data.equation.simulate(data.clean[0], data.t), data.clean)


def test_the_kernel_and_the_sampling_can_be_chosen():
    data = datasets.hes1(step=5, mean_delay=15, chain_length=2, length=300)
    assert_allclose(data.clean, reference.hes1(15, 2, 5, 300)[1], rtol=1e-6)


def test_noise_is_seeded_and_scaled_to_each_variable():
    data = datasets.hes1(noise=0.5, seed=3)
    assert_allclose(np.std(data.x - data.clean, axis=0), 0.5 * data.clean.std(axis=0), rtol=0.06)
    assert_array_equal(data.x, datasets.hes1(noise=0.5, seed=3).x)
    assert not np.array_equal(data.x, datasets.hes1(noise=0.5, seed=4).x)


@pytest.mark.parametrize(
    ("name", "value"), [("noise", -1), ("step", 0), ("step", 1e-12), ("chain_length", 0)]
)
def test_bad_settings_are_refused(name, value):
    with pytest.raises(ValueError, match=name):
        datasets.logistic(**{name: value})

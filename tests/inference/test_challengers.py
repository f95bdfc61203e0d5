"""The free smooth function, and the second search that allows for a cycle."""

import re
from dataclasses import replace

import numpy as np
import pysindy as ps
import pytest
from scipy.special import logsumexp

from benchmarks import instruments, scenarios, spoiled, systems
from pysindy_lct import DistributedDelaySINDy
from pysindy_lct._inference.components.free_function import Process

pytestmark = pytest.mark.filterwarnings("ignore::pysindy_lct.FitWarning")


def serious(model):
    return [check for check in model.checks_ if check.serious]


@pytest.fixture(scope="module")
def laplace():
    system = systems.logistic(step=1.0)
    return system.fit(system.draw(0.1, 0))._result.fit.posterior.best.laplace()


def test_the_shapes_of_a_process_have_its_covariance(laplace):
    own = Process(laplace, [0, 1], 2.0)
    shapes, values = own.shapes, laplace.linear.at.inputs[:, :2]
    steps = (values[:, None] - values[None]) / (2.0 * values.std(axis=0))
    np.testing.assert_allclose(shapes @ shapes.T, np.exp(-np.sum(steps**2, axis=2) / 2), atol=1e-4)


def test_the_lead_of_an_addition_is_its_restricted_likelihood(laplace):
    linear, own = laplace.linear, Process(laplace, [0], 1.0)
    added = linear.whiten(own.forcing(0))
    fixed, y = linear.columns, linear.residual

    def deviance(size):
        covariance = np.eye(len(y)) + size**2 * added @ added.T
        inverse = np.linalg.inv(covariance)
        information = fixed.T @ inverse @ fixed
        left = y - fixed @ np.linalg.solve(information, fixed.T @ inverse @ y)
        return left @ inverse @ left + sum(
            np.linalg.slogdet(m)[1] for m in (covariance, information)
        )

    gains = deviance(0) - np.array([deviance(2.0**k) for k in range(-7, 4)])
    assert own.evidence(0) == pytest.approx(2 * logsumexp(gains / 2, b=1 / len(gains)), abs=1e-3)


def test_a_function_that_false_terms_imitate_closely_is_not_passed_over():
    trial = spoiled.trial(7128)
    assert trial.way == "a term outside the library"
    assert serious(trial.system.fit(trial.x, trial.t))


@pytest.mark.study
@pytest.mark.parametrize("seed", [6, 7])
def test_noise_in_the_dynamics_is_not_taken_for_a_missing_function(seed):
    t, x = scenarios.stochastic_logistic(seed)
    model = DistributedDelaySINDy(verbose=False).fit(x, t)
    assert model.process_noise_ > 0 and not serious(model)


def test_terms_that_nearly_cancel_are_no_imitation():
    t, level, rain = instruments.rain("unknown past", 3)
    model = DistributedDelaySINDy(feature_library=ps.PolynomialLibrary(1), verbose=False)
    names = {check.name for check in serious(model.fit(level, t, u=rain))}
    # With its past unknown, the delay may well be vague.
    assert names <= {"vague_delay"}


def test_a_cycle_is_found_though_the_system_repeats_itself_only_after_several():
    driven = systems.System(
        lambda x, z, u: [1.3 * x[0] + 0.5 * x[0] ** 2 - 0.9 * x[0] ** 3 - 1.4 * z[0] + 0.35 * u],
        (0.3,),
        ((0, 1.9, 2),),
        50,
        1 / 6,
        {"x": {}},
        {"feature_library": ps.PolynomialLibrary(3)},
        lambda t: np.sin(2 * np.pi * t / 2.8),
    )
    model = replace(driven, control=None, solution=driven.clean).fit(driven.draw(0.05, 0))
    leader = serious(model)[0]
    assert leader.name == "hidden_cycle"
    assert float(re.search(r"periods=\[(.+)\]", leader.remedy)[1]) == pytest.approx(2.8, rel=0.02)

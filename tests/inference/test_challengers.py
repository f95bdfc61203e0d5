"""The free smooth function, and the second search that allows for a cycle."""

import re
from dataclasses import replace

import numpy as np
import pysindy as ps
import pytest
from scipy.special import logsumexp

from benchmarks import instruments, scenarios, spoiled, systems
from pysindy_lct import DistributedDelaySINDy
from pysindy_lct._inference.verdict.challengers import contest, process

pytestmark = pytest.mark.filterwarnings("ignore::pysindy_lct.FitWarning")


def serious(model):
    return [check for check in model.checks_ if check.serious]


@pytest.fixture(scope="module")
def posterior():
    seen, system = [], systems.logistic(step=1.0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(contest, "smooth_challenges", lambda own, _: seen.append(own) or ())
        system.fit(system.draw(0.1, 0))
    return seen[0]


def test_the_shapes_of_a_process_have_its_covariance(posterior):
    own = process.Process(posterior, [0, 1], 2.0)
    shapes, values = own.bumps @ own.mixing, posterior.linear.at.inputs[:, :2]
    steps = (values[:, None] - values[None]) / (2.0 * values.std(axis=0))
    np.testing.assert_allclose(shapes @ shapes.T, np.exp(-np.sum(steps**2, axis=2) / 2), atol=1e-4)


def test_the_lead_of_an_addition_is_its_restricted_likelihood(posterior):
    linear, own = posterior.linear, process.Process(posterior, [0], 1.0)
    added = linear.whiten(process.forcing_of(linear, 0, own.bumps @ own.mixing))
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
    assert own.beside(0) == pytest.approx(2 * logsumexp(gains / 2, b=1 / len(gains)), abs=1e-3)


def test_a_function_that_false_terms_imitate_closely_is_not_passed_over():
    trial = spoiled.trial(7128)
    assert trial.way == "a term outside the library"
    assert serious(trial.system.fit(trial.x, trial.t))


def test_the_library_is_not_blamed_where_one_of_its_terms_is_too_weak_to_be_found():
    trial = spoiled.trial(9043)
    model = trial.system.fit(trial.x, trial.t)
    (check,) = serious(model)
    term, state = re.search(r"The likeliest is (.+) in (\w+)'", check.message).groups()
    at = list(trial.system.terms).index(state), model.get_feature_names().index(term)
    assert check.name == "uncertain_terms"
    assert not (trial.system.has_true_terms(model) or trial.system.has_false_terms(model))
    assert model.coefficients()[at] == 0 and model.term_probabilities_[at] > 0.2


@pytest.mark.study
@pytest.mark.parametrize("seed", [6, 7])
def test_noise_in_the_dynamics_is_not_taken_for_a_missing_function(seed):
    t, x = scenarios.stochastic_logistic(seed)
    model = DistributedDelaySINDy(verbose=False).fit(x, t)
    assert model.process_noise_ > 0 and not serious(model)


def test_terms_that_nearly_cancel_are_no_imitation():
    t, level, rain = instruments.rain("unknown past", 3)
    model = DistributedDelaySINDy(feature_library=ps.PolynomialLibrary(1), verbose=False)
    assert not serious(model.fit(level, t, u=rain))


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

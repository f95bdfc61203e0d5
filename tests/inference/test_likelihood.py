"""The filter against dense linear algebra, and the parts that keep it small."""

import gc
import math
import weakref
from dataclasses import replace

import numpy as np
import pysindy as ps
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks import systems
from pysindy_lct import DistributedDelaySINDy, GammaKernel
from pysindy_lct._api.describing import build_problem
from pysindy_lct._api.settings import read_data
from pysindy_lct._inference.likelihood.discretisation import observations
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.discretisation.spacing import Spacing
from pysindy_lct._inference.likelihood.discretisation.stencils import convolve, lag_weights
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import linearise, refine, set_up
from pysindy_lct._inference.likelihood.resolution import search_mesh
from pysindy_lct._inference.likelihood.sampling.samples import read_samples
from pysindy_lct._inference.likelihood.state_space import added_columns, linearisation
from pysindy_lct._inference.likelihood.state_space.chains import as_chain
from pysindy_lct._inference.likelihood.state_space.dynamics import _implicit_gain
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._inference.likelihood.state_space.log_gradient import log_gradient
from pysindy_lct._inference.search.starts.ranges import default_table

NOISE, DISTURBANCE = np.array([0.02, 0.05]), np.array([3e-3, 1e-3])
# Of the terms x, y, x_tau.
COEFFICIENTS = np.array([[-0.3, 0.8, -0.5], [-0.7, -0.1, 0.2]])


def problem_of(x, t, **options):
    model = DistributedDelaySINDy(**options)
    return build_problem(model, read_data(model, x, t))


def linear_case(kernel, t, step, **assumptions):
    """A linear model's linearisation, on samples that have nothing to do with it."""
    chance = np.random.default_rng(0)
    x = np.column_stack([np.sin(t), np.cos(0.7 * t)]) + 0.2 * chance.normal(size=(len(t), 2))
    x[3, 0] = np.nan
    library = ps.PolynomialLibrary(1, include_bias=False)
    problem = problem_of(x, t, feature_library=library, delayed=[0])
    mesh = Mesh(problem, read_samples(problem), Spacing(step))
    point = np.array([math.log(kernel.mean), 1 / kernel.chain_length])
    model = Model(COEFFICIENTS != 0, COEFFICIENTS, default_table(mesh), point, **assumptions)
    return Linearisation(*set_up(mesh, model), NOISE, DISTURBANCE), x


def dense_posterior(linear, x, t, noise_time, white=0.0, smooth=False):
    """The deviance, and the path's mean and variance, from the joint Gaussian written out."""
    equations, at, mesh = linear.equations, linear.at, linear.mesh
    extended, shape = equations.extended, at.path.shape
    units = np.eye(at.path.size).reshape(-1, *shape)
    cells = mesh.age > 0
    # Each row of ``whitener`` maps the path to one independent shock.
    shocks = [
        equations.evaluate(unit, at.coefficients, at.point, {}).residual[cells] for unit in units
    ]
    rows = [np.reshape(shocks, (len(units), -1)).T]
    variances, levels = [linear.system.variances[cells].ravel()], [np.zeros(len(rows[0]))]
    start, flat = extended.starts[0], units.transpose(1, 2, 0)
    persistence = math.exp(-mesh.step / (2 * mesh.timescale))
    shade, scale = extended.scales[0], mesh.scale[:2]
    anchoring = (1 - shade**2) * (1 - persistence) * flat[start]
    rows += [flat[start], *(flat[j] - persistence * flat[j + 1] - anchoring for j in range(start))]
    variances += [100 * scale**2] + [(1 - persistence**2) * (shade**2 * scale) ** 2] * start
    levels += [mesh.centre] + [(1 - persistence) * shade**2 * mesh.centre] * start
    root = np.linalg.inv(np.vstack(rows))
    mean, covariance = root @ np.concatenate(levels), root * np.concatenate(variances) @ root.T
    if start:
        # The delayed state may also have left another level, and the later path follows that.
        left = np.zeros(shape)
        ago = mesh.step * np.arange(start, 0, -1)
        left[:start, 0] = shade * scale[0] * (1 - np.exp(-ago / (shade * mesh.timescale)))
        shocks = np.concatenate([0 * levels[0], *(row @ left.ravel() for row in rows[1:])])
        covariance += np.outer(root @ shocks, root @ shocks)

    row, state = np.nonzero(np.isfinite(x))
    reader = np.einsum("rn,nak->rak", mesh.reader(0, t).toarray(), flat[extended.position])[
        row, state
    ]
    gaps = np.abs(t[row][:, None] - t[row])
    correlation = np.exp(-gaps / noise_time) if noise_time else gaps == 0
    if smooth:
        correlation = (1 + 2 * gaps / noise_time) * correlation**2
    correlation = (1 - white) * correlation + white * (gaps == 0)
    total = reader @ covariance @ reader.T + (state[:, None] == state) * NOISE[state] * correlation
    miss = x[row, state] - reader @ mean
    deviance = -2 * stats.multivariate_normal(cov=total).logpdf(miss) - len(miss) * np.log(
        2 * np.pi
    )
    gain = np.linalg.solve(total, reader @ covariance).T
    variance = np.diag(covariance - gain @ reader @ covariance)
    return deviance, (mean + gain @ miss).reshape(shape), variance.reshape(shape)[extended.position]


EVEN = np.arange(40) * 0.25
UNEVEN = np.sort(np.random.default_rng(1).uniform(0, 10, 40))
DENSE = np.arange(200) * 0.05


@pytest.mark.parametrize("past_scale", [0.0, 0.3, 1.0])
@pytest.mark.parametrize(
    ("kernel", "t", "noise_time", "tolerance"),
    [
        (GammaKernel(1.1, math.inf), EVEN, 0.0, 1e-6),
        (GammaKernel(1.1, math.inf), UNEVEN, 0.4, 1e-6),
        (GammaKernel(1.1, math.inf), DENSE, 0.0, 1e-5),
        # A chain stands in for these kernels, within 1%.
        (GammaKernel(2.0, 3), EVEN, 0.0, 1e-2),
        (GammaKernel(1.5, 0.7), UNEVEN, 0.0, 1e-2),
    ],
    ids=["on the nodes", "correlated", "pooled", "chain", "singular"],
)
def test_the_filter_gives_the_gaussian_posterior(kernel, t, noise_time, tolerance, past_scale):
    linear, x = linear_case(kernel, t, 0.25, past_scale=past_scale, noise_times=(noise_time,) * 2)
    deviance, mean, variance = dense_posterior(linear, x, t, noise_time)
    assert linear.deviance == pytest.approx(deviance, abs=100 * tolerance)
    path, position = linear.smoothed(np.zeros(8)).path, linear.equations.extended.position
    np.testing.assert_allclose(path[position], mean[position], atol=tolerance)
    np.testing.assert_allclose(path[:, 0], mean[:, 0], atol=6 * tolerance)
    np.testing.assert_allclose(linear.path_variances, variance, rtol=10 * tolerance)
    slopes, covariance = linear.first_state(0)
    np.testing.assert_allclose(np.diag(covariance), variance[0], rtol=10 * tolerance)
    moved = linear.smoothed(np.ones(8)).path - path
    np.testing.assert_allclose(slopes.sum(axis=0), moved[position[0]], rtol=1e-6)


def test_errors_that_are_partly_white_have_nearly_their_exact_likelihood():
    errors = {"noise_times": (3.0, 3.0), "white_shares": (0.05, 0.05)}
    linear, x = linear_case(GammaKernel(1.1, math.inf), EVEN, 0.25, **errors)
    exact, plain = (dense_posterior(linear, x, EVEN, 3.0, white)[0] for white in (0.05, 0.0))
    assert abs(linear.deviance - exact) < 0.02 * abs(plain - exact)


def test_smooth_errors_have_nearly_their_exact_likelihood():
    errors = {"noise_times": (0.8, 0.8), "smooth_errors": (True, True)}
    linear, x = linear_case(GammaKernel(1.1, math.inf), EVEN, 0.25, **errors)
    exact, rough = (dense_posterior(linear, x, EVEN, 0.8, smooth=s)[0] for s in (True, False))
    assert abs(linear.deviance - exact) < 0.05 * abs(rough - exact)


def test_the_gradient_of_the_logs_is_their_finite_difference():
    linear, _ = linear_case(GammaKernel(1.1, 60), EVEN, 0.25)
    equations, at = linear.equations, linear.at

    def logs(change):
        # The rates stay, for the allowance for the mesh's error is not differentiated.
        moved = replace(
            equations.evaluate(
                at.path, *equations.free.moved(at.coefficients, at.point, change), {}
            ),
            rates=at.rates,
        )
        return np.log(
            Linearisation(equations, moved, NOISE, DISTURBANCE).innovation_variances
        ).sum()

    slopes = [(logs(step) - logs(-step)) / 2e-6 for step in 1e-6 * np.eye(8)]
    np.testing.assert_allclose(2 * log_gradient(linear), slopes, rtol=1e-3, atol=1e-4)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(8, 300), st.floats(1, 8))
def test_a_broad_kernel_takes_few_slots_whatever_its_reach(mean, shape):
    weights = np.diff(stats.gamma(shape, scale=mean / shape).cdf(np.arange(round(15 * mean)) - 0.5))
    chain = as_chain(weights)
    taps = chain.weights[chain.n_lags :] @ chain.stage_weights(len(weights) - chain.n_lags)
    assert np.abs(np.r_[chain.weights[: chain.n_lags], taps] - weights).sum() < 0.03
    assert len(chain.weights) <= 16 + 0.35 * mean


def test_so_does_a_singular_kernel_whose_tail_was_cut_off():
    assert len(as_chain(lag_weights(GammaKernel(250, 0.25), 1.0, 3000)).weights) < 80


def test_the_mesh_resolves_a_burst_of_samples():
    t = np.r_[np.arange(0, 1, 0.02), np.arange(1, 300.0)]
    x = np.exp(-8 * t) + 0.01 * np.random.default_rng(0).normal(size=len(t))
    problem = problem_of(x, t)
    assert search_mesh(problem, read_samples(problem)).step < 0.2


def test_copies_of_a_record_do_not_coarsen_the_mesh():
    system = systems.logistic(10, 2.0)
    x = system.draw(0.05, 0)
    problems = problem_of(x, system.t), problem_of([x] * 12, [system.t] * 12)
    once, often = (search_mesh(problem, read_samples(problem)).step for problem in problems)
    assert often == once < system.step


@pytest.mark.parametrize("n", [1, 2, 4])
@pytest.mark.parametrize("stiffness", [0.1, 30.0])
def test_the_implicit_gain_solves_each_nodes_system(n, stiffness):
    slopes = stiffness * np.random.default_rng(0).normal(size=(50, n, n + 2))
    newest = np.random.default_rng(1).uniform(0.2, 1.0, size=(50, n))
    # Unless it is the only one, this first pivot is 0.
    slopes[0, 0, 0] = (n > 1 and stiffness > 1) / newest[0, 0]
    exact = np.linalg.solve(np.eye(n) - slopes[:, :, :n] * newest[:, None], slopes)
    np.testing.assert_allclose(_implicit_gain(slopes, newest), exact, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("shape", [(40, 5), (3, 5), (40, 0)])
def test_a_ridge_is_its_normal_equations(shape):
    chance = np.random.default_rng(0)
    columns, others = chance.normal(size=shape), chance.normal(size=(shape[0], 2))
    spreads = np.geomspace(0.01, 100, shape[1])
    ridge = added_columns.Ridge(columns, spreads)
    covariance = np.linalg.inv(columns.T @ columns + np.diag(spreads**-2))
    weights, whitened = -covariance @ columns.T @ others, ridge.project(others)
    np.testing.assert_allclose(ridge.root @ ridge.root.T, covariance, rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(ridge.following(others), weights, rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(whitened.T @ whitened, others.T @ (others + columns @ weights))


def test_a_kept_linearisation_counts_its_work_anew_and_goes_with_its_model():
    mesh = linear_case(GammaKernel(1.1, 60), EVEN, 0.25)[0].mesh
    start = Model(COEFFICIENTS != 0, COEFFICIENTS, default_table(mesh), np.array([0.1, 0.02]))
    model = refine(mesh, start)
    first = linearise(mesh, model)
    before, gradient = first.work, log_gradient(first)
    second = linearise(mesh, model)
    assert second.passes is first.passes
    assert second.work == before < first.work
    np.testing.assert_array_equal(log_gradient(second), gradient)
    assert second.work == first.work

    passes = weakref.ref(first.passes)
    del first, second, model
    gc.collect()
    assert passes() is None


def test_what_spares_the_memory_of_a_long_record_changes_no_result(monkeypatch):
    system = systems.logistic(10, 2.0)
    x = system.draw(0.05, 0)
    plain = system.fit(x)
    monkeypatch.setattr(linearisation, "_MOST_IDLE", 0)
    monkeypatch.setattr(observations, "_MANY_SAMPLES", 0)
    monkeypatch.setattr(added_columns, "_MOST_ROWS", 250)
    monkeypatch.setattr(linearisation, "_BATCH_VALUES", 1000)
    monkeypatch.setattr(linearisation, "_TIMES_AT_ONCE", 70)
    sparing = system.fit(x)
    for name in ("coefficient_intervals_", "term_probabilities_"):
        np.testing.assert_allclose(getattr(sparing, name), getattr(plain, name), 1e-5, 1e-9)


@pytest.mark.parametrize("n_lags", [1, 7, 100, 101, 3000])
def test_a_delayed_value_is_a_weighted_sum_over_a_past_that_is_held(n_lags):
    rng = np.random.default_rng(n_lags)
    weights = rng.random(n_lags) * (rng.random(n_lags) < 0.8)
    # Each segment has some nodes of its past, and then its own.
    pasts, counts = [0, 40, 3], [5, 2500, 130]
    segments = [rng.normal(size=past + count) for past, count in zip(pasts, counts, strict=True)]
    firsts = np.cumsum([0, *map(len, segments[:-1])])
    position = np.concatenate(list(map(np.arange, firsts + pasts, firsts + pasts + counts)))
    expected = [
        np.convolve(np.pad(values, (n_lags - 1, 0), "edge"), weights, "valid")[past:]
        for values, past in zip(segments, pasts, strict=True)
    ]
    found = convolve(np.concatenate(segments), weights, position, np.repeat(firsts, counts))
    np.testing.assert_allclose(found, np.concatenate(expected), atol=1e-9)

"""The memory of a flow: its likelihood, its search, and all that a fitted one can do."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pysindy as ps
import pytest
from matplotlib import pyplot as plt

from benchmarks import flows
from benchmarks.flow_systems import BIRTHS, GENE, GESTATION, NAMED, SQUARED_INPUT, transfer_error
from pysindy_lct import (
    Between,
    DelayEquation,
    DelayGridSearch,
    DistributedDelaySINDy,
    GammaKernel,
    HillLibrary,
    LCTFeatureLibrary,
)
from pysindy_lct._inference.likelihood.discretisation.mesh import Mesh
from pysindy_lct._inference.likelihood.discretisation.spacing import Spacing
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.likelihood.refine import set_up
from pysindy_lct._inference.likelihood.sampling.samples import read_samples
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._inference.likelihood.state_space.log_gradient import log_gradient
from pysindy_lct._inference.search.starts.ranges import default_table

from .test_likelihood import problem_of

pytestmark = pytest.mark.filterwarnings("ignore::pysindy_lct.FitWarning")

T = 0.25 * np.arange(40)
X = 2 + np.column_stack([np.sin(T), np.cos(0.7 * T)])


def flow_forms(**settings):
    terms = problem_of(X, T, **settings).terms
    return {terms.names[paper]: terms.names[flow] for paper, flow in terms.forms}


def test_each_nonlinear_function_of_the_copies_has_a_flow_form():
    forms = flow_forms(feature_library=ps.PolynomialLibrary(3))
    assert forms["x0_tau x1_tau"] == "(x0 x1)_tau"
    assert forms["x0 x0_tau^2"] == "x0 (x0^2)_tau"
    assert not {"x0_tau", "x0 x1_tau", "x0^2"} & set(forms)
    assert flow_forms(delayed_library=HillLibrary(), delayed=[1]) == {
        "hill(x1_tau)": "hill(x1)_tau"
    }
    twice = {"x0_tau^2": "(x0^2)_tau", "x0_tau2^2": "(x0^2)_tau2"}
    assert flow_forms(delayed=[0, 0]) == twice


def test_a_function_of_the_present_and_the_past_together_has_none():
    mixed = ps.CustomLibrary(
        [lambda a, b: np.sin(a - b), lambda a, b: a * b / (1 + b)],
        [lambda a, b: f"sin({a} - {b})", lambda a, b: f"f({a}, {b})"],
    )
    forms = flow_forms(feature_library=mixed, delayed=[0])
    assert forms == {f"f(x{k}, x0_tau)": f"x{k} (x0 (1/(1 + x0)))_tau" for k in (0, 1)}


@pytest.mark.parametrize("settings", [{"refine": False}, {"optimizer": ps.STLSQ()}])
def test_the_papers_fit_and_pysindys_offer_no_flows_unasked(settings):
    assert not flow_forms(**settings)
    assert flow_forms(memory="flows", **settings)


def test_a_flow_takes_the_kernel_settings_of_its_variables():
    problem = problem_of(X, T, mean_delay={"x0": Between(1, 3), "x1": Between(2, 5)})
    means = {name: copy.mean for name, copy in zip(problem.copy_names, problem.copies, strict=True)}
    assert (means["(x0^2)_tau"], means["(x0 x1)_tau"]) == (Between(1, 3), Between(2, 3))
    assert "x0_tau x1_tau" not in flow_forms(mean_delay=[1, 2])
    with pytest.raises(ValueError, match="'x0 x1' has one kernel"):
        flow_forms(mean_delay=[1, 2], memory="flows")
    assert "x0_tau x1_tau" in flow_forms(mean_delay={"x0": 1, "x1": 2, "x0 x1": 3}, memory="flows")
    with pytest.raises(ValueError, match="memory must be"):
        flow_forms(memory="flow")


@pytest.mark.parametrize(
    ("given", "paper", "flow"),
    [
        ({"x0_tau^2": 0}, (0, 0), (0, 0)),
        ({"(x0^2)_tau": 0}, (0, 0), (0, 0)),
        ({"x0_tau^2": Between(0, 9)}, (0, 9), (0, 9)),
        ({"x0_tau^2": Between(1, 9)}, (1, 9), (0, 0)),
        ({"(x0^2)_tau": 2, "x0_tau^2": 0}, (0, 0), (2, 2)),
    ],
)
def test_constraints_reach_both_forms(given, paper, flow):
    problem = problem_of(X, T, constraints={"x0": given})
    for name, bounds in (("x0_tau^2", paper), ("(x0^2)_tau", flow)):
        term = problem.terms.names.index(name)
        assert (problem.lower[0, term], problem.upper[0, term]) == bounds


def linearised(past_scale, rows=40):
    """x0' = -0.3 x0 + 0.2 (x0 x1)_tau and x1' = 2 hill(x0)_tau - 0.2 x1, at sharp lags."""
    t = 0.25 * np.arange(rows)
    x = 2 + np.column_stack([np.sin(t), np.cos(0.7 * t)])
    problem = problem_of(x, t, feature_library=ps.PolynomialLibrary(2) + HillLibrary())
    mesh, names = Mesh(problem, read_samples(problem), Spacing(0.25)), problem.terms.names
    coefficients, table = np.zeros(problem.lower.shape), default_table(mesh)
    coefficients[0, [names.index("x0"), names.index("(x0 x1)_tau")]] = -0.3, 0.2
    coefficients[1, [names.index("hill(x0)_tau"), names.index("x1")]] = 2.0, -0.2
    point = table.centre()
    for part in table.parts[:-1]:
        point[part] = math.log(1.1), 1 / 60
    model = Model(coefficients != 0, coefficients, table, point, past_scale)
    return Linearisation(*set_up(mesh, model), np.array([0.02, 0.05]), np.array([3e-3, 1e-3]))


@pytest.mark.parametrize("past_scale", [0.0, 0.3, 1.0])
def test_the_filters_step_solves_the_equations_as_linearised_by_differences(past_scale):
    linear = linearised(past_scale)
    equations, at = linear.equations, linear.at
    move = linear.smoothed(np.zeros(len(equations.free))).path - at.path
    above, below = (
        equations.evaluate(at.path + s * move, at.coefficients, at.point, {}) for s in (1e-4, -1e-4)
    )
    left = at.residual + (above.residual - below.residual) / 2e-4
    disturbances = linear.system.variances * linear.process_errors()
    np.testing.assert_allclose(left[1:], disturbances[1:], atol=0.01 * np.abs(at.residual).max())


def test_the_gradient_of_the_logs_allows_for_the_flows_and_their_constants():
    linear = linearised(1.0, rows=600)
    equations, at = linear.equations, linear.at

    def logs(change):
        moved = equations.evaluate(
            at.path, *equations.free.moved(at.coefficients, at.point, change), {}
        )
        other = Linearisation(
            equations, replace(moved, rates=at.rates), linear.noise, np.array([3e-3, 1e-3])
        )
        return np.log(other.innovation_variances).sum()

    slopes = [(logs(step) - logs(-step)) / 2e-5 for step in 1e-5 * np.eye(len(equations.free))]
    # The gradient leaves out what the constants do to the prior of the start.
    np.testing.assert_allclose(2 * log_gradient(linear)[-2:], slopes[-2:], rtol=0.15)
    np.testing.assert_allclose(2 * log_gradient(linear)[:-2], slopes[:-2], rtol=2e-3)


@pytest.fixture(scope="module", params=list(NAMED))
def fitted(request):
    system, other = NAMED[request.param]
    return system, other, system.fit(system.draw(0.05, 1))


def test_a_delayed_flow_is_found_and_carries_over_to_another_run(fitted, tmp_path):
    system, other, model = fitted
    (delay,) = model.delays_
    assert system.has_true_terms(model)
    assert (delay.name, delay.mean) == (
        system.flow_copy,
        pytest.approx(system.delays[0][1], rel=0.1),
    )
    assert delay.name.startswith((f"({delay.variable})", delay.variable))
    assert transfer_error(model, other) < 0.1
    assert not any(check.serious for check in model.checks_)

    own = system.fit(system.clean, refine=False, mean_delay=1, chain_length=1).get_feature_names()
    assert model.get_feature_names() == [*own, delay.name]
    assert model.coefficient_intervals_.shape[:2] == model.term_probabilities_.shape
    assert model.coefficients().shape == (len(system.start), model.n_output_features_)

    model.equation_.save(tmp_path / "saved.json")
    loaded = DelayEquation.load(tmp_path / "saved.json")
    assert list(loaded.flows) == [delay.variable]
    t, u = system.t[:60], None if system.u is None else system.u[:60]
    run = pickle.loads(pickle.dumps(model)).simulate(system.start, t, u)
    np.testing.assert_allclose(loaded.simulate(system.start, t, u=u), run, rtol=1e-6)

    spread = system.clean.std(axis=0)
    replay = model.simulate(None, t, u)
    assert np.sqrt(np.mean(((replay - system.clean[:60]) / spread) ** 2)) < 0.1
    rates = np.gradient(system.clean, system.t, axis=0)
    assert model.score(system.clean, system.t, rates, system.u) > 0.98
    assert delay.name in model.summary() and "<sub>τ</sub>" in model.summary()._repr_html_()
    plt.close(model.plot())


@pytest.mark.parametrize("system", [GESTATION, BIRTHS, SQUARED_INPUT], ids=["xy", "ricker", "u"])
def test_a_forecast_carries_the_flow_on(system):
    longer = replace(system, length=1.2 * system.length)
    model, later = system.fit(system.draw(0.05, 2)), slice(len(system.t), None)
    u = None if system.u is None else (longer.t, longer.u)
    band, truth = model.forecast(longer.t[later], u), longer.clean[later]
    assert np.sqrt(np.mean(((band.estimate - truth) / system.clean.std(axis=0)) ** 2)) < 0.08
    assert np.mean((band.lower < truth) & (truth < band.upper)) > 0.95


def test_the_equilibrium_and_its_roots_are_those_of_the_flow():
    equation = GESTATION.fit(GESTATION.draw(0.01, 0)).equation_
    assert r"{\left(x \, y\right)_{\tau}}" in equation.to_latex()
    x, y = rest = 5 / 6, 19 / 24
    found = min(equation.equilibria(), key=lambda state: np.abs(state - rest).sum())
    np.testing.assert_allclose(found, rest, rtol=0.02)
    rate = 2 / 1.5
    chain = [
        [-x / 4, -x, 0, 0],
        [0, -0.5, 0, 0.6],
        [rate * y, rate * x, -rate, 0],
        [0, 0, rate, -rate],
    ]
    rightmost = np.linalg.eigvals(chain).real.max()
    assert equation.roots(found)[0].real == pytest.approx(rightmost, abs=0.005)


def test_a_function_of_a_rough_held_input_is_averaged_after_it_is_taken():
    t, chance = np.arange(300.0), np.random.default_rng(0)
    u, y, z = chance.uniform(0, 2, 300), np.zeros(300), 0.0
    for row in range(299):
        # z' = (u² - z) / 3 and y' = z - y / 10, solved over one row.
        goal, fast, slow = u[row] ** 2, math.exp(-1 / 3), math.exp(-0.1)
        y[row + 1] = y[row] * slow + 10 * goal * (1 - slow) + (z - goal) * (slow - fast) * 30 / 7
        z = goal + (z - goal) * fast
    model = DistributedDelaySINDy(controls={"u": "held"}, verbose=False)
    model.fit(np.column_stack([y + chance.normal(0, 0.02, 300), u]), t, feature_names=["y", "u"])
    terms = dict(zip(model.get_feature_names(), model.coefficients()[0], strict=True))
    assert {name for name, value in terms.items() if value} == {"y", "(u^2)_tau"}
    assert terms["(u^2)_tau"] / -terms["y"] == pytest.approx(10, rel=0.01)


@pytest.mark.study
def test_a_flow_at_a_sharp_lag_is_reported_in_the_papers_form():
    terms = GESTATION.terms | {"y": {"y": -0.5, "x_tau y_tau": 0.6}}
    sharp = replace(GESTATION, delays=((GESTATION.delays[0][0], 1.5, math.inf),), terms=terms)
    model = sharp.fit(sharp.draw(0.02, 0))
    assert sharp.has_true_terms(model)
    assert not any(check.serious for check in model.checks_)
    for delay in model.delays_:
        assert delay.mean_interval[0] < delay.mean == pytest.approx(1.5, rel=0.02)


@pytest.mark.parametrize("chain_length", [3, 400])
@pytest.mark.study
def test_forms_that_fit_alike_are_doubted_only_if_they_predict_differently(chain_length):
    # So small an input hardly bends the square. A step would, under a broad kernel.
    gentle = replace(
        SQUARED_INPUT,
        control=lambda t: 1 + 0.02 * SQUARED_INPUT.control(t),
        start=(2.15,),
        delays=((SQUARED_INPUT.delays[0][0], 4.0, chain_length),),
    )
    only = {"y": dict.fromkeys(["1", "u", "u_tau", "u^2", "y u", "y u_tau", "u u_tau", "y^2"], 0)}
    model = gentle.fit(gentle.draw(0.1, 0), delayed=["u"], constraints=only)
    doubts = [check.message for check in model.checks_ if check.serious]
    assert "u_tau^2" in model.equations()[0]
    assert "u_tau^2 from (u^2)_tau" in doubts[0] if chain_length == 3 else not doubts


def test_a_given_past_reaches_the_flow():
    late = slice(100, None)
    past = GESTATION.t[:101], GESTATION.clean[:101]
    x, t = GESTATION.draw(0.01, 0)[late], GESTATION.t[late]
    only = {"mean_delay": 1.5, "chain_length": 2, "memory": "flows", "history": past}
    for refine in (True, False):
        model = GESTATION.fit(x if refine else GESTATION.clean[late], t, refine=refine, **only)
        assert GESTATION.coefficient_error(model) < 0.05


def test_plain_pysindy_has_the_flows_too():
    library = LCTFeatureLibrary(mean_delay=1.5, chain_length=2, t=GESTATION.t, memory="flows")
    fine = GESTATION.clean, GESTATION.t
    columns = dict(
        zip(
            library.fit(fine[0]).get_feature_names(["x", "y"]),
            np.asarray(library.transform(fine[0])).T,
            strict=True,
        )
    )
    assert "x_tau y_tau" not in columns and len(columns) == 15
    rates = np.gradient(GESTATION.clean[:, 1], GESTATION.t)
    np.testing.assert_allclose(
        (0.6 * columns["(x y)_tau"] - 0.5 * columns["y"])[1:-1], rates[1:-1], atol=5e-3
    )
    sharp = library.set_params(chain_length=math.inf).fit(fine[0])
    assert "x0_tau x1_tau" in sharp.get_feature_names()
    with pytest.raises(ValueError, match="one kernel"):
        library.set_params(mean_delay=[1, 2]).fit(fine[0])


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.study
def test_a_grid_finds_the_kernel_and_the_constants_of_a_flow(refine):
    settings = GENE.settings | {"delayed_library": HillLibrary(K=100, n=5), "delayed": ["P"]}
    estimator = DistributedDelaySINDy(memory="flows", history="first", refine=refine, **settings)
    grids = {"mean_delay": [20, 25, 30], "chain_length": [2, 4, 10], "verbose": False}
    search = DelayGridSearch(estimator, param_grid={"delayed_library__K": [80, 100]}, **grids)
    search.fit(GENE.clean, GENE.t, feature_names=["M", "P"])
    assert search.best_params_ == {"mean_delay": 25, "chain_length": 4, "delayed_library__K": 100}
    assert GENE.coefficient_error(search.best_estimator_) < 0.02
    assert search.best_estimator_.delays_[0].kernel == GammaKernel(25, 4) or refine


@pytest.mark.study
def test_a_mixture_kernel_works_on_a_flow():
    model = SQUARED_INPUT.fit(SQUARED_INPUT.draw(0.02, 0), kernel="mixture")
    assert SQUARED_INPUT.has_true_terms(model)


@pytest.mark.study
@pytest.mark.parametrize("is_found", [flows.finds_two_sharp_lags, flows.finds_closed_loop])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_search_is_not_trapped_by_a_slope_or_by_a_drifting_sensor(is_found, seed):
    assert is_found(seed)

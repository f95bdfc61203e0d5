"""Any input gives a model or a clear error, never a NaN result or a changed input."""

import pickle

import numpy as np
import pandas as pd
import pysindy as ps
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pysindy_lct import BlowUpError, DistributedDelaySINDy

pytestmark = pytest.mark.filterwarnings(
    "ignore::pysindy_lct.FitWarning", "ignore:Sparsity parameter", "ignore:Singular matrix"
)

SIGNALS = {
    "wave": lambda rng, n: 2 + np.sin(0.6 * np.arange(n)) + 0.05 * rng.standard_normal(n),
    "noise": lambda rng, n: rng.standard_normal(n),
    "walk": lambda rng, n: rng.standard_normal(n).cumsum(),
    "counts": lambda rng, n: rng.poisson(1, n).astype(float),
    "growth": lambda rng, n: np.exp(0.5 * np.arange(n)),
    "ramp": lambda rng, n: np.arange(n, dtype=float),
    "step": lambda rng, n: (np.arange(n) > n / 2).astype(float),
    "constant": lambda rng, n: np.full(n, 3.0),
    "zero": lambda rng, n: np.zeros(n),
}
STEPS = {
    "even": lambda rng, n: np.ones(n),
    "uneven": lambda rng, n: rng.exponential(1, n),
    "repeats": lambda rng, n: rng.choice([0.0, 1.0, 1.0], n),
    "gap": lambda rng, n: np.where(np.arange(n) == n // 2, 1e4, 1.0),
    "jumbled": lambda rng, n: rng.normal(1, 0.5, n),
}


@st.composite
def records(draw):
    """The arguments of ``fit``, the usual step, and whether the last column is a control."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    n = draw(st.sampled_from([40, 25, 12, 7, 2]))
    kinds = draw(st.lists(st.sampled_from(list(SIGNALS)), min_size=1, max_size=2))
    x = np.column_stack([SIGNALS[kind](rng, n) for kind in kinds])
    x *= draw(st.sampled_from([1, 1e-12, 1e12]))
    x[rng.random(x.shape) < draw(st.sampled_from([0, 0.1, 0.5]))] = np.nan
    x[rng.integers(n), 0] *= draw(st.sampled_from([1, 1, 1e6]))
    step, origin = draw(st.sampled_from([(1, 0), (1e-6, 0), (60, 1.7e9), (0.1, -5)]))
    t = origin + step * STEPS[draw(st.sampled_from(list(STEPS)))](rng, n).cumsum()
    form = draw(st.sampled_from(["array", "list", "frame", "two"]))
    arguments = {
        "array": (x, t),
        "list": (x.tolist(), t.tolist()),
        "frame": (pd.DataFrame(x, t), t),
        "two": ([x, x[: n // 2]], [t, t[: n // 2]]),
    }[form]
    return arguments, step, len(kinds) == 2 and draw(st.booleans())


def assert_is_ours(error):
    """A clear error is one that this package wrote, and not one from deep inside a library."""
    last = error.traceback[-1]
    assert "pysindy_lct" in str(last.path)
    assert str(last.statement).lstrip().startswith("raise")


def check_model_or_clear_error(model, x, t):
    before = pickle.dumps((x, t))
    try:
        model.fit(x, t)
        results = [model.coefficients(), [delay.mean for delay in model.delays_]]
        assert "nan" not in model.summary()
        predicted = model.predict(x, t=t)
        results += predicted if isinstance(predicted, list) else [predicted]
        results.append([model.score(x, t)])
        times = t[0] if np.ndim(t[0]) else t
        u = np.ones(len(times)) if model.control_names_ else None
        results.append(model.simulate(np.zeros(len(model.state_names_)), times, u))
    except (ValueError, BlowUpError):
        assert_is_ours(pytest.ExceptionInfo.from_current())
    else:
        assert all(np.isfinite(np.asarray(result)).all() for result in results)
    assert pickle.dumps((x, t)) == before


def seeded(max_examples):
    return settings(
        max_examples=max_examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


@seeded(80)
@given(
    records(),
    st.sampled_from([0.01, 3, 1e4]),
    st.sampled_from([0.3, 2, 5000, np.inf]),
    st.sampled_from([None, "first"]),
    st.sampled_from([None, ps.STLSQ()]),
    st.sampled_from([None, ps.FiniteDifference()]),
)
def test_a_fit_at_given_delays(record, steps, chain_length, history, optimizer, method):
    (x, t), step, driven = record
    model = DistributedDelaySINDy(
        optimizer,
        differentiation_method=method,
        mean_delay=steps * step,
        chain_length=chain_length,
        history=history,
        controls=[1] if driven else None,
        refine=False,
    )
    check_model_or_clear_error(model, x, t)


@seeded(12)
@given(records())
def test_the_untuned_fit(record):
    (x, t), _, driven = record
    model = DistributedDelaySINDy(
        feature_library=ps.PolynomialLibrary(1), controls=[1] if driven else None, verbose=False
    )
    check_model_or_clear_error(model, x, t)


JUNK = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=2) | st.dates(),
    lambda inner: (
        st.lists(inner, max_size=8) | st.dictionaries(st.text(max_size=1), inner, max_size=2)
    ),
    max_leaves=12,
)
SETTINGS = ["delayed", "mean_delay", "chain_length", "history", "controls", "constraints"]


@seeded(150)
@given(
    st.sampled_from(["x", "t", "x_dot", "u", "feature_names", "time_unit", *SETTINGS]),
    JUNK.filter(bool),
)
def test_nonsense_in_any_argument(name, junk):
    t = np.arange(8.0)
    model = DistributedDelaySINDy(
        None, ps.PolynomialLibrary(1), ps.FiniteDifference(), mean_delay=1, chain_length=2
    ).set_params(refine=False, verbose=False)
    arguments = {"x": np.sin(t), "t": t}
    if name in model.get_params():
        model.set_params(**{name: junk})
    else:
        arguments[name] = junk
    try:
        model.fit(**arguments)
    except ValueError:
        assert_is_ours(pytest.ExceptionInfo.from_current())
    else:
        assert np.isfinite(model.coefficients()).all()


@pytest.fixture(scope="module")
def driven():
    t = np.arange(30.0)
    model = DistributedDelaySINDy(
        None, ps.PolynomialLibrary(1), mean_delay=1, chain_length=2, refine=False
    )
    return model.fit(np.sin(t / 3), t, u=np.cos(t / 3))


@seeded(100)
@given(st.sampled_from(["x0", "t", "u", "history"]), JUNK.filter(bool))
def test_nonsense_in_a_simulation(driven, name, junk):
    try:
        states = driven.simulate(**{"x0": 0, "t": [0, 1, 2], "u": [1, 1, 1], name: junk})
    except (ValueError, BlowUpError):
        assert_is_ours(pytest.ExceptionInfo.from_current())
    else:
        assert np.isfinite(states).all()

"""Probabilities, intervals and checks all read one posterior, and a failed fit is no evidence."""

import numpy as np
import pandas as pd
import pysindy as ps
import pytest
from scipy.linalg import LinAlgError

from benchmarks import scenarios
from pysindy_lct import DistributedDelaySINDy, FitWarning, KnownModel, plotting
from pysindy_lct._inference import conclusion
from pysindy_lct._inference.evidence import probabilities

T = np.linspace(0, 10, 60)
DECAY = np.random.default_rng(0).normal(np.exp(-0.5 * T), 0.01)


def test_a_lag_of_two_log_odds_gives_those_odds():
    assert probabilities([10, 10 + 2 * np.log(3), np.inf]) == pytest.approx([0.75, 0.25, 0])


@pytest.mark.study
def test_the_intervals_of_coefficients_allow_for_rival_terms():
    t, x = scenarios.correlated_logistic(0)
    with pytest.warns(FitWarning, match="does not settle"):
        model = DistributedDelaySINDy(verbose=False).fit(x, t, feature_names=["x"])
    names = model.get_feature_names()
    # This record fits x x_tau and x_tau^2 alike. The truth is -0.01 for the first, and 0.
    for name, truth in {"x x_tau": -0.01, "x_tau^2": 0.0}.items():
        low, high = model.coefficient_intervals_[0, names.index(name)]
        assert low < -0.005 and low <= truth <= high < 0.001
        assert 0.2 < model.term_probabilities_[0, names.index(name)] < 0.8
    assert sum(one.probability for one in model.candidates_) == pytest.approx(1, abs=0.02)


def test_a_challenger_that_cannot_be_fitted_is_not_beaten(monkeypatch):
    def overflowing(*_):
        raise LinAlgError("The model overflows.")

    model = DistributedDelaySINDy(feature_library=ps.PolynomialLibrary(1), delayed=[])
    assert not model.fit(DECAY, T).checks_
    monkeypatch.setattr(conclusion, "free_functions", overflowing)
    with pytest.warns(FitWarning, match="could not be tested against a free function"):
        model.fit(DECAY, T)
    assert "No serious doubt" not in model.summary()


@pytest.mark.parametrize("varying", [None, {"k": "both"}], ids=["found", "declared"])
def test_a_constant_differs_between_records_and_steps_in_time(varying):
    rng, rates = np.random.default_rng(0), np.array([0.1, 0.14, 0.2, 0.25, 0.3])
    # Each rate doubles at t = 4.
    elapsed = T + np.maximum(T - 4, 0)
    records = [pd.DataFrame({"x": rng.normal(np.exp(-k * elapsed), 0.003)}, T) for k in rates]
    known = KnownModel({"x": "-k * x"}, constants={"k": None})
    model = DistributedDelaySINDy(known=known, varying=varying).fit(records)

    found = model.variations_["k"]
    assert found.over == "both" and found.steps == pytest.approx([4], abs=0.15)
    assert found.spread_interval[0] < np.log(rates).std(ddof=1) < found.spread_interval[1]
    ends = np.array([band.estimate[[0, -1]] for band in found.values])
    np.testing.assert_allclose(ends, np.outer(rates, [1, 2]), rtol=0.05)
    assert len(plotting.plot_variation(model, "k").lines) == len(rates)
    assert model.plot().axes

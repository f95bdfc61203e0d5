"""The search finds the best model, within its budget, and its scores can be compared."""

import itertools
import math
import warnings
from functools import partial

import numpy as np
import pysindy as ps
import pytest
from sklearn.base import clone

from benchmarks import hard_searches, real_records, systems
from benchmarks.families import FAMILIES
from benchmarks.random_systems import random_system
from benchmarks.search import MISS
from benchmarks.six_variables import SIX
from pysindy_lct import Between, DistributedDelaySINDy, FitWarning
from pysindy_lct._inference.components.terms import largest_exhaustive_size
from pysindy_lct._inference.regression.subsets import all_subsets, best_subsets
from pysindy_lct._inference.search import search
from pysindy_lct._util import parallel

pytestmark = pytest.mark.filterwarnings("ignore::pysindy_lct.FitWarning")

LOGISTIC = systems.logistic()
X = LOGISTIC.draw(0.2, 0)
PREDATORS = systems.OTHER_FIELDS["predator and prey"]


def serious(model):
    return {check.name for check in model.checks_ if check.serious}


def assert_no_miss(system, x, t):
    model = system.fit(x, t)
    if not system.has_true_terms(model):
        imposed = system.fit_true_terms(x, model.get_feature_names(), t)
        assert model.candidates_[0].score < imposed.candidates_[0].score + MISS
    assert "budget" not in serious(model)


@pytest.mark.parametrize("name", hard_searches.NAMED)
@pytest.mark.study
def test_the_true_terms_do_not_beat_the_winner_on_a_hard_system(name):
    records, noise = hard_searches.NAMED[name]
    assert_no_miss(records[0], *hard_searches.draw_records(records, noise, 0))


@pytest.mark.parametrize("seed", [0, 11, 14, 39, 53])
@pytest.mark.study
def test_nor_on_a_random_one(seed):
    # On each of these, spare copies or a very short delay can imitate the truth.
    system = random_system(seed)
    assert_no_miss(system, system.draw(0.05, seed), system.t)


@pytest.mark.parametrize("seed", [2, 6])
def test_a_random_system_obeys_its_stated_equations(seed):
    system = random_system(seed)
    solution = systems.solve(system.rhs, system.start, system.delays, system.t)
    np.testing.assert_allclose(system.clean, solution, atol=0.01 * solution.std())


@pytest.mark.parametrize("period", [5, 6.7, 9, 14])
def test_a_fast_sine_is_not_taken_for_noise(period):
    system = hard_searches.sine(period)
    model = system.fit(system.draw(hard_searches.SINE_NOISE, 1))
    assert system.has_true_terms(model) and system.coefficient_error(model) < 0.1
    assert model.noise_ == pytest.approx(0.2, rel=0.15)
    rate = math.sqrt(-np.prod(model.coefficients()[model.coefficients() != 0]))
    assert rate == pytest.approx(2 * math.pi / period, rel=2e-3)


def dosed(count):
    """Records of x' = -1.5 x, y' = 1.5 x - 0.1 y, sampled as a drug study is, and their times."""
    t = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    gut = 10 * np.exp(-1.5 * t)
    x = np.column_stack([gut, 15 / 1.4 * np.exp(-0.1 * t) - 1.5 / 1.4 * gut])
    return list(x + 0.05 * np.random.default_rng(0).normal(size=(count, *x.shape))), [t] * count


def fit_linear(x, t):
    library = ps.PolynomialLibrary(1, include_bias=False)
    return DistributedDelaySINDy(feature_library=library, delayed=[]).fit(x, t)


@pytest.mark.parametrize("count", [1, 12])
def test_short_uneven_records_fit_alone_and_together(count):
    found = fit_linear(*dosed(count)).coefficients()
    np.testing.assert_allclose(found, [[-1.5, 0], [1.5, -0.1]], rtol=0.05)


def test_a_record_passed_twelve_times_counts_once():
    x, t = dosed(1)
    once, often = fit_linear(x, t), fit_linear(x * 12, [t[0] + 100 * k for k in range(12)])
    np.testing.assert_array_equal(often.coefficient_intervals_, once.coefficient_intervals_)
    assert len(often.outliers_) == 12
    assert [check.name for check in often.checks_ if "11 record" in check.message] == [
        "repeated_record"
    ]


@pytest.mark.study
def test_the_chemostat_cycles_in_about_a_week(data_folder):
    assert 6 <= real_records.fit_chemostat(data_folder)[1] <= 8.5


def test_a_model_of_the_users_own_scores_as_it_does_in_the_search():
    found = LOGISTIC.fit(X)
    names = found.get_feature_names()
    for rival in found.candidates_[:3]:
        constraints = {"x": dict.fromkeys(names, 0)}
        for name, value in zip(names, rival.coefficients[0], strict=True):
            if value:
                constraints["x"][name] = Between(*sorted([value / 100, value * 100]))
        own = LOGISTIC.fit(X, constraints=constraints, mean_delay=Between(3, 5))
        assert own.candidates_[0].score == pytest.approx(rival.score, abs=1)


def test_setting_samples_aside_does_not_improve_the_score():
    spoiled = X.copy()
    spoiled[[100, 400, 700]] += 10 * X.std()
    sound, robust = LOGISTIC.fit(X), LOGISTIC.fit(spoiled)
    assert len(robust.outliers_) == 3
    # Each of the three counts as lying some five standard deviations out.
    assert 3 * 4**2 < robust.candidates_[0].score - sound.candidates_[0].score < 3 * 6**2


def test_a_spent_budget_returns_the_best_so_far_and_says_so():
    x = PREDATORS.draw(0.1, 0)
    with pytest.warns(FitWarning, match="Raise effort above 0.001"):
        hurried = PREDATORS.fit(x, effort=1e-3)
    full = PREDATORS.fit(x)
    assert "budget" in serious(hurried) and "budget" not in serious(full)
    assert hurried.complexity > 0
    assert full.candidates_[0].score < hurried.candidates_[0].score + 0.5
    assert len(hurried.candidates_) < len(full.candidates_)


@pytest.mark.parametrize("effort", [0, -1, math.inf, math.nan, "high", None, True])
def test_a_bad_effort_is_refused(effort):
    with pytest.raises(ValueError, match="effort must be a positive"):
        LOGISTIC.fit(X, effort=effort)


@pytest.mark.parametrize("seed", [135, 176])
def test_the_interval_covers_a_stage_that_could_swap_with_the_decay(seed):
    trial = FAMILIES["plants of two stages"](seed)
    low, high = trial.fit().delays_[0].mean_interval
    assert low < trial.means["u_tau"] < high


@pytest.mark.study
def test_three_delays_among_six_variables_are_found():
    model = SIX.fit(SIX.draw(0.05, seed=0))
    assert SIX.has_true_terms(model) and serious(model) <= {"budget"}
    assert [delay.mean for delay in model.delays_] == pytest.approx([0.4, 0.7, 1.2], rel=0.02)


def test_effort_is_a_setting_like_any_other():
    assert clone(DistributedDelaySINDy(effort=3)).get_params()["effort"] == 3


def test_progress_shows_the_share_of_the_budget_that_is_left(monkeypatch, capsys):
    monkeypatch.setattr(parallel, "_SECONDS_BEFORE_BAR", 1e-9)
    monkeypatch.setattr(parallel, "is_watched", lambda: True)
    PREDATORS.fit(PREDATORS.draw(0.1, 0), verbose=True)
    shares = [int(line.split("%")[0]) for line in capsys.readouterr().err.split("Searching, ")[1:]]
    assert shares and shares == sorted(shares, reverse=True) and 0 < shares[-1] < 100


def test_a_library_far_too_large_is_named_before_any_search(monkeypatch):
    monkeypatch.setattr(
        "pysindy_lct._api.estimator.discover", lambda *_, **__: pytest.fail("searched")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", FitWarning)
        with pytest.raises(FitWarning, match="861 terms to an equation, but there are only 200"):
            DistributedDelaySINDy().fit(*hard_searches.wide_noise(0))


def test_that_warning_comes_once_and_stays_in_the_checks():
    x = np.random.default_rng(0).normal(size=(12, 3))
    with pytest.warns(FitWarning) as caught:
        model = DistributedDelaySINDy(effort=0.05).fit(x, 1.0)
    assert sum("28 terms" in str(warning.message) for warning in caught) == 1
    assert "large_library" in serious(model)


@pytest.mark.study
def test_fits_made_by_workers_do_not_change_the_search(monkeypatch):
    serial, sent = LOGISTIC.fit(X), []

    def counted(work, jobs, **options):
        sent.append(len(jobs))
        return parallel.parallel_map(work, jobs, **options)

    monkeypatch.setattr(search, "_WORTH_SENDING", 0.0)
    monkeypatch.setattr(search, "parallel_map", counted)
    shared = LOGISTIC.fit(X, n_jobs=2)
    assert max(sent) > 1
    assert [c.score for c in shared.candidates_] == [c.score for c in serial.candidates_]


@pytest.mark.parametrize("find", [all_subsets, partial(best_subsets, beam=35)])
def test_the_best_subsets_are_those_of_least_squares_on_each(find):
    chance = np.random.default_rng(0)
    columns = chance.normal(size=(30, 1)) + 0.1 * chance.normal(size=(30, 7))
    target, free = columns[:, :3] @ [5, -9, 4] + 0.1 * chance.normal(size=30), np.full(7, np.inf)
    gains, chosen = find(columns.T @ columns, columns.T @ target, -free, free, 4, 2)
    for size in range(1, 5):
        misfits = {
            subset: np.linalg.lstsq(columns[:, subset], target)[1][0]
            for subset in itertools.combinations(range(7), size)
        }
        best = sorted(misfits, key=misfits.get)[:2]
        assert [tuple(sorted(one)) for one in chosen[size, :, :size]] == best
        assert target @ target - gains[size] == pytest.approx([misfits[one] for one in best])


@pytest.mark.parametrize("n_terms", [1, 15, 16, 36, 100, 600])
def test_the_subsets_that_are_all_tried_stay_few_however_many_terms_are_in_use(n_terms):
    size = largest_exhaustive_size(n_terms)
    assert sum(math.comb(n_terms, each) for each in range(size + 1)) < 400_000
    assert size == n_terms or n_terms > 15

"""The scoreboard's families of random cases, on seeds that are kept out of development."""

import itertools
from functools import partial

from benchmarks import spoiled
from benchmarks.families import (
    FAMILIES,
    experiments,
    lacking,
    late_starts,
    questions,
    regimens,
    schedules,
    transformations,
)
from benchmarks.families.trial import judge
from benchmarks.search import MISS
from benchmarks.studies import timed

from .figures import SLOWEST, TIME, Case, Figure, coverage, faults, hits, value

FIRST_SEED = 21_000
DRAWS = {
    "plain": 40,
    "flows": 16,
    "records": 10,
    "changes": 14,
    **dict.fromkeys(spoiled.WAYS, 12),
    "paper": 16,
    "stated": 16,
    "subjects": 10,
    "one complication": 14,
    "mixed": 100,
    "plants": 16,
    "plants of two stages": 20,
    "counts": 16,
    "rings": 8,
    "many subjects": 10,
}
_STUDIES_TRANSFORMED = {
    "plain": 10,
    "mixed": 10,
    "a hidden cycle": 4,
    "records": 4,
    "stated": 16,
    "subjects": 8,
}
# The dosing designs that are fitted, and the lag in score of a model that must be doubted.
_DESIGNS, _FAR_BEHIND = 300, 20.0
# A term is said to be given 90% from this probability on.
_SURE = 0.85

TERMS, SILENT, ALARMS = hits("true terms"), faults("wrong and silent"), faults("false alarms")
MISSES, COVERED = faults("the imposed truth wins"), coverage("coefficients covered")
SURE_TERMS = Figure("terms given 90% or more that are true", "count", 1).within(0.8)
CHANGED = faults("other terms or leading check")
POOLED_TARGETS = {
    ("families", MISSES.name): MISSES.within(high=0.02),
    ("families", COVERED.name): COVERED.within(0.90, 0.98),
    ("families", SURE_TERMS.name): SURE_TERMS,
    ("transformations", CHANGED.name): CHANGED.within(high=0.02),
}


def _is_missed(trial, model):
    imposed = trial.fit_true_terms(model.get_feature_names())
    return model.candidates_[0].score > imposed.candidates_[0].score + MISS


def figures_of(family, seed):
    trial = FAMILIES[family](seed)
    model, seconds = timed(trial.fit)
    one, has_truth = judge(trial, model), bool(trial.terms) and not trial.spoiled
    return (
        [one.true_terms] * has_truth,
        one.wrong and not one.serious,
        [bool(one.serious) and not one.wrong] * (not trial.spoiled),
        one.delays_covered,
        one.covered,
        [is_true for probability, is_true in one.terms if probability >= _SURE],
        [not one.true_terms and _is_missed(trial, model)] if has_truth else [],
        seconds,
        seconds,
    )


def delay_is_covered(offset, seed):
    trial = late_starts.late_start(offset, seed)
    one = judge(trial, trial.fit())
    return one.delays_covered, one.true_terms, one.wrong and not one.serious


def design_is_right(seed):
    trial = regimens.design(seed)
    one = judge(trial, trial.fit())
    return one.wrong and not one.serious, one.covered, one.delays_covered


def lack_is_doubted(seed):
    """Whether the model that lacks a part gets a serious check, and whether the right one does."""
    right, other = (trial.fit() for trial in lacking.right_and_lacking(seed))
    doubts = [any(check.serious for check in model.checks_) for model in (other, right)]
    is_behind = other.candidates_[0].score >= right.candidates_[0].score + _FAR_BEHIND
    return [doubts[0]] * is_behind, doubts[1]


def _defaults():
    case = partial(Case, "defaults", first_seed=FIRST_SEED)
    figures = coverage("τ covered").within(0.9), TERMS, SILENT
    for offset in late_starts.OFFSETS:
        yield case(f"{offset} rows late", partial(delay_is_covered, offset), 30, figures)
    figures = SILENT.within(high=0.02), COVERED, coverage("τ covered")
    yield case("dosing designs", design_is_right, _DESIGNS, figures)
    figures = hits("lacking models doubted").within(0.9), ALARMS.within(high=0.05)
    yield case("stated models", lack_is_doubted, 100, figures)


def _studies():
    case = partial(Case, "studies", first_seed=FIRST_SEED)
    exact = hits("within 1e-4 of the peak").within(1)
    yield case("schedules", lambda seed: schedules.simulation_error(seed) < 1e-4, 200, (exact,))
    covered = (hits(f"{name} covered").within(0.9) for name in "Vk")
    yield case("crossover", schedules.crossover, 20, (hits("24 sets").within(1), *covered))
    figures = value("time over that of a single dose", high=3), coverage("constants covered")
    for intervals in (0.3, 3, 30, 300):
        trial = partial(schedules.steady_and_single, intervals)
        yield case(f"steady, half-life of {intervals} intervals", trial, 5, figures)


def _questions():
    case = partial(Case, "questions", first_seed=FIRST_SEED)

    def covered(*names):
        return tuple(coverage(f"{name} covered").within(0.9, 0.98) for name in names)

    yield case("two compartments", questions.terminal_half_life, 100, covered("half-life"))
    yield case("outbreak", questions.reproduction_number, 100, covered("R0"))
    figures = covered("equilibrium", "period", "critical delay")
    yield case("discovered", questions.of_a_discovered_equation, 100, figures)
    held = coverage("new subjects in a 90% band", 0.9).within(0.85, 0.95)
    for count, weighed in itertools.product((12, 60), (False, True)):
        name = f"{count} subjects" + ", with a covariate" * weighed
        yield case(name, partial(questions.new_subjects, count, weighed), 20, (held,))
    first = hits("true number first").within(0.9)
    yield case("compartments", questions.true_compartments_come_first, 20, (first,))
    figures = value("a formula over its fit", high=0.1), value("a band over its fit", high=1)
    figures += value("solve_ivp over a band", low=20), value("the same, written by hand", low=20)
    yield case("cost", questions.cost, 5, figures)


def _experiments():
    case = partial(Case, "experiments", first_seed=FIRST_SEED)
    figures = hits("true terms after the best"), hits("true terms after a random one")
    figures += (value("ten rankings over a fit", high=3),)
    yield case("doubted terms", experiments.chosen_and_random, 40, figures)
    narrower = hits("narrower than even times").within(0.8)
    yield case("six times", experiments.best_times_are_narrower, 20, (narrower,))


def cases():
    yield from _questions()
    yield from _experiments()
    yield from _studies()
    yield from _defaults()
    for name, draws in DRAWS.items():
        terms, silent = TERMS, SILENT
        if name == "mixed":
            terms, silent = TERMS.within(0.92), SILENT.within(high=0.02)
        figures = terms, silent, ALARMS, coverage("τ covered"), COVERED, SURE_TERMS, MISSES
        figures += TIME, SLOWEST.within(high=5)
        yield Case("families", name, partial(figures_of, name), draws, figures, FIRST_SEED)
    for name, draws in _STUDIES_TRANSFORMED.items():
        trial = partial(transformations.changes_answer, name)
        yield Case("transformations", name, trial, draws, (CHANGED,), FIRST_SEED)

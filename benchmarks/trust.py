"""How often a fit is wrong and silent, and how often it is right and warned.

``python -m benchmarks.trust [sections]`` prints Markdown tables and saves them in
``benchmarks/results``. A fit is *wrong* if it has a false term or delay, and *right* if it has just
the true terms of a record that was not spoiled.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from . import misleading, spoiled, systems
from .measurements import against, terms_of
from .studies import count, over_draws, quietly, run_sections, table

# The scoreboard shows the systems of the usual seeds to whoever changes the verdict, but not these.
_UNSEEN_SEED = 13_000
# A delay whose interval misses the truth is false if it is also off by more than this share.
_FALSE_DELAY = 0.2
# The checks that say no more than that the record leaves the model open.
OPEN_MODEL = ("uncertain_terms", "vague_delay", "uncertain_change")
# For each way of spoiling, the words of which the leading check must have one.
_CAUSES = {
    None: OPEN_MODEL,
    "a term outside the library": ("that the library lacks",),
    "a hidden cycle": ("a cycle of period",),
    "an unmeasured state": ("not measured", "not be measured", "unmeasured state"),
    "smoothing": ("smoothed_samples",),
}


class Outcome(NamedTuple):
    """``chances`` has each term's probability, and ``truth`` says which terms are true."""

    way: str | None
    wrong: bool
    right: bool
    warned: bool
    covered: bool
    names_cause: bool
    delay_trusted: bool
    chances: np.ndarray
    truth: np.ndarray


def judge(trial, model):
    system = trial.system
    true = np.array(
        [[name in terms for name in model.get_feature_names()] for terms in system.terms.values()]
    )
    chosen = model.coefficients() != 0
    source, mean, _ = system.delays[0]
    error, covered, _ = against(model, [*system.terms][source], mean)
    wrong = (chosen & ~true).any() or (np.isfinite(error) and error > _FALSE_DELAY and not covered)
    right = not wrong and trial.way is None and np.array_equal(chosen, true)
    serious = [check for check in model.checks_ if check.serious]
    # The autoregression's message lists every cause, and so names none.
    first = "".join(f"{c.name} {c.message}" for c in serious[:1] if c.name != "autoregression")
    names_cause = any(words in first for words in _CAUSES[trial.way])
    trusted = "can be trusted, but not yet the equations" in str(model.summary())
    chances = model.term_probabilities_.ravel()
    return Outcome(
        trial.way, wrong, right, bool(serious), covered, names_cause, trusted, chances, true.ravel()
    )


def fit_trial(seed):
    trial = spoiled.trial(seed)
    return judge(trial, trial.system.fit(trial.x, trial.t))


def _row(name, outcomes):
    return [
        name,
        count([one.wrong and not one.warned for one in outcomes]),
        count([one.warned for one in outcomes if one.right]),
        count([one.names_cause for one in outcomes if one.warned]),
        count([one.covered for one in outcomes]),
        count([one.covered for one in outcomes if one.delay_trusted]),
    ]


def report(outcomes):
    ways = {way or "nothing": [one for one in outcomes if one.way == way] for way in _CAUSES}
    header = ["spoiled by", "wrong and silent", "right and warned", "true cause first"]
    rows = [_row(name, own) for name, own in (ways | {"all": outcomes}).items()]
    chances = np.concatenate([one.chances for one in outcomes])
    truth = np.concatenate([one.truth for one in outcomes])
    edges = 0.4, 0.6, 0.8, 0.97, 1.0
    bins = [(low < chances) & (chances <= high) for low, high in pairwise(edges)]
    calibration = [
        [own.sum(), f"{chances[own].mean():.0%}", f"{truth[own].mean():.0%}"] for own in bins
    ]
    return "\n\n".join(
        [
            table([*header, "τ covered", "where only the delay is trusted"], rows),
            table(["terms", "their mean probability", "true"], calibration),
        ]
    )


def study():
    """200 random systems at η = 0.05, a third of them spoiled."""
    seeds = range(_UNSEEN_SEED, _UNSEEN_SEED + 200)
    return report(Parallel(-1)(delayed(quietly)(fit_trial, seed) for seed in seeds))


def false_alarm(step, noise, seed):
    """Whether a logistic record gives its true terms, and a serious check of each kind."""
    system = systems.logistic(step=step)
    model = system.fit(system.draw(noise, seed))
    doubts = {check.name for check in model.checks_ if check.serious}
    return terms_of(model) == {"x", "x x_tau"}, bool(doubts - {*OPEN_MODEL}), bool(doubts)


def alarms():
    """Right fits of the logistic system, over sampling steps and η from 0.1 to 0.6."""
    noises, steps = (0.1, 0.3, 0.45, 0.6), (0.1, 0.5, 1.0, 2.0)
    draws = {s: np.vstack([over_draws(false_alarm, 10, s, n) for n in noises]) for s in steps}
    rows = []
    for step, results in (draws | {"all": np.vstack([*draws.values()])}).items():
        right, alarm, doubt = results.T
        rows.append([step, count(right), count(alarm[right]), count((doubt & ~alarm)[right])])
    return table(["step", "right", "a false alarm", "a doubt about the terms"], rows)


def is_answered(name, seed):
    case = misleading.CASES[name]
    return case.is_answered(case.fit(seed))


def cases():
    """Records that mislead, with the default settings."""
    rows = [[name, count(over_draws(is_answered, 10, name))] for name in misleading.CASES]
    return table(["record", "the truth, or a serious check on its cause"], rows)


if __name__ == "__main__":
    run_sections("trust", __doc__, [study, alarms, cases])

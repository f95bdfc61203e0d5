"""A record with its truth, and what a fit of it got right."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pysindy_lct import Between, DistributedDelaySINDy

# A delay is false if its interval misses the truth, and it is also off by more than this share.
_FALSE_DELAY = 0.2
# So is a stated constant whose interval misses, and which is off by more than this factor.
_FALSE_CONSTANT = 1.5


@dataclass(frozen=True, eq=False)
class Trial:
    """``records`` is a list of frames, indexed by time. ``settings`` is all that a fit is told.

    The truth is that of the typical record at the last row. ``terms`` maps each searched state to
    its coefficients, ``constants`` has the stated ones, and ``means`` has each copy's mean delay.
    ``changing`` has the keys that change in time. A ``spoiled`` truth lies outside the library.
    """

    records: list
    settings: dict
    terms: dict = field(default_factory=dict)
    constants: dict = field(default_factory=dict)
    means: dict = field(default_factory=dict)
    changing: tuple = ()
    spoiled: bool = False

    def fit(self, **settings):
        model = DistributedDelaySINDy(**{"verbose": False} | self.settings | settings)
        return model.fit(self.records if len(self.records) > 1 else self.records[0])

    def fit_true_terms(self, names):
        """With the true terms imposed among ``names``, and each mean delay near its truth."""
        constraints = {
            state: dict.fromkeys(names, 0) | {name: same_sign(c) for name, c in equation.items()}
            for state, equation in self.terms.items()
        }
        means = {name: Between(0.7 * mean, 1.4 * mean) for name, mean in self.means.items()}
        return self.fit(constraints=constraints, mean_delay=means or None)


def same_sign(value):
    """Bounds that require a term, and leave its size free."""
    return Between(*sorted([1e-3 * value, math.copysign(math.inf, value)]))


class Outcome(NamedTuple):
    """What one fit got right.

    A fit is ``wrong`` if it has a false term, delay or constant, or lacks a term of the library.
    ``covered`` says of each true or reported coefficient and constant whether its interval holds
    the truth. ``terms`` has the probability of each term, and whether it is true.
    """

    true_terms: bool
    wrong: bool
    serious: tuple
    delays_covered: list
    covered: list
    terms: list


def terms_in(model):
    names, states = model.get_feature_names(), model.state_names_
    return {(states[a], names[k]) for a, k in np.argwhere(model.coefficients()).tolist()}


def _holds(interval, value):
    return bool(interval[0] <= value <= interval[1])


def judge(trial, model):
    truth = {(a, name): c for a, equation in trial.terms.items() for name, c in equation.items()}
    found = terms_in(model) if trial.terms else set()
    names, states = model.get_feature_names(), model.state_names_
    wrong = bool(found - set(truth)) or (found != set(truth) and not trial.spoiled)

    covered = []
    for state, name in sorted(found | set(truth)):
        if name in names:
            interval = model.coefficient_intervals_[states.index(state), names.index(name)]
            covered.append(_holds(interval, truth.get((state, name), 0.0)))
        # A term in a state that is not measured is no coefficient of this library.
        elif not trial.spoiled:
            covered.append(False)
    for name, value in trial.constants.items():
        covered.append(_holds(model.parameter_intervals_[name], value))
        wrong |= not (
            covered[-1] or 1 / _FALSE_CONSTANT < model.parameters_[name] / value < _FALSE_CONSTANT
        )

    delays_covered = []
    for name, mean in trial.means.items():
        delay = next((delay for delay in model.delays_ if delay.name == name), None)
        delays_covered.append(delay is not None and _holds(delay.mean_interval, mean))
        wrong |= bool(
            delay and not delays_covered[-1] and abs(delay.mean / mean - 1) > _FALSE_DELAY
        )

    terms = [
        (float(probability), (state, name) in truth)
        for state, row in zip(states, model.term_probabilities_, strict=True)
        for name, probability in zip(names, row, strict=True)
        if trial.terms
    ]
    serious = tuple(check.name for check in model.checks_ if check.serious)
    return Outcome(found == set(truth), wrong, serious, delays_covered, covered, terms)

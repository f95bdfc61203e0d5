"""What the other models say against the winner's terms."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pysindy_lct._inference.fit import Uncertainty
from pysindy_lct._inference.likelihood.model import Model
from pysindy_lct._inference.problem import Problem
from pysindy_lct._inference.verdict.averaging import SETTLED, SURE, Odds
from pysindy_lct._inference.verdict.challengers.challenge import AS_WELL, NO_EVIDENCE
from pysindy_lct._inference.verdict.forms import differ_only_in_form
from pysindy_lct._model.results import Check
from pysindy_lct._model.unknowns import Role
from pysindy_lct._util.typing import Bools, Floats

# Two models whose deviances differ by less than this draw the same curve.
_SAME_FIT = 1.0
# A lead in BIC beyond this leaves no doubt.
_FAR_BETTER = 30.0
# A mechanistic equation seldom has more terms than this.
_MOST_SPARSE = 6
# Less probability than this fits into one tail of an interval.
_WORTH_A_NOTE = 0.025
# A message lists this many terms at most, and no absent one that is less probable than this.
_MOST_LISTED, _WORTH_NAMING = 6, 0.2
IMITATION_REMEDY = "Write that state into a KnownModel, or offer other kinds of term."


def rival_checks(ranked: list[tuple[float, Model]]) -> Iterator[Check]:
    """What the other models, with their scores, say about the first."""
    best, winner = ranked[0]
    near = [pair for pair in ranked[1:] if pair[0] < best + AS_WELL and not pair[1].set_aside]
    close = [score - best for score, _ in near]
    if close:
        yield Check(
            "rival",
            f"{len(close)} other model(s) fit about as well: the nearest is "
            f"{min(close):.1f} behind in BIC.",
            "Compare them in candidates_, and rule out what you can with constraints or delayed.",
            # A rival that only adds to the winner casts no doubt on what was found.
            serious=any(s < best + NO_EVIDENCE and not m.includes(winner) for s, m in near),
        )
    if not winner.set_aside and any(
        model.set_aside and model.blows_up and score < best for score, model in ranked
    ):
        yield Check(
            "unstable_rival",
            "A model that fits the record more closely was set aside, because it blows up "
            "when simulated.",
            "If the system really is unstable, require its terms with constraints.",
        )


def twin_checks(problem: Problem, ranked: list[tuple[float, Model]]) -> Iterator[Check]:
    """A rival of the same size that fits the same, and has lost only by a penalty of its terms."""
    winner, names = ranked[0][1], problem.terms.names
    driven = np.r_[np.arange(problem.n_present), problem.sources] >= problem.n_states
    for score, model in ranked[1:]:
        differing = problem.terms.uses_input[(model.support != winner.support).any(axis=0)]
        if model.set_aside or model.support.sum() != winner.support.sum() or not len(differing):
            continue
        # Two powers of one spread pulse are the same curve, but the mesh draws them unequally well.
        room = _SAME_FIT + AS_WELL * bool(
            differing.any(axis=0).sum() == 1 and driven[differing.any(axis=0)].all()
        )
        gap = abs(model.deviance - winner.deviance)
        # Two forms differ in their penalty by convention, and by their number of kernels.
        in_form = gap < AS_WELL / 2 and differ_only_in_form(problem, winner, model)
        if in_form or (gap < room and score < ranked[0][0] + room + AS_WELL):
            ours, theirs = (
                " and ".join(names[term] for _, term in np.argwhere(a.support & ~b.support))
                for a, b in ((winner, model), (model, winner))
            )
            yield Check(
                "twin",
                f"The record cannot tell {ours} from {theirs}: they fit alike here, but predict "
                "differently for other inputs or starts.",
                "See candidates_. Vary the input or the start, or choose with constraints.",
                serious=True,
            )
            return


def density_checks(problem: Problem, model: Model) -> Iterator[Check]:
    """Enough terms of a state and its past can draw any smooth flow, as in a delay embedding.

    A further kernel of one state adds as much freedom as a delayed term, and so does a change.
    """
    chosen, sources = model.support & ~problem.required, np.array(problem.sources, dtype=int)
    reads = problem.reads & (sources < problem.n_states)
    changes = list(model.changes) if problem.varying is None else []
    for state, own in enumerate(chosen):
        copies = np.flatnonzero(reads[own].any(axis=0))
        owners = {(Role.COEFFICIENT, state), *((Role.MEAN, copy) for copy in copies.tolist())}
        more = len(copies) - len(set(sources[copies])) + sum(key[:2] in owners for key in changes)
        size, delayed = int(own.sum()) + more, int(reads[own].any(axis=1).sum()) + more
        if size >= _MOST_SPARSE and delayed >= size / 2:
            yield Check(
                "not_sparse",
                f"The equation of {problem.terms.input_names[state]} needs {own.sum()} terms, many "
                f"of them delayed{' or changing' * bool(changes)}. So many can imitate a state "
                "that is not measured, or a function that the library lacks.",
                IMITATION_REMEDY,
                serious=size > _MOST_SPARSE,
            )


def optimizer_checks(lead: float) -> Iterator[Check]:
    """``lead`` is how far the search's own choice of terms is ahead of the user's optimizer's."""
    if lead > _FAR_BETTER:
        yield Check(
            "optimizer",
            f"The terms that the optimizer kept explain the record far worse than others of the "
            f"library do, by {lead:.0f} in BIC.",
            "Change its threshold, or leave optimizer=None.",
            serious=True,
        )


def term_checks(
    problem: Problem, model: Model, in_library: Floats, known: Uncertainty
) -> Iterator[Check]:
    """The winner's terms that others of the library could replace."""
    assert known.term_probabilities is not None
    probabilities = known.term_probabilities

    def listed(which: Bools) -> str:
        pairs = sorted(np.argwhere(which).tolist(), key=lambda at: -probabilities[at[0], at[1]])
        names, states = problem.terms.names, problem.terms.input_names
        return ", ".join(
            f"{names[term]} in {states[state]}' ({probabilities[state, term]:.0%})"
            for state, term in pairs[:_MOST_LISTED]
        )

    doubtful = model.support & (in_library < SURE)
    if doubtful.any():
        others = listed(~model.support & (probabilities > _WORTH_NAMING))
        yield Check(
            "uncertain_terms",
            f"The record does not settle these terms: {listed(doubtful)}."
            + f" Also plausible: {others}." * bool(others),
            "See term_probabilities_. Add records from other starts or inputs, or rule terms out "
            "with constraints.",
            serious=True,
        )


def other_delay_checks(problem: Problem, odds: Odds) -> Iterator[Check]:
    """An interval is that of the delay in the winner's terms. Other terms may have another."""
    for copy, (share, mean) in odds.elsewhere.items():
        if share > _WORTH_A_NOTE:
            yield Check(
                "vague_delay",
                f"With other terms, which have a probability of {share:.0%}, the mean delay of "
                f"{problem.copy_names[copy]} would be about {mean:.3g}.",
                "See candidates_, and rule those terms out with constraints if you can.",
                serious=share > 1 - SETTLED,
            )

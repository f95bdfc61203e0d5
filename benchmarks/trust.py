"""How often a fit is wrong and silent, and how often it is right and warned.

``python -m benchmarks.trust [sections]`` prints Markdown tables and saves them in
``benchmarks/results``. A fit is *wrong* if it has a false term or delay, and *right* if it has just
the true terms of a record that was not spoiled.
"""

import numpy as np

from . import misleading, spoiled
from .measurements import against
from .studies import count, over_draws, run_sections, table


def judge(trial):
    """Wrong, right, warned, τ covered, and the likely terms that are true and that are not."""
    system = trial.system
    model = system.fit(trial.x, trial.t)
    true = np.array(
        [[name in terms for name in model.get_feature_names()] for terms in system.terms.values()]
    )
    chosen, likely = model.coefficients() != 0, model.term_probabilities_ >= 0.9
    source, mean, _ = system.delays[0]
    error, covered, _ = against(model, [*system.terms][source], mean)
    wrong = (chosen & ~true).any() or (np.isfinite(error) and error > _FALSE_DELAY and not covered)
    right = not wrong and trial.way is None and np.array_equal(chosen, true)
    warned = any(check.serious for check in model.checks_)
    return wrong, right, warned, covered, (likely & true).sum(), (likely & ~true).sum()


# A delay whose interval misses the truth is false if it is also off by more than this share.
_FALSE_DELAY = 0.2


def fit_trial(seed):
    trial = spoiled.trial(seed)
    return (None, *spoiled.WAYS).index(trial.way), *judge(trial)


def study():
    """Random systems at η = 0.05, a third of them spoiled."""
    results, rows = over_draws(fit_trial, 150), []
    groups = {name: results[:, 0] == at for at, name in enumerate(("nothing", *spoiled.WAYS))}
    for name, members in (groups | {"all": slice(None)}).items():
        wrong, right, warned, covered = results[members, 1:5].T.astype(bool)
        true, false = results[members, 5:].sum(axis=0)
        counts = [
            count(wrong & ~warned),
            count(wrong & warned),
            count(warned[right]),
            count(covered),
        ]
        rows.append([name, *counts, f"{true:.0f}/{true + false:.0f}"])
    header = ["wrong and silent", "wrong and warned", "right and warned", "τ covered"]
    return table(["spoiled by", *header, "terms at 0.9 or more that are true"], rows)


def is_answered(name, seed):
    case = misleading.CASES[name]
    return case.is_answered(case.fit(seed))


def cases():
    """Records that mislead, with the default settings."""
    rows = [[name, count(over_draws(is_answered, 10, name))] for name in misleading.CASES]
    return table(["record", "the truth, or a serious check on its cause"], rows)


if __name__ == "__main__":
    run_sections("trust", __doc__, [study, cases])

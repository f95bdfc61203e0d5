"""Whether a fit finds what differs between records, and the one equation that they share.

``python -m benchmarks.populations [sections]`` prints Markdown tables and saves them in
``benchmarks/results``.
"""

import numpy as np

from . import population_records as records
from .population_records import SPREADS, TYPICAL, oral_model
from .studies import count, default_fit, over_draws, quietly, run_sections, table

# nlmixr2 5.0 by FOCEi, with constant noise: the mean, V and k, and then their spreads.
PEER = {1: (0.62, 32.0, 0.0858, 0.63, 0.15, 0.14), None: (0.525, 33.4, 0.0791, 0.53, 0.14, 0.17)}


def _holds(interval, value):
    return interval[0] <= value <= interval[1]


def fit_subjects(seed):
    """Whether just the three vary; each typical value and spread covered; the least correlation."""
    frames, truth = records.subjects(seed)
    model = oral_model().fit(frames)
    found = model.variations_
    typical = model.parameter_intervals_ | {"dose_tau": model.delays_[0].mean_interval}
    correlations = [
        np.corrcoef(found[key].values.estimate, own)[0, 1] if key in found else 0.0
        for key, own in zip(TYPICAL, truth.T, strict=True)
    ]
    return (
        set(found) == set(TYPICAL),
        *(_holds(typical[key], value) for key, value in TYPICAL.items()),
        *(key in found and _holds(found[key].spread_interval, s) for key, s in SPREADS.items()),
        min(correlations),
    )


def finds_weight(seed):
    """Whether the weight acts on V and the age on nothing; and whether that is all that acts."""
    model = oral_model(covariates=["weight", "age"]).fit(records.subjects(seed, covariates=True)[0])
    links = {(key, name) for key, one in model.variations_.items() for name in one.effects}
    only = links == {("V", "weight")}
    return ("V", "weight") in links and all(name != "age" for _, name in links), only


def finds_no_scatter(seed):
    return not oral_model().fit(records.subjects(seed, scatter=0)[0]).variations_


def subjects():
    """Sixteen subjects with one dose each. What varies is not declared."""
    *flags, least = over_draws(fit_subjects, 20).T
    names = [f"{kind} {key} covered" for kind in ("typical", "spread of") for key in TYPICAL]
    rows = [*zip(["just the three vary", *names], map(count, flags), strict=True)]
    weight, only = over_draws(finds_weight, 20).T
    rows += [
        ("all three correlate with the truth above 0.95", count(least > 0.95)),
        ("the least correlation", f"{least.min():.3f}"),
        ("weight acts on V, and age on nothing", count(weight)),
        ("and weight acts on nothing else", count(only)),
        ("with no scatter, nothing varies", count(over_draws(finds_no_scatter, 20))),
    ]
    return table(["figure", "draws"], rows)


def _judged(model, right, mean):
    covered = right and _holds(model.delays_[0].mean_interval, mean)
    serious = any(check.serious for check in model.checks_)
    return right, covered, serious, covered and not serious


def _terms(model):
    return set(np.array(model.get_feature_names())[model.coefficients()[0] != 0])


def fit_named(name, seed):
    """True terms, the typical delay covered, a serious check, and whether all is well."""
    if name == "scaled runs":
        model = records.fit_scaled_runs(seed)
        return _judged(model, _terms(model) == {"x"}, 4.0)
    x, mean = {"cultures": records.cultures, "three conditions": records.three_conditions}[name](
        seed
    )
    model = default_fit(x, 1.0)
    return _judged(model, _terms(model) == {"x0", "x0 x0_tau"}, mean)


def fit_random(seed):
    system, model = records.fit_random(seed)
    return _judged(model, system.has_true_terms(model), system.delays[0][1])


NAMED = "cultures", "three conditions", "scaled runs"
_HEADER = ["case", "true terms", "and τ covered", "serious checks", "all well"]


def named():
    """The terms are searched for, and nothing is declared to vary."""
    return table(
        _HEADER, [[name, *map(count, over_draws(fit_named, 10, name).T)] for name in NAMED]
    )


def random():
    """Random systems in six records, with two or three constants scattered by 0.15."""
    return table(_HEADER, [["random", *map(count, over_draws(fit_random, 40).T)]])


def theophylline_numbers(shape):
    """In the order of ``PEER``."""
    model = records.fit_theophylline(shape, varying=records.DECLARED)
    spreads = [model.variations_[key].spread for key in TYPICAL]
    return model.delays_[0].mean, model.parameters_["V"], model.parameters_["k"], *spreads


def theophylline():
    """Twelve subjects, beside the figures of nlmixr2 in brackets."""
    rows = []
    for shape, peer in PEER.items():
        pairs = zip(quietly(theophylline_numbers, shape), peer, strict=True)
        rows.append([shape or "free", *(f"{ours:.3g} ({theirs:g})" for ours, theirs in pairs)])
    return table(["shape", *TYPICAL, *(f"spread of {key}" for key in TYPICAL)], rows)


if __name__ == "__main__":
    run_sections("populations", __doc__, [subjects, named, random, theophylline])

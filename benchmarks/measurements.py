"""Records as instruments give them: counts, limits, totals, switches, doses and rain.

``python -m benchmarks.measurements [sections]`` prints Markdown tables and saves them in
``benchmarks/results``. Settings are the defaults, except where a table's title says otherwise.
"""

import numpy as np
import pysindy as ps
from joblib import Parallel, delayed

from pysindy_lct import DistributedDelaySINDy, Measurement

from . import instruments
from .instruments import BOOM_AND_BUST
from .random_systems import random_system
from .search import MISS
from .studies import FIRST_SEED, count, over_draws, quietly, run_sections, table

_BOOM_DELAY = BOOM_AND_BUST.delays[0][1]
_PROPORTIONAL = 0.15


def terms_of(model, state=0):
    """The names of the library's terms in one equation."""
    pairs = zip(model.get_feature_names(), model.coefficients()[state], strict=True)
    return {name for name, value in pairs if value}


def against(model, variable, truth):
    """The relative error of a mean delay, whether it is covered, and the interval's width."""
    for delay in model.delays_:
        if delay.variable == variable:
            low, high = delay.mean_interval
            return abs(delay.mean / truth - 1), low <= truth <= high, (high - low) / delay.mean
    return np.inf, False, np.inf


def _cells(results):
    terms, error, covered = results.T[:3]
    return [count(terms), f"{np.median(error):.2%}", count(covered)]


_HEADER = ["true terms", "median error of τ", "τ covered"]


def fit_boom(noise, seed):
    model = BOOM_AND_BUST.fit(instruments.boom_and_bust(noise, seed))
    named = model.measurements_["x"].noise == instruments.NOISES[noise][1]
    return BOOM_AND_BUST.has_true_terms(model), *against(model, "x", _BOOM_DELAY)[:2], named


def noises():
    """Boom and bust, with nothing declared."""
    rows = []
    for noise in instruments.NOISES:
        results = over_draws(fit_boom, 20, noise)
        rows.append([noise, *_cells(results), count(results[:, 3])])
    return table(["noise", *_HEADER, "noise named"], rows)


def fit_declared(noise, seed):
    if noise is None:
        t, x = None, instruments.below_detection(seed)
        how = Measurement(detection_limit=instruments.DETECTION_LIMIT)
    else:
        (t, x), how = instruments.totals(noise, seed), Measurement(over="total")
    model = BOOM_AND_BUST.fit(x, t, measurements={"x": how})
    return BOOM_AND_BUST.has_true_terms(model), *against(model, "x", _BOOM_DELAY)[:2]


def declared():
    """Boom and bust, with its detection limit or its totals declared."""
    cases = {"η = 0.05, limit 15": None} | {f"totals, {n}": n for n in instruments.NOISES}
    rows = [[name, *_cells(over_draws(fit_declared, 10, noise))] for name, noise in cases.items()]
    return table(["record", *_HEADER], rows)


def fit_positive(seed):
    system = random_system(seed)
    x = system.clean * np.random.default_rng(seed).lognormal(0, _PROPORTIONAL, system.clean.shape)
    model = system.fit(x)
    true_terms, missed = system.has_true_terms(model), False
    if not true_terms:
        imposed = system.fit_true_terms(x, model.get_feature_names())
        missed = model.candidates_[0].score > imposed.candidates_[0].score + MISS
    source, mean, _ = system.delays[0]
    error, covered, _ = against(model, [*system.terms][source], mean)
    return true_terms, np.isfinite(error), covered, any(c.serious for c in model.checks_), missed


def positive():
    """Random systems that stay positive, with 15% proportional noise."""
    seeds = instruments.positive_systems(FIRST_SEED, 30)
    results = np.array(Parallel(-1)(delayed(quietly)(fit_positive, seed) for seed in seeds))
    terms, found, covered, serious, missed = results.T.astype(bool)
    header = [
        "true terms",
        "misses",
        "the delay reported",
        "τ covered there",
        "a serious check elsewhere",
    ]
    row = [terms, missed, found, covered[found], serious[~found]]
    return table(header, [list(map(count, row))])


def _driven(t, x, u, **settings):
    model = DistributedDelaySINDy(verbose=False, **settings)
    return model.fit(x, t, u=u, feature_names=["x", "u"])


def fit_on_off(dead_time, seed):
    model = _driven(*instruments.on_off(dead_time, seed))
    if not dead_time:
        return terms_of(model) == {"x", "u"}, 0.0, not model.delays_
    return terms_of(model) == {"x", "u_tau"}, *against(model, "u", dead_time)[:2]


def fit_doses(seed):
    model = _driven(*instruments.doses(seed), controls={"u": "pulses"})
    return terms_of(model) == {"x", "u_tau"}, *against(model, "u", 3)[:2]


def fit_means(seed):
    t, x = instruments.averaged_oscillator(seed)
    means = dict.fromkeys([0, 1], Measurement(over="mean"))
    return not DistributedDelaySINDy(measurements=means, verbose=False).fit(x, t).delays_


def inputs():
    """A switch with nothing declared, doses declared as pulses, and declared means."""
    switch = over_draws(fit_on_off, 10, 4)
    rows = [
        ["on/off, dead time 4", *_cells(switch), f"worst error {switch[:, 1].max():.2%}"],
        ["doses", *_cells(over_draws(fit_doses, 10)), ""],
    ]
    none = over_draws(fit_on_off, 10, 0)
    rows.append(
        ["on/off, no dead time", count(none[:, 0]), "", "", f"no delay {count(none[:, 2])}"]
    )
    rows.append(
        ["means of an oscillator", "", "", "", f"no delay {count(over_draws(fit_means, 10))}"]
    )
    return table(["record", *_HEADER, ""], rows)


def fit_study(declared, seed):
    t, x = instruments.dosing_study(seed)
    assay = {"c": Measurement(noise="proportional", detection_limit=0.01)} if declared else None
    model = DistributedDelaySINDy(controls={"dose": "pulses"}, measurements=assay, verbose=False)
    model.fit(x, t, feature_names=["c", "dose"])
    true_terms = terms_of(model) == {"c", "dose_tau"}
    warned = any(check.serious for check in model.checks_)
    return true_terms, *against(model, "dose", 1.2)[:2], not (true_terms or warned)


def study():
    """Six subjects, with one dose and twelve samples each, under 10% proportional noise."""
    rows = []
    for name, declared in (("chosen by the fit", False), ("declared, with a limit", True)):
        results = over_draws(fit_study, 20, declared)
        rows.append([name, *_cells(results), count(results[:, 3])])
    return table(["noise", *_HEADER, "wrong and silent"], rows)


def fit_rain(case, seed):
    model = _driven(*instruments.rain(case, seed), feature_library=ps.PolynomialLibrary(1))
    return terms_of(model) == {"x", "u_tau"}, *against(model, "u", instruments.RAIN_DELAY)


def rain():
    """A level that follows rain with an unknown past, and a linear library."""
    rows = []
    for case in instruments.RAINS:
        results = over_draws(fit_rain, 40, case)
        rows.append([case, *_cells(results), f"{np.median(results[:, 3]):.0%}"])
    return table(["case", *_HEADER, "median interval over the mean"], rows)


if __name__ == "__main__":
    run_sections("measurements", __doc__, [noises, declared, positive, inputs, study, rain])

"""The cases of the scoreboard that measure accuracy. Each is the first draws of a study's row."""

import os
from functools import partial

import numpy as np

from benchmarks import (
    blowflies,
    changes,
    changing_records,
    dense_and_heavy,
    designs,
    flow_systems,
    flows,
    forecasts,
    hard_searches,
    instruments,
    known,
    known_models,
    measurements,
    misleading,
    populations,
    real_records,
    recovery,
    scenarios,
    search,
    stated,
    systems,
    trust,
)
from benchmarks.random_systems import random_system

from .figures import Case, error, faults, hits, share, value

TERMS, COVERED, TAU = hits("true terms"), hits("τ covered"), error("error of τ")
SERIOUS, MISSES, NO_DELAY = faults("serious checks"), faults("misses"), hits("no delay")

# The first of instruments.positive_systems(FIRST_SEED, n), which takes long to find.
_POSITIVE_SEEDS = (7050, 7102, 7111, 7145)


def _recovery():
    case = partial(Case, "recovery")
    figures = TERMS, TAU, error("error of a coefficient"), COVERED, None, error("width of τ")
    rows = [(name, system, 0.5, 5) for name, system in systems.NOISY_CASES.items()]
    rows += [
        (f"logistic, step {step}, η = {noise}", systems.logistic(10, step), noise, 4)
        for step, noise in ((0.1, 0.05), (0.1, 1.0), (0.5, 0.2), (2.0, 0.2))
    ]
    rows += [(name, system, noise, 4) for name, (system, noise) in recovery.HARD.items()]
    rows += [(name, system, 0.1, 2) for name, system in systems.OTHER_FIELDS.items()]
    for name, system, noise, draws in rows:
        yield case(name, partial(recovery.judge, system, noise), draws, figures)
    for name, system in systems.WITHOUT_DELAY.items():
        yield case(name, partial(recovery.has_no_delay, system), 4, (NO_DELAY,))
    yield case("pure noise", recovery.noise_has_no_delay, 4, (NO_DELAY,))
    for form in scenarios.RECORD_FORMS:
        yield case(form, partial(recovery.fit_form, form), 2, (TERMS, TAU))
    yield case("shape 6.45", recovery.fit_shape, 2, (TERMS, value("shape")))
    yield case("step test", recovery.fit_step, 4, (TAU,))
    for name, make in recovery.ROUGH.items():
        yield case(name, partial(recovery.covers, make), 4, (TERMS, COVERED))
    yield case("bands", partial(recovery.band_holds, systems.logistic()), 4, (share("held"),))
    for kernel in scenarios.KERNELS:
        trial = partial(recovery.fit_mixture, kernel, "mixture")
        yield case(f"mixture, {kernel}", trial, 2, (TERMS, error("distance")))


def _positive(seed):
    return measurements.fit_positive(_POSITIVE_SEEDS[seed % len(_POSITIVE_SEEDS)])


def _measurements():
    case, figures = partial(Case, "measurements"), (TERMS, TAU, COVERED)
    for noise in instruments.NOISES:
        yield case(noise, partial(measurements.fit_boom, noise), 4, (*figures, hits("noise named")))
    yield case("detection limit", partial(measurements.fit_declared, None), 4, figures)
    yield case("totals", partial(measurements.fit_declared, "negative binomial"), 4, figures)
    yield case("positive systems", _positive, 4, (TERMS, None, COVERED, None, MISSES))
    yield case("on/off", partial(measurements.fit_on_off, 4), 4, figures)
    yield case("no dead time", partial(measurements.fit_on_off, 0), 4, (TERMS, None, NO_DELAY))
    yield case("doses", measurements.fit_doses, 4, figures)
    yield case("means", measurements.fit_means, 2, (NO_DELAY,))
    for name, declared in (("dosing study", False), ("dosing study with a limit", True)):
        trial = partial(measurements.fit_study, declared)
        yield case(name, trial, 4, (*figures, faults("wrong and silent")))
    for name in instruments.RAINS:
        yield case(f"rain, {name}", partial(measurements.fit_rain, name), 4, figures)


def _known_model(case, seed):
    model = case.fit(seed)
    return *known.judge(case, model), any(check.serious for check in model.checks_)


def _known():
    for name, case in (known_models.CASES | known_models.PUBLISHED).items():
        hidden = share("unmeasured states covered") if case.hidden else None
        figures = TAU, COVERED, share("constants covered"), hidden, SERIOUS
        yield Case("known", name, partial(_known_model, case), 5, figures)
    yield Case("known", "an open oscillator", known.completes_oscillator, 4, (TERMS,))
    yield Case("known", "an open recovery", known.completes_outbreak, 4, (TERMS,))


def _random_stated(seed):
    one = stated.outcome(seed)
    return one.reached, bool(one.error), one.silently_worse


def _stated():
    for name, design in designs.CASES.items():
        yield Case("stated", name, design.is_right, 2, (hits("right"),))
    figures = hits("as good as SciPy"), faults("crashes"), faults("worse and silent")
    yield Case("stated", "random models", _random_stated, 10, figures)


def _random_search(seed):
    system = random_system(seed + _RANDOM_OFFSET)
    x = system.draw(search.RANDOM_NOISE, seed + _RANDOM_OFFSET)
    return search.outcome(system, system.fit(x), x, system.t)


# The trust study draws the same random systems, so these begin where its part ends.
_RANDOM_OFFSET = 36


def _named_search(records, noise, seed):
    x, t = hard_searches.draw_records(records, noise, seed)
    return search.outcome(records[0], records[0].fit(x, t), x, t)


def _too_small(seed):
    system = hard_searches.LIBRARY_TOO_SMALL
    return any(check.serious for check in system.fit(system.draw(0.05, seed)).checks_)


def _search():
    case, figures = partial(Case, "search"), (TERMS, MISSES, SERIOUS)
    yield case("random systems", _random_search, 24, figures)
    sine = {"sine of 6 rows": ([hard_searches.sine(6)], hard_searches.SINE_NOISE)}
    for name, (records, noise) in (hard_searches.NAMED | sine).items():
        yield case(name, partial(_named_search, records, noise), 2, figures)
    twelve = partial(search.repeated, systems.logistic(10, 2.0), 0.2)
    yield case("twelve times", twelve, 2, (hits("the same terms"),))
    yield case("library too small", _too_small, 2, (hits("answered"),))


def _flows():
    case, silent = partial(Case, "flows"), faults("wrong and silent")
    for name in flow_systems.NAMED:
        yield case(
            name, partial(flows.fit_named, name), 2, (TERMS, COVERED, error("transfer"), SERIOUS)
        )
    yield case("random systems", partial(flows.fit_random, "alone"), 10, (TERMS, MISSES, silent))
    yield case("two sharp lags", flows.finds_two_sharp_lags, 1, (TERMS,))
    yield case("closed loop", flows.finds_closed_loop, 2, (COVERED,))
    yield case("dense record", dense_and_heavy.dense_record, 1, (TERMS,))
    yield case("heavy tail", dense_and_heavy.heavy_tail, 1, (TERMS, error("distance")))


def _populations():
    case, figures = partial(Case, "populations"), (TERMS, COVERED, SERIOUS)
    yield case("subjects", populations.fit_subjects, 2, (hits("what varies"), COVERED))
    yield case("covariates", populations.finds_weight, 2, (hits("what varies"),))
    yield case("no scatter", populations.finds_no_scatter, 2, (hits("what varies"),))
    for name in populations.NAMED:
        yield case(name, partial(populations.fit_named, name), 2, figures)
    yield case("random systems", populations.fit_random, 3, figures)


def _changes():
    case, named = partial(Case, "changes"), hits("true terms and change")
    for name in changing_records.LOGISTIC:
        yield case(name, partial(changes.judge_logistic, name), 2, (named, SERIOUS, None, COVERED))
    figures = error("error of the path"), share("held"), COVERED, SERIOUS
    yield case("two waves", changes.judge_waves, 2, figures)
    for name, judge in (("a falling ratio", changes.judge_ratio), ("a well", changes.judge_well)):
        yield case(name, judge, 2, (COVERED, hits("gain covered"), SERIOUS))
    yield case(
        "random systems", changes.judge_random, 6, (TERMS, named, faults("wrong and silent"))
    )
    for name in changes.STEADY:
        yield case(name, partial(changes.reports_change, name), 2, (faults("false changes"),))


def _spoiled(seed):
    one = trust.fit_trial(seed)
    other_cause = one.warned and not one.names_cause
    return one.wrong and not one.warned, one.right and one.warned, one.covered, other_cause


def _trust():
    figures = faults("wrong and silent"), faults("right and warned"), COVERED, faults("other cause")
    yield Case("trust", "random systems, a third spoiled", _spoiled, _RANDOM_OFFSET, figures)
    coarse = partial(trust.false_alarm, 1.0, 0.45)
    yield Case("trust", "coarse logistic", coarse, 4, (TERMS, faults("false alarms"), None))
    for name in misleading.CASES:
        yield Case("trust", name, partial(trust.is_answered, name), 2, (hits("answered"),))


def _forecasts():
    for name in forecasts.RECORDS:
        figures = share("held"), error("loss")
        yield Case("forecasts", name, partial(forecasts.judge, name), 4, figures)


def _paper():
    for name in ("logistic (4, 10)", "Hes1 (20, 20)"):
        trial = partial(recovery.paper_finds_terms, systems.NOISY_CASES[name], 0.5)
        yield Case("paper", name, trial, 2, (TERMS,))


def _real(fit, arguments, _):
    model, *numbers = np.atleast_1d(np.array(fit(*arguments), dtype=object))
    numbers = numbers or [*(delay.mean for delay in model.delays_), *model.parameters_.values()]
    return sum(check.serious for check in model.checks_), *numbers


def _blowfly_grid(folder, _):
    counts = real_records.blowflies(folder, 4).rename("count").reset_index()
    return blowflies.search(counts, 20, "derivative").best_params_["mean_delay"]


def _real_records(folder):
    records = {
        "blowflies, set 4": (real_records.fit_blowflies, (folder, 4), ["delay"]),
        "blowflies, set 1": (real_records.fit_blowflies, (folder, 1), ["delay"]),
        "well": (real_records.fit_well, (folder,), ["response", "R²"]),
        "chemostat": (real_records.fit_chemostat, (folder,), ["period"]),
        "theophylline": (real_records.fit_theophylline, (), ["absorption", "elimination"]),
        "influenza": (real_records.fit_influenza, (folder,), ["beta", "gamma"]),
        "Germany": (real_records.fit_germany, (folder,), ["delay", "k"]),
    }
    for name, (fit, arguments, numbers) in records.items():
        figures = value("number of serious checks"), *map(value, numbers)
        yield Case("real", name, partial(_real, fit, arguments), 1, figures)
    yield Case("real", "blowflies, by grid", partial(_blowfly_grid, folder), 1, (value("delay"),))


def cases():
    models = _recovery, _measurements, _known, _stated, _search, _flows, _populations
    for study in (*models, _changes, _trust, _forecasts, _paper):
        yield from study()
    if folder := os.environ.get("PYSINDY_LCT_DATA"):
        yield from _real_records(folder)

"""The scoreboard's named cases. Each has a few draws, and they are judged together."""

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
    systems,
    trust,
)

from .figures import Case, coverage, error, faults, hits, value

TERMS, COVERED, TAU = hits("true terms"), coverage("τ covered"), error("error of τ")
SERIOUS, MISSES, NO_DELAY = faults("serious checks"), faults("misses"), hits("no delay")


def _recovery():
    case = partial(Case, "recovery")
    figures = TERMS, TAU, error("error of a coefficient"), COVERED, None, error("width of τ")
    rows = [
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
    yield case(
        "bands", partial(recovery.band_holds, systems.logistic()), 4, (coverage("bands hold"),)
    )
    for kernel in scenarios.KERNELS:
        trial = partial(recovery.fit_mixture, kernel, "mixture")
        yield case(f"mixture, {kernel}", trial, 2, (TERMS, error("distance")))


def _measurements():
    case, figures = partial(Case, "measurements"), (TERMS, TAU, COVERED)
    for noise in instruments.NOISES:
        yield case(noise, partial(measurements.fit_boom, noise), 4, (*figures, hits("noise named")))
    yield case("detection limit", partial(measurements.fit_declared, None), 4, figures)
    yield case("totals", partial(measurements.fit_declared, "negative binomial"), 4, figures)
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
        hidden = coverage("unmeasured states covered") if case.hidden else None
        figures = TAU, COVERED, coverage("constants covered"), hidden, SERIOUS
        yield Case("known", name, partial(_known_model, case), 3, figures)
    yield Case("known", "an open oscillator", known.completes_oscillator, 4, (TERMS,))
    yield Case("known", "an open recovery", known.completes_outbreak, 4, (TERMS,))


def _stated():
    for name, design in designs.CASES.items():
        yield Case("stated", name, design.is_right, 2, (hits("right"),))


def _named_search(records, noise, seed):
    x, t = hard_searches.draw_records(records, noise, seed)
    return search.outcome(records[0], records[0].fit(x, t), x, t)


def _too_small(seed):
    system = hard_searches.LIBRARY_TOO_SMALL
    return any(check.serious for check in system.fit(system.draw(0.05, seed)).checks_)


def _search():
    case, figures = partial(Case, "search"), (TERMS, MISSES, SERIOUS)
    sine = {"sine of 6 rows": ([hard_searches.sine(6)], hard_searches.SINE_NOISE)}
    for name, (records, noise) in (hard_searches.NAMED | sine).items():
        yield case(name, partial(_named_search, records, noise), 2, figures)
    twelve = partial(search.repeated, systems.logistic(10, 2.0), 0.2)
    yield case("twelve times", twelve, 2, (hits("the same terms"),))
    yield case("library too small", _too_small, 2, (hits("answered"),))


def _flows():
    case = partial(Case, "flows")
    for name in flow_systems.NAMED:
        yield case(
            name, partial(flows.fit_named, name), 2, (TERMS, COVERED, error("transfer"), SERIOUS)
        )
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


def _changes():
    case, named = partial(Case, "changes"), hits("true terms and change")
    for name in changing_records.LOGISTIC:
        yield case(name, partial(changes.judge_logistic, name), 2, (named, SERIOUS, None, COVERED))
    figures = error("error of the path"), coverage("bands hold"), COVERED, SERIOUS
    yield case("two waves", changes.judge_waves, 2, figures)
    for name, judge in (("a falling ratio", changes.judge_ratio), ("a well", changes.judge_well)):
        yield case(name, judge, 2, (COVERED, hits("gain covered"), SERIOUS))
    for name in changes.STEADY:
        yield case(name, partial(changes.reports_change, name), 2, (faults("false changes"),))


def _trust():
    coarse = partial(trust.false_alarm, 1.0, 0.45)
    yield Case("trust", "coarse logistic", coarse, 4, (TERMS, faults("false alarms"), None))
    for name in misleading.CASES:
        yield Case("trust", name, partial(trust.is_answered, name), 2, (hits("answered"),))


def _forecasts():
    for name in forecasts.RECORDS:
        figures = coverage("bands hold", forecasts.LEVEL), error("loss")
        yield Case("forecasts", name, partial(forecasts.judge, name), 4, figures)


def _paper():
    for name in ("logistic (4, 10)", "Hes1 (20, 20)"):
        trial = partial(recovery.paper_finds_terms, systems.NOISY_CASES[name], 0.5)
        yield Case("paper", name, trial, 2, (TERMS,))


def _real(fit, arguments, _):
    model, *numbers = np.atleast_1d(np.array(fit(*arguments), dtype=object))
    numbers = numbers or [*(delay.mean for delay in model.delays_), *model.parameters_.values()]
    return any(check.serious for check in model.checks_), *numbers


def _blowfly_grid(folder, _):
    counts = real_records.blowflies(folder, 4).rename("count").reset_index()
    return blowflies.search(counts, 20, "derivative").best_params_["mean_delay"]


def _real_records(folder):
    """The limits lie around the published values."""
    fly, rows = real_records.fit_blowflies, real_records
    records = {
        "blowflies, set 4": (fly, (folder, 4), {"delay": (10, 16)}),
        "blowflies, set 1": (fly, (folder, 1), {"delay": (12, 18)}),
        "well": (rows.fit_well, (folder,), {"response": (60, 110), "R²": (0.85, 1)}),
        "chemostat": (rows.fit_chemostat, (folder,), {"period": (5.5, 8)}),
        "theophylline": (
            rows.fit_theophylline,
            (),
            {"absorption": (0.4, 0.8), "elimination": (0.07, 0.1)},
        ),
        "influenza": (rows.fit_influenza, (folder,), {"beta": (1.5, 2.1), "gamma": (0.4, 0.55)}),
        "Germany": (rows.fit_germany, (folder,), {"delay": (10, 16)}),
    }
    for name, (fit, arguments, limits) in records.items():
        figures = SERIOUS, *(value(key, *ends) for key, ends in limits.items())
        yield Case("real", name, partial(_real, fit, arguments), 1, figures)
    by_grid = partial(_blowfly_grid, folder)
    yield Case("real", "blowflies, by grid", by_grid, 1, (value("delay", 10, 16),))


def cases():
    models = _recovery, _measurements, _known, _stated, _search, _flows, _populations
    for study in (*models, _changes, _trust, _forecasts, _paper):
        yield from study()
    if folder := os.environ.get("PYSINDY_LCT_DATA"):
        yield from _real_records(folder)

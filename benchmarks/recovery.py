"""How often and how well the untuned fit recovers a known truth.

``python -m benchmarks.recovery [sections]`` prints Markdown tables and saves them in
``benchmarks/results``.
"""

import numpy as np
import pysindy as ps

from pysindy_lct import DistributedDelaySINDy

from . import procedures, scenarios, systems
from .bound import mean_delay_bound
from .studies import count, default_fit, over_draws, run_sections, table


def judge(system, noise, seed):
    """True terms; worst errors of a mean and of a coefficient; τ and p covered; τ's interval."""
    model = system.fit(system.draw(noise, seed))
    true_terms, worst = system.has_true_terms(model), system.coefficient_error(model)
    if len(model.delays_) != len(system.delays) or not system.delays:
        return true_terms, np.inf, worst, False, False, np.inf
    errors = [d.mean / true[1] - 1 for d, true in zip(model.delays_, system.delays, strict=True)]
    found, (_, mean, length) = model.delays_[0], system.delays[0]
    (low, high), (shortest, longest) = found.mean_interval, found.chain_length_interval
    covered = low <= mean <= high, shortest <= length <= longest
    return true_terms, np.abs(errors).max(), worst, *covered, (high - low) / mean


def paper_finds_terms(system, noise, seed):
    """The paper's procedure, with its narrow grid and the true start."""
    search = procedures.logistic_search if len(system.start) == 1 else procedures.noisy_hes1_search
    try:
        fitted = search(system.start).fit(
            system.draw(noise, seed), system.t, feature_names=[*system.terms]
        )
    except ValueError:  # Every candidate blew up, or the window is too short for the step.
        return False
    return system.has_true_terms(fitted.best_estimator_)


def _against_bound(cases, draws):
    rows, pooled = [], []
    for name, system, noise in cases:
        bound = mean_delay_bound(system, noise)
        results = over_draws(judge, draws, system, noise) / [1, bound, 1, 1, 1, 3.92 * bound]
        paper = over_draws(paper_finds_terms, draws, system, noise)
        pooled.append(np.column_stack([results, paper]))
        rows.append([name, f"{bound:.2%}", *_summary(pooled[-1])])
    header = ["case", "bound", "true terms", "paper's procedure", "median τ error / bound"]
    header += ["τ covered", "p covered", "median width of τ's interval / bound's"]
    return table(header, [*rows, ["all", "", *_summary(np.vstack(pooled))]])


def _summary(results):
    terms, error, _, mean_covered, length_covered, width, paper = results.T
    covered = count(mean_covered), count(length_covered)
    return (
        count(terms),
        count(paper),
        f"{np.median(error):.2f}",
        *covered,
        f"{np.median(width):.2f}",
    )


def noisy():
    """The paper's four noisy cases, at η = 0.5."""
    return _against_bound([(name, s, 0.5) for name, s in systems.NOISY_CASES.items()], 20)


def sweep():
    """The logistic case (4, 10) against noise and sampling step."""
    settings = [(0.1, 0.05), (0.1, 0.2), (0.1, 1.0), (0.5, 0.2), (1.0, 0.2), (2.0, 0.2)]
    cases = [
        (f"step {step}, η = {noise}", systems.logistic(10, step), noise) for step, noise in settings
    ]
    return _against_bound(cases, 10)


def _errors_table(cases):
    rows = []
    for name, system, noise, draws in cases:
        system.draw(noise, 0)  # Solve it once, before it goes to the workers.
        terms, mean, coefficient = over_draws(judge, draws, system, noise).T[:3]
        errors = [e[terms == 1] if terms.any() else e for e in (mean, coefficient)]
        rows.append(
            [name, noise, count(terms), *(f"{np.median(e):.2%}, {e.max():.2%}" for e in errors)]
        )
    header = [
        "system",
        "η",
        "true terms",
        "τ error: median, worst",
        "coefficient error: median, worst",
    ]
    return table(header, rows)


HARD = {
    "Ikeda": (systems.IKEDA, 0.2),
    "Hes1 (20, 10) at step 10": (systems.hes1(20.0, 10, 10), 0.1),
    "Mackey–Glass, exponent unknown": (systems.MACKEY_GLASS, 0.05),
    "two delays of one variable": (scenarios.TWO_DELAYS, 0.05),
    "kernels (2, 3) and (6, 20)": (scenarios.TWO_KERNELS, 0.05),
}


def hard():
    """Chaos, sparse sampling, an unknown exponent and several delays."""
    return _errors_table([(name, *case, 10) for name, case in HARD.items()])


def fields():
    """Systems from other fields, with every variable possibly delayed."""
    return _errors_table([(name, s, 0.1, 10) for name, s in systems.OTHER_FIELDS.items()])


def has_no_delay(system, seed):
    return not system.fit(system.draw(0.1, seed)).delays_


def noise_has_no_delay(seed):
    return not default_fit(np.random.default_rng(seed).normal(size=300), 0.1).delays_


def absent():
    """Records with no delay."""
    rows = [
        [f"{name}, η = 0.1", count(over_draws(has_no_delay, 20, s))]
        for name, s in systems.WITHOUT_DELAY.items()
    ]
    rows.append(["pure noise", count(over_draws(noise_has_no_delay, 20))])
    return table(["record", "no delay reported"], rows)


def _is_logistic(model):
    return np.flatnonzero(model.coefficients()[0]).tolist() == [1, 4]


def fit_form(form, seed):
    x, t, mean = scenarios.record_form(form, seed)
    model = default_fit(x, t)
    return _is_logistic(model), abs(model.delays_[0].mean / mean - 1) if model.delays_ else np.inf


def fit_shape(seed):
    t, x = scenarios.fractional_shape()
    model = default_fit(scenarios.noisy(x, 0.05, seed), t)
    return _is_logistic(model), model.delays_[0].chain_length


def fit_step(seed):
    t, y, u = scenarios.step_test(seed)
    model = DistributedDelaySINDy(feature_library=ps.PolynomialLibrary(1), verbose=False).fit(
        y, t, u=u
    )
    terms = dict(zip(model.get_feature_names(), model.coefficients()[0], strict=True))
    if [delay.name for delay in model.delays_] != ["u0_tau"]:
        return np.inf
    found = model.delays_[0].mean, -1 / terms["x0"], -terms["u0_tau"] / terms["x0"]
    return np.abs(np.divide(found, (3, 5, 2)) - 1).max()


ROUGH = {
    "noise in the dynamics": scenarios.stochastic_logistic,
    "correlated measurement noise": scenarios.correlated_logistic,
}


def covers(make, seed):
    t, x = make(seed)
    model = default_fit(x, t)
    covered = any(delay.mean_interval[0] <= 4 <= delay.mean_interval[1] for delay in model.delays_)
    return _is_logistic(model), covered


def band_holds(system, seed):
    band = system.fit(system.draw(0.2, seed)).simulate_band(None, system.t)
    return np.mean((band.lower <= system.clean) & (system.clean <= band.upper))


def records():
    """Records as people have them."""
    rows = []
    for form in scenarios.RECORD_FORMS:
        terms, error = over_draws(fit_form, 10, form).T
        rows.append(
            [
                f"logistic, η = 0.05: {form}",
                f"true terms {count(terms)}; worst τ error {error.max():.2%}",
            ]
        )
    terms, shapes = over_draws(fit_shape, 10).T
    rows.append(
        [
            "shape 6.45, η = 0.05",
            f"true terms {count(terms)}; shape {shapes.min():.2f} to {shapes.max():.2f}",
        ]
    )
    rows.append(
        [
            "step test, η = 0.02",
            "worst error of dead time, lag or gain in 10 draws "
            f"{over_draws(fit_step, 10).max():.1%}",
        ]
    )
    for (name, make), draws in zip(ROUGH.items(), (40, 10), strict=True):
        terms, covered = over_draws(covers, draws, make).T
        rows.append([f"logistic: {name}", f"true terms {count(terms)}; τ covered {count(covered)}"])
    held = over_draws(band_holds, 40, systems.logistic()).mean()
    rows.append(
        ["logistic, η = 0.2: 95% bands", f"hold {held:.1%} of the clean points in 40 draws"]
    )
    return table(["record", "result"], rows)


def fit_mixture(kernel, family, seed):
    model = scenarios.fit_driven(kernel, seed, family)
    terms = set(np.array(model.get_feature_names())[model.coefficients()[0] != 0])
    density = model.delays_[0].kernel.pdf(np.linspace(0.01, 30, 3000))
    peaks = np.sum(np.diff(np.sign(np.diff(density))) < 0)
    return terms == {"x", "u", "x_tau"}, scenarios.wasserstein(kernel, model), peaks


def mixtures():
    """Kernels that are not one gamma, at η = 0.05."""
    rows = []
    for kernel in scenarios.KERNELS:
        terms, distance, peaks = over_draws(
            fit_mixture, 10 if kernel == "gamma" else 6, kernel, "mixture"
        ).T
        nearest = scenarios.nearest_gamma(kernel)
        rows.append(
            [
                kernel,
                count(terms),
                f"{np.median(distance):.1%}, {distance.max():.1%}",
                f"{nearest:.1%}",
                count(peaks > 1),
            ]
        )
    header = ["true kernel", "true terms", "distance: median, worst", "that of the nearest gamma"]
    return table([*header, "more than one peak"], rows)


if __name__ == "__main__":
    run_sections("recovery", __doc__, [noisy, sweep, hard, fields, absent, records, mixtures])

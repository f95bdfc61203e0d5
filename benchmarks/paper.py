"""Every table and figure of Alanazi and Bani-Yaghoub's paper, ours beside theirs.

    python -m benchmarks.paper [--draws 20] [--output benchmarks/results]

The tables go to paper.md, and the figures beside it. Each figure shows the first noise draw.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pysindy as ps
from matplotlib.figure import Figure

from benchmarks import procedures
from pysindy_lct import BlowUpError, LCTFeatureLibrary, SavitzkyGolay, datasets

BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#999999"

HES1 = [{"M": -0.03, "hill(P_tau)": 1}, {"M": 2, "P": -0.03}]
LOGISTIC = [{"x": 0.5, "x x_tau": -0.01}]

# The true chain length, the search, and the paper's delay, equations and relative errors.
CLEAN_CASES = {
    "Discrete delay, broad kernel": (
        2,
        partial(procedures.discrete_hes1_search, degree=1, threshold=0),
        "τ = 13",
        ["0.019014 1 + -0.012943 M + -0.000243 P + 0.662368 hill", "1.999964 M + -0.029999 P"],
        [1.41e-1, 7.27e-2],
    ),
    "Discrete delay, broad kernel, cubic library": (
        2,
        partial(procedures.discrete_hes1_search, degree=3, threshold=0),
        "not given",
        ["a close fit, with false high-order terms", "not given"],
        None,
    ),
    "Discrete delay, narrow kernel": (
        100,
        partial(procedures.discrete_hes1_search, degree=1, threshold=0.5),
        "τ = 20",
        ["-0.030082 M + 0.992949 hill", "1.999980 M + -0.030000 P"],
        [1.662e-2, 9.33e-3],
    ),
    "Chain, broad kernel": (
        2,
        procedures.clean_hes1_search,
        "τ = 20, p = 2, K = 100, n = 5",
        ["-0.029999 M + 0.99997 hill", "1.9999 M + -0.029999 P"],
        [1.537e-3, 8.765e-4],
    ),
    "Chain, narrow kernel": (
        100,
        procedures.clean_hes1_search,
        "τ = 20, p = 100, K = 100, n = 5",
        ["the true terms", "the true terms"],
        None,
    ),
}

NOISY_CASES = [
    (datasets.hes1, 15, 10, procedures.noisy_hes1_search, HES1),
    (datasets.hes1, 20, 20, procedures.noisy_hes1_search, HES1),
    (datasets.logistic, 4, 2, procedures.logistic_search, LOGISTIC),
    (datasets.logistic, 4, 10, procedures.logistic_search, LOGISTIC),
]

# The paper's coefficients of x and sin z at each noise level. Its delay is always 1.59.
IKEDA = {
    0: (-1.0072, 5.96005),
    0.02: (-1.00519, 5.86707),
    0.05: (-0.996927, 5.79499),
    0.1: (-0.967207, 5.60137),
    0.2: (-0.874275, 5.08357),
}


def clean_hes1(folder):
    """The three tables and three figures on clean data."""
    rows = []
    figure, axes = new_figure(len(CLEAN_CASES), 2)
    for pair, (title, case) in zip(axes, CLEAN_CASES.items(), strict=True):
        chain_length, make_search, delay, equations, errors = case
        data = datasets.hes1(step=0.02, chain_length=chain_length)
        search = run(make_search(), data)
        simulated = simulate(search, data)
        ours = search.best_estimator_.equations(precision=6)
        rows.append([f"**{title}** (p = {chain_length})", delay, describe(search)])
        for state, name in enumerate(data.feature_names):
            error = relative_error(simulated[:, state], data.clean[:, state])
            rows.append([f"{name}'", equations[state], ours[state]])
            theirs = f"{errors[state]:.3g}" if errors else "not given"
            rows.append([f"relative error of {name}", theirs, f"{error:.3g}"])
            draw_fit(pair[state], data, simulated, state, title)
    figure.savefig(folder / "paper_clean_hes1.png")
    return table("Clean Hes1, with τ = 20", ["", "paper", "ours"], rows)


def robustness(folder, draws):
    """The error of the delayed state beside that of the derivatives."""
    steps, levels = [1, 2, 3, 5, 8, 12, 15, 20], np.arange(1, 11) / 10
    by_step = [reconstruction_errors(step, 0, 0) for step in steps]
    by_noise = [
        np.median([reconstruction_errors(5, level, seed) for seed in range(draws)], axis=0)
        for level in levels
    ]
    figure, [axes] = new_figure(1, 2)
    panels = [(levels, by_noise, "noise level, at step 5"), (steps, by_step, "step, no noise")]
    names = ["delayed P", "derivative of M", "derivative of P"]
    for ax, (values, errors, label) in zip(axes, panels, strict=True):
        ax.set_prop_cycle(color=[BLUE, GREEN, ORANGE], marker=["o", "s", "^"])
        ax.semilogy(values, errors, label=names)
        ax.set(xlabel=label, ylabel="relative error")
        ax.legend()
    figure.savefig(folder / "paper_robustness.png")
    settings = [(step, 0) for step in steps] + [(5, level) for level in levels]
    rows = [
        [*setting, *(f"{error:.2g}" for error in errors), "yes" if np.argmin(errors) == 0 else "no"]
        for setting, errors in zip(settings, by_step + by_noise, strict=True)
    ]
    header = ["step", "noise", *names, "delayed P is least (paper: always)"]
    return table("Relative errors of the reconstruction, Hes1 (20, 10)", header, rows)


def reconstruction_errors(step, noise, seed):
    fine = datasets.hes1(step=0.1, chain_length=10)
    rows = slice(None, None, round(step / 0.1))
    data = datasets.hes1(noise, step, seed, chain_length=10)
    method = SavitzkyGolay(30)
    slopes = method(data.x, data.t)
    true_slopes = np.gradient(fine.clean, fine.t, axis=0, edge_order=2)[rows]
    found, truth = delayed_p(method.smoothed_x_, data.t), delayed_p(fine.clean, fine.t)[rows]
    return [relative_error(found, truth), *map(relative_error, slopes.T, true_slopes.T)]


def delayed_p(x, t):
    chain = LCTFeatureLibrary(ps.IdentityLibrary(), mean_delay=20, chain_length=10, t=t)
    return np.asarray(chain.fit_transform(x))[:, -1]


def noisy(folder, draws):
    """The four cases at a noise level of 0.5, of which the paper shows one draw each."""
    rows = []
    figure, axes = new_figure(len(NOISY_CASES), 2)
    for pair, (system, mean, length, make_search, truth) in zip(axes, NOISY_CASES, strict=True):
        title = f"{system.__name__} ({mean}, {length})"
        records = [system(0.5, seed=s, mean_delay=mean, chain_length=length) for s in range(draws)]
        for label, start in (("true, as in the paper", records[0].clean[0]), ("smoothed", None)):
            searches = [run(make_search(start), data) for data in records]
            right = [s for s in searches if s and has_terms(s, truth)]
            exact = [s for s in right if list(s.best_params_.values())[:2] == [mean, length]]
            error = np.median([worst_error(s, truth) if s else np.inf for s in searches])
            counts = [f"{len(found)}/{draws}" for found in (right, exact)]
            rows.append([title, "found, in 1 draw", label, *counts, f"{error:.1%}"])
            if start is not None and searches[0]:
                method = searches[0].estimator.differentiation_method
                draw_data(pair[0], records[0], method, searches[0].validation_fraction, title)
                fit = simulate(searches[0], records[0])
                draw_fit(pair[1], records[0], fit, -1, describe(searches[0]))
    figure.savefig(folder / "paper_noisy.png")
    header = ["case", "paper", "start", "exact terms", "and τ, p", "median worst coefficient error"]
    return table("Noise level 0.5", header, rows)


def ikeda(folder, draws):
    """The table and the figure of the chaotic example."""
    rows = []
    for level, (decay, feedback) in IKEDA.items():
        records = [datasets.ikeda(level, seed=seed) for seed in range(draws if level else 1)]
        searches = [run(procedures.ikeda_search(level > 0), data) for data in records]
        found = [terms(search)[0] for search in searches]
        right = sum(set(each) == {"x", "sin(x_tau)"} for each in found)
        a, b = (np.median([each.get(name, 0) for each in found]) for name in ("x", "sin(x_tau)"))
        delays = [search.best_params_["mean_delay"] for search in searches]
        theirs = f"{decay} x + {feedback} sin z, τ = 1.59"
        ours = f"{a:.4f} x + {b:.4f} sin z, τ = {np.median(delays):.3g}"
        rows.append(
            [level, theirs, ours, *(f"{n}/{len(found)}" for n in (right, delays.count(1.59)))]
        )
        if not level:
            figure, [[ax]] = new_figure(1, 1)
            draw_fit(ax, records[0], simulate(searches[0], records[0]), 0, describe(searches[0]))
            ax.axvline(35, color="black", linestyle=":")
            figure.savefig(folder / "paper_ikeda.png")
    header = ["noise", "paper", "ours (median)", "exact terms", "τ = 1.59"]
    return table("Ikeda, with a chain of 1,000", header, rows)


def run(search, data):
    """The fitted search, or None if every candidate blew up."""
    try:
        return search.fit(data.x, data.t, feature_names=data.feature_names)
    except ValueError as error:
        if "candidates failed" not in str(error):
            raise
        return None


def simulate(search, data):
    try:
        return search.simulate(data.clean[0], data.t)
    except BlowUpError:
        return np.full(data.clean.shape, np.nan)


def terms(search):
    names = search.best_estimator_.get_feature_names()
    rows = search.best_estimator_.coefficients()
    return [{name: c for name, c in zip(names, row, strict=True) if c} for row in rows]


def has_terms(search, truth):
    return list(map(set, terms(search))) == list(map(set, truth))


def worst_error(search, truth):
    pairs = zip(terms(search), truth, strict=True)
    return max(abs(found.get(name, 0) / c - 1) for found, true in pairs for name, c in true.items())


def relative_error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def describe(search):
    symbols = {"mean_delay": "τ", "chain_length": "p"}
    pairs = search.best_params_.items()
    return ", ".join(f"{symbols.get(name, name[-1])} = {value:g}" for name, value in pairs)


def table(title, header, rows):
    lines = [
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    ]
    return "\n".join([f"## {title}", "", *lines, ""])


def new_figure(n_rows, n_columns):
    figure = Figure(figsize=(10, 0.8 + 2.4 * n_rows), dpi=90, layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, squeeze=False)


def draw_fit(ax, data, simulated, state, title):
    ax.plot(data.t, data.clean[:, state], color=BLUE, label="truth")
    ax.plot(data.t, simulated[:, state], "--", color=ORANGE, label="identified")
    ax.set(title=title, xlabel="time", ylabel=data.feature_names[state])
    ax.legend(loc="upper right")


def draw_data(ax, data, method, validation_fraction, title):
    method(data.x, data.t)
    ax.plot(data.t, data.x[:, -1], ".", color=GREY, markersize=2, label="measured")
    ax.plot(data.t, method.smoothed_x_[:, -1], color=BLUE, label="smoothed")
    ax.axvline((1 - validation_fraction) * data.t[-1], color="black", linestyle=":", label="split")
    ax.set(title=title, xlabel="time", ylabel=data.feature_names[-1])
    ax.legend(loc="upper right")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=20, help="noise draws for each noisy case")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    studies = [partial(study, draws=options.draws) for study in (robustness, noisy, ikeda)]
    sections = [
        f"# The paper, reproduced\n\n`python -m benchmarks.paper --draws {options.draws}`\n"
    ]
    for study in [clean_hes1, *studies]:
        sections.append(study(options.output))
        print(sections[-1], flush=True)
    (options.output / "paper.md").write_text("\n".join(sections), encoding="utf-8")


if __name__ == "__main__":
    main()

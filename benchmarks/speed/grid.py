"""The paper's largest grid."""

import numpy as np

from benchmarks.procedures import noisy_hes1_search
from benchmarks.speed.baseline import HES1, KERNELS, N_CANDIDATES, NOISE, baseline, noisy_record
from benchmarks.speed.measuring import COLUMNS, goal, isolated, seconds, section, time_calls, times


def report():
    by_hand, ours = baseline(), isolated(_time_grid)
    ratio = by_hand.total / ours.warm
    return section(
        "The grid search",
        f"Hes1 (20, 20) at noise {NOISE}: {N_CANDIDATES:,} candidates, each fitted and simulated, "
        f"on one core. The baseline is scaled up from a sample: {seconds(by_hand.chain)} for each "
        f"of {len(KERNELS)} chains, and {seconds(by_hand.candidate)} for each candidate.",
        ["", *COLUMNS],
        [["solve_ivp and ps.SINDy", *by_hand.cells()], ["DelayGridSearch", *ours.cells()]],
        goal(f"{times(ratio)} faster, against a goal of 100×", ratio >= 100),
        goal(f"{ours.outcome:,} candidates have a finite score", ours.outcome == N_CANDIDATES),
    )


def _time_grid():
    x = noisy_record()
    return time_calls(
        lambda: noisy_hes1_search().fit(x, HES1.t),
        repeats=5,
        judge=lambda search: int(np.isfinite(search.cv_results_["bic"]).sum()),
    )

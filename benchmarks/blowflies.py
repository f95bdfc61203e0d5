"""The grid search on A. J. Nicholson's (1957) blowfly counts.

    python -m benchmarks.blowflies FOLDER

The folder holds blowflies.csv, as in the R package pomp. The published time from egg to adult is
about 14 days. The model is N' = a z exp(-z / N0) - d N, where z is the delayed N.
"""

import argparse
import math
from pathlib import Path

import pandas as pd
import pysindy as ps

from pysindy_lct import DelayGridSearch, DistributedDelaySINDy, ParametricLibrary, STRidge

# The dynamics of set 4 change after day 400.
RECORDS = {"set 4, to day 398": "set == 4 and day <= 398", "set 1": "set == 1"}


def search(counts, longest_delay, criterion):
    estimator = DistributedDelaySINDy(
        STRidge(threshold=0.1),
        ps.IdentityLibrary(),
        ps.FiniteDifference(),
        delayed_library=ParametricLibrary("ricker", "z * exp(-z / N0)", {"N0": None}),
        refine=False,
    )
    return DelayGridSearch(
        estimator,
        mean_delay=range(5, longest_delay + 1),
        chain_length=[2, 5, 10, 30, 100, math.inf],
        param_grid={"delayed_library__N0": range(200, 1501, 100)},
        criterion=criterion,
    ).fit(counts["count"], counts["day"], feature_names=["N"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="the folder that holds blowflies.csv")
    path = parser.parse_args().folder / "blowflies.csv"
    if not path.is_file():
        parser.error(f"{path} does not exist")
    counts = pd.read_csv(path, sep=";")
    print("| record | grid, days | criterion | delay | chain | N0 | births | deaths | blow up |")
    print("| --- " * 9 + "|")
    for name, rows in RECORDS.items():
        # The wider grid reaches a false delay, half a cycle too long, with both signs flipped.
        for longest_delay in (20, 30):
            for criterion in ("derivative", "trajectory"):
                found = search(counts.query(rows), longest_delay, criterion)
                deaths, births = found.best_estimator_.coefficients()[0]
                cells = [name, f"5 to {longest_delay}", criterion, *found.best_params_.values()]
                cells += [f"{births:.3g}", f"{deaths:.3g}", found.n_failed_]
                print("| " + " | ".join(map(str, cells)) + " |")


if __name__ == "__main__":
    main()

"""The demo: ``python -m pysindy_lct`` finds a known model in noisy data, with no tuning."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import matplotlib

from . import datasets
from ._api.estimator import DistributedDelaySINDy

NOISE = 0.2


def main(arguments: Sequence[str] | None = None) -> None:
    """Fit the logistic model, print it beside the truth, and save its figure."""
    parser = argparse.ArgumentParser("python -m pysindy_lct", description=main.__doc__)
    parser.add_argument(
        "--figure", type=Path, default=Path("pysindy_lct_demo.png"), help="where to save the figure"
    )
    path = parser.parse_args(arguments).figure

    data = datasets.logistic(noise=NOISE)
    print(f"Data: {len(data.t):,} samples of delayed logistic growth, with {NOISE:.0%} noise.")
    print("Fitting DistributedDelaySINDy().fit(x, t). The first run also compiles.", flush=True)
    model = DistributedDelaySINDy().fit(data.x, data.t, feature_names=data.feature_names)
    print("\nFound:")
    model.print()
    print(f"\nTruth:\n{data.equation}\n", flush=True)

    matplotlib.use("agg")
    try:
        model.plot().savefig(path, dpi=120)
    except OSError as error:
        sys.exit(f"Could not save the figure: {error}. Choose another place with --figure.")
    print(f"Saved the figure as {path}")


if __name__ == "__main__":
    main()

"""Time the package beside the code that it replaces.

    python -m benchmarks.speed [SECTION ...]

Every ratio compares times from the same run. Run it on an idle machine.
"""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

from benchmarks.speed import (
    chains,
    compilation,
    discovery,
    grid,
    outbreak,
    peers,
    populations,
    release,
    simulation,
    startup,
    workers,
)
from benchmarks.speed.measuring import Unfinished

SECTIONS = {
    "grid": grid.report,
    "discovery": discovery.report,
    "outbreak": outbreak.report,
    "simulation": simulation.report,
    "chains": chains.report,
    "denser": discovery.report_denser,
    "longer": discovery.report_longer,
    "six": discovery.report_six_variables,
    "startup": startup.report,
    "compilation": compilation.report,
    "families": release.report_families,
    "memory": release.report_memory,
    "workers": workers.report,
    "jitcdde": peers.report_jitcdde,
    "modpods": peers.report_modpods,
    "nlmixr2": populations.report_nlmixr2,
    "intervals": populations.report_intervals,
    "subjects": populations.report_many,
}


def heading(sections):
    packages = ("pysindy-lct", "pysindy", "numpy", "scipy", "numba")
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    return (
        f"# Speed\n\n`{' '.join(['python -m benchmarks.speed', *sections])}`\n\n"
        f"{os.cpu_count()} cores ({platform.machine()}, {platform.system()}), "
        f"Python {platform.python_version()}, {versions}.\n\n"
        "Each case has a new process, with numba's cache already on disk. Its first call is timed "
        "apart from the warm ones, of which the median is given. Peak memory is that of the whole "
        "process, imports included.\n"
    )


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.speed", description=__doc__.split("\n")[0]
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "results")
    options = parser.parse_args()
    for name in options.sections:
        if name not in SECTIONS:
            parser.error(f"there is no section {name!r}; choose from {', '.join(SECTIONS)}")

    parts = [heading(options.sections)]
    print(parts[0], flush=True)
    startup.fill_cache()
    for name in options.sections or SECTIONS:
        try:
            parts.append(SECTIONS[name]())
        except Unfinished as error:
            parts.append(f"## {name}\n\nNot measured: {error}\n")
        print(parts[-1], flush=True)
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "speed.md").write_text("\n".join(parts), encoding="utf-8")


if __name__ == "__main__":
    main()

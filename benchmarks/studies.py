"""What the studies of accuracy share: seeded draws on all cores, tables, and a command line."""

import argparse
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from pysindy_lct import DistributedDelaySINDy, datasets

# Seeds below this one are left to the tests and to development.
FIRST_SEED = 7000


def over_draws(function, count, *arguments):
    """``function(*arguments, seed)`` for ``count`` seeds, on all cores, as an array."""
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    return np.array(Parallel(-1)(delayed(quietly)(function, *arguments, seed) for seed in seeds))


def quietly(function, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments)


def timed(call):
    start = time.process_time()
    result = call()
    return result, time.process_time() - start


def default_fit(x, t, **settings):
    return DistributedDelaySINDy(verbose=False, **settings).fit(x, t)


@cache
def _warm_readme_fit():
    data = datasets.logistic(noise=0.2)
    fit = partial(default_fit, data.x, data.t)
    fit()
    return fit


def readme_seconds():
    """The time of the README's fit now. A shared machine's speed drifts, so it is taken anew."""
    return timed(_warm_readme_fit())[1]


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def count(flags):
    return f"{int(np.sum(flags))}/{len(flags)}"


def run_sections(study, description, functions):
    """Print and save the sections that the command line names, or all of them."""
    sections = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; default: all")
    names = parser.parse_args().sections or list(sections)
    if unknown := set(names) - set(sections):
        parser.error(f"unknown section: {', '.join(sorted(unknown))}")
    folder = Path(__file__).parent / "results"
    folder.mkdir(exist_ok=True)
    for name in names:
        text = f"## {sections[name].__doc__}\n\n{sections[name]()}\n"
        print(text, flush=True)
        (folder / f"{study}_{name}.md").write_text(text, encoding="utf-8")

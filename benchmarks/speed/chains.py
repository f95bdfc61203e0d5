"""The cost of a delayed copy, by the length of its chain and of its record."""

from functools import partial

import numpy as np

from benchmarks.speed.measuring import COLUMNS, goal, isolated, section, time_calls, times
from pysindy_lct import GammaKernel
from pysindy_lct._model.kernels.convolution import Convolver

_STEP, _MEAN = 0.1, 20.0
_SHORT, _LONG = 2, 2000
_FEW, _MANY = 100_000, 1_000_000


def delayed_signal(t, values, kernel):
    """All the work for one kernel, with that on the signal."""
    return Convolver(t, values)(kernel)


def report():
    cases = [("even", _MANY), ("uneven", _FEW), ("uneven", _MANY)]
    timings = {
        (*case, length): timing
        for case in cases
        for length, timing in isolated(_time_chains, *case).items()
    }
    notes = []
    for spacing in ("even", "uneven"):
        ratio = timings[spacing, _MANY, _LONG].warm / timings[spacing, _MANY, _SHORT].warm
        text = f"At {spacing} times, {_LONG:,} stages cost {times(ratio)} as much as {_SHORT}"
        notes.append(goal(f"{text}, against a limit of 3×", ratio <= 3))
    for length in (_SHORT, _LONG):
        ratio = timings["uneven", _MANY, length].warm / timings["uneven", _FEW, length].warm
        text = f"With {length:,} stages, ten times the uneven samples cost {times(ratio)} as much"
        notes.append(goal(f"{text}, against a limit of 13×", ratio <= 13))
    return section(
        "Long chains",
        f"One delayed copy of a noisy signal, with a mean delay of {_MEAN / _STEP:.0f} samples.",
        ["times", "samples", "stages", *COLUMNS[1:]],
        [
            [spacing, f"{size:,}", f"{length:,}", *timing.cells()[1:]]
            for (spacing, size, length), timing in timings.items()
        ],
        *notes,
    )


def _time_chains(spacing, size):
    chance = np.random.default_rng(0)
    jitter = chance.uniform(-0.45, 0.45, size) if spacing == "uneven" else 0
    t = _STEP * (np.arange(size) + jitter)
    values = np.sin(t / 10) + 0.1 * chance.normal(size=size)
    timings = {}
    for length in (_SHORT, _LONG):
        kernel = GammaKernel(_MEAN, length)
        warm_up = partial(delayed_signal, t[:1000], values[:1000], kernel)
        call = partial(delayed_signal, t, values, kernel)
        timings[length] = time_calls(call, 1 if spacing == "uneven" else 5, warm_up=warm_up)
    return timings

"""What a case of the scoreboard is, and how its draws become figures that can be compared."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A draw has changed if it differs from the recorded one by more than this share.
_SAME = 0.05
# Times drift by about this factor between runs, even beside the yardstick.
_TIME_DRIFT = 1.3


class Figure(NamedTuple):
    """One number of each draw. ``better`` is 1 if more is better, -1 if less, and 0 if neither."""

    name: str
    kind: str
    better: int

    def text(self, draws):
        draws = np.asarray(draws, dtype=float)
        if self.kind == "count":
            return f"{draws.sum():.0f}/{len(draws)}"
        if self.kind == "share":
            return f"{np.mean(draws):.1%}"
        return f"{np.sum(draws) if self.kind == 'time' else np.median(draws):.3g}"

    def change(self, draws, recorded):
        """A word for the change. The draws are paired by their seeds, so it is a sign test."""
        now, then = np.asarray(draws, dtype=float), np.asarray(recorded, dtype=float)
        if self.kind == "time":
            ratio = now.sum() / then.sum()
            return "SLOWER" if ratio > _TIME_DRIFT else "faster" if ratio < 1 / _TIME_DRIFT else ""
        moved = ~np.isclose(now, then, rtol=_SAME, atol=0, equal_nan=True)
        if not self.better:
            return "MOVED" if moved.any() else ""
        net = -self.better * np.where(now > then, 1, -1)[moved].sum()
        if net and abs(net) >= 2 * math.sqrt(moved.sum()):
            return "WORSE" if net > 0 else "better"
        return "worse, within luck" if net > 0 else "better, within luck" if net else ""


def hits(name):
    return Figure(name, "count", 1)


def faults(name):
    return Figure(name, "count", -1)


def share(name):
    return Figure(name, "share", 1)


def error(name):
    return Figure(name, "median", -1)


def value(name):
    return Figure(name, "median", 0)


TIME = Figure("time in yardsticks", "time", -1)


class Case(NamedTuple):
    """``trial(seed)`` gives a number for each of ``figures``, of which None skips one."""

    study: str
    name: str
    trial: Callable
    draws: int
    figures: tuple

    def read(self, result):
        pairs = zip(self.figures, np.atleast_1d(result), strict=False)
        return {figure: float(number) for figure, number in pairs if figure}

"""What a case of the scoreboard is, and how its draws become figures that can fail."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A draw has changed if it differs from the recorded one by more than this share.
_SAME = 0.05
# Times drift by about this factor between runs, even beside the yardstick.
_TIME_DRIFT = 1.3
# An error that has grown by this factor is no matter of luck, however few the draws are.
_FAR_LARGER = 3.0
FAILURES = ("NaN", "OUT OF LIMITS", "WORSE", "SLOWER")


class Figure(NamedTuple):
    """Each draw gives a list of numbers for a figure, which is often one and may be none.

    ``better`` is 1 if more is better, -1 if less is, and 0 if neither is. A figure fails outside
    its ``limits``. A coverage should equal its ``nominal`` level, so it can be worse on both sides.
    """

    name: str
    kind: str
    better: int
    limits: tuple = (-math.inf, math.inf)
    nominal: float | None = None

    def within(self, low=-math.inf, high=math.inf):
        return self._replace(limits=(low, high))

    def summary(self, draws):
        numbers = np.concatenate([[], *draws])
        if not len(numbers):
            return math.nan
        if self.kind == "spread":
            return numbers.max() / np.median(numbers)
        return np.mean(numbers) if self.kind in ("count", "share") else np.median(numbers)

    def text(self, draws):
        numbers = np.concatenate([[], *draws])
        if self.kind == "count":
            return f"{numbers.sum():.0f}/{len(numbers)}"
        return f"{self.summary(draws):{'.1%' if self.kind == 'share' else '.3g'}}"

    def verdict(self, draws, recorded=None):
        """A word on the draws by themselves if they fail, and else on their change."""
        if np.isnan(np.concatenate([[], *draws])).any():
            return "NaN"
        if self.summary(draws) < self.limits[0] or self.summary(draws) > self.limits[1]:
            return "OUT OF LIMITS"
        return "not recorded" if recorded is None else self._change(draws, recorded)

    def _change(self, draws, recorded):
        now, then = self.summary(draws), self.summary(recorded)
        if self.kind == "time":
            ratio = now / then
            return "SLOWER" if ratio > _TIME_DRIFT else "faster" if ratio < 1 / _TIME_DRIFT else ""
        if self.kind == "median" and self.better < 0 and now > _FAR_LARGER * then:
            return "WORSE"
        better = self.better
        if self.nominal:
            # A move toward the nominal level is a gain, from whichever side it comes.
            better = np.sign(self.nominal - (now + then) / 2)
        return _sign_test(draws, recorded, better) if better else ""


def _sign_test(draws, recorded, better):
    """The draws are paired by their seeds. Two standard errors are beyond luck."""
    pairs = [(np.mean(a), np.mean(b)) for a, b in zip(draws, recorded, strict=True) if a and b]
    now, then = np.reshape(pairs, (-1, 2)).T
    moved = ~np.isclose(now, then, rtol=_SAME, atol=0)
    losses = -better * np.where(now > then, 1, -1)[moved].sum()
    if losses and abs(losses) >= 2 * math.sqrt(moved.sum()):
        return "WORSE" if losses > 0 else "better"
    return "worse, within luck" if losses > 0 else "better, within luck" if losses else ""


def hits(name):
    return Figure(name, "count", 1)


def faults(name):
    return Figure(name, "count", -1)


def coverage(name, nominal=0.95):
    return Figure(name, "share", 0, nominal=nominal)


def error(name):
    return Figure(name, "median", -1)


def value(name, low=-math.inf, high=math.inf):
    return Figure(name, "median", 0, (low, high))


TIME = Figure("median time in yardsticks", "time", -1)
SLOWEST = Figure("slowest time over the median", "spread", 0)


class Case(NamedTuple):
    """``trial(seed)`` gives a number or a list for each of ``figures``, of which None skips one.

    The trial's own time is taken as its `TIME`, unless it gives that figure itself, in seconds.
    """

    study: str
    name: str
    trial: Callable
    draws: int
    figures: tuple
    first_seed: int = 7000

    def read(self, result):
        parts = result if isinstance(result, tuple | np.ndarray) else [result]
        pairs = zip(self.figures, parts, strict=False)
        return {figure: np.ravel(part).astype(float) for figure, part in pairs if figure}

"""Samples as a function of time."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._typing import Bools, Floats, TimeFunction


class Signal:
    """The pchip interpolant of (n, k) samples, held constant outside them.

    Where a time is repeated and a column's values differ, that column steps from the first of
    them to the last, and has the last at that very time.

    Attributes
    ----------
    knots : (m,) the distinct times.
    cubics : (4, m - 1, k) coefficients of r⁰ to r³, where r runs from 0 to 1 between two knots.
    first, last : (k,) the values held before and after.
    """

    def __init__(self, t: ArrayLike, values: ArrayLike) -> None:
        times, samples = np.array(t, dtype=float), np.array(values, dtype=float)
        if samples.ndim == 1:
            samples = samples[:, None]
        _check_samples(times, samples)
        moves = np.diff(times) > 0
        arriving, leaving = samples[np.r_[True, moves]], samples[np.r_[moves, True]]
        self.knots: Floats = times[np.r_[True, moves]]
        self.first: Floats = samples[0].copy()
        self.last: Floats = samples[-1].copy()

        widths = np.diff(self.knots)[:, None]
        rise = arriving[1:] - leaving[:-1]
        smooth = (arriving == leaving)[1:-1]
        start = widths * _start_slopes(widths, rise / widths, smooth)
        end = widths * _start_slopes(widths[::-1], (rise / widths)[::-1], smooth[::-1])[::-1]
        self.cubics: Floats = np.stack(
            [leaving[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise]
        )

    def __call__(self, times: ArrayLike) -> Floats:
        """The (len(times), k) values."""
        return self.after(np.atleast_1d(np.asarray(times, dtype=float)), origin=0.0)

    def after(self, elapsed: Floats, origin: float) -> Floats:
        """The values at ``origin + elapsed``, without the rounding of a large origin."""
        knots = self.knots - origin
        values = np.where((elapsed < knots[0])[:, None], self.first, self.last)
        inside = (elapsed >= knots[0]) & (elapsed < knots[-1])
        piece = np.searchsorted(knots, elapsed[inside], side="right") - 1
        r = ((elapsed[inside] - knots[piece]) / (knots[piece + 1] - knots[piece]))[:, None]
        c0, c1, c2, c3 = self.cubics[:, piece]
        values[inside] = c0 + r * (c1 + r * (c2 + r * c3))
        return values


def _check_samples(times: Floats, samples: Floats) -> None:
    if times.ndim != 1 or samples.ndim != 2 or len(times) != len(samples) or not len(times):
        raise ValueError(
            f"Samples need one row for each time, but the times have shape {times.shape} and "
            f"the values {samples.shape}."
        )
    if not (np.isfinite(times).all() and np.isfinite(samples).all()):
        raise ValueError("The samples hold NaN or infinity. Fill or drop those rows.")
    backward = np.flatnonzero(np.diff(times) < 0)
    if len(backward):
        row = backward[0] + 1
        raise ValueError(
            f"Times must not decrease, but t[{row}] = {times[row]:g} follows "
            f"t[{row - 1}] = {times[row - 1]:g}. Sort the rows by time."
        )


def switch(when: float, before: TimeFunction, after: TimeFunction) -> TimeFunction:
    """The function that is ``before`` until the time ``when``, and ``after`` from then on."""

    def both(times: Floats) -> Floats:
        values, early = after(times), times < when
        values[early] = before(times[early])
        return values

    return both


def _start_slopes(widths: Floats, secants: Floats, smooth: Bools) -> Floats:
    """Pchip's slope at the start of each piece, with each step treated as an end of the data.

    scipy's interpolator knows no steps, and one call for each stretch of a staircase is slow.
    """
    slopes = secants.copy()
    h0, h1, m0, m1 = widths[:-1], widths[1:], secants[:-1], secants[1:]

    one_sided = ((2 * h0 + h1) * m0 - h0 * m1) / (h0 + h1)
    overshoots = (np.sign(m0) != np.sign(m1)) & (np.abs(one_sided) > 3 * np.abs(m0))
    one_sided = np.where(overshoots, 3 * m0, one_sided)
    one_sided[np.sign(one_sided) != np.sign(m0)] = 0
    np.copyto(slopes[:-1], one_sided, where=smooth)

    with np.errstate(all="ignore"):
        harmonic = 3 * (h0 + h1) / ((2 * h1 + h0) / m0 + (h1 + 2 * h0) / m1)
    np.copyto(slopes[1:], np.where(np.sign(m0) * np.sign(m1) > 0, harmonic, 0), where=smooth)
    return slopes

"""The delayed copy of a sampled signal: the end of the chain that its interpolant drives."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from pysindy_lct._util.typing import Floats, TimeFunction

from .kernels import Kernel
from .pieces import Pieces, make_pieces, sample_past, sample_signal
from .quadrature import Density, add_integrals, cell_moments, density_of
from .signal import Signal

# Maps a cubic in r to the same cubic in 1 - r, because lags run against time.
_REVERSAL = np.array([[1, 1, 1, 1], [0, -1, -2, -3], [0, 0, 1, 3], [0, 0, 0, -1]], dtype=float)
# Maps a cubic to four values between which it stays.
_TO_BERNSTEIN = np.array([[3, 0, 0, 0], [3, 1, 0, 0], [3, 2, 1, 0], [3, 3, 3, 3]]) / 3
# Compiled code is deaf to Ctrl-C, so it gets this many times at once.
_BATCH = 20_000


class Convolver:
    """Maps any kernel to its convolution with the pchip of ``values``, at the times ``t``.

    ``past`` gives the values before ``t[0]``; None holds them at the first.
    """

    def __init__(self, t: ArrayLike, values: ArrayLike, past: TimeFunction | None = None) -> None:
        times, samples = np.asarray(t, dtype=float), np.asarray(values, dtype=float)
        if samples.ndim != 1:
            raise ValueError(f"values must be one column, but has shape {samples.shape}.")
        self._prepare(times, Signal(times, samples - samples[:1]), samples[0], past)
        self._range = np.minimum.accumulate(samples), np.maximum.accumulate(samples)

    @classmethod
    def of_signal(cls, t: Floats, signal: Signal, past: TimeFunction | None = None) -> Convolver:
        """For any signal of one column. ``past`` ends at its first knot, or ``t[0]`` if earlier."""
        knots, first = np.union1d(t, signal.knots[signal.knots < t[-1]]), signal.first[0]
        cubics, last = signal.cubics_on(knots), signal(knots[-1:])[0]
        hull = _TO_BERNSTEIN @ cubics[:, :, 0]
        low = np.minimum.accumulate(np.r_[first, hull.min(axis=0)])
        high = np.maximum.accumulate(np.r_[first, hull.max(axis=0)])
        cubics[0] -= first
        convolver = cls.__new__(cls)
        convolver._prepare(
            t, Signal.of_cubics(knots, cubics, np.zeros(1), last - first), first, past
        )
        convolver._range = low[convolver._knot_of_row], high[convolver._knot_of_row]
        return convolver

    def _prepare(
        self, times: Floats, change: Signal, first: float, past: TimeFunction | None
    ) -> None:
        # Measured from the first value, a constant past adds nothing and a constant stays exact.
        self._signal, self._first = change, first
        self._origin = float(change.knots[0])
        self._elapsed = change.knots - self._origin
        self._knot_of_row = np.searchsorted(change.knots, times)
        self._step = _even_step(self._signal.knots)
        self._past = past
        self._past_pieces: dict[float, Pieces] = {}
        self._spectra: dict[int, np.ndarray] = {}

    def __call__(self, kernel: Kernel) -> Floats:
        density = density_of(kernel)
        if density.smooth == 0:
            change = self._shifted(kernel.mean)
        else:
            change = self._from_record(kernel, density)
            if self._past is not None:
                pieces = self._pieces_before(self._past, density.far)
                change += integrals_at(self._elapsed, pieces, density)
        delayed = self._first + change[self._knot_of_row]
        if self._past is None:
            # An average stays in range; rounding must not take it below 0, where powers fail.
            np.clip(delayed, *self._range, out=delayed)
        return delayed

    def _shifted(self, lag: float) -> Floats:
        elapsed = self._elapsed - lag
        change = self._signal.after(elapsed, self._origin)[:, 0]
        if self._past is not None:
            early = elapsed < 0
            change[early] = np.ravel(self._past(self._origin + elapsed[early])) - self._first
            if not np.isfinite(change).all():
                raise ValueError(f"history must be finite for {lag:g} before the record starts.")
        return change

    def _from_record(self, kernel: Kernel, density: Density) -> Floats:
        n_pieces = len(self._elapsed) - 1
        if n_pieces == 0:
            return np.zeros(1)
        if self._step is None:
            return integrals_at(self._elapsed, self._pieces, density)
        n_cells = int(min(density.far / self._step + 1, n_pieces))
        # Two sizes serve all kernels, so that few spectra of the signal are kept.
        padding = n_pieces // 8 if n_cells <= n_pieces // 8 else n_pieces
        size = fft.next_fast_len(n_pieces + padding, real=True)
        if size not in self._spectra:
            self._spectra[size] = fft.rfft(_REVERSAL @ self._signal.cubics[:, :, 0], size)
        moments = cell_moments(kernel, self._step, n_cells, degree=3)
        spectrum = np.einsum("kf,kf->f", fft.rfft(moments.T, size), self._spectra[size])
        return np.concatenate([[0.0], fft.irfft(spectrum, size)[:n_pieces]])

    @cached_property
    def _pieces(self) -> Pieces:
        return make_pieces(*sample_signal(self._signal, self._origin, 0.0, self._elapsed[-1]))

    def _pieces_before(self, past: TimeFunction, reach: float) -> Pieces:
        length = 2.0 ** math.ceil(math.log2(reach))
        if length not in self._past_pieces:
            edges, values = sample_past(past, self._origin, length, "history")
            self._past_pieces[length] = make_pieces(edges, values - self._first)
        return self._past_pieces[length]


def _even_step(knots: Floats) -> float | None:
    """The step, if the times are even to within their own rounding."""
    if len(knots) < 2:
        return None
    step = float(knots[-1] - knots[0]) / (len(knots) - 1)
    drift = np.abs(knots - knots[0] - step * np.arange(len(knots))).max()
    rounding = 2 * np.spacing(max(abs(knots[0]), abs(knots[-1])))
    return step if drift <= min(max(rounding, 1e-8 * step), 1e-3 * step) else None


def integrals_at(times: Floats, pieces: Pieces, density: Density) -> Floats:
    """The kernel's integral against the first column. No time may lie inside a piece."""
    totals = np.zeros(len(times))
    for start in range(0, len(times), _BATCH):
        batch = slice(start, start + _BATCH)
        add_integrals(totals[batch], times[batch], pieces.edges, pieces.values, density)
    return totals

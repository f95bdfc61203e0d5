"""The automatic smoother: a penalised quintic spline, its stiffness chosen by likelihood."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

from pysindy_lct._util.typing import Floats

_DEGREE = 5
_PENALTY_ORDER = 3
_MOST_KNOTS = 2**18
_LOG_STIFFNESS = np.arange(-12.0, 17.0, 2.0)
# Keeps the likelihood finite on exact data, as a share of the standard deviation.
_LEAST_NOISE = 1e-6
# The likelihood takes a fast, clean cycle for noise. If the residuals show one, these are tried in
# turn. The last passes a cycle of five samples within 2%.
_LOG_STIFFNESS_FOR_CYCLES = (4.0, 1.0, -2.0, -4.0, -5.7)
# A cycle that correlates the residuals by less than this is far below the noise.
_LEAST_CORRELATION = 0.25
# The slow course of a dense record is drawn through this many means.
_MEANS = 1000
# Detail is fine at this many times the course's freedom, and faint below this many times the noise.
_FINE, _FAINT = 20, 4


@dataclass(frozen=True, eq=False)
class Spline:
    """A smoothed series, its noise's standard deviation and its effective degrees of freedom."""

    spline: BSpline
    origin: float
    span: float
    noise: float
    freedom: float

    def __call__(self, t: Floats, derivative: int = 0) -> Floats:
        """The value or a derivative. Beyond the samples the series is held at its end."""
        position = np.clip((t - self.origin) / self.span, 0, 1)
        return self.spline(position, derivative) / self.span**derivative


def fit_smooth(
    t: Floats, y: Floats, least_noise: float = 0.0, weights: Floats | None = None
) -> Spline:
    """Spline finite samples at sorted times, never trusting them beyond ``least_noise``.

    ``weights`` are their relative precisions. The noise is that of a sample of weight 1.
    """
    span = float(t[-1] - t[0]) or 1.0
    position = (t - t[0]) / span
    centre, scale = float(y.mean()), float(y.std())
    steps = np.diff(position)
    steps = steps[steps > 0]
    if len(steps) < _PENALTY_ORDER or scale <= 1e-13 * abs(centre):
        ends = np.full(2, centre)
        if len(steps) and scale > 1e-13 * abs(centre):
            ends = np.polyval(np.polyfit(position, y, 1), [0.0, 1.0])
        return Spline(BSpline([0, 0, 1, 1], ends, 1), t[0], span, max(scale, least_noise), 2.0)

    values = (y - centre) / scale
    floor = max(least_noise / scale, _LEAST_NOISE)
    cells = min(round(1 / np.median(steps) + 0.01), 8 * len(steps), _MOST_KNOTS)
    roots = np.ones(len(t)) if weights is None else np.sqrt(weights)
    finest = system = _Spline(position, values, roots, cells, floor)
    while True:
        spline, noise, freedom = system.best()
        # A stiff fit on fine knots is ill-conditioned, and needs none so fine.
        if cells <= 32 or 12 * freedom > cells:
            break
        cells = max(cells // 4, 32)
        system = _Spline(position, values, roots, cells, floor)
    for log_stiffness in _LOG_STIFFNESS_FOR_CYCLES:
        if noise <= floor or _is_white(roots * (values - spline(position)), freedom):
            break
        if (rougher := finest.at(log_stiffness))[2] > freedom:
            spline, _, freedom = rougher
            squares = np.sum((roots * (values - spline(position))) ** 2)
            noise = max(math.sqrt(squares / max(len(values) - freedom, 1.0)), floor)
    spline = BSpline(spline.t, centre + scale * spline.c, _DEGREE)
    return Spline(spline, t[0], span, noise * scale, freedom)


def fit_course(t: Floats, y: Floats, least_noise: float, weights: Floats) -> Spline:
    """As `fit_smooth`, but fine and faint detail on a larger, slow course is taken for noise.

    Fast sampling brings correlated noise and hum. A mesh that followed them would end before the
    course had moved.
    """
    curve = fit_smooth(t, y, least_noise, weights)
    if curve.freedom <= _MEANS:
        return curve
    # Even blocks would alias a hum into a slow cycle, and uneven ones scatter it as noise.
    places = (np.arange(_MEANS) + np.arange(_MEANS) ** 2 * math.sqrt(2) % 1) / _MEANS
    # The end samples stand alone, so that the course does not stop half a block short.
    edges = np.unique(np.r_[0, 1, places * len(t), len(t) - 1].astype(int))
    totals = np.add.reduceat(weights, edges)
    times, means = (np.add.reduceat(weights * one, edges) / totals for one in (t - t[0], y))
    course = fit_smooth(t[0] + times, means, least_noise, totals / np.median(totals))
    path = course(t)
    noise = math.sqrt(np.mean(weights * (y - path) ** 2))
    if curve.freedom < _FINE * course.freedom or noise > min(_FAINT * curve.noise, path.std()):
        return curve
    return replace(course, noise=max(noise, least_noise))


def _is_white(residual: Floats, freedom: float) -> bool:
    """Whether the first correlations are slight, or near enough to what smoothing causes.

    Among very many samples, three standard errors alone would make a cycle of any trace.
    """
    limit = max(3 / math.sqrt(len(residual)) + 1.5 * freedom / len(residual), _LEAST_CORRELATION)
    largest = max(abs(residual[lag:] @ residual[:-lag]) for lag in (1, 2, 3))
    return bool(largest <= limit * (residual @ residual))


def _bands(matrix: sparse.sparray) -> Floats:
    bands = np.zeros((_DEGREE + 1, matrix.shape[0]))
    for offset in range(_DEGREE + 1):
        bands[offset, : matrix.shape[0] - offset] = matrix.diagonal(offset)
    return bands


class _Spline:
    """The normal equations of one series on one set of even knots."""

    def __init__(
        self, position: Floats, values: Floats, roots: Floats, cells: int, floor: float
    ) -> None:
        self.knots = np.arange(-_DEGREE, cells + _DEGREE + 1) / cells
        self.basis = BSpline.design_matrix(position, self.knots, _DEGREE)
        self.basis.data *= np.repeat(roots, np.diff(self.basis.indptr))
        values = roots * values
        self.size = cells + _DEGREE
        differences = sparse.diags_array(
            np.diff(np.eye(_PENALTY_ORDER + 1), _PENALTY_ORDER, axis=0)[0],
            offsets=range(_PENALTY_ORDER + 1),
            shape=(self.size - _PENALTY_ORDER, self.size),
        )
        self.gram = _bands(self.basis.T @ self.basis)
        self.density = len(values) / cells
        self.penalty = _bands(differences.T @ differences) * self.density
        self.moments = self.basis.T @ values
        self.values, self.floor = values, floor

    def solve(self, log_stiffness: float) -> tuple[float, Floats, float, float]:
        """The restricted deviance, coefficients, noise variance and log determinant."""
        stiffness = math.exp(log_stiffness)
        try:
            factor = cholesky_banded(self.gram + stiffness * self.penalty, lower=True)
        except LinAlgError:
            return math.inf, self.moments, math.inf, math.inf
        coefficients = cho_solve_banded((factor, True), self.moments, check_finite=False)
        roughness = np.sum(np.diff(coefficients, _PENALTY_ORDER) ** 2) * self.density
        misfit = np.sum((self.values - self.basis @ coefficients) ** 2) + stiffness * roughness
        count = len(self.values) - _PENALTY_ORDER
        variance = max(misfit / count, self.floor**2)
        log_det = 2 * np.log(factor[0]).sum()
        deviance = misfit / variance + count * math.log(variance) + log_det
        deviance -= (self.size - _PENALTY_ORDER) * log_stiffness
        return deviance, coefficients, variance, log_det

    def best(self) -> tuple[BSpline, float, float]:
        """The likeliest spline, its noise and its degrees of freedom."""
        deviances = [self.solve(value)[0] for value in _LOG_STIFFNESS]
        index = int(np.argmin(deviances))
        chosen = _LOG_STIFFNESS[index]
        if 0 < index < len(deviances) - 1:
            left, middle, right = deviances[index - 1 : index + 2]
            if 0 < left - 2 * middle + right < math.inf:
                chosen += (left - right) / (left - 2 * middle + right)
        return self.at(chosen)

    def at(self, log_stiffness: float) -> tuple[BSpline, float, float]:
        """The same for one stiffness."""
        _, coefficients, variance, log_det = self.solve(log_stiffness)
        freedom = self.size - (self.solve(log_stiffness + 0.01)[3] - log_det) / 0.01
        freedom = float(np.clip(freedom, _PENALTY_ORDER, len(self.values)))
        return BSpline(self.knots, coefficients, _DEGREE), math.sqrt(variance), freedom

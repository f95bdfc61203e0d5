"""Steady states, by Newton's method from many starts."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from pysindy_lct._equation.building import read_ranges
from pysindy_lct._equation.system import System
from pysindy_lct._util.typing import Bools, Floats

_STARTS_PER_STATE = 500
_MAX_STARTS = 4000
_ITERATIONS = 100
# Shares of the box's width.
_SAME_POINT = 1e-7
_DATA_MARGIN = 0.05
# More singular points than this are taken to be a line or surface of them.
_CONTINUUM = 10


def read_box(system: System, box: Any) -> Floats:
    """The (states, 2) bounds: those given, and for the other states the range of the data."""
    if box is not None and not isinstance(box, Mapping):
        pairs = [box] * len(system.states) if np.ndim(box) == 1 else box
        if np.shape(pairs) != (len(system.states), 2):
            raise ValueError(
                f"box needs (low, high) for each of {list(system.states)}, but got {box!r:.60}."
            )
        box = dict(zip(system.states, pairs, strict=True))
    bounds = {name: _widened(low, high) for name, low, high in system.data_range}
    bounds |= {
        name: (low, high) for name, low, high in read_ranges(box or {}, system.states, "box")
    }
    for name in system.states:
        if name not in bounds:
            raise ValueError(
                f"There is no range of data for {name!r}, so say where to look, as in "
                f"equilibria(box={{{name!r}: (0, 100)}})."
            )
    return np.array([bounds[name] for name in system.states])


def _widened(low: float, high: float) -> tuple[float, float]:
    """Data approach a steady state and may never reach it. The margin never crosses 0."""
    margin = _DATA_MARGIN * (high - low or abs(high))
    return (
        max(low - margin, low / 2) if low > 0 else low - margin,
        min(high + margin, high / 2) if high < 0 else high + margin,
    )


def find_equilibria(system: System, controls: Floats, box: Floats) -> Floats:
    """The (k, states) isolated steady states in the box, in order."""
    low, high = box.T
    width = np.where(high > low, high - low, np.maximum(np.abs(high), 1e-300))
    field = _SteadyField(system, controls, width)
    x = _starts(low, high)
    rate_scale = field.typical_rates(x)

    settled = []
    for iteration in range(_ITERATIONS):
        rates, jacobian = field(x, rate_scale)
        usable = np.isfinite(rates).all(axis=1)
        x, rates, jacobian = (
            x[usable],
            rates[usable],
            np.nan_to_num(jacobian[usable], False, 0, 0, 0),
        )
        step = -(np.linalg.pinv(jacobian, rcond=1e-14) @ rates[..., None])[..., 0]
        size = np.abs(step).max(axis=1)
        x = x + width * step / np.maximum(1, 4 * size)[:, None]
        # A multiple root is never reached exactly, so the last round asks for less.
        done = size < (1e-13 if iteration < _ITERATIONS - 1 else _SAME_POINT)
        # Where Newton's step cannot reduce the rates, it stops without having found a root.
        explained = (np.abs(jacobian) @ np.abs(step[..., None]))[..., 0]
        settled.append(x[done & (np.abs(rates) <= 2 * explained + 1e-14).all(axis=1)])
        x = np.clip(x[~done], low - width, high + width)
        if not len(x):
            break

    found = np.concatenate(settled)
    found[np.abs(found) < 1e-13 * width] = 0
    inside = ((found >= low - 1e-9 * width) & (found <= high + 1e-9 * width)).all(axis=1)
    found = _distinct(found[inside], width)
    singular = field.is_singular(found, rate_scale)
    if singular.sum() > _CONTINUUM:
        example = dict(zip(system.states, found[singular][0].round(12).tolist(), strict=True))
        warnings.warn(
            f"The equation has a continuum of equilibria, such as {example}, as it does when a "
            "quantity is conserved. Only the isolated ones are returned.",
            stacklevel=3,
        )
        found = found[~singular]
    return found[np.lexsort(found.T[::-1])]


class _SteadyField:
    """The rates when each copy equals its source, with the states in units of ``width``."""

    def __init__(self, system: System, controls: Floats, width: Floats) -> None:
        self._system, self._controls, self._width = system, controls, width

    def __call__(self, x: Floats, scale: Floats) -> tuple[Floats, Floats]:
        inputs = self._system.steady_inputs(x, self._controls)
        with np.errstate(all="ignore"):
            jacobian = self._system.steady_jacobian(inputs)
            return self._system.rates(inputs) / scale, jacobian * self._width / scale[:, None]

    def typical_rates(self, x: Floats) -> Floats:
        parameters, inputs = self._system.parameters, self._system.steady_inputs(x, self._controls)
        terms = np.abs(self._system.term_set.evaluate(inputs, parameters.constants))
        typical = np.median(np.nan_to_num(terms, posinf=0), axis=0)
        scale = np.abs(parameters.coefficients) @ typical
        return np.where(scale > 0, scale, 1.0)

    def is_singular(self, x: Floats, scale: Floats) -> Bools:
        jacobian = np.nan_to_num(self(x, scale)[1], posinf=1e9, neginf=-1e9)
        return np.linalg.svd(jacobian, compute_uv=False)[:, -1] < 1e-9


def _starts(low: Floats, high: Floats) -> Floats:
    """Half spread evenly, and half crowded toward 0, where a wide box hides close equilibria."""
    rng = np.random.default_rng(0)
    shape = (min(_STARTS_PER_STATE * len(low), _MAX_STARTS) // 2, len(low))
    even, nearest_zero = rng.uniform(low, high, shape), np.clip(0, low, high)
    crowded = nearest_zero + (even - nearest_zero) * 10 ** rng.uniform(-6, 0, (len(even), 1))
    return np.vstack([nearest_zero, low, high, even, crowded])


def _distinct(points: Floats, width: Floats) -> Floats:
    kept = []
    while len(points):
        kept.append(points[0])
        points = points[(np.abs(points - points[0]) > _SAME_POINT * width).any(axis=1)]
    return np.array(kept).reshape(-1, len(width))

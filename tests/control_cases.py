"""Rows of a control, and what each kind makes of them by formula."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import PchipInterpolator

from pysindy_lct import (
    DelayEquation,
    GammaKernel,
)
from pysindy_lct._data.controls.kinds import KINDS
from pysindy_lct._data.dataset import read_dataset

pytestmark = pytest.mark.filterwarnings("error::pysindy_lct.FitWarning")
each_kind = pytest.mark.parametrize("kind", KINDS)

T = np.array([0, 1, 2, 3.5, 4, 6, 7, 8])
ROWS = np.array([2.0, 0, 3, 3, 0, 1, 5, 4])
DECAY, KERNEL = 0.5, GammaKernel(1.5, 3)


def weighted(kind, t, rows, weight, end):
    """The integral from t[0] up to ``end`` of the control times a function of time."""
    if kind == "pulses":
        return sum(row * weight(time) for time, row in zip(t, rows, strict=True) if time < end)
    curve, total = PchipInterpolator(t, rows), 0.0
    for i, (low, high) in enumerate(pairwise(t)):
        level = rows[i] if kind == "held" else rows[i + 1] / (high - low)
        control = curve if kind == "smooth" else lambda s, level=level: level
        if low < end:
            total += quad(lambda s, u=control: u(s) * weight(s), low, min(high, end))[0]
    return total


def leak(kind, t, rows, times):
    """The solution of x' = u - DECAY x from 0."""
    return np.array(
        [weighted(kind, t, rows, lambda s, e=e: math.exp(DECAY * (s - e)), e) for e in times]
    )


def tank(kind, kernel=None, gain="1"):
    delays, u = ({}, "u") if kernel is None else ({"u": kernel}, "u_tau")
    return DelayEquation({"x": f"{gain} * {u} - {DECAY} * x"}, delays, controls={"u": kind})


def record_of(kind, rows=ROWS, t=T, **options):
    return read_dataset(np.sin(t), t, u=rows, controls={"u0": kind}, **options).records[0]

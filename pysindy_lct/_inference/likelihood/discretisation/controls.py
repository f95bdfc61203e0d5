"""The controls on a mesh's nodes and before them, with what is not known of their past."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import signal

from pysindy_lct._inference.likelihood.sampling.samples import Samples, Segment
from pysindy_lct._model.terms.expression import Expression, defined_values
from pysindy_lct._util.typing import Bools, Floats, Ints

from .stencils import MOST_LAGS, POINTS

# A control is still if it moves by less than this share of its range.
_STILL = 0.02
# A control may have been at rest if it is still for so many rows.
_RESTING_ROWS = 8
# An unknown past has forgotten the first value after this many correlation times.
_FORGOTTEN = 4.0
# The flows of the controls that are remembered, each with its constants.
_FLOWS_KEPT = 16

# For each segment, the controls on the nodes, or else some function of them.
Placement = Callable[[Callable[[Floats], Floats] | None], list[Floats]]


class Controls:
    """The controls for segments of ``counts`` nodes. ``place`` puts them there, and earlier.

    An unknown past relaxes backward from the first value to the record's mean. One that may have
    been at rest is held instead, for a model that holds its past.

    Attributes
    ----------
    present : (nodes, controls).
    position, earliest : for each node, its place in `values`, and that of its segment's first.
    known : for each node, how many nodes back the controls are known.
    n_past : for each segment, the nodes of `values` before its first.
    cells : each control's correlation time, in cells.
    """

    def __init__(self, samples: Samples, place: Placement, counts: Ints) -> None:
        parts = place(None)
        segments, n_states = samples.segments, len(samples.columns)
        self.present = np.concatenate([p[-count:] for p, count in zip(parts, counts, strict=True)])
        cells = np.array([_correlation_cells(column) for column in self.present.T])
        self.cells = cells
        self._unknown = {
            held: np.array([_is_unknown(s, held, samples.scale[n_states:]) for s in segments])
            for held in (False, True)
        }

        extra = min(math.ceil(_FORGOTTEN * cells.max(initial=0)), MOST_LAGS)
        extra *= bool(self._unknown[False].any())
        n_past = np.array([len(part) for part in parts]) - counts + extra
        owner = np.repeat(np.arange(len(counts)), counts)
        self.position = np.arange(counts.sum()) + np.cumsum(n_past)[owner]
        self.earliest = (np.cumsum(n_past + counts) - n_past - counts)[owner]
        self.known = self.position - self.earliest - extra - POINTS
        self.n_past, self._owner, self._extra = n_past, owner, extra
        self._values = {
            held: self._with_pasts(parts, unknown, cells, samples.centre[n_states:])
            for held, unknown in self._unknown.items()
        }
        self._place, self._n_states = place, n_states
        self._flows: dict[tuple[Expression, tuple[float, ...], bool], Floats] = {}

    def _with_pasts(
        self, parts: list[Floats], unknown: Bools, cells: Floats, means: Floats
    ) -> Floats:
        pasts = []
        for part, free in zip(parts, unknown, strict=True):
            part = np.pad(part, ((self._extra, 0), (0, 0)), "edge")
            back = np.arange(self._extra + POINTS, 0, -1)[:, None]
            forgotten = free * -np.expm1(-back / cells)
            forgotten[0] = free
            part[: len(back)] += forgotten * (means - part[: len(back)])
            pasts.append(part)
        return np.ascontiguousarray(np.concatenate(pasts).T)

    def flow(self, tree: Expression, constants: Floats, held_past: bool) -> Floats:
        """The `values` of a function of the controls, which is placed and forgotten as they are."""
        key = tree, tuple(constants[at] for at in tree.indices("constant")), held_past
        if key not in self._flows:
            own = np.subtract(tree.indices("input"), self._n_states)
            parts = self._place(
                lambda u: defined_values(tree, [*[None] * self._n_states, *u.T], constants)[:, None]
            )
            unknown = np.max(self._unknown[held_past][:, own], axis=1, keepdims=True)
            mean = np.concatenate(parts).mean(axis=0)
            values = self._with_pasts(parts, unknown, self.cells[own].min(keepdims=True), mean)[0]
            self._flows = dict(list(self._flows.items())[-_FLOWS_KEPT:]) | {key: values}
        return self._flows[key]

    def values(self, control: int, held_past: bool) -> Floats:
        """One control over all nodes, those of the past included."""
        return self._values[held_past][control]

    def is_unknown(self, control: int, held_past: bool) -> Bools:
        """For each node, whether the control's past before its record is."""
        return self._unknown[held_past][self._owner, control]


def _is_unknown(segment: Segment, held_past: bool, scales: Floats) -> Bools:
    record = segment.record
    unknown = np.array([not kind.impulsive for kind in record.kinds], dtype=bool)
    if callable(record.past):
        unknown &= np.isnan(record.past(record.t[:1])[0, record.x.shape[1] :])
    elif record.past is not None:
        unknown[:] = False
    # A step at the very first time shows what came before it.
    unknown &= np.ptp(record.u[record.t == record.t[0]], axis=0) <= _STILL * scales
    if held_past:
        unknown &= ~np.array(list(map(_may_have_rested, record.u.T, scales)), dtype=bool)
    return unknown


def _may_have_rested(u: Floats, scale: float) -> bool:
    """Whether a control opens as one does that is set, and not as rain does on a few dry days."""
    if np.ptp(u[:_RESTING_ROWS]) <= _STILL * scale:
        return True
    moves = np.abs(np.diff(u)) > _STILL * np.ptp(u)
    in_steps = moves.any() and not np.any(moves[1:] & moves[:-1])
    # The rows for which each value lasts. The first may outlast all others, as before a ramp.
    lasts = np.diff(np.flatnonzero(np.r_[True, np.diff(u) != 0, True]))
    return bool(in_steps or lasts[0] > lasts[1:].max(initial=1))


def _correlation_cells(values: Floats) -> float:
    """The sum of the autocorrelation, as far as it stays positive."""
    values = values - values.mean()
    products = signal.correlate(values, values, method="fft")[len(values) - 1 :]
    return max(
        float(products[: np.argmax(products <= 0)].sum() / (products[0] + 1e-300)) - 0.5, 0.5
    )

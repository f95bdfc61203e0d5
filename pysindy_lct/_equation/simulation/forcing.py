"""What a simulation is given, the past and the controls, as pieces that the stepper can read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pysindy_lct._model.kernels.following import Followed
from pysindy_lct._model.kernels.kernels import Kernel
from pysindy_lct._model.kernels.pieces import (
    Pieces,
    interpolation_matrix,
    make_pieces,
    sample_function,
    sample_past,
    sample_signal,
)
from pysindy_lct._model.kernels.quadrature import N_NODES, NODES, density_of
from pysindy_lct._model.kernels.signal import Signal, Switch
from pysindy_lct._util.typing import Floats, TimeFunction

NO_CONTROLS = Pieces(np.zeros(1), np.zeros((0, 0, N_NODES)))

# A kernel with a longer chain than this passes on the sharp features of its source.
_SHARP_CHAIN = 64
# The kink at the start comes back after each discrete delay, one derivative smoother.
_ECHOES = np.arange(1.0, 4.0)
_MIN_CONTROL_PIECES = 64

Sampled = tuple[Floats, Floats]


class Forcing(NamedTuple):
    """The past of the states and controls together, the controls from then on, and the breaks."""

    past: Pieces
    controls: Pieces
    breaks: Floats


def prepare_forcing(
    copies: Sequence[tuple[int, int, Kernel]],
    x0: Floats,
    origin: float,
    times: Floats,
    controls: TimeFunction | None,
    past: TimeFunction | None,
) -> Forcing:
    """Sample what a run over ``origin + times`` needs, for (register, source, kernel) copies."""
    n_states, span = len(x0), times[-1]
    reaches = [(source, density_of(kernel).far) for _, source, kernel in copies]
    length = max((reach for _, reach in reaches), default=span)
    of_states = {source: reach for source, reach in sorted(reaches) if source < n_states}
    before = constant(x0, length)
    if past is not None and of_states:
        known = only_columns(past, list(of_states), n_states)
        before = sample_past(known, origin, max(of_states.values()), "history")

    state_edges, control_edges, pieces = before[0][1:], np.zeros(1), NO_CONTROLS
    if controls is not None:
        edges, values = sample_controls(controls, origin, 0.0, span)
        pieces = make_pieces(edges, values, widest=0.0)
        reach = max((reach for source, reach in reaches if source >= n_states), default=0.0)
        earlier = constant(values[0, :, 0], length)
        if reach:
            earlier = sample_controls(controls, origin, -reach, 0.0)
        control_edges = np.r_[earlier[0][1:], edges[1:]]
        before = _side_by_side(before, earlier)

    breaks = [pieces.edges]
    for _, source, kernel in copies:
        breaks += delayed_edges(state_edges if source < n_states else control_edges, kernel)
    return Forcing(make_pieces(*before), pieces, breaks_within(breaks, span))


def breaks_within(edges: Sequence[Floats], span: float) -> Floats:
    """Those of the edges that lie inside a run, in order, and then its end."""
    inner = np.concatenate([np.empty(0), *edges])
    return np.append(np.unique(inner[(inner > 0) & (inner < span)]), span)


def has_sharp_echo(kernel: Kernel) -> bool:
    """Whether steps must end where the kernel repeats the start of the run."""
    return any(shape > _SHARP_CHAIN for _, _, shape in kernel.components)


def constant(values: Floats, length: float) -> Sampled:
    """A past that holds these values."""
    return np.array([-length, 0.0]), np.repeat(values[None, :, None], N_NODES, axis=2)


def only_columns(past: TimeFunction, columns: list[int], n_states: int) -> TimeFunction:
    """A past need not be known for the states that are not delayed."""
    if isinstance(past, Signal):
        return past
    wanted = np.isin(np.arange(n_states), columns)
    return lambda times: np.where(wanted, np.reshape(past(times), (len(times), n_states)), 0.0)


def sample_controls(controls: TimeFunction, origin: float, low: float, high: float) -> Sampled:
    """The controls from ``low`` to ``high`` after ``origin``, keeping every edge that is known."""
    if isinstance(controls, Signal):
        return sample_signal(controls, origin, low, high)
    if isinstance(controls, Followed):
        return _cut(controls.edges + (controls.origin - origin), controls.values, low, high)
    if isinstance(controls, Switch):
        when = controls.when - origin
        if not low < when < high:
            part = controls.after if when <= low else controls.before
            return sample_controls(part, origin, low, high)
        early = sample_controls(controls.before, origin, low, when)
        late = sample_controls(controls.after, origin, when, high)
        return np.r_[early[0][:-1], late[0]], np.concatenate([early[1], late[1]])
    if high <= 0:
        edges, values = sample_past(controls, origin + high, high - low, "u")
        return _cut(edges + high, values, low, high)
    return sample_function(controls, origin, np.linspace(low, high, _MIN_CONTROL_PIECES + 1), "u")


def _cut(edges: Floats, values: Floats, low: float, high: float) -> Sampled:
    """The pieces from ``low`` to ``high``, less any that a shift has rounded to nothing."""
    wide = np.diff(edges) > 0
    edges, values = edges[np.append(wide, True)], values[wide]
    wanted = np.r_[low, edges[1:-1][(edges[1:-1] > low) & (edges[1:-1] < high)], high]
    return wanted, values if np.array_equal(wanted, edges) else split(edges, values, wanted)


def _side_by_side(first: Sampled, second: Sampled) -> Sampled:
    """The columns of both on their joint edges. Where one has no piece, it is never read."""
    edges = np.union1d(first[0], second[0])
    return edges, np.concatenate([split(*first, edges), split(*second, edges)], axis=1)


def split(edges: Floats, values: Floats, finer: Floats) -> Floats:
    """The values of the same pieces between finer edges."""
    piece = np.maximum(np.searchsorted(edges, finer[:-1], side="right") - 1, 0)
    offsets = (finer[:-1] - edges[piece])[:, None] + np.diff(finer)[:, None] * NODES
    positions = np.clip(offsets / np.diff(edges)[piece, None], 0, 1)
    return values[piece] @ interpolation_matrix(NODES, positions).transpose(0, 2, 1)


def delayed_edges(edges: Floats, kernel: Kernel) -> list[Floats]:
    """Where a narrow kernel repeats the edges of its source. A step could leap over them."""
    if density_of(kernel).smooth == 0:
        return [edges + kernel.mean, _ECHOES * kernel.mean]
    repeats = []
    for _, mean, shape in kernel.components:
        if shape > _SHARP_CHAIN:
            # The kernel blurs edges that are closer than its spread, so one of those will do.
            spread = 2.0 ** np.ceil(np.log2(mean / np.sqrt(shape)))
            repeats.append(np.unique(np.round((edges + mean) / spread)) * spread)
    return repeats

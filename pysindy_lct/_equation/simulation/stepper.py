"""The simulator's loop: choose a step, take it, and keep it if it is accurate."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pysindy_lct._model.kernels.pieces import TO_POWERS, Pieces
from pysindy_lct._model.kernels.quadrature import (
    N_NODES,
    count_before,
    fill_basis,
    merge_runs,
)
from pysindy_lct._util.compilation import compiled, inlined
from pysindy_lct._util.typing import Floats, Ints

from .collocation import Work, collocate, measure_noise
from .program import Machine
from .recall import STEP_NODES, STEP_TO_PIECE, Taps, recall

PAUSED, FINISHED, TOO_LARGE, STALLED = range(4)

# The error grows 256 times when a step doubles.
_ROOM_TO_DOUBLE = 1 / 300
_STIFF_STEPS = 16
# A step this short, relative to the time, is taken whatever its error. That crosses a jump.
_SHORTEST = 2.0**-40
# Between breaks closer than this share of the first step, a value is felt by its area. The height
# of a pulse, taken as a peak, would make all that follows it pass for rounding.
_LASTING = 2.0**-10


class Run(NamedTuple):
    """What is asked of a run. Times count from its start.

    No step crosses one of the ``breaks``, the last of which is the end. ``first_step`` is a power
    of two. Runs of past pieces are merged up to the width ``widest``. The last ``n_flows``
    columns of the history are delayed flows, of which at most ``nesting`` lie in a row. Their
    rounding is found by disturbing the registers ``inexact``.
    """

    times: Floats
    breaks: Floats
    limits: Floats
    rtol: float
    first_step: float
    widest: float
    n_flows: int
    nesting: int
    inexact: Ints


class Position(NamedTuple):
    """How far a run has come. The time is the last edge of the history."""

    n_pieces: int
    n_outputs: int
    n_breaks: int
    step: float


def advance(
    model: Machine,
    registers: Floats,
    peaks: Floats,
    taps: Taps,
    controls: Pieces,
    history: Pieces,
    task: Run,
    position: Position,
    outputs: Floats,
    n_attempts: int,
) -> tuple[int, int, int, int, float]:
    """Try up to ``n_attempts`` steps. Return the status, then the fields of the new position."""
    n_pieces, n_outputs, n_breaks, nominal = position
    times, breaks, limits, rtol, first_step, widest, n_flows, nesting, inexact = task
    edges, links = history.edges, taps.links
    n_states, n_taps = len(limits), len(links)
    work = Work(
        registers,
        np.empty((n_states + n_flows, N_NODES)),
        np.empty((n_states, N_NODES)),
        np.empty((n_taps, N_NODES)),
        np.empty((n_taps, N_NODES, N_NODES)),
        np.empty(n_states + n_flows),
        peaks,
        nesting,
        first_step,
        inexact,
    )
    for row in range(n_states + n_flows):
        work.noise[row] = 0.0
    basis, n_unknowns = np.empty(N_NODES), n_states * (N_NODES - 1)
    inverse = np.empty((n_unknowns, n_unknowns))
    status, stiff_steps, noisy = PAUSED, 0, True
    for attempt in range(n_attempts):
        now = edges[n_pieces]
        # Ending on a multiple of the step makes the lengths that index the weights recur.
        end = (np.floor(now / nominal) + 1) * nominal
        if breaks[n_breaks] - now <= nominal:
            end = breaks[n_breaks]
        step = end - now
        stretch = breaks[n_breaks] - (breaks[n_breaks - 1] if n_breaks else 0.0)
        lasting = min(stretch / (_LASTING * first_step), 1.0)
        _fill_controls(controls, now, step, registers, n_states, basis, peaks, lasting)
        recall(taps, history, n_pieces, step, work.known, work.own)
        if noisy or attempt % 8 == 0:
            measure_noise(model, links, taps.lags, work)
            noisy = False
            for state in range(n_states):
                noisy |= step * work.noise[state] > rtol * abs(registers[state, 0])
            for row in range(n_states, n_states + n_flows):
                noisy |= work.noise[row] > rtol * abs(work.rates[row, 0])

        shortest = _SHORTEST * max(now, min(first_step, times[-1]) * 1e-6)
        # Newton's method could jump across a pole, so it never gets a step that must be kept.
        forced = nominal <= shortest
        newton = stiff_steps > 0 and not forced
        if newton:
            error = collocate(model, links, work, step, rtol, inverse)
        else:
            error = collocate(model, links, work, step, rtol, None)
        if error == math.inf and not (newton or forced):
            error = collocate(model, links, work, step, rtol, inverse)
            if error <= 1:
                stiff_steps = _STIFF_STEPS
        stiff_steps -= 1

        if error == math.inf or (error > 1 and not forced):
            if nominal <= shortest / 64:
                status = STALLED
                break
            nominal /= 2
            while nominal >= step and nominal > shortest:
                nominal /= 2
            noisy = True
            continue

        edges[n_pieces + 1] = end
        within_limits = _keep(registers, peaks, limits, history.values, n_pieces, lasting)
        n_outputs = _fill_outputs(history, n_pieces, times, outputs, n_outputs, basis)
        if step <= widest:
            merge_runs(edges, history.values, n_pieces, n_pieces, widest)
        n_pieces += 1
        if not within_limits or n_outputs == len(times):
            status = FINISHED if within_limits else TOO_LARGE
            break
        if error < _ROOM_TO_DOUBLE and 2 * step > nominal:
            nominal *= 2
        if end == breaks[n_breaks]:
            n_breaks += 1
            # A long step straight after close breaks could leap over their delayed echo.
            while nominal > max(4 * step, first_step):
                nominal /= 2
    return status, n_pieces, n_outputs, n_breaks, nominal


compiled_advance = compiled(advance)
# For a model that cannot be compiled. It is as quiet about overflow.
advance_in_python: Any = np.errstate(all="ignore")(advance)


@compiled
def _fill_controls(
    controls: Pieces,
    now: float,
    step: float,
    registers: Floats,
    n_states: int,
    basis: Floats,
    peaks: Floats,
    lasting: float,
) -> None:
    """Their edges are breaks, so one piece of the controls covers the step."""
    edges, values = controls
    if values.shape[1] == 0:
        return
    piece = count_before(edges, len(edges) - 1, now + step) - 1
    width = edges[piece + 1] - edges[piece]
    for i in range(N_NODES):
        fill_basis(basis, (now - edges[piece] + STEP_NODES[i] * step) / width)
        for column in range(values.shape[1]):
            registers[n_states + column, i] = _value(basis, values, piece, column)
            # The rounding of that value is set by the whole piece, however near 0 it begins.
            height = lasting * abs(values[2 * piece, column, i])
            peaks[n_states + column] = max(peaks[n_states + column], height)


@inlined
def _value(basis: Floats, values: Floats, piece: int, column: int) -> float:
    """Counted from the first node, so that a constant is exact."""
    first = values[2 * piece, column, 0]
    total = 0.0
    for q in range(1, N_NODES):
        total += basis[q] * (values[2 * piece, column, q] - first)
    return first + total


@compiled
def _keep(
    registers: Floats, peaks: Floats, limits: Floats, values: Floats, piece: int, lasting: float
) -> bool:
    """Store the step and move the states to its end. Return whether they are within limits.

    The controls and flows count toward their peaks only by the share ``lasting``.
    """
    for column in range(len(peaks)):
        start, share = registers[column, 0], 1.0 if column < len(limits) else lasting
        for q in range(N_NODES):
            total = 0.0
            for k in range(1, N_NODES):
                total += STEP_TO_PIECE[q, k] * (registers[column, k] - start)
            values[2 * piece, column, q] = start + total
            peaks[column] = max(peaks[column], share * abs(registers[column, q]))
    within_limits = True
    for state in range(len(limits)):
        registers[state, 0] = registers[state, N_NODES - 1]
        within_limits &= abs(registers[state, 0]) <= limits[state]
    return within_limits


@compiled
def _fill_outputs(
    history: Pieces, piece: int, times: Floats, outputs: Floats, first: int, powers: Floats
) -> int:
    """Fill the rows that the piece covers, from ``first`` on. Return the next row."""
    edges, values = history
    start, end = edges[piece], edges[piece + 1]
    last = first
    while last < len(times) and times[last] <= end:
        last += 1
    for state in range(outputs.shape[1] if last > first else 0):
        # Counted from the first node, so that a constant is exact.
        base = values[2 * piece, state, 0]
        for k in range(N_NODES):
            total = 0.0
            for q in range(1, N_NODES):
                total += TO_POWERS[k, q] * (values[2 * piece, state, q] - base)
            powers[k] = total
        for row in range(first, last):
            position = (times[row] - start) / (end - start) * 2 - 1
            total = powers[0]
            for k in range(1, N_NODES):
                total = total * position + powers[k]
            outputs[row, state] = base + total
    return last

"""The Kalman filter and its adjoints, compiled, for a linear model written as a tape.

The filter's state is a vector of *slots*. At each node the tape runs the same few assignments,

    slot[target] = Σ coefficient · slot[source] + forcing + disturbance,

and then reads the samples that are due. Nothing here knows what a slot stands for, so a new kind
of state, memory or measurement is only more entries on the tape.
"""

from typing import NamedTuple

import numpy as np

from pysindy_lct._util.compilation import vectorised
from pysindy_lct._util.typing import Bools, Floats, Ints


class Tape(NamedTuple):
    """A linear Gaussian model. Each ``*_ends`` starts with 0 and marks off runs of another array.

    Attributes
    ----------
    stretch_ends : the nodes of each stretch, which starts afresh from its own prior.
    entry_ends : the entries of each assignment.
    targets : (nodes, assignments) the slots written.
    sources, coefficients : (nodes, entries) the slots read, and their weights.
    forced : for each assignment, the state whose forcing and disturbance it takes, or -1.
    reported : for each assignment, the state whose value it gives, or -1.
    watched : the assignments in whose coefficients a gradient is wanted. None reads its target.
    variances : (nodes, states) those of the disturbances.
    row_ends : the samples that are due at each node.
    read_ends, read_slots, read_weights : each sample, as a weighted sum of slots.
    row_variances : that of each sample's noise.
    """

    stretch_ends: Ints
    entry_ends: Ints
    targets: Ints
    sources: Ints
    coefficients: Floats
    forced: Ints
    reported: Ints
    watched: Bools
    variances: Floats
    row_ends: Ints
    read_ends: Ints
    read_slots: Ints
    read_weights: Floats
    row_variances: Floats


@vectorised
def filter_covariance(
    tape: Tape, covariances: Floats, gains: Floats, spreads: Floats, cross: Floats, erased: Floats
) -> None:
    """Carry each stretch's covariance from its start to its end, in place.

    Fills each sample's gain and predictive variance, and each state's covariance with all slots
    as it is reported. Unless ``erased`` is empty, it takes each row that is overwritten.
    """
    size = covariances.shape[1]
    row = np.empty(size)
    for stretch in range(len(covariances)):
        p = covariances[stretch]
        for node in range(tape.stretch_ends[stretch], tape.stretch_ends[stretch + 1]):
            for step in range(len(tape.forced)):
                first, last = tape.entry_ends[step], tape.entry_ends[step + 1]
                for i in range(size):
                    row[i] = 0.0
                for e in range(first, last):
                    weight, source = tape.coefficients[node, e], tape.sources[node, e]
                    if weight != 0.0:
                        for i in range(size):
                            row[i] += weight * p[source, i]
                own = tape.variances[node, tape.forced[step]] if tape.forced[step] >= 0 else 0.0
                for e in range(first, last):
                    own += tape.coefficients[node, e] * row[tape.sources[node, e]]
                target = tape.targets[node, step]
                row[target] = own
                if len(erased):
                    for i in range(size):
                        erased[node, step, i] = p[target, i]
                for i in range(size):
                    p[i, target] = row[i]
                for i in range(size):
                    p[target, i] = row[i]
                state = tape.reported[step]
                if state >= 0:
                    for i in range(size):
                        cross[node, state, i] = row[i]
            for r in range(tape.row_ends[node], tape.row_ends[node + 1]):
                for i in range(size):
                    row[i] = 0.0
                for e in range(tape.read_ends[r], tape.read_ends[r + 1]):
                    weight, source = tape.read_weights[e], tape.read_slots[e]
                    for i in range(size):
                        row[i] += weight * p[source, i]
                    for earlier in range(tape.row_ends[node], r):
                        share = weight * gains[earlier, source] * spreads[earlier]
                        for i in range(size):
                            row[i] -= share * gains[earlier, i]
                spread = tape.row_variances[r]
                for e in range(tape.read_ends[r], tape.read_ends[r + 1]):
                    spread += tape.read_weights[e] * row[tape.read_slots[e]]
                spreads[r] = spread
                for i in range(size):
                    gains[r, i] = row[i] / spread
            _add_outer(p, gains, spreads, tape.row_ends[node], tape.row_ends[node + 1], -1.0)


@vectorised
def filter_means(
    tape: Tape, gains: Floats, means: Floats, forcing: Floats, innovations: Floats, values: Floats
) -> None:
    """Filter many columns at once, from ``means`` (stretches, slots, columns).

    ``forcing`` is (nodes, states, columns). ``innovations`` comes holding the samples, and leaves
    holding what their predictions missed. Unless ``values`` is empty, it takes the states.
    """
    size, width = means.shape[1], means.shape[2]
    row = np.empty(width)
    for stretch in range(len(means)):
        m = means[stretch]
        for node in range(tape.stretch_ends[stretch], tape.stretch_ends[stretch + 1]):
            for step in range(len(tape.forced)):
                state = tape.forced[step]
                for k in range(width):
                    row[k] = forcing[node, state, k] if state >= 0 else 0.0
                for e in range(tape.entry_ends[step], tape.entry_ends[step + 1]):
                    weight, source = tape.coefficients[node, e], tape.sources[node, e]
                    if weight != 0.0:
                        for k in range(width):
                            row[k] += weight * m[source, k]
                target, state = tape.targets[node, step], tape.reported[step]
                for k in range(width):
                    m[target, k] = row[k]
                if state >= 0 and len(values):
                    for k in range(width):
                        values[node, state, k] = row[k]
            for r in range(tape.row_ends[node], tape.row_ends[node + 1]):
                for e in range(tape.read_ends[r], tape.read_ends[r + 1]):
                    weight, source = tape.read_weights[e], tape.read_slots[e]
                    for k in range(width):
                        innovations[r, k] -= weight * m[source, k]
                for i in range(size):
                    weight = gains[r, i]
                    for k in range(width):
                        m[i, k] += weight * innovations[r, k]


@vectorised
def smooth_means(
    tape: Tape,
    gains: Floats,
    cross: Floats,
    pulls: Floats,
    values: Floats,
    pushes: Floats,
    adjoints: Floats,
) -> None:
    """Let the later samples correct one column's filtered ``values``, in place.

    ``pulls`` comes holding innovations over their variances, and leaves holding the samples'
    residuals over theirs. ``pushes`` takes the same for the disturbances, and ``adjoints``,
    which comes as zeros, the pull on each stretch's start.
    """
    size = adjoints.shape[1]
    for stretch in range(len(adjoints)):
        adjoint = adjoints[stretch]
        for node in range(tape.stretch_ends[stretch + 1] - 1, tape.stretch_ends[stretch] - 1, -1):
            for r in range(tape.row_ends[node + 1] - 1, tape.row_ends[node] - 1, -1):
                pull = pulls[r]
                for i in range(size):
                    pull -= gains[r, i] * adjoint[i]
                pulls[r] = pull
                for e in range(tape.read_ends[r], tape.read_ends[r + 1]):
                    adjoint[tape.read_slots[e]] += tape.read_weights[e] * pull
            for step in range(len(tape.forced) - 1, -1, -1):
                target, state = tape.targets[node, step], tape.reported[step]
                if state >= 0:
                    total = 0.0
                    for i in range(size):
                        total += cross[node, state, i] * adjoint[i]
                    values[node, state] += total
                pull, adjoint[target] = adjoint[target], 0.0
                if tape.forced[step] >= 0:
                    pushes[node, tape.forced[step]] = pull
                for e in range(tape.entry_ends[step], tape.entry_ends[step + 1]):
                    adjoint[tape.sources[node, e]] += tape.coefficients[node, e] * pull


@vectorised
def smooth_covariance(
    tape: Tape,
    gains: Floats,
    spreads: Floats,
    cross: Floats,
    covariances: Floats,
    erased: Floats,
    by_row: Floats,
    by_variance: Floats,
    by_coefficient: Floats,
    path_variances: Floats,
) -> None:
    """The gradient of Σ log ``spreads``, in the variances of the samples and the disturbances.

    Given ``erased``, the final ``covariances`` are run backward, which also gives the gradient in
    the watched coefficients. Unless ``path_variances`` is empty, it takes those of the states.
    """
    size = covariances.shape[1]
    row = np.empty(size)
    for stretch in range(len(covariances)):
        p, n = covariances[stretch], np.zeros((size, size))
        for node in range(tape.stretch_ends[stretch + 1] - 1, tape.stretch_ends[stretch] - 1, -1):
            for r in range(tape.row_ends[node + 1] - 1, tape.row_ends[node] - 1, -1):
                for i in range(size):
                    row[i] = 0.0
                for j in range(size):
                    weight = gains[r, j]
                    for i in range(size):
                        row[i] -= weight * n[j, i]
                own = 1 / spreads[r]
                for i in range(size):
                    own -= gains[r, i] * row[i]
                by_row[r] = own
                for e in range(tape.read_ends[r], tape.read_ends[r + 1]):
                    row[tape.read_slots[e]] += 0.5 * own * tape.read_weights[e]
                for e in range(tape.read_ends[r], tape.read_ends[r + 1]):
                    _add_both_ways(n, tape.read_slots[e], tape.read_weights[e], row)
            if len(erased):
                _add_outer(p, gains, spreads, tape.row_ends[node], tape.row_ends[node + 1], 1.0)
            for step in range(len(tape.forced) - 1, -1, -1):
                first, last = tape.entry_ends[step], tape.entry_ends[step + 1]
                target, state = tape.targets[node, step], tape.reported[step]
                if state >= 0 and len(path_variances):
                    total = cross[node, state, target]
                    for j in range(size):
                        for i in range(size):
                            total -= cross[node, state, j] * n[j, i] * cross[node, state, i]
                    path_variances[node, state] = total
                for i in range(size):
                    row[i] = n[target, i]
                own = row[target]
                if tape.forced[step] >= 0:
                    by_variance[node, tape.forced[step]] = own
                if len(erased):
                    for e in range(first, last if tape.watched[step] else first):
                        total, source = 0.0, tape.sources[node, e]
                        for i in range(size):
                            total += row[i] * p[source, i]
                        by_coefficient[node, e] = 2 * total
                    for i in range(size):
                        p[i, target] = p[target, i] = erased[node, step, i]
                for i in range(size):
                    n[i, target] = n[target, i] = 0.0
                row[target] = 0.0
                for e in range(first, last):
                    row[tape.sources[node, e]] += 0.5 * own * tape.coefficients[node, e]
                for e in range(first, last):
                    if tape.coefficients[node, e] != 0.0:
                        _add_both_ways(n, tape.sources[node, e], tape.coefficients[node, e], row)


@vectorised
def _add_outer(
    p: Floats, gains: Floats, spreads: Floats, first: int, last: int, sign: float
) -> None:
    """Add what some samples explain of a covariance, three at a time to spare the memory."""
    for a in range(first, last, 3):
        b, c = min(a + 1, last - 1), min(a + 2, last - 1)
        scales = sign * spreads[a], sign * spreads[b] * (b > a), sign * spreads[c] * (c > b)
        for j in range(len(p)):
            u, v, w = scales[0] * gains[a, j], scales[1] * gains[b, j], scales[2] * gains[c, j]
            for i in range(len(p)):
                p[j, i] += u * gains[a, i] + v * gains[b, i] + w * gains[c, i]


@vectorised
def _add_both_ways(matrix: Floats, index: int, weight: float, values: Floats) -> None:
    """Add to one row of a symmetric matrix and to the same column."""
    for i in range(len(values)):
        matrix[index, i] += weight * values[i]
    matrix[index, index] += weight * values[index]
    for i in range(len(values)):
        matrix[i, index] = matrix[index, i]

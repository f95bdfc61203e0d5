"""The Kalman filter and smoother, compiled, for a state space model with a sparse transition.

The names are those of Durbin and Koopman's *Time Series Analysis by State Space Methods*, for
samples taken one at a time: innovations v with variances F, gains K, smoothing errors u, and the
adjoints r and N. Each element of the augmented state is a *slot*. At each node the transition runs
the same few assignments,

    slot[target] = Σ coefficient · slot[source] + forcing + process noise,

and then reads the samples that are due. Nothing here knows what a slot stands for, so a new kind
of state, memory or measurement is only more entries in the transition.
"""

from typing import NamedTuple

import numpy as np

from pysindy_lct._util.compilation import vectorised
from pysindy_lct._util.typing import Bools, Floats, Ints


class StateSpace(NamedTuple):
    """A linear Gaussian model. Each ``*_ends`` starts with 0 and marks off runs of another array.

    Attributes
    ----------
    segment_ends : the nodes of each segment, which starts afresh from its own prior.
    entry_ends : the entries of each assignment.
    targets : (nodes, assignments) the slots written.
    sources, coefficients : (nodes, entries) the slots read, and their weights.
    forced : for each assignment, the state whose forcing and process noise it takes, or -1.
    reported : for each assignment, the state whose value it gives, or -1.
    watched : the assignments in whose coefficients a gradient is wanted. None reads its target.
    variances : (nodes, states) those of the process noise.
    row_ends : the samples that are due at each node.
    read_ends, read_slots, read_weights : each sample, as a weighted sum of slots.
    row_variances : that of each sample's noise.
    """

    segment_ends: Ints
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
    system: StateSpace,
    covariances: Floats,
    gains: Floats,
    innovation_variances: Floats,
    cross: Floats,
    erased: Floats,
) -> None:
    """Carry each segment's covariance from its start to its end, in place.

    Fills each sample's gain and predictive variance. Unless they are empty, ``cross`` takes each
    state's covariance with all slots as it is reported, and ``erased`` each overwritten row.
    """
    size = covariances.shape[1]
    row = np.empty(size)
    for segment in range(len(covariances)):
        p = covariances[segment]
        for node in range(system.segment_ends[segment], system.segment_ends[segment + 1]):
            for step in range(len(system.forced)):
                first, last = system.entry_ends[step], system.entry_ends[step + 1]
                for i in range(size):
                    row[i] = 0.0
                for e in range(first, last):
                    weight, source = system.coefficients[node, e], system.sources[node, e]
                    if weight != 0.0:
                        for i in range(size):
                            row[i] += weight * p[source, i]
                own = (
                    system.variances[node, system.forced[step]] if system.forced[step] >= 0 else 0.0
                )
                for e in range(first, last):
                    own += system.coefficients[node, e] * row[system.sources[node, e]]
                target = system.targets[node, step]
                row[target] = own
                if len(erased):
                    for i in range(size):
                        erased[node, step, i] = p[target, i]
                for i in range(size):
                    p[i, target] = row[i]
                for i in range(size):
                    p[target, i] = row[i]
                state = system.reported[step]
                if state >= 0 and len(cross):
                    for i in range(size):
                        cross[node, state, i] = row[i]
            for r in range(system.row_ends[node], system.row_ends[node + 1]):
                for i in range(size):
                    row[i] = 0.0
                for e in range(system.read_ends[r], system.read_ends[r + 1]):
                    weight, source = system.read_weights[e], system.read_slots[e]
                    for i in range(size):
                        row[i] += weight * p[source, i]
                    for earlier in range(system.row_ends[node], r):
                        share = weight * gains[earlier, source] * innovation_variances[earlier]
                        for i in range(size):
                            row[i] -= share * gains[earlier, i]
                variance = system.row_variances[r]
                for e in range(system.read_ends[r], system.read_ends[r + 1]):
                    variance += system.read_weights[e] * row[system.read_slots[e]]
                innovation_variances[r] = variance
                for i in range(size):
                    gains[r, i] = row[i] / variance
            _add_outer(
                p,
                gains,
                innovation_variances,
                system.row_ends[node],
                system.row_ends[node + 1],
                -1.0,
            )


@vectorised
def filter_means(
    system: StateSpace,
    gains: Floats,
    means: Floats,
    forcing: Floats,
    innovations: Floats,
    values: Floats,
) -> None:
    """Filter many columns at once, from ``means`` (segments, slots, columns).

    ``forcing`` is (nodes, states, columns). ``innovations`` comes holding the samples, and leaves
    holding what their predictions missed. Unless ``values`` is empty, it takes the states.
    """
    size, width = means.shape[1], means.shape[2]
    row = np.empty(width)
    for segment in range(len(means)):
        m = means[segment]
        for node in range(system.segment_ends[segment], system.segment_ends[segment + 1]):
            for step in range(len(system.forced)):
                state = system.forced[step]
                for k in range(width):
                    row[k] = forcing[node, state, k] if state >= 0 else 0.0
                for e in range(system.entry_ends[step], system.entry_ends[step + 1]):
                    weight, source = system.coefficients[node, e], system.sources[node, e]
                    if weight != 0.0:
                        for k in range(width):
                            row[k] += weight * m[source, k]
                target, state = system.targets[node, step], system.reported[step]
                for k in range(width):
                    m[target, k] = row[k]
                if state >= 0 and len(values):
                    for k in range(width):
                        values[node, state, k] = row[k]
            for r in range(system.row_ends[node], system.row_ends[node + 1]):
                for e in range(system.read_ends[r], system.read_ends[r + 1]):
                    weight, source = system.read_weights[e], system.read_slots[e]
                    for k in range(width):
                        innovations[r, k] -= weight * m[source, k]
                for i in range(size):
                    weight = gains[r, i]
                    for k in range(width):
                        m[i, k] += weight * innovations[r, k]


@vectorised
def smooth_errors(
    system: StateSpace,
    gains: Floats,
    smoothing_errors: Floats,
    process_errors: Floats,
    adjoints: Floats,
) -> None:
    """The disturbance smoother, for one column.

    ``smoothing_errors`` comes holding v / F, and leaves holding u. ``process_errors`` takes
    the smoothed process noise over its variance, and ``adjoints``, which comes as zeros, r at
    each segment's start.
    """
    size = adjoints.shape[1]
    for segment in range(len(adjoints)):
        adjoint = adjoints[segment]
        for node in range(
            system.segment_ends[segment + 1] - 1, system.segment_ends[segment] - 1, -1
        ):
            for r in range(system.row_ends[node + 1] - 1, system.row_ends[node] - 1, -1):
                error = smoothing_errors[r]
                for i in range(size):
                    error -= gains[r, i] * adjoint[i]
                smoothing_errors[r] = error
                for e in range(system.read_ends[r], system.read_ends[r + 1]):
                    adjoint[system.read_slots[e]] += system.read_weights[e] * error
            for step in range(len(system.forced) - 1, -1, -1):
                target = system.targets[node, step]
                error, adjoint[target] = adjoint[target], 0.0
                if system.forced[step] >= 0:
                    process_errors[node, system.forced[step]] = error
                for e in range(system.entry_ends[step], system.entry_ends[step + 1]):
                    adjoint[system.sources[node, e]] += system.coefficients[node, e] * error


@vectorised
def smooth_values(
    system: StateSpace,
    gains: Floats,
    smoothing_errors: Floats,
    process_errors: Floats,
    starts: Floats,
    values: Floats,
) -> None:
    """Let the later samples correct one column's filtered ``values``, in place.

    The correction is what the smoothed ``starts`` and process noise add. A plain simulation of
    those can be unstable, so they are filtered against the samples less their smoothed noise.
    """
    for segment in range(len(starts)):
        m = starts[segment]
        for node in range(system.segment_ends[segment], system.segment_ends[segment + 1]):
            for step in range(len(system.forced)):
                total, state = 0.0, system.forced[step]
                if state >= 0:
                    total = system.variances[node, state] * process_errors[node, state]
                for e in range(system.entry_ends[step], system.entry_ends[step + 1]):
                    total += system.coefficients[node, e] * m[system.sources[node, e]]
                m[system.targets[node, step]] = total
                if system.reported[step] >= 0:
                    values[node, system.reported[step]] += total
            for r in range(system.row_ends[node], system.row_ends[node + 1]):
                miss = -system.row_variances[r] * smoothing_errors[r]
                for e in range(system.read_ends[r], system.read_ends[r + 1]):
                    miss -= system.read_weights[e] * m[system.read_slots[e]]
                for i in range(len(m)):
                    m[i] += gains[r, i] * miss


@vectorised
def smooth_covariance(
    system: StateSpace,
    gains: Floats,
    innovation_variances: Floats,
    cross: Floats,
    covariances: Floats,
    erased: Floats,
    by_row: Floats,
    by_variance: Floats,
    by_coefficient: Floats,
    path_variances: Floats,
) -> None:
    """The gradient of Σ log F, in the variances of the samples and the process noise.

    Given ``erased``, the final ``covariances`` are run backward, which also gives the gradient in
    the watched coefficients. Given ``cross``, ``path_variances`` takes those of the states.
    """
    size = covariances.shape[1]
    row = np.empty(size)
    for segment in range(len(covariances)):
        p, n = covariances[segment], np.zeros((size, size))
        for node in range(
            system.segment_ends[segment + 1] - 1, system.segment_ends[segment] - 1, -1
        ):
            for r in range(system.row_ends[node + 1] - 1, system.row_ends[node] - 1, -1):
                for i in range(size):
                    row[i] = 0.0
                for j in range(size):
                    weight = gains[r, j]
                    for i in range(size):
                        row[i] -= weight * n[j, i]
                own = 1 / innovation_variances[r]
                for i in range(size):
                    own -= gains[r, i] * row[i]
                by_row[r] = own
                for e in range(system.read_ends[r], system.read_ends[r + 1]):
                    row[system.read_slots[e]] += 0.5 * own * system.read_weights[e]
                for e in range(system.read_ends[r], system.read_ends[r + 1]):
                    _add_both_ways(n, system.read_slots[e], system.read_weights[e], row)
            if len(erased):
                _add_outer(
                    p,
                    gains,
                    innovation_variances,
                    system.row_ends[node],
                    system.row_ends[node + 1],
                    1.0,
                )
            for step in range(len(system.forced) - 1, -1, -1):
                first, last = system.entry_ends[step], system.entry_ends[step + 1]
                target, state = system.targets[node, step], system.reported[step]
                if state >= 0 and len(path_variances):
                    total = cross[node, state, target]
                    for j in range(size):
                        for i in range(size):
                            total -= cross[node, state, j] * n[j, i] * cross[node, state, i]
                    path_variances[node, state] = total
                for i in range(size):
                    row[i] = n[target, i]
                own = row[target]
                if system.forced[step] >= 0:
                    by_variance[node, system.forced[step]] = own
                if len(erased):
                    for e in range(first, last if system.watched[step] else first):
                        total, source = 0.0, system.sources[node, e]
                        for i in range(size):
                            total += row[i] * p[source, i]
                        by_coefficient[node, e] = 2 * total
                    for i in range(size):
                        p[i, target] = p[target, i] = erased[node, step, i]
                for i in range(size):
                    n[i, target] = n[target, i] = 0.0
                row[target] = 0.0
                for e in range(first, last):
                    row[system.sources[node, e]] += 0.5 * own * system.coefficients[node, e]
                for e in range(first, last):
                    if system.coefficients[node, e] != 0.0:
                        _add_both_ways(
                            n, system.sources[node, e], system.coefficients[node, e], row
                        )


@vectorised
def _add_outer(
    p: Floats, gains: Floats, innovation_variances: Floats, first: int, last: int, sign: float
) -> None:
    """Add what some samples explain of a covariance, three at a time to spare the memory."""
    for a in range(first, last, 3):
        b, c = min(a + 1, last - 1), min(a + 2, last - 1)
        scales = (
            sign * innovation_variances[a],
            sign * innovation_variances[b] * (b > a),
            sign * innovation_variances[c] * (c > b),
        )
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

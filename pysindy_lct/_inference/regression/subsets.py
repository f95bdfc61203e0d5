"""Compiled searches for subsets of terms. They share one file, for numba's cache follows that."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pysindy_lct._util.compilation import compiled
from pysindy_lct._util.typing import Bools, Floats, Ints

# A term that others explain to this share of its square adds nothing but rounding error.
_COLLINEAR = 1e-12


def best_subsets(
    gram: Floats, moments: Floats, lower: Floats, upper: Floats, largest: int, keep: int, beam: int
) -> tuple[Floats, Ints]:
    """Maximise the explained sum of squares over subsets of 0 to ``largest`` optional terms.

    The best ``beam`` subsets of each size are grown into the next.
    Terms whose bounds exclude zero are always in, and are not counted in the size. Terms with
    equal bounds, or with a column that is not finite, are never chosen. A subset whose optional
    coefficients have a forbidden sign is not reported.

    Returns the gains, (largest + 1, keep), best first and -inf where there is no such subset,
    and the optional terms of each, (largest + 1, keep, largest), padded with -1.
    """
    gains, chosen = _blank_results(largest, keep, 1)
    # One version in which nothing moves, so that the beam is compiled only once.
    arrays = _plain(gram, moments[None], np.empty((1, 0, len(moments))), lower, upper)
    room = _beam_room(lower, upper, largest, beam)
    _search_beams(*arrays, np.empty(0, np.int64), beam, gains, chosen, *room)
    return gains[0], chosen[0]


def all_subsets(
    gram: Floats, moments: Floats, lower: Floats, upper: Floats, largest: int, keep: int
) -> tuple[Floats, Ints]:
    """`best_subsets` by trying every one, for terms of which none is required.

    A beam loses the subsets whose terms are of use only all together.
    """
    n, (gains, chosen) = len(moments), _blank_results(largest, keep)
    rows, (norms, cross) = np.empty((largest, n)), np.empty((2, largest + 1, n))
    norms[0], cross[0], gains[0, 0] = np.diagonal(gram), moments, 0.0
    room = rows, norms, cross, np.full(largest, -1), np.zeros(largest + 1), np.empty(largest)
    _search_all(*_plain(gram, moments, lower, upper), gains, chosen, *room)
    return gains, chosen


def best_of_versions(
    columns: Floats,
    moving: Floats,
    which: Ints,
    lower: Floats,
    upper: Floats,
    largest: int,
    beam: int,
) -> tuple[Floats, Ints]:
    """Misfits and terms of the best subsets, for each version in ``moving`` of some terms.

    The last of ``columns`` is the target.
    """
    full, products = columns @ columns.T, moving @ columns.T
    products[:, :, which] = moving @ moving.swapaxes(1, 2)
    # A term with a fixed coefficient is taken off the target.
    blend = np.append(-np.where(lower == upper, lower, 0.0), 1.0)
    given = np.flatnonzero(blend)
    moments = np.tile(full[:, given] @ blend[given], (len(moving), 1))
    moved = np.flatnonzero(blend[which])
    moments += blend[which[moved]] @ (products[:, moved] - full[which[moved]])
    moments[:, which] = products[:, :, given] @ blend[given]
    totals = moments[:, given] @ blend[given]

    arrays = _plain(full[:-1, :-1], moments[:, :-1], products[:, :, :-1], lower, upper)
    gains, chosen = _blank_results(largest, 1, len(moving))
    room = _beam_room(lower, upper, largest, beam)
    _search_beams(*arrays, np.array(which, np.int64), beam, gains, chosen, *room)
    return totals[:, None] - gains[:, :, 0], chosen[:, :, 0]


def as_mask(chosen: Ints, n_terms: int) -> Bools:
    """Each row of terms, padded with -1, as a mask."""
    mask = np.zeros((len(chosen), n_terms + 1), dtype=bool)
    np.put_along_axis(mask, chosen, True, axis=1)
    return mask[:, :-1]


def _plain(*arrays: Floats) -> list[Floats]:
    """Copies with one memory layout, since numba compiles again for each other layout."""
    return [np.array(array, dtype=float, order="C") for array in arrays]


def _blank_results(largest: int, keep: int, *versions: int) -> tuple[Floats, Ints]:
    shape = (*versions, largest + 1, keep)
    return np.full(shape, -np.inf), np.full((*shape, largest), -1)


def _beam_room(lower: Floats, upper: Floats, largest: int, beam: int) -> tuple[Any, ...]:
    """The arrays in which `_search_beams` works, for an old and a new generation of subsets."""
    n, depth = len(lower), largest + int(np.sum((lower < upper) & ((lower > 0) | (upper < 0))))
    shape = 2, max(n, beam)
    return (
        np.empty((depth + 1, shape[1], n)),
        *np.empty((2, *shape, n)),
        *np.empty((2, *shape, depth), np.int64),
        np.empty(shape),
        np.empty(shape, np.uint64),
        *np.empty(shape, np.int64),
        np.empty((depth, n)),
        np.empty(depth),
    )


@compiled
def _search_beams(
    gram: Floats,
    all_moments: Floats,
    versions: Floats,
    lower: Floats,
    upper: Floats,
    which: Ints,
    beam: int,
    all_gains: Floats,
    all_chosen: Ints,
    rows: Floats,
    norms: Floats,
    cross: Floats,
    members: Ints,
    ancestors: Ints,
    explained: Floats,
    keys: Any,
    parents: Ints,
    terms: Ints,
    factor: Floats,
    solution: Floats,
) -> None:
    """A beam search for each version of the Gram matrix, which differ in the rows ``which``.

    Each subset adds one of the ``rows`` to the Cholesky factor of its ``ancestors``, and carries
    what the factor leaves of every term. It is one function, since numba optimises a callee again
    within each caller.
    """
    n, width, keep = len(gram), len(parents), all_gains.shape[2]
    for v in range(len(versions)):
        moments, gains, chosen = all_moments[v], all_gains[v], all_chosen[v]
        for k in range(len(which)):
            for j in range(n):
                gram[which[k], j] = gram[j, which[k]] = versions[v, k, j]
        for j in range(n):
            # A term that is not on offer has nothing left to give.
            usable = lower[j] < upper[j] and 0 < gram[j, j] < np.inf
            norms[0, 0, j], cross[0, 0, j] = gram[j, j] if usable else -np.inf, moments[j]
        depth = keys[0, 0] = explained[0, 0] = 0
        for j in range(n):
            if (lower[j] > 0 or upper[j] < 0) and norms[0, 0, j] > _COLLINEAR * gram[j, j]:
                explained[0, 0] += _include(gram, factor, norms[0, 0], cross[0, 0], depth, j)
                for k in range(n):
                    rows[depth, 0, k] = factor[depth, k]
                members[0, 0, depth], ancestors[0, 0, depth] = j, 0
                depth += 1
        n_forced = depth
        gains[0, 0] = explained[0, 0]

        count, old = 1, 0
        for size in range(1, len(gains)):
            new = 1 - old
            # Every single term is kept, so that pairs which only work together are found.
            room, found = (width if size == 1 else beam), 0
            # What a subset must explain to enter the beam. It is negative while there is room.
            least = -1.0
            for parent in range(count):
                needed = least - explained[old, parent]
                for j in range(n):
                    norm, square = norms[old, parent, j], cross[old, parent, j] ** 2
                    if not (square > needed * norm and norm > _COLLINEAR * gram[j, j]):
                        continue
                    gain = explained[old, parent] + square / norm
                    key = keys[old, parent] + _scramble(j)
                    repeated = False
                    for other in range(found):
                        repeated |= keys[new, other] == key
                    if repeated:
                        continue
                    found = min(found + 1, room)
                    slot = found - 1
                    while slot > 0 and explained[new, slot - 1] < gain:
                        explained[new, slot], keys[new, slot] = (
                            explained[new, slot - 1],
                            keys[new, slot - 1],
                        )
                        parents[slot], terms[slot] = parents[slot - 1], terms[slot - 1]
                        slot -= 1
                    explained[new, slot], keys[new, slot] = gain, key
                    parents[slot], terms[slot] = parent, j
                    if found == room:
                        least = explained[new, room - 1]
                        needed = least - explained[old, parent]

            reported = 0
            for slot in range(found):
                if size == len(gains) - 1 and reported == keep:
                    break
                parent, j = parents[slot], terms[slot]
                for k in range(n):
                    rows[depth, slot, k] = gram[j, k]
                for level in range(depth):
                    members[new, slot, level] = members[old, parent, level]
                    at = ancestors[new, slot, level] = ancestors[old, parent, level]
                    weight = rows[level, at, j]
                    for k in range(n):
                        rows[depth, slot, k] -= weight * rows[level, at, k]
                members[new, slot, depth], ancestors[new, slot, depth] = j, slot
                scale = 1 / math.sqrt(norms[old, parent, j])
                share = cross[old, parent, j] * scale
                for k in range(n):
                    entry = rows[depth, slot, k] = rows[depth, slot, k] * scale
                    norms[new, slot, k] = norms[old, parent, k] - entry**2
                    cross[new, slot, k] = cross[old, parent, k] - entry * share
                norms[new, slot, j] = 0.0
                if reported == keep:
                    continue
                for level in range(depth + 1):
                    for k in range(n):
                        factor[level, k] = rows[level, ancestors[new, slot, level], k]
                subset = members[new, slot, : depth + 1]
                if _signs_allowed(factor, subset, moments, lower, upper, solution):
                    gains[size, reported] = explained[new, slot]
                    for level in range(size):
                        chosen[size, reported, level] = subset[n_forced + level]
                    reported += 1
            count, old, depth = found, new, depth + 1


@compiled
def _search_all(
    gram: Floats,
    moments: Floats,
    lower: Floats,
    upper: Floats,
    gains: Floats,
    chosen: Ints,
    rows: Floats,
    norms: Floats,
    cross: Floats,
    members: Ints,
    explained: Floats,
    solution: Floats,
) -> None:
    """Depth first: ``members`` counts up like an odometer whose digits rise."""
    n, largest, keep, depth = len(moments), len(members), gains.shape[1], 0
    while depth >= 0:
        members[depth] += 1
        j = members[depth]
        if j == n:
            depth -= 1
            continue
        if not (lower[j] < upper[j] and norms[depth, j] > _COLLINEAR * gram[j, j]):
            continue
        size = depth + 1
        gain = explained[size] = explained[depth] + cross[depth, j] ** 2 / norms[depth, j]
        if size < largest or gain > gains[size, keep - 1]:
            for k in range(n):
                norms[size, k], cross[size, k] = norms[depth, k], cross[depth, k]
            _include(gram, rows, norms[size], cross[size], depth, j)
        if gain > gains[size, keep - 1] and _signs_allowed(
            rows, members[:size], moments, lower, upper, solution
        ):
            slot = keep - 1
            while slot > 0 and gains[size, slot - 1] < gain:
                gains[size, slot] = gains[size, slot - 1]
                for level in range(size):
                    chosen[size, slot, level] = chosen[size, slot - 1, level]
                slot -= 1
            gains[size, slot] = gain
            for level in range(size):
                chosen[size, slot, level] = members[level]
        if size < largest:
            members[size], depth = j, size


@compiled
def _scramble(term: int) -> np.uint64:
    """A hash whose sum over a subset identifies it, whatever the order."""
    value = np.uint64(term + 1) * np.uint64(0x9E3779B97F4A7C15)
    return (value ^ (value >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)


@compiled
def _include(gram: Floats, rows: Floats, norms: Floats, cross: Floats, depth: int, j: int) -> float:
    """Project term ``j`` out of all the others, in place, and return what it explains."""
    pivot = math.sqrt(norms[j])
    share = cross[j] / pivot
    row = rows[depth]
    for k in range(len(row)):
        row[k] = gram[j, k]
    for level in range(depth):
        factor = rows[level, j]
        for k in range(len(row)):
            row[k] -= factor * rows[level, k]
    for k in range(len(row)):
        row[k] /= pivot
        norms[k] -= row[k] ** 2
        cross[k] -= row[k] * share
    norms[j] = 0.0
    return share**2


@compiled
def _signs_allowed(
    rows: Floats, subset: Ints, moments: Floats, lower: Floats, upper: Floats, solution: Floats
) -> bool:
    signed = False
    for j in subset:
        signed |= lower[j] == 0 or upper[j] == 0
    if not signed:
        return True
    size = len(subset)
    for i in range(size):
        total = moments[subset[i]]
        for k in range(i):
            total -= rows[k, subset[i]] * solution[k]
        solution[i] = total / rows[i, subset[i]]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            solution[i] -= rows[i, subset[k]] * solution[k]
        solution[i] /= rows[i, subset[i]]
        j = subset[i]
        if (lower[j] == 0 and solution[i] < 0) or (upper[j] == 0 and solution[i] > 0):
            return False
    return True


def subset_misfits(columns: Floats, target: Floats, members: Bools) -> Floats:
    """The least sum of squares on each subset of the columns, by Gram-Schmidt."""
    n_rows, n_terms = columns.shape
    misfits, basis = np.zeros(len(members)), np.empty((n_terms + 1, n_rows))
    _fill_misfits(misfits, basis, columns, target, members)
    return misfits


@compiled
def _fill_misfits(
    misfits: Floats, basis: Floats, columns: Floats, target: Floats, members: Bools
) -> None:
    n_rows, n_terms = columns.shape
    for k in range(len(members)):
        rank = 0
        for j in range(n_terms + 1):
            if j < n_terms and not members[k, j]:
                continue
            before = after = 0.0
            for i in range(n_rows):
                basis[rank, i] = columns[i, j] if j < n_terms else target[i]
                before += basis[rank, i] ** 2
            for earlier in range(rank):
                share = 0.0
                for i in range(n_rows):
                    share += basis[earlier, i] * basis[rank, i]
                for i in range(n_rows):
                    basis[rank, i] -= share * basis[earlier, i]
            for i in range(n_rows):
                after += basis[rank, i] ** 2
            if j == n_terms:
                misfits[k] = after
            elif after > 1e-18 * before:
                for i in range(n_rows):
                    basis[rank, i] /= math.sqrt(after)
                rank += 1

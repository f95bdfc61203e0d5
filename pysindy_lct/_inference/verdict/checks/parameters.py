"""What the record says of each kernel and constant: how well it is determined, and if it suits."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components

from pysindy_lct._inference.fit import Uncertainty
from pysindy_lct._inference.likelihood.discretisation.stencils import lag_weights
from pysindy_lct._inference.likelihood.posterior import Posterior
from pysindy_lct._inference.verdict.challengers.challenge import AS_WELL
from pysindy_lct._inference.verdict.profile import Z95
from pysindy_lct._model.kernels.kernels import GammaKernel
from pysindy_lct._model.parameters.effects import differences_in
from pysindy_lct._model.parameters.parameter import Key
from pysindy_lct._model.parameters.priors import RatherPositive
from pysindy_lct._model.results import Check
from pysindy_lct._model.unknowns import Role

# A constant whose logarithm has a larger standard error than this is not determined.
_UNDETERMINED = 1.0
# A constant is negligible below this share of the size that the record suggests.
_NEGLIGIBLE = 0.1
# Two undetermined constants that correlate more than this lie on one ridge.
_TOGETHER = 0.5
# An interval whose ends are further apart than this factor says little.
_VAGUE = 2.5
# A kernel is that of one stage if its interval of shapes reaches the first, and not the second.
_ONE_STAGE = (1.15, 3.0)
# The narrow bumps that a mixture could add: their shape, and their means over the kernel's.
_BUMP_SHAPE, _BUMP_MEANS = 25, np.geomspace(0.15, 5, 13)


def mean_checks(posterior: Posterior, uncertainty: Uncertainty) -> Iterator[Check]:
    """How well the data pin each mean delay down."""
    mesh, model = posterior.mesh, posterior.model
    for copy in mesh.problem.copies_in_use(model.support):
        name = mesh.problem.copy_names[copy]
        mean = mesh.problem.parameters[Key(Role.MEAN, copy)]
        low, high = uncertainty.intervals.get(mean.key, (1.0, 1.0))
        fills_bounds = mean.is_free and np.allclose([low, high], [mean.low, mean.high], 1e-6, 0)
        if (high > _VAGUE * low or fills_bounds) and not _is_known_by_record(posterior, mean.key):
            yield Check(
                "vague_delay",
                f"The data hardly determine the mean delay of {name}: {low:.3g} to {high:.3g}.",
                "Use a longer record or a stronger excitation, or fix what you know.",
                serious=True,
            )


def kernel_checks(posterior: Posterior, uncertainty: Uncertainty) -> Iterator[Check]:
    """Whether each kernel's family suits the data."""
    mesh, model = posterior.mesh, posterior.model
    for copy in mesh.problem.copies_in_use(model.support):
        name = mesh.problem.copy_names[copy]
        shape = Key(Role.SHAPE, copy)
        if shape not in model.table.places or not model.table[shape].is_free:
            continue
        shortest, longest = uncertainty.intervals[shape]
        is_found = mesh.sources[copy] < mesh.n_dynamic and copy not in mesh.problem.copies_in_use(
            mesh.problem.required
        )
        is_odd = mesh.problem.kernel != "mixture" and _is_misshapen(posterior, copy)
        if is_found and is_odd and model.stochastic:
            yield Check(
                "unmeasured_state",
                f"The memory in {name} has an odd shape, and still leaves a disturbance. Its "
                "kernel may have several peaks, or a state may not be measured.",
                'Refit with kernel="mixture", or write that state into a KnownModel.',
                serious=True,
            )
        elif is_found and shortest <= _ONE_STAGE[0] and longest < _ONE_STAGE[1]:
            yield Check(
                "unmeasured_state",
                f"The memory in {name} has a chain length near 1, which is what one unmeasured "
                "state would give. It may be such a state, and no delay.",
                "If you can name that state, write its equation in a KnownModel.",
                serious=True,
            )
        if mesh.problem.kernel == "mixture":
            yield Check(
                "single_gamma",
                f"One gamma kernel fits {name} as well as any mixture.",
                'It is the one reported; kernel="gamma" finds it sooner.',
            )
        elif is_odd:
            yield Check(
                "kernel_shape",
                f"A mixture would fit the memory of {name} clearly better than one gamma kernel.",
                'Refit with kernel="mixture". If that shape is odd too, a term or a state may be '
                "missing.",
                serious=is_found,
            )


def _is_known_by_record(posterior: Posterior, mean: Key) -> bool:
    """A few records that differ leave their typical delay wide, however well each is known."""
    if mean not in differences_in(posterior.model.effects):
        return False
    errors = np.linalg.norm(posterior.own_roots[:, posterior.free.index(mean)], axis=1)
    return bool(np.exp(2 * Z95 * np.median(errors)) < _VAGUE)


def _is_misshapen(posterior: Posterior, copy: int) -> bool:
    needed = 2 * math.log(posterior.mesh.n_samples.sum()) + AS_WELL
    return posterior.is_noisy and _mixture_gain(posterior, copy) / posterior.inflation > needed


def _mixture_gain(posterior: Posterior, copy: int) -> float:
    """The deviance that moving weight to narrow bumps would save, to first order."""
    linear, mesh = posterior.linear, posterior.mesh
    kernel = posterior.model.kernel(copy)
    bumps = [GammaKernel(mean, _BUMP_SHAPE) for mean in kernel.mean * _BUMP_MEANS]
    n_cells = max(mesh.lag_cells(one) for one in (kernel, bumps[-1]))
    own = lag_weights(kernel, mesh.step, n_cells)
    extra = [
        linear.equations.kernel_forcing(
            linear.recalled, linear.slopes, copy, [lag_weights(bump, mesh.step, n_cells) - own]
        )
        for bump in bumps
    ]
    columns = linear.whiten(np.dstack(extra))
    information, gradient = columns.T @ columns, columns.T @ linear.residual
    # Let the model's own parameters follow the bumps.
    link = columns.T @ linear.columns @ posterior.root
    left = information - link @ link.T
    pull = gradient - link @ (posterior.root.T @ posterior.gradient)
    values, axes = np.linalg.eigh(left)
    # The ridge keeps a bump's weight a fraction: beyond that, the first order means nothing.
    root = np.sqrt(np.maximum(values, 0) + 10.0)
    target = -(axes.T @ pull) / root
    if not np.isfinite(target).all():
        return 0.0
    return float(target @ target - nnls(root[:, None] * axes.T, target, maxiter=1000)[1] ** 2)


def constant_checks(posterior: Posterior, uncertainty: Uncertainty) -> Iterator[Check]:
    """One check for each group that can only move together, and one for those that move alone."""
    free, errors = posterior.free, np.sqrt(np.diag(posterior.covariance))
    # Narrow bounds cap the error, but then they are all that is known.
    limits = np.minimum(_UNDETERMINED, (free.upper - free.lower) / math.sqrt(12))
    loose = {}
    for at, row in enumerate(free.rows):
        if row.role != Role.CONSTANT:
            continue
        (low, high), has_sign = (
            uncertainty.intervals[row.key],
            isinstance(row.prior, RatherPositive),
        )
        if has_sign and high < 0:
            yield Check(
                "negative_constant",
                f"{row.name} is negative. If it is a rate or a size, the model misses something.",
                "Give Between(0, inf) to keep it positive, or Between(-inf, inf) if it may not be.",
            )
        # Where two rates meet, the curvature vanishes though the profile is narrow.
        vague = min(errors[at], (row.coordinate(high) - row.coordinate(low)) / 2) > limits[at]
        # One that was allowed to be 0, and is shown to be nearly so, has no logarithm to determine.
        if vague and (has_sign or row.low != 0 or high > _NEGLIGIBLE * row.guess):
            loose[at] = row.name
    places, names = list(loose), np.array(list(loose.values()))
    if not places:
        return
    linked = np.abs(posterior.covariance[np.ix_(places, places)]) > _TOGETHER * np.outer(
        errors[places], errors[places]
    )
    groups = connected_components(linked)[1]
    for group in (names[groups == label].tolist() for label in np.unique(groups)):
        if len(group) > 1:
            yield Check(
                "inseparable_constants",
                f"The record cannot separate {', '.join(group[:-1])} and {group[-1]}: it shows "
                "only a combination, such as a product, so their own values mean nothing.",
                "Fix all but one of them, write the combination as one constant, or measure more.",
                serious=True,
            )
        else:
            yield Check(
                "vague_constant",
                f"The record hardly determines {group[0]}. It may be zero, or trade with the scale "
                "of an unmeasured state.",
                "Fix it, give that state's start in initial, or measure more.",
                serious=True,
            )

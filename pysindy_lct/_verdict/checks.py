"""Reasons to doubt a fit, each with its remedy."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.optimize import nnls

from .._likelihood.candidate import Candidate, forced_support
from .._likelihood.families import Gamma
from .._likelihood.mesh import Mesh
from .._likelihood.posterior import Posterior
from .._likelihood.samples import Samples
from .._likelihood.space import copies_in_use, used_constants
from .._likelihood.stencils import lag_weights
from .._memory.kernels import GammaKernel
from .._problem import Problem
from .._results import Check, Uncertainty
from .._search.search import Search
from .._typing import Bools, Floats, Ints
from .averaging import SETTLED

# A difference in BIC below this is not strong evidence.
_CLOSE_RIVAL = 6.0
# One below this is no evidence at all.
_EQUAL_RIVAL = 2.0
# A lead in BIC beyond this leaves no doubt.
_FAR_BETTER = 30.0
# A message lists this many terms at most, and no absent one that is less probable than this.
_MOST_LISTED, _WORTH_NAMING = 6, 0.2
# A record should show this share of a kernel in its first half, and span over three mean delays.
_KERNEL_SEEN, _LONGEST_MEAN = 0.95, 0.3
# An interval whose ends are further apart than this factor says little.
_VAGUE = 2.5
# A kernel is that of one stage if its interval of shapes reaches the first, and not the second.
_ONE_STAGE = (1.15, 3.0)
# More than this share of outliers is not chance, but a wrong model of the noise.
_MANY_OUTLIERS = 0.05
# The narrow bumps that a mixture could add: their shape, and their means over the kernel's.
_BUMP_SHAPE, _BUMP_MEANS = 25, np.geomspace(0.15, 5, 13)
# With more terms than rows any record can be fitted exactly. This is well past that.
_MOST_TERMS_A_ROW = 2


def library_checks(problem: Problem) -> Iterator[Check]:
    """What can be said before any search."""
    rows = int(
        np.sum([np.isfinite(record.x).sum(axis=0) for record in problem.records], axis=0).max()
    )
    terms = int(np.sum(problem.lower < problem.upper, axis=1).max())
    if terms > _MOST_TERMS_A_ROW * rows:
        yield Check(
            "large_library",
            f"The library offers {terms:,} terms to an equation, but there are only {rows:,} rows. "
            "Some will fit by chance, and the search cannot try enough of them.",
            "Use a smaller library or fewer variables, or name the ones that may be delayed.",
            serious=True,
        )


def repeat_checks(count: int) -> Iterator[Check]:
    if count:
        yield Check(
            "repeated_record",
            f"{count} record(s) repeat another one value for value, and were counted only once.",
            "Real replicates differ in their noise. Check that the right records were passed.",
        )


def search_checks(search: Search, mesh: Mesh, samples: Samples) -> Iterator[Check]:
    """What the search left undone. ``mesh`` is the last, and ``samples`` are all that there are."""
    if search.cut_short:
        yield Check(
            "budget",
            "The search used up its budget with promising models left to try, so this is only "
            "the best so far.",
            f"Raise effort above {search.budget.effort:g}, or narrow the library or delayed.",
            serious=True,
        )
    if (share := mesh.samples.duration / samples.duration) < 0.99:
        yield Check(
            "partial_record",
            f"Only {share:.0%} of the record was fitted, to keep within memory.",
            "Fit the rest apart and compare the results.",
        )


def model_checks(mesh: Mesh, model: Candidate) -> Iterator[Check]:
    """What can be seen from the model alone, refined or not."""
    names = mesh.problem.terms.input_names
    if model.blows_up:
        yield Check(
            "blows_up",
            "The model blows up when simulated over its own record.",
            "Constrain the signs of its terms or bound the delay; if the system is itself "
            "unstable, trust only short forecasts.",
            serious=True,
        )
    if not model.support.any():
        yield Check(
            "no_dynamics",
            "No term of the library explains the record better than none.",
            "Use a longer or less noisy record, or a library with other terms.",
            serious=True,
        )
    elif still := [name for a, name in enumerate(names[: mesh.n_dynamic]) if _is_idle(model, a)]:
        yield Check(
            "no_dynamics",
            f"No term of the library explains how {', '.join(still)} moves.",
            "Widen the library. If it is an input, name it in controls.",
            serious=True,
        )
    yield from _unused_controls(mesh, model)
    yield from _bounds(mesh, model)
    longest = mesh.samples.longest
    for copy, name in _copies(mesh, model):
        kernel = model.space.kernel(model.point, copy)
        followed = min(longest / 2, mesh.step * mesh.lag_cells(kernel))
        if kernel.cdf(followed) < _KERNEL_SEEN or kernel.mean > _LONGEST_MEAN * longest:
            yield Check(
                "long_memory",
                f"The memory of {name} (mean {kernel.mean:.3g}, spread {kernel.spread:.3g}) is too "
                f"long for a record of length {longest:.3g} at this resolution.",
                "Use a longer record, give its past as history, or bound mean_delay.",
                serious=True,
            )


def _is_idle(model: Candidate, state: int) -> bool:
    return not model.support[state].any() and model.disturbed[state : state + 1] == (True,)


def _unused_controls(mesh: Mesh, model: Candidate) -> Iterator[Check]:
    problem = mesh.problem
    read = set(np.flatnonzero(model.support.any(axis=0) @ problem.terms.uses_input).tolist())
    read |= {mesh.sources[copy] for copy in copies_in_use(problem, model.support)}
    controls = range(mesh.n_states, problem.n_present - problem.plain[0].timed)
    for index in (
        i
        for i in controls
        if i not in read and np.ptp(mesh.controls[:, i - mesh.n_states]) > 1e-9 * mesh.scale[i]
    ):
        yield Check(
            "unused_control",
            f"No equation uses the control {problem.terms.input_names[index]}, so a simulation "
            "will ignore it.",
            "If it must have an effect, check its timing and its kind in controls; else drop it.",
            serious=True,
        )


def _copies(mesh: Mesh, model: Candidate) -> list[tuple[int, str]]:
    problem = mesh.problem
    used = copies_in_use(problem, model.support)
    return [(copy, problem.terms.input_names[problem.n_present + copy]) for copy in used]


def _bounds(mesh: Mesh, model: Candidate) -> Iterator[Check]:
    problem, parameters = mesh.problem, model.parameters
    values: list[tuple[str, float, tuple[float, float], str]] = []
    for copy, name in _copies(mesh, model):
        family, kernel = model.space.families[copy], parameters.kernels[copy]
        values.append((f"The mean delay of {name}", kernel.mean, family.means, "mean_delay"))
        # One stage and a discrete delay are natural ends, not walls.
        if isinstance(family, Gamma) and kernel.chain_length not in (1.0, math.inf):
            values.append(
                (
                    f"The chain length of {name}",
                    kernel.chain_length,
                    family.chain_lengths,
                    "chain_length",
                )
            )
    for index in np.flatnonzero(used_constants(problem, model.support)):
        constant, scalar = problem.terms.constants[index], model.space.scalars[index]
        label = f"{constant.name} of {constant.owner}"
        if index in problem.stated_constants:
            label = f"{constant.owner.capitalize() or 'The constant'} {constant.name}"
        values.append(
            (label, parameters.constants[index], (scalar.low, scalar.high), constant.name)
        )
    for state, term in np.argwhere(model.support & (problem.lower < problem.upper)):
        label = (
            f"The coefficient of {problem.terms.names[term]} for {problem.terms.input_names[state]}"
        )
        ends = (problem.lower[state, term], problem.upper[state, term])
        values.append((label, model.coefficients[state, term], ends, "its constraint"))
    for label, value, (low, high), setting in values:
        for side, end in (("lower", low), ("upper", high)):
            if low < high and math.isclose(value, end, rel_tol=1e-4):
                yield Check(
                    "on_bound",
                    f"{label} is on its {side} bound, {end:.4g}, so the best value may lie beyond.",
                    f"Give {setting} a wider range with Between, or fix it if you know it.",
                    serious=True,
                )


def rival_checks(ranked: list[tuple[float, Candidate]]) -> Iterator[Check]:
    """What the other models, with their scores, say about the first."""
    best, winner = ranked[0]
    near = [pair for pair in ranked[1:] if pair[0] < best + _CLOSE_RIVAL and not pair[1].set_aside]
    close = [score - best for score, _ in near]
    if close:
        yield Check(
            "rival",
            f"{len(close)} other model(s) fit about as well: the nearest is "
            f"{min(close):.1f} behind in BIC.",
            "Compare them in candidates_, and rule out what you can with constraints or delayed.",
            # A rival that only adds to the winner casts no doubt on what was found.
            serious=any(s < best + _EQUAL_RIVAL and not m.includes(winner) for s, m in near),
        )
    if not winner.set_aside and any(
        model.set_aside and model.blows_up and score < best for score, model in ranked
    ):
        yield Check(
            "unstable_rival",
            "A model that fits the record more closely was set aside, because it blows up "
            "when simulated.",
            "If the system really is unstable, require its terms with constraints.",
        )


def twin_checks(problem: Problem, ranked: list[tuple[float, Candidate]]) -> Iterator[Check]:
    """A rival of the same size that fits the same, and has lost only by a price of its terms."""
    winner, names = ranked[0][1], problem.terms.names
    driven = (
        np.r_[np.arange(problem.n_present), [c.source for c in problem.copies]] >= problem.n_states
    )
    for score, model in ranked[1:]:
        differing = problem.terms.uses_input[(model.support != winner.support).any(axis=0)]
        if model.set_aside or model.support.sum() != winner.support.sum() or not len(differing):
            continue
        # Two powers of one spread pulse are the same curve, but the mesh draws them unequally well.
        room = _EQUAL_RIVAL + _CLOSE_RIVAL * bool(
            differing.any(axis=0).sum() == 1 and driven[differing.any(axis=0)].all()
        )
        if (
            abs(model.deviance - winner.deviance) < room
            and score < ranked[0][0] + room + _EQUAL_RIVAL * 2
        ):
            ours, theirs = (
                " and ".join(names[term] for _, term in np.argwhere(a.support & ~b.support))
                for a, b in ((winner, model), (model, winner))
            )
            yield Check(
                "twin",
                f"The record cannot tell {ours} from {theirs}: they fit alike here, but predict "
                "differently for other inputs or starts.",
                "See candidates_. Vary the size of the input or the start, or choose with constraints.",
                serious=True,
            )
            return


def optimizer_checks(lead: float) -> Iterator[Check]:
    """``lead`` is how far the search's own choice of terms is ahead of the user's optimizer's."""
    if lead > _FAR_BETTER:
        yield Check(
            "optimizer",
            f"The terms that the optimizer kept explain the record far worse than others of the "
            f"library do, by {lead:.0f} in BIC.",
            "Change its threshold, or leave optimizer=None.",
            serious=True,
        )


def term_checks(problem: Problem, model: Candidate, probabilities: Floats) -> Iterator[Check]:
    """The winner's terms that others could replace."""

    def listed(which: Bools) -> str:
        pairs = sorted(np.argwhere(which).tolist(), key=lambda at: -probabilities[at[0], at[1]])
        names, states = problem.terms.names, problem.terms.input_names
        return ", ".join(
            f"{names[term]} in {states[state]}' ({probabilities[state, term]:.0%})"
            for state, term in pairs[:_MOST_LISTED]
        )

    doubtful = model.support & (probabilities < SETTLED)
    if doubtful.any():
        others = listed(~model.support & (probabilities > _WORTH_NAMING))
        yield Check(
            "uncertain_terms",
            f"The record does not settle these terms: {listed(doubtful)}."
            + f" Also plausible: {others}." * bool(others),
            "See term_probabilities_. Add records from other starts or inputs, or rule terms out "
            "with constraints.",
            serious=True,
        )


def residual_checks(posterior: Posterior, outliers: tuple[Ints, ...]) -> Iterator[Check]:
    """What the residuals say."""
    mesh, model = posterior.mesh, posterior.model
    names = mesh.problem.terms.input_names
    disturbed = [names[state] for state in np.flatnonzero(model.disturbed)]
    if disturbed:
        yield Check(
            "residual_structure",
            f"The equation of {', '.join(disturbed)} holds only up to a disturbance: there is "
            "structure left in the residuals, from noise in the dynamics or from a missing "
            "term or input.",
            "The intervals allow for it. If the system should be deterministic, widen the library.",
        )
    if posterior.inflation > 1 or model.noise_times or model.correlated:
        yield Check(
            "correlated_residuals",
            "The residuals are correlated or uneven in size, so the record holds less evidence "
            "than its length suggests.",
            "The intervals are widened to match. A missing input or a change of regime is a "
            "common cause.",
        )
    count = sum(map(len, outliers))
    if count:
        yield Check(
            "outliers",
            f"{count} sample(s) lie too far from the fit to be noise, and were set aside.",
            "See outliers_. If they are real events, add their cause as a control.",
            serious=count > _MANY_OUTLIERS * mesh.n_samples.sum(),
        )


def kernel_checks(posterior: Posterior, uncertainty: Uncertainty) -> Iterator[Check]:
    """How well the data pin each kernel down, and whether its family suits them."""
    mesh, model = posterior.mesh, posterior.model
    for copy, name in _copies(mesh, model):
        family = model.space.families[copy]
        low, high = uncertainty.means[copy]
        if high > _VAGUE * low:
            yield Check(
                "vague_delay",
                f"The data hardly determine the mean delay of {name}: {low:.3g} to {high:.3g}.",
                "Use a longer record or a stronger excitation, or fix what you know.",
                serious=True,
            )
        if not isinstance(family, Gamma) or family.chain_lengths[0] == family.chain_lengths[1]:
            continue
        shortest, longest = uncertainty.chain_lengths[copy]
        is_found = mesh.sources[copy] < mesh.n_dynamic and copy not in copies_in_use(
            mesh.problem, forced_support(mesh.problem)
        )
        if is_found and shortest <= _ONE_STAGE[0] and longest < _ONE_STAGE[1]:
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
        elif _is_noisy(posterior) and (
            _mixture_gain(posterior, copy) / posterior.inflation
            > 2 * math.log(mesh.n_samples.sum()) + _CLOSE_RIVAL
        ):
            yield Check(
                "kernel_shape",
                f"A mixture would fit the memory of {name} clearly better than one gamma kernel.",
                'Refit with kernel="mixture".',
            )


def _is_noisy(posterior: Posterior) -> bool:
    """False for records so exact that what is left over is only the error of the mesh."""
    return posterior.model.stochastic or bool(
        np.any(posterior.linear.noise > posterior.mesh.least_noise)
    )


def _mixture_gain(posterior: Posterior, copy: int) -> float:
    """The deviance that moving weight to narrow bumps would save, to first order."""
    linear, mesh = posterior.linear, posterior.mesh
    kernel = posterior.model.space.kernel(posterior.model.point, copy)
    bumps = [GammaKernel(mean, _BUMP_SHAPE) for mean in kernel.mean * _BUMP_MEANS]
    n_cells = max(mesh.lag_cells(one) for one in (kernel, bumps[-1]))
    own = lag_weights(kernel, mesh.step, n_cells)
    extra = [
        linear.equations.kernel_forcing(
            linear.recalled, linear.slopes, copy, lag_weights(bump, mesh.step, n_cells) - own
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

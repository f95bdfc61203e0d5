"""The proposals of each kind of search, from the cheapest to the dearest."""

from __future__ import annotations

from .proposals.aliases import aliased_delays
from .proposals.changes import (
    changes_in_place_of_noise,
    changes_of_rivals,
    changes_with_terms,
    other_changes,
)
from .proposals.flip_flop import swapped_rates
from .proposals.growth import all_terms, more_terms
from .proposals.mixtures import more_components
from .proposals.noise_kind import other_kinds_of_noise
from .proposals.noise_model import (
    correlated_errors_of_rivals,
    free_pasts_of_rivals,
    other_noise_models,
    other_pasts,
    rivals_with_same_noise,
    without_process_noise,
)
from .proposals.remeshing import empty_starts, finer_mesh, judge_samples, mend_mesh
from .proposals.sweeps import delays_if_disturbed, further_delays, other_delays, other_delays_again
from .proposals.symmetries import symmetric_models
from .proposals.terms import (
    better_terms,
    pruned_models,
    related_memories,
    rivals_of_best,
    rivals_of_others,
)
from .search import Search, Start
from .starts.responses import linear_response, linear_rival
from .starts.smoothings import later_picks, second_picks, sweep_of_path, sweep_without_start


def _noise_or_changes(search: Search) -> list[Start]:
    """Each can hide the lack of the other, so they compete in one round."""
    return [*other_noise_models(search), *other_changes(search)]


def _noise_changes_or_delays(search: Search) -> list[Start]:
    """A further delay can imitate a change in time, and the reverse, so it competes with them."""
    return [*_noise_or_changes(search), *delays_if_disturbed(search)]


_READING = mend_mesh, other_kinds_of_noise, judge_samples
_NOISE = without_process_noise, _noise_or_changes
# Nothing that must grow from its start could be found after the starts were emptied.
_SAMPLES = finer_mesh, empty_starts

FULL_SEARCH = (
    better_terms,
    related_memories,
    second_picks,
    linear_response,
    sweep_of_path,
    *_READING,
    without_process_noise,
    _noise_changes_or_delays,
    changes_in_place_of_noise,
    changes_with_terms,
    other_delays,
    pruned_models,
    correlated_errors_of_rivals,
    sweep_without_start,
    more_terms,
    changes_of_rivals,
    free_pasts_of_rivals,
    linear_rival,
    aliased_delays,
    swapped_rates,
    symmetric_models,
    more_components,
    *_SAMPLES,
    other_pasts,
    rivals_with_same_noise,
    rivals_of_best,
)
LONG_SHOTS = (
    all_terms,
    other_delays_again,
    further_delays,
    later_picks,
    rivals_of_others,
)

# For a model whose delays are about right, and for one whose terms are given too.
SAME_DELAYS = better_terms, *_READING, *_NOISE, *_SAMPLES, other_pasts, rivals_of_best
SAME_TERMS = *_READING, *_NOISE, *_SAMPLES, other_pasts
# For the whole of a study, after a search on a part of it.
WHOLE_STUDY = better_terms, other_changes, judge_samples, other_pasts

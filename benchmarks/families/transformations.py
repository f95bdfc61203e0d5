"""Changes of a study that must not change its terms or its leading check."""

from dataclasses import replace

import numpy as np

from pysindy_lct import KnownModel

from . import FAMILIES
from .trial import terms_in


def _other_order_of_records(trial, rng):
    return replace(trial, records=trial.records[::-1])


def _other_order_of_constants(trial, rng):
    known = trial.settings["known"]
    constants = dict(reversed(known.constants.items()))
    other = KnownModel(
        known.equations, flows=known.flows, constants=constants, initial=known.initial
    )
    return replace(trial, settings=trial.settings | {"known": other})


def _other_unit_of_a_variable(trial, rng):
    name, factor = rng.choice(list(trial.records[0])), 10.0 ** rng.choice([-3, 3])
    return replace(
        trial, records=[one.assign(**{name: factor * one[name]}) for one in trial.records]
    )


def _other_unit_of_time(trial, rng):
    factor = rng.choice([1 / 24, 60, 3600])
    return replace(trial, records=[one.set_axis(factor * one.index) for one in trial.records])


_UNITS = _other_unit_of_a_variable, _other_unit_of_time
_ORDERS = _other_order_of_records, _other_order_of_constants
# Each kind of study, with the changes that apply to it.
TRANSFORMATIONS = {
    "plain": _UNITS,
    "mixed": _UNITS,
    "a hidden cycle": _UNITS,
    "records": (_other_order_of_records,),
    "stated": (_other_order_of_constants,),
    "subjects": (*_ORDERS, *_UNITS),
}


def _answer(trial):
    model = trial.fit()
    return terms_in(model), [check.name for check in model.checks_ if check.serious][:1]


def changes_answer(family, seed):
    """For each transformation of one study, whether its terms or its leading check change."""
    trial, rng = FAMILIES[family](seed), np.random.default_rng(seed)
    before = _answer(trial)
    return [_answer(change(trial, rng)) != before for change in TRANSFORMATIONS[family]]

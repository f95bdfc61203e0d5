"""Families of random cases with a known truth. Each is a function from a seed to a `Trial`."""

from functools import partial

from benchmarks import spoiled

from . import dosing, lacking, late_starts, plants, polynomial, positive, regimens, rings

FAMILIES = {
    "plain": polynomial.plain,
    "flows": polynomial.with_flow,
    "records": polynomial.in_records,
    "changes": polynomial.with_change,
    **{way: partial(polynomial.spoiled_by, way) for way in spoiled.WAYS},
    "paper": polynomial.of_the_paper,
    "stated": dosing.stated,
    "subjects": dosing.subjects,
    "many subjects": partial(dosing.subjects, counts=(40, 120)),
    "one complication": partial(positive.mixed, (0, 1)),
    "mixed": partial(positive.mixed, (2, 3)),
    **{f"{n} rows late": partial(late_starts.late_start, n) for n in late_starts.OFFSETS},
    "rings": rings.ring,
    "dosing designs": regimens.design,
    "stated and right": lambda seed: lacking.right_and_lacking(seed)[0],
    # Keep these two out of development, so that they can judge its result.
    "plants": plants.plant,
    "plants of two stages": partial(plants.plant, chain_length=2),
    "counts": positive.counted,
}

"""Stated models in ordinary experimental designs, with truths that are solved without the package.

Each design makes a record from a seed, fits it as a user would, and knows the right outcome.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pysindy as ps
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from pysindy_lct import Between, BlowUpError, DistributedDelaySINDy, KnownModel, Measurement

from .studies import quietly
from .systems import TOLERANCES


class Attempt(NamedTuple):
    """What a user gets from one draw: a model or an error, and the text of the warnings."""

    seed: int
    model: DistributedDelaySINDy | None
    error: Exception | None
    warned: list[str]


@dataclass(frozen=True)
class Design:
    """``fit`` takes a seed and gives the model, or raises. ``accepts`` judges an `Attempt`."""

    fit: Callable[[int], DistributedDelaySINDy]
    accepts: Callable[[Attempt], bool]
    may_refuse: bool = False

    def attempt(self, seed) -> Attempt:
        model = error = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                model = self.fit(seed)
            except Exception as raised:
                error = raised
        return Attempt(seed, model, error, [str(warning.message) for warning in caught])

    def judge(self, attempt) -> bool:
        refused = self.may_refuse and isinstance(attempt.error, ValueError)
        return (attempt.error is None or refused) and bool(self.accepts(attempt))

    def is_right(self, seed) -> bool:
        return self.judge(self.attempt(seed))


def _table(t, **columns):
    return pd.DataFrame(columns, pd.Index(t, name="time", dtype=float))


def _fit(x, equations, constants, initial=None, **settings):
    """``constants`` is a dict of unknowns, or the names of those that are free."""
    constants = constants if isinstance(constants, dict) else dict.fromkeys(constants)
    known = KnownModel(equations, constants=constants, initial=initial)
    return DistributedDelaySINDy(known=known, verbose=False, **settings).fit(x)


def _linear(matrix, start, t):
    return np.array([expm(np.multiply(matrix, time)) @ start for time in t])


def _near(value, truth, tolerance):
    return abs(value / truth - 1) <= tolerance


def _finds(attempt, tolerance, **truths):
    found = attempt.model.parameters_
    return all(_near(found[name], truth, tolerance) for name, truth in truths.items())


def _doubts(attempt):
    return [check.message for check in attempt.model.checks_ if check.serious]


def _oral(t, dose_times, kernel, k, amount=100):
    """c' = z / 20 − k c, where z delays the doses by a gamma kernel. It is exact."""
    mean, shape = kernel
    stage, since = shape / mean, np.maximum(np.subtract.outer(t, dose_times), 0)
    absorbed = stats.gamma(shape, scale=1 / (stage - k)).cdf(since) * (stage / (stage - k)) ** shape
    return amount / 20 * (absorbed * np.exp(-k * since)).sum(axis=1)


def _fit_oral(subjects, initial, **settings):
    equations = {"c": "dose_tau / V - k * c"}
    return _fit(subjects, equations, ["V", "k"], initial, controls={"dose": "pulses"}, **settings)


def _assayed(c, chance, sigma=0.1):
    """With log-normal noise. A row where ``c`` is 0 has no sample."""
    return np.where(c > 0, c * chance.lognormal(0, sigma, len(c)), np.nan)


_SAMPLING = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24])


def stiff(seed, fast=1e4):
    """``fast`` is what the fit is told of the fast rate."""
    t = np.arange(40.0)
    c = _linear([[-0.2, 0, 0], [0.2, -1e4, 0], [0, 1e4, -0.1]], [10, 0, 0], t)[:, 2]
    return _fit(
        _table(t, C=np.random.default_rng(seed).normal(c, 0.1)),
        {"A": "-k1 * A", "B": "k1 * A - fast * B", "C": "fast * B - k2 * C"},
        {"k1": None, "fast": fast, "k2": None},
        {"A": 10, "B": 0, "C": 0},
    )


def _finds_slow_rates(attempt):
    return _finds(attempt, 0.05, k1=0.2, k2=0.1) and not _doubts(attempt)


def _finds_slow_rates_in_either_order(attempt):
    # C is the same if the first two rates swap, and shows only that one of them is fast.
    found = attempt.model.parameters_
    return _near(min(found["k1"], found["fast"]), 0.2, 0.1) and _finds(attempt, 0.05, k2=0.1)


_TYPICAL_SUBJECT = {"CL": 28, "V": 60, "Q": 28, "V2": 140}


def two_compartments(seed):
    chance, duration, rate = np.random.default_rng(seed), 1 / 6, 150_000
    t = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 24, 48])
    subjects = []
    for _ in range(20):
        cl, v, q, v2 = chance.lognormal(np.log(list(_TYPICAL_SUBJECT.values())), 0.35)
        matrix = np.array([[-(cl + q) / v, q / v], [q / v2, -q / v2]])
        infused = np.linalg.solve(matrix, (expm(matrix * duration) - np.eye(2)) @ [rate / v, 0])
        c = _assayed(_linear(matrix, infused, t - duration)[:, 0], chance, 0.15)
        rates = np.r_[rate, np.zeros(len(t) + 1)]
        subjects.append(_table(np.r_[0, duration, t], c=np.r_[np.nan, np.nan, c], rate=rates))
    equations = {"c": "(rate - CL * c - Q * (c - p)) / V", "p": "Q * (c - p) / V2"}
    initial = {"c": 0, "p": 0}
    return _fit(subjects, equations, list(_TYPICAL_SUBJECT), initial, controls={"rate": "held"})


def _step_record(seed):
    chance, t = np.random.default_rng(seed), np.r_[0, np.arange(599.0)]
    # The states are y − 20, z and u.
    one_row = expm(np.array([[-0.008, 0.006, 0], [0, -1 / 15, 1 / 15], [0, 0, 0]]))
    path = [np.array([0, 0, 0.0]), np.array([0, 0, 40.0])]
    while len(path) < len(t):
        path.append(one_row @ path[-1] + [chance.normal(0, 0.04), 0, 0])
    rise, _, u = np.transpose(path)
    return _table(t, y=chance.normal(20 + rise, 0.08), u=u)


def step_in_first_row(seed):
    model = DistributedDelaySINDy(
        feature_library=ps.PolynomialLibrary(1), controls=["u"], delayed=["u"], verbose=False
    )
    return model.fit(_step_record(seed))


def _follows_the_step(attempt):
    model, record = attempt.model, _step_record(attempt.seed)
    terms = dict(zip(model.get_feature_names(), model.coefficients()[0], strict=True))
    try:
        y = quietly(model.simulate, None, record.index.to_numpy(), record[["u"]].to_numpy())
    except BlowUpError:
        return False
    # The disturbance alone moves y by about 0.3, in a rise of 30.
    follows = np.sqrt(np.mean((np.ravel(y) - record["y"].to_numpy()) ** 2)) < 1
    return _near(terms.get("u_tau", 0), 0.006, 0.25) and follows


def trough_dose_peak(seed):
    """Each interval has a trough, a dose and a peak at its start, and two later samples."""
    dose_times = 12.0 * np.arange(6)
    t, dose = np.add.outer(dose_times, [0, 0, 0, 4, 8]).ravel(), np.tile([0, 100.0, 0, 0, 0], 6)
    given = np.arange(len(t))[:, None] > np.flatnonzero(dose)
    c = 5 * (given * np.exp(-0.1 * np.subtract.outer(t, dose_times))).sum(axis=1) * (dose == 0)
    record = _table(t, c=_assayed(c, np.random.default_rng(seed), 0.05), dose=dose)
    return _fit(
        record, {"c": "dose / V - k * c"}, ["V", "k"], {"c": 0}, controls={"dose": "pulses"}
    )


def earlier_doses(seed):
    chance, dose_times = np.random.default_rng(seed), 12.0 * np.arange(11)
    t = np.r_[dose_times, 120 + np.array([0.5, 1, 2, 3, 4, 5, 6, 8, 10, 12])]
    c, dose = _oral(t, dose_times, (5, 3), 0.15) * (t >= 120), 100.0 * np.isin(t, dose_times)
    subjects = [_table(t, c=_assayed(c, chance), dose=dose) for _ in range(6)]
    # The volume is given, since one interval at a steady state hardly tells it from the delay.
    return _fit(subjects, {"c": "dose_tau / 20 - k * c"}, ["k"], controls={"dose": "pulses"})


def _finds_the_absorption(attempt):
    delays = attempt.model.delays_
    return len(delays) == 1 and _near(delays[0].mean, 5, 0.1) and not _doubts(attempt)


def switch(seed):
    t = np.arange(0, 40.1, 0.5)
    x = 5 * np.exp(-0.3 * t) + 2 / 0.3 * (1 - np.exp(-0.3 * np.maximum(t - 17.3, 0)))
    return _fit(
        _table(t, x=np.random.default_rng(seed).normal(x, 0.1)),
        {"x": "a * (1 + sign(t - T)) / 2 - k * x"},
        {"a": None, "k": None, "T": Between(5, 35)},
    )


def _times_the_switch(attempt):
    low, high = attempt.model.parameter_intervals_["T"]
    found = _finds(attempt, 0.01, T=17.3) and _finds(attempt, 0.1, a=2, k=0.3)
    return found and high - low < 0.5 and not _doubts(attempt)


def true_zero(seed):
    t = np.arange(0, 30.1, 0.5)
    x = 2 / 0.3 + (1 - 2 / 0.3) * np.exp(-0.3 * t)
    return _fit(
        _table(t, x=np.random.default_rng(seed).normal(x, 0.1)),
        {"x": "a + trend * t - k * x"},
        {"a": None, "k": None, "trend": Between(-np.inf, np.inf)},
    )


def _brackets_zero(attempt):
    # The Fisher information gives a width of 0.004.
    low, high = attempt.model.parameter_intervals_["trend"]
    return low <= 0 <= high and high - low < 0.01 and not _doubts(attempt)


def mirror(seed):
    c = _oral(_SAMPLING, [0], (1 / 1.2, 1), 0.3)
    return _fit(
        _table(_SAMPLING, c=_assayed(c, np.random.default_rng(seed))),
        {"depot": "-ka * depot", "c": "ka * depot / V - k * c"},
        ["ka", "k", "V"],
        {"depot": 100, "c": 0},
    )


def _gives_both_solutions(attempt):
    def holds_both(message):
        numbers = [float(text) for text in re.findall(r"\d+(?:\.\d+)?(?:e[-+]?\d+)?", message)]
        return all(any(_near(number, v, 0.05) for number in numbers) for v in (mirrored, volume))

    found, (low, high) = attempt.model.parameters_, attempt.model.parameter_intervals_["V"]
    volume, mirrored = found["V"], found["V"] * found["k"] / found["ka"]
    right = found["ka"] > found["k"] and _near(volume, 20, 0.25) and _near(mirrored, 5, 0.3)
    return right and low <= mirrored and volume <= high and any(map(holds_both, _doubts(attempt)))


def detection_limit(seed, initial=None):
    chance, subjects = np.random.default_rng(seed), []
    for amount in (50, 100, 150, 200, 100, 50):
        c = _oral(_SAMPLING, [0], (2, 4), 0.2, amount)
        c = np.fmax(_assayed(c, chance), 0.1)
        subjects.append(_table(_SAMPLING, c=c, dose=amount * (_SAMPLING == 0)))
    assay = Measurement(noise="proportional", detection_limit=0.1)
    return _fit_oral(subjects, initial, measurements={"c": assay})


def _as_with_the_start_given(attempt):
    given = Design(partial(detection_limit, initial={"c": 0}), bool).attempt(attempt.seed)
    if given.error:
        return False
    [ours], [theirs] = attempt.model.delays_, given.model.delays_
    return abs(ours.chain_length - theirs.chain_length) < 0.15 and _near(ours.mean, 2, 0.1)


def sparse_subjects(seed):
    chance, subjects = np.random.default_rng(seed), []
    for _ in range(40):
        t = np.r_[0, np.sort(chance.choice(_SAMPLING[2:], chance.integers(1, 4), replace=False))]
        c = _assayed(_oral(t, [0], (2, 4), 0.2), chance)
        subjects.append(_table(t, c=c, dose=100.0 * (t == 0)))
    return _fit_oral(subjects, {"c": 0})


def sparse_column(seed):
    """Only the two samples of the metabolite tell its rate of loss."""
    chance, t = np.random.default_rng(seed), np.arange(21.0)
    parent, metabolite = _linear([[-0.2, 0], [0.2, -0.1]], [10, 0], t).T
    metabolite = np.where(np.isin(t, [6, 16]), chance.normal(metabolite, 0.1), np.nan)
    return _fit(
        _table(t, parent=chance.normal(parent, 0.1), metabolite=metabolite),
        {"parent": "-k * parent", "metabolite": "k * parent - km * metabolite"},
        ["k", "km"],
        {"parent": 10, "metabolite": 0},
    )


def start_at_rest(seed):
    def rhs(time, r):
        drug = 10 * np.exp(-0.3 * time)
        return 20 / (1 + drug / 2) - 0.4 * r

    t = np.arange(0, 30.1, 0.5)
    r = solve_ivp(rhs, (0, 30), [50], t_eval=t, **TOLERANCES).y[0]
    return _fit(
        _table(t, R=np.random.default_rng(seed).normal(r, 1)),
        {"C": "-0.3 * C", "R": "kin / (1 + C / IC50) - kout * R"},
        ["kin", "kout", "IC50"],
        {"C": 10, "R": "kin / kout"},
    )


def mondays_backlog(seed):
    days = pd.date_range("2024-01-02", periods=182, name="date")
    t = np.arange(len(days))
    waves = 5000 * np.exp(-(((t - 50) / 18) ** 2)) + 8000 * np.exp(-(((t - 120) / 22) ** 2))
    cases = np.round(waves)
    # A day's cases are spread evenly over it, so the share that dies on each later day is the
    # second difference of the integral of the kernel's distribution function.
    lags, scale = np.arange(-1, len(t) + 1), 14 / 4
    integral = lags * stats.gamma.cdf(lags, 4, scale=scale)
    integral -= 14 * stats.gamma.cdf(lags, 5, scale=scale)
    expected = 0.02 * np.convolve(cases, np.diff(integral, 2))[: len(t)]
    deaths = np.random.default_rng(seed).poisson(expected).astype(float)
    for monday in np.flatnonzero(days.dayofweek == 0):
        deaths[monday] = deaths[monday - 2 : monday + 1].sum()
    deaths[days.dayofweek >= 5] = np.nan
    return _fit(
        pd.DataFrame({"cases": cases, "deaths": deaths}, days),
        {},
        ["fatal"],
        controls={"cases": "totals"},
        measurements={"deaths": Measurement("fatal * cases_tau", noise="counts", over="total")},
    )


def _allows_for_the_gaps(attempt):
    gaps = re.compile(r"\b(gaps?|NaN|weekends?|(missing|empty) (rows?|values?))\b", re.IGNORECASE)
    return _finds(attempt, 0.1, fatal=0.02) or any(map(gaps.search, _doubts(attempt)))


def zeros_on_dose_rows(seed):
    chance, dose_times, subjects = np.random.default_rng(seed), 12.0 * np.arange(4), []
    t = np.add.outer(dose_times, [1, 2, 3, 4, 6, 8, 12]).ravel()
    c, doses = _oral(t, dose_times, (2, 4), 0.15), _table(dose_times, c=0.0, dose=100.0)
    for _ in range(3):
        samples = _table(t, c=_assayed(c, chance), dose=0.0)
        subjects.append(pd.concat([samples, doses]).sort_index(kind="stable"))
    return _fit_oral(subjects, {"c": 0})


def _names_the_zeros(attempt):
    if attempt.error:
        messages = [str(attempt.error)]
    else:
        messages = [*attempt.warned, *(check.message for check in attempt.model.checks_)]
    zeros, doses = r"\bzeros?\b|(?<![\d.])0(?!\.?\d)", r"\b(dose|pulse)s?\b"
    return any(re.search(zeros, text.lower()) and re.search(doses, text) for text in messages)


CASES: dict[str, Design] = {
    "stiff, fast rate given": Design(stiff, _finds_slow_rates),
    "stiff, fast rate free": Design(partial(stiff, fast=None), _finds_slow_rates_in_either_order),
    "two compartments": Design(
        two_compartments, partial(_finds, tolerance=0.25, **_TYPICAL_SUBJECT)
    ),
    "a step in the first row": Design(step_in_first_row, _follows_the_step),
    "trough, dose and peak": Design(trough_dose_peak, partial(_finds, tolerance=0.1, V=20)),
    "earlier doses": Design(earlier_doses, _finds_the_absorption),
    "a switch": Design(switch, _times_the_switch),
    "a true 0": Design(true_zero, _brackets_zero),
    "a mirror": Design(mirror, _gives_both_solutions),
    "a detection limit": Design(detection_limit, _as_with_the_start_given),
    "sparse subjects": Design(sparse_subjects, partial(_finds, tolerance=0.15, V=20, k=0.2)),
    "a sparse column": Design(sparse_column, partial(_finds, tolerance=0.1, k=0.2, km=0.1)),
    "a start at rest": Design(
        start_at_rest, partial(_finds, tolerance=0.15, kin=20, kout=0.4, IC50=2)
    ),
    "Monday's backlog": Design(mondays_backlog, _allows_for_the_gaps),
    "zeros on dose rows": Design(zeros_on_dose_rows, _names_the_zeros, may_refuse=True),
}

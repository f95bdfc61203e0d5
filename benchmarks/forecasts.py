"""Whether 90% forecast bands hold 90% of the samples that come later.

``python -m benchmarks.forecasts [sections]`` prints Markdown tables and saves them in
``benchmarks/results``. The section ``real`` needs the folder that ``PYSINDY_LCT_DATA`` names.
"""

import os
from itertools import pairwise

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import signal

from . import instruments, real_records, scenarios, systems
from .studies import default_fit, over_draws, quietly, run_sections, table

LEVEL = 0.9
_LOGISTIC = systems.logistic(step=0.5)


def _autoregressive(seed):
    return np.arange(300.0), signal.lfilter(
        [1], [1, -0.85], np.random.default_rng(seed).normal(size=400)
    )[100:]


RECORDS = {
    "logistic, η = 0.2": lambda seed: (_LOGISTIC.t, _LOGISTIC.draw(0.2, seed)),
    "logistic with a disturbance": scenarios.stochastic_logistic,
    "x ← 0.85 x + white noise": _autoregressive,
    "boom and bust, as counts": lambda seed: (
        instruments.BOOM_AND_BUST.t,
        instruments.boom_and_bust("negative binomial", seed),
    ),
}


def held(name, seed):
    """The share of the last fifth of a record that lies in the band from the rest."""
    t, x = RECORDS[name](seed)
    x, cut = np.reshape(x, (len(t), -1)), int(0.8 * len(t))
    band = default_fit(x[:cut], t[:cut]).forecast(t[cut:], level=LEVEL)
    return np.mean((band.lower <= x[cut:]) & (x[cut:] <= band.upper))


def simulated():
    """The last fifth of each record, over 100 draws."""
    return table(
        ["record", "held"],
        [[name, f"{over_draws(held, 100, name).mean():.1%}"] for name in RECORDS],
    )


def _autoregression(early, late, column):
    """The forecast of the best order up to 12, by BIC. It is given the same future controls."""
    frame = pd.concat([early, late]).interpolate(limit_direction="both")
    y, u, cut = frame[column].to_numpy(copy=True), frame.drop(columns=column).to_numpy(), len(early)

    def terms(row, order):
        return np.r_[1, y[row - order : row], u[row - order + 1 : row + 1].ravel()]

    fits = []
    for order in range(1, 13):
        design = np.array([terms(row, order) for row in range(12, cut)])
        weights = np.linalg.lstsq(design, y[12:cut])[0]
        bic = len(design) * np.log(np.var(y[12:cut] - design @ weights)) + len(weights) * np.log(
            cut
        )
        fits.append((bic, order, weights))
    _, order, weights = min(fits, key=lambda fit: fit[0])
    for row in range(cut, len(y)):
        y[row] = terms(row, order) @ weights
    return y[cut:]


def _from_origin(model, early, late, column):
    controls = late.drop(columns=column)
    band = model.fit(early).forecast(late.index, controls if controls.size else None, level=LEVEL)
    seen = late[column]
    inside = (band.lower[column] <= seen) & (seen <= band.upper[column])
    errors = [band.estimate[column] - seen, _autoregression(early, late, column) - seen]
    return np.column_stack([inside, *errors])[seen.notna()]


def real():
    """The last 30% of two real records, refitted at six origins and forecast to the next."""
    folder, rows = os.environ["PYSINDY_LCT_DATA"], []
    records = {
        "blowflies, set 4": (
            real_records.blowfly_model(),
            real_records.blowflies(folder, 4).to_frame(),
            "N",
        ),
        "Kingstown well": (real_records.well_model(), real_records.well(folder), "Head"),
    }
    for name, (model, frame, column) in records.items():
        cuts = np.linspace(0.7 * len(frame), len(frame), 7).astype(int)
        folds = ((frame.iloc[:a], frame.iloc[a:b]) for a, b in pairwise(cuts))
        parts = Parallel(-1)(delayed(quietly)(_from_origin, model, *fold, column) for fold in folds)
        inside, *errors = np.vstack(parts).T
        rows.append(
            [name, f"{inside.mean():.1%}", *(f"{np.sqrt(np.mean(e**2)):.3g}" for e in errors)]
        )
    return table(["record", "held", "root mean square error", "that of an autoregression"], rows)


if __name__ == "__main__":
    run_sections("forecasts", __doc__, [simulated, real])

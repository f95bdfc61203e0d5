"""The plainest challenger: an autoregression, against the winner with correlated disturbances."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pysindy_lct._inference.likelihood.linear_model import LinearModel
from pysindy_lct._inference.likelihood.posterior import Posterior
from pysindy_lct._inference.likelihood.shocks import Shocks
from pysindy_lct._model.results import Check

# A share below this gives a forecast no draws.
_NEGLIGIBLE = 1e-3


class LinearChallenge(NamedTuple):
    """``share`` is the linear model's probability beside the winner."""

    share: float = 0.0
    checks: tuple[Check, ...] = ()


def linear_challenge(posterior: Posterior, penalty: float) -> LinearChallenge:
    """``penalty`` is that of the winner. It is doubted only if it loses even free of charge."""
    mesh, model = posterior.mesh, posterior.model
    assert model.noise is not None
    exact = any(mesh.samples.columns[a].is_exact(model.noise[a]) for a in mesh.problem.columns)
    if (exact and not model.stochastic) or (rival := LinearModel.of(mesh)) is None:
        return LinearChallenge()
    own = model.deviance - mesh.outlier_penalty - mesh.n_outliers @ np.log(model.noise)
    lead = own - Shocks(posterior).gain - rival.deviance
    share = float(expit((lead + penalty) / (2 * posterior.inflation)))
    check = Check(
        "autoregression",
        f"A plain autoregression predicts the samples better, by {lead + penalty:.0f} in BIC. The "
        "usual causes are a state that is not measured, a missing term or input, and samples that "
        "were smoothed or averaged.",
        "Pass raw samples, widen the library, or state the unmeasured part in a KnownModel.",
        serious=True,
    )
    return LinearChallenge(share * (share > _NEGLIGIBLE), (check,) * bool(lead > 0))

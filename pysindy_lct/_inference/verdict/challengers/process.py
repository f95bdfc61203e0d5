"""The evidence for additions to an equation whose weights have a normal prior.

The likelihood is linearised at the winner, so the weights are integrated out in closed form. An
addition then pays for just the freedom that it uses, and needs no penalty.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from pysindy_lct._inference.likelihood.posterior import Posterior
from pysindy_lct._inference.likelihood.state_space.drift import triangle
from pysindy_lct._util.typing import Bools, Floats

# The prior is even over these sizes of an addition, beside the spread of the equation's rate.
_SIZES = 2.0 ** np.arange(-7, 4)
# A process is drawn by so many of its principal shapes, which are found on so many nodes.
_SHAPES, _LANDMARKS = 60, 150


class Process:
    """A Gaussian process in some inputs, as a sum of shapes with weights of unit variance.

    It bends over about ``length`` standard deviations of each input.
    """

    def __init__(self, posterior: Posterior, variables: list[int], length: float) -> None:
        self.posterior, self.variables = posterior, variables
        values = posterior.linear.at.inputs[:, variables]
        self.lengths = length * values.std(axis=0) + 1e-300
        self.places = (values - values.mean(axis=0)) / self.lengths
        rows = slice(None, None, 1 + len(values) // _LANDMARKS)
        self.landmarks = self.places[rows]
        self.bumps = np.exp(-cdist(self.places, self.landmarks, "sqeuclidean") / 2)
        variances, axes = (part[..., -_SHAPES:] for part in np.linalg.eigh(self.bumps[rows]))
        felt = variances > 1e-9 * variances[-1]
        self.mixing = axes[:, felt] / np.sqrt(variances[felt])

    def leads(self, state: int, choices: list[Bools]) -> list[float]:
        """In one equation, in place of each of several (states, terms)."""
        columns = columns_of(self.posterior, state, self.bumps @ self.mixing)
        pull = self._pull(state, columns) if self.posterior.model.stochastic else 0.0
        return [lead_of(self.posterior, columns, dropped, pull) for dropped in choices]

    def _pull(self, state: int, columns: Floats) -> Floats:
        """A function that damps a disturbance makes a record likelier, whatever the residuals."""
        posterior, linear = self.posterior, self.posterior.linear
        by_slope = linear.adjoint.by_slope[:, state, self.variables] / self.lengths
        by_bump = by_slope @ self.landmarks.T - np.sum(by_slope * self.places, axis=1)[:, None]
        by_shape = np.sum(by_bump * self.bumps, axis=0) @ self.mixing
        # The winner's own parameters balance their pull against the residuals.
        balance = linear.columns @ (posterior.covariance @ posterior.gradient)
        return np.asarray(by_shape * linear.at.rates[:, state].std() / 2 + balance @ columns)


def columns_of(posterior: Posterior, state: int, shapes: Floats) -> Floats:
    """The whitened columns of (nodes, shapes) in one equation, each times the rate's spread."""
    linear, mesh = posterior.linear, posterior.mesh
    forcing = np.zeros((mesh.n_nodes, mesh.n_states, shapes.shape[1]))
    forcing[:, state] = mesh.integral @ shapes * linear.at.rates[:, state].std()
    return linear.whiten(forcing)


def lead_of(
    posterior: Posterior, columns: Floats, dropped: Bools, pull: Floats | float = 0.0
) -> float:
    """The deviance that ``columns`` save, in place of the ``dropped`` terms.

    The winner's other parameters are integrated out too. ``pull`` is half the gradient of what the
    deviance has besides its squares.
    """
    linear, free = posterior.linear, posterior.free
    gone = np.pad(dropped[free.varied], (0, len(free.places)))
    own = linear.residual - linear.columns @ (posterior.covariance @ posterior.gradient)
    misfit = own - linear.columns[:, gone] @ posterior.model.coefficients[dropped & free.varied]
    kept = np.count_nonzero(~gone)
    both = triangle(linear.columns[:, ~gone], columns, misfit)[kept:, kept:]
    columns, misfit = both[:, :-1], np.asarray(both[:, -1])
    _, roots, axes = np.linalg.svd(columns, full_matrices=False)
    shrinking = 1 + np.outer(_SIZES, roots) ** 2
    # The pull holds only near the winner, so it is believed only where it speaks for the winner.
    slopes = (misfit @ columns + np.outer([0, 1], pull)) @ axes.T
    saved = own @ own - misfit @ misfit + _SIZES**2 * np.min(slopes**2 @ (1 / shrinking).T, axis=0)
    return mixed(saved / posterior.inflation - np.log(shrinking).sum(axis=1))


def mixed(leads: Floats) -> float:
    """The lead of a mixture of equally likely alternatives."""
    return 2 * float(logsumexp(leads / 2, b=1 / leads.size))

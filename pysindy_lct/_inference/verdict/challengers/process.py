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
from pysindy_lct._inference.likelihood.state_space.linearisation import Linearisation
from pysindy_lct._util.typing import Floats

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
        values = posterior.linear.recalled.inputs[:, variables]
        self.lengths = length * values.std(axis=0) + 1e-300
        self.places = (values - values.mean(axis=0)) / self.lengths
        rows = slice(None, None, 1 + len(values) // _LANDMARKS)
        self.landmarks = self.places[rows]
        self.bumps = np.exp(-cdist(self.places, self.landmarks, "sqeuclidean") / 2)
        variances, axes = (part[..., -_SHAPES:] for part in np.linalg.eigh(self.bumps[rows]))
        felt = variances > 1e-9 * variances[-1]
        self.mixing = axes[:, felt] / np.sqrt(variances[felt])

    def beside(self, state: int) -> float:
        """Its lead, as an addition to one equation."""
        posterior = self.posterior
        columns = posterior.linear.whiten(self._forcing(state))
        pull = self._pull(state, columns) if posterior.model.stochastic else 0.0
        return lead_of(posterior.linear, columns, posterior.inflation, pull)

    def within(self, state: int, other: Linearisation) -> float:
        """Its lead, as an addition to that equation of another model on the winner's path."""
        return lead_of(other, other.whiten(self._forcing(state)), self.posterior.inflation)

    def _forcing(self, state: int) -> Floats:
        return forcing_of(self.posterior.linear, state, self.bumps @ self.mixing)

    def _pull(self, state: int, columns: Floats) -> Floats:
        """A function that damps a disturbance makes a record likelier, whatever the residuals."""
        posterior, linear = self.posterior, self.posterior.linear
        by_slope = linear.adjoint.by_slope[:, state, self.variables] / self.lengths
        by_bump = by_slope @ self.landmarks.T - np.sum(by_slope * self.places, axis=1)[:, None]
        by_shape = np.sum(by_bump * self.bumps, axis=0) @ self.mixing
        # The winner's own parameters balance their pull against the residuals.
        balance = linear.columns @ (posterior.covariance @ posterior.gradient)
        return np.asarray(by_shape * linear.at.rates[:, state].std() / 2 + balance @ columns)


def forcing_of(linear: Linearisation, state: int, shapes: Floats) -> Floats:
    """What (nodes, shapes) add to one state in each cell, each times the spread of its rate."""
    mesh = linear.mesh
    forcing = np.zeros((mesh.n_nodes, mesh.n_states, shapes.shape[1]))
    forcing[:, state] = mesh.integral @ shapes * linear.at.rates[:, state].std()
    return forcing


def lead_of(
    linear: Linearisation, columns: Floats, inflation: float, pull: Floats | float = 0.0
) -> float:
    """The deviance that further whitened ``columns`` save, with all parameters integrated out.

    ``pull`` is half the gradient of what the deviance has besides its squares.
    """
    known = linear.columns.shape[1]
    left = triangle(linear.columns, columns, linear.residual)[known:, known:]
    _, roots, axes = np.linalg.svd(left[:, :-1], full_matrices=False)
    shrinking = 1 + np.outer(_SIZES, roots) ** 2
    # The pull holds only near the winner, so it is believed only where it speaks for the winner.
    slopes = (left[:, -1] @ left[:, :-1] + np.outer([0, 1], pull)) @ axes.T
    saved = _SIZES**2 * np.min(slopes**2 @ (1 / shrinking).T, axis=0)
    return mixed(saved / inflation - np.log(shrinking).sum(axis=1))


def mixed(leads: Floats | list[float]) -> float:
    """The lead of a mixture of equally likely alternatives."""
    return 2 * float(logsumexp(np.divide(leads, 2), b=1 / np.size(leads)))

"""The passes of the compiled filter over one system, and the large arrays that they share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pysindy_lct._util.typing import Floats

from . import kalman

NOT_WANTED = np.empty((0, 0, 0))


class CovarianceGradient(NamedTuple):
    """That of Σ log F, as `kalman.smooth_covariance` gives it, and the path's variances."""

    by_row: Floats
    by_variance: Floats
    by_coefficient: Floats
    path_variances: Floats


class Passes:
    """The filter of a ``system``, from each segment's first ``covariances``.

    If it is ``reversible``, the first pass keeps what a gradient in the coefficients needs.
    """

    def __init__(self, system: kalman.StateSpace, covariances: Floats, reversible: bool) -> None:
        self.system, self._covariances = system, covariances
        size, n_rows = covariances.shape[1], len(system.row_variances)
        self._gains, self.innovation_variances = np.empty((n_rows, size)), np.empty(n_rows)
        self._gradients: dict[tuple[bool, bool], CovarianceGradient] = {}
        self._record = self._filter_covariance(reversible)

    def _filter_covariance(
        self, reversible: bool, cross: Floats = NOT_WANTED
    ) -> tuple[Floats, Floats] | None:
        """If ``reversible``, the last covariances and the rows that take them back."""
        shape = (*self.system.targets.shape, self._gains.shape[1])
        erased, covariances = (
            np.empty(shape) if reversible else NOT_WANTED,
            self._covariances.copy(),
        )
        kalman.filter_covariance(
            self.system, covariances, self._gains, self.innovation_variances, cross, erased
        )
        return (covariances, erased) if reversible else None

    def filter_means(
        self, means: Floats, forcing: Floats, innovations: Floats, values: Floats = NOT_WANTED
    ) -> None:
        """See `kalman.filter_means`, which works in place."""
        forcing = np.ascontiguousarray(forcing)
        kalman.filter_means(self.system, self._gains, means, forcing, innovations, values)

    def unheard(self, means: Floats, forcing: Floats) -> Floats:
        """The states that follow from the same, with no samples to hold them."""
        gains, forcing = np.zeros(self._gains.shape), np.ascontiguousarray(forcing)
        paths, misses = np.empty(forcing.shape), np.zeros((len(gains), forcing.shape[2]))
        kalman.filter_means(self.system, gains, means, forcing, misses, paths)
        return paths

    def smooth_means(
        self, smoothing_errors: Floats, values: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Correct one column in place. Returns the last two arrays of `kalman.smooth_errors`."""
        system, gains = self.system, self._gains
        process_errors = np.empty(system.variances.shape)
        adjoints = np.zeros(self._covariances.shape[:2])
        kalman.smooth_errors(system, gains, smoothing_errors, process_errors, adjoints)
        if values is not None:
            starts = (self._covariances @ adjoints[:, :, None])[:, :, 0]
            kalman.smooth_values(system, gains, smoothing_errors, process_errors, starts, values)
        return process_errors, adjoints

    def smooth_covariance(self, slopes: bool, path: bool) -> CovarianceGradient:
        """Its last two parts are empty, unless the ``slopes`` or the ``path`` are asked for."""
        if (slopes, path) in self._gradients:
            return self._gradients[slopes, path]
        system, gains, cross = self.system, self._gains, NOT_WANTED
        if path:
            # It is as large as the gains and seldom needed, so it is not kept from the first pass.
            self._filter_covariance(
                False, cross := np.empty((*system.variances.shape, gains.shape[1]))
            )
        record = (self._record or self._filter_covariance(True)) if slopes else None
        self._record = None
        found = CovarianceGradient(
            np.empty(len(gains)),
            np.empty(system.variances.shape),
            np.zeros(system.coefficients.shape if slopes else (0, 0)),
            np.empty(system.variances.shape if path else (0, 0)),
        )
        covariances, erased = record or (self._covariances, NOT_WANTED)
        kalman.smooth_covariance(
            system, gains, self.innovation_variances, cross, covariances, erased, *found
        )
        self._gradients[slopes, path] = found
        return found

"""The mean counts λ and foreground coefficients α at which the noise is fixed and the chains start."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ares_hpc.config.catalog import ForegroundSettings
from ares_hpc.errors import InputError
from ares_hpc.survey.gridding.voxels import Voxels
from ares_hpc.survey.stages.gridded import Gridded

_LEAST_MODULATION = 0.05
"""A fitted α leaves at least this share of the galaxies everywhere."""
_ITERATIONS = 8


class Fiducial:
    """The values that are given and, for the others, the best Poisson fit to the counts without clustering.

    The fit is Fisher scoring in α, under its prior, with each free λ at its best value for that α. Making one is
    collective. `best_mean_counts` are the λ that match each tracer's total counts.
    """

    def __init__(self, gridded: Gridded, foregrounds: Sequence[ForegroundSettings]) -> None:
        self._tracers, self._foregrounds = gridded.tracers, foregrounds
        self._voxel_volume, tracers = gridded.box.voxel_volume, gridded.tracers
        names = [foreground.name for foreground in foregrounds]
        self._acting = [np.array([names.index(name) for name in t.settings.foregrounds], dtype=int) for t in tracers]
        self._free = np.array([foreground.coefficient == "sample" for foreground in foregrounds], dtype=bool)
        self.alpha = np.array([0.0 if f.coefficient == "sample" else f.coefficient for f in foregrounds], dtype=float)
        low, high = self._limits()
        for iteration in range(_ITERATIONS if self._free.any() else 0):
            sums = gridded.add_up(f"moments{iteration}", self._moments)
            step, error = gridded.crew.on_root(partial(self._step, sums))
            self.alpha[self._free] = np.clip(self.alpha[self._free] + step, low[self._free], high[self._free])
            if np.all(np.abs(step) < 0.1 * error):
                break
        self.best_mean_counts = [float(found / expected) for found, expected in gridded.add_up("totals", self._totals)]

    def coefficients(self, tracer: int) -> np.ndarray:
        """The α of the templates that act on a tracer."""
        return self.alpha[self._acting[tracer]]

    def _totals(self, tracer: int, piece: Voxels) -> np.ndarray:
        return np.array([piece.counts.sum(), np.sum(piece.baseline * piece.modulation(self.coefficients(tracer)))])

    def _moments(self, tracer: int, piece: Voxels) -> np.ndarray:
        """The sums of N g, and below them of μ g gᵀ / λ, where g is the gradient of ln μ by ln λ and α."""
        alpha = self.coefficients(tracer)
        slopes = np.vstack([np.ones(len(piece.index)), piece.templates / (alpha[:, None] * piece.templates - 1)])
        moments = np.einsum("in,jn->ij", slopes * piece.baseline * piece.modulation(alpha), slopes)
        return np.vstack([np.einsum("in,n->i", slopes, piece.counts), moments])

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The range of each free α that keeps 1 − α T well above zero. A fixed one need only keep it positive."""
        lowest, highest = np.full((2, len(self.alpha)), [[-1e-30], [1e-30]])
        for tracer, acting in zip(self._tracers, self._acting, strict=True):
            lowest[acting] = np.minimum(lowest[acting], tracer.lowest)
            highest[acting] = np.maximum(highest[acting], tracer.highest)
        for foreground, alpha, low, high in zip(self._foregrounds, self.alpha, lowest, highest, strict=True):
            if max(alpha * low, alpha * high) >= 1:
                raise InputError(
                    f"foreground {foreground.name}: {foreground.file} reaches {high if alpha > 0 else low:.3g} in the "
                    f"survey, so coefficient = {alpha:g} makes the expected counts negative. Rescale either"
                )
        return (1 - _LEAST_MODULATION) / lowest, (1 - _LEAST_MODULATION) / highest

    def _step(self, sums: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The scoring step of the free α, and their Poisson errors."""
        information = np.diag([foreground.width**-2.0 for foreground in self._foregrounds])
        score = -information @ self.alpha
        for number, acting in enumerate(self._acting):
            if len(acting):
                own_score, own_information = self._evidence(number, sums[number][0], sums[number][1:])
                score[acting] += own_score
                information[np.ix_(acting, acting)] += own_information
        covariance = np.linalg.pinv(information[np.ix_(self._free, self._free)], hermitian=True)
        return covariance @ score[self._free], np.sqrt(np.abs(np.diag(covariance)))

    def _evidence(self, number: int, found: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One tracer's score and Fisher information on its α. Row 0 of the sums belongs to ln λ."""
        if (density := self._tracers[number].settings.mean_density) is not None:
            moments = moments * (density * self._voxel_volume)
            return (found - moments[0])[1:], moments[1:, 1:]
        information = moments - np.outer(moments[0], moments[0]) / moments[0, 0]
        mean_count = max(found[0], 0) / moments[0, 0]
        return (found - mean_count * moments[0])[1:], mean_count * information[1:, 1:]

"""The mean counts λ and foreground coefficients α at which the noise is fixed and the chains start."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ares_hpc.config.catalog import ForegroundSettings
from ares_hpc.config.stored import FIRST_REVISION
from ares_hpc.errors import InputError
from ares_hpc.survey.foregrounds import Templates, fit_foregrounds, modulation, moments
from ares_hpc.survey.gridding.voxels import Voxels
from ares_hpc.survey.stages.gridded import Gridded


class Fiducial:
    """The `foregrounds`, as given or fitted, and the `best_mean_counts` λ that match each tracer's total counts.

    Making one is collective.
    """

    def __init__(self, gridded: Gridded, foregrounds: Sequence[ForegroundSettings]) -> None:
        self._settings, self._names = foregrounds, [tracer.settings.foregrounds for tracer in gridded.tracers]
        for tracer, names in zip(gridded.tracers, self._names, strict=True):
            for name, low, high in zip(names, tracer.lowest, tracer.highest, strict=True):
                _require_positive(next(each for each in foregrounds if each.name == name), low, high)
        sampled = any(each.coefficient == "sample" for each in foregrounds)
        sums = list(zip(self._names, gridded.add_up("moments", self._moments), strict=True)) if sampled else []
        pivoted = gridded.catalogues.inputs.config.revision > FIRST_REVISION
        self.foregrounds = gridded.crew.on_root(partial(fit_foregrounds, foregrounds, sums, pivoted))
        self.best_mean_counts = [float(found / expected) for found, expected in gridded.add_up("totals", self._totals)]

    def modulation(self, tracer: int, piece: Voxels) -> np.ndarray:
        """What the foregrounds multiply a tracer's response by."""
        return np.broadcast_to(modulation(self.foregrounds, self._templates(tracer, piece)), piece.index.shape)

    def _templates(self, tracer: int, piece: Voxels) -> Templates:
        return dict(zip(self._names[tracer], piece.templates, strict=True))

    def _totals(self, tracer: int, piece: Voxels) -> np.ndarray:
        return np.array([piece.counts.sum(), np.sum(piece.baseline * self.modulation(tracer, piece))])

    def _moments(self, tracer: int, piece: Voxels) -> np.ndarray:
        return moments(self._settings, self._templates(tracer, piece), piece.counts, piece.baseline)


def _require_positive(foreground: ForegroundSettings, low: float, high: float) -> None:
    """Of the factor of a given coefficient, for a template that runs from `low` to `high`."""
    alpha = foreground.coefficient
    if alpha != "sample" and max(alpha * low, alpha * high) >= 1:
        raise InputError(
            f"foreground {foreground.name}: {foreground.file} reaches {high if alpha > 0 else low:.3g} in the "
            f"survey, so coefficient = {alpha:g} makes the expected counts negative. Rescale either"
        )

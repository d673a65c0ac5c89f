"""All that gridding needs of a catalogue but its points and its mask. It is small, so every rank can hold it."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ares_hpc.inputs.selection import Selection
from ares_hpc.mesh.box import Box
from ares_hpc.survey.data import Curve
from ares_hpc.survey.flux_limited import FluxLimited
from ares_hpc.survey.gridding.log import TracerLog
from ares_hpc.survey.gridding.voxels import Voxels, centres, lengths
from ares_hpc.survey.noise import Weighting
from ares_hpc.survey.randoms.density import RandomDensity
from ares_hpc.survey.randoms.projector import reconcile

LEAST_FILL = 0.1


@dataclass(frozen=True)
class View:
    """How a survey sees the sky. `seen` are some of its galaxies' directions, and `floor` the least response kept.

    `mean_count` is a rough λ in numbers of galaxies, and `picture` the `sky_picture` of the completeness.
    """

    selection: Selection
    seen: np.ndarray
    floor: float
    mean_count: float
    picture: np.ndarray


@dataclass(frozen=True)
class Sample:
    """One tracer before gridding. A periodic box has no `view`. Randoms bring a `density` and their own weighting.

    A sample that is cut in absolute magnitude has a `slope` which its selection does not tell.
    """

    log: TracerLog
    weighting: Weighting
    view: View | None = None
    density: RandomDensity | None = None
    random_weighting: Weighting | None = None
    slope: Curve | None = None
    flux_limited: FluxLimited | None = None

    @property
    def floor(self) -> float:
        return self.view.floor if self.view else 0.0

    def one_random(self, box: Box, position: np.ndarray) -> np.ndarray:
        """The variance of the randoms' count over its mean, in the unit of the response."""
        assert self.density and self.random_weighting
        return self.random_weighting.ratio_at(position) / (self.density.peak * box.voxel_volume)

    def reconciled(self, box: Box, voxels: Voxels, randoms: np.ndarray, sample_noise: bool = False) -> Voxels:
        """Turn the randoms' weight into the unit of the response, and let it overrule a response that is wrong.

        The smooth response spills over the footprint's edge and the cuts in redshift, into voxels that are empty and so
        have no noise. They would pull a sampled noise down, so it leaves out the voxels that the survey hardly fills.
        """
        assert self.density
        counted = randoms / (self.density.peak * box.voxel_volume)
        response = reconcile(voxels.response.astype(float), counted, self.one_random(box, centres(box, voxels.index)))
        keep = response > self.floor
        if sample_noise:
            reach = int(lengths(box.spacing) / 2 / self.density.step) + 1
            full = sliding_window_view(np.pad(self.density.radial, reach), 2 * reach + 1).max(axis=1)
            keep &= response > LEAST_FILL * full[self.density.steps(lengths(centres(box, voxels.index)))]
        return Voxels(voxels.index[keep], response[keep], voxels.templates[:, keep], counted[keep])

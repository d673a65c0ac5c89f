"""The variance of the shot noise: the three models of Jasche et al. (2010), with galaxy weights."""

from dataclasses import dataclass, field, replace

import numpy as np

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.survey.gridding.voxels import lengths
from ares_hpc.survey.pixels import coarsen_until, look_up

_GALAXIES_PER_SHELL = 2000
_MAX_SHELLS = 32
_POINTS_PER_PATCH = 200


@dataclass(frozen=True)
class Weighting:
    """What weights do to the noise. The default is no weights.

    A Poisson sum of weights has the variance `<w²>/<w>` times its mean. Weights often follow the distance, so this
    `ratio` and the `mean` weight are tabulated against `r`, in shells too wide to follow the clustering.
    `sky`, if there is one, multiplies the ratio in nested pixels.
    """

    r: np.ndarray = field(default_factory=lambda: np.zeros(1))
    mean: np.ndarray = field(default_factory=lambda: np.ones(1))
    ratio: np.ndarray = field(default_factory=lambda: np.ones(1))
    sky: np.ndarray | None = None

    @classmethod
    def measure(cls, weight: np.ndarray | None, distance: np.ndarray | None) -> "Weighting":
        """From the galaxies of a sample. Without distances, as in a periodic box, one value serves everywhere."""
        if weight is None:
            return cls()
        distance = np.zeros(len(weight)) if distance is None else distance
        shells = int(np.clip(len(weight) // _GALAXIES_PER_SHELL, 1, _MAX_SHELLS))
        shell = np.searchsorted(np.quantile(distance, np.arange(1, shells) / shells), distance)
        sums = np.array([np.bincount(shell, terms) for terms in (None, distance, weight, weight**2)])
        number, r, first, second = sums[:, sums[0] > 0]
        return cls(r / number, first / number, second / first)

    def with_sky(self, first: np.ndarray, second: np.ndarray, foreseen: np.ndarray) -> "Weighting":
        """From sums in nested pixels of w, of w², and of w times the ratio at the point's distance."""
        typical = second.sum() / first.sum()
        patches = len(coarsen_until(first, _POINTS_PER_PATCH * typical))
        # A few imagined points hold the factor near 1 in a patch that the survey only touches.
        second, foreseen = (sums.reshape(patches, -1).sum(axis=1) + 10 * typical**2 for sums in (second, foreseen))
        return replace(self, sky=second / foreseen)

    def ratio_at(self, position: np.ndarray) -> np.ndarray:
        ratio = np.interp(lengths(position), self.r, self.ratio)
        return ratio if self.sky is None else ratio * look_up(self.sky, position)

    def by_cell(self, patches: int, r: np.ndarray) -> np.ndarray:
        """The ratio (nested patch, distance), for patches no larger than those of `sky`."""
        sky = np.ones(1) if self.sky is None else self.sky
        return np.outer(np.repeat(sky, patches // len(sky)), np.interp(r, self.r, self.ratio))


def noise_variance(
    settings: CatalogSettings, counts: np.ndarray, expected: np.ndarray, weighting: Weighting, position: np.ndarray
) -> np.ndarray:
    """The variance of the counts of voxels centred at `position`, whose mean without clustering is `expected`."""
    ratio = weighting.ratio_at(position)
    if settings.noise == "expected":
        return ratio * expected
    one_galaxy = np.interp(lengths(position), weighting.r, weighting.mean)
    if settings.noise == "counts":
        return ratio * np.maximum(counts, settings.noise_floor * one_galaxy)
    return ratio * (np.maximum(counts, 0) + one_galaxy)

"""A smooth estimate of the density that the randoms were drawn from.

It is a map of the sky times the profile in distance of each direction's region. So it pools the randoms of a whole
line of sight and of a whole shell, and yet blurs neither the footprint's edges nor the cuts in redshift.
"""

from dataclasses import dataclass

import numpy as np

from ares_hpc.inputs.selection import Selection
from ares_hpc.survey.noise import Weighting
from ares_hpc.survey.pixels import coarsen_until, coarser, look_up, pixels_of
from ares_hpc.survey.randoms.histogram import Histogram
from ares_hpc.survey.randoms.regions import region_chances

PER_PIXEL = 8
"""The randoms that a pixel holds on average, at least, so that few are empty by chance."""
SMALLEST_REGION = 0.03
"""A region with a smaller share of the randoms, such as a strip along a border, has no radial modes of its own."""


@dataclass(frozen=True, eq=False)
class RandomDensity:
    """The response `sky[pixel] radial[step] depth[patch, shell]`, which is about 1 where the randoms are densest.

    `peak` is the weight of the randoms per (Mpc/h)³ where it is 1. Steps of `step` Mpc/h begin at `near`.
    `regions` numbers the region of each patch.
    """

    sky: np.ndarray
    radial: np.ndarray
    depth: np.ndarray
    regions: np.ndarray
    near: float
    step: float
    peak: float

    @classmethod
    def fit(cls, histogram: Histogram, weighting: Weighting) -> "RandomDensity":
        total, weights = histogram.sky.sum(), histogram.weights
        sky = coarsen_until(histogram.sky, PER_PIXEL * histogram.shell_squares.sum() / total)
        counts = weights / weighting.by_cell(len(weights), shell_centres(histogram))
        while len(weights) > len(sky):
            weights, counts = coarser(weights), coarser(counts)
        chances = region_chances(counts)
        profiles, pooled = chances.T @ weights, weights.sum(axis=0)
        shares = profiles.sum(axis=1) / total
        depth = chances @ (profiles / np.maximum(shares[:, None] * pooled, 1e-300))
        regions = np.argmax(chances[:, shares > SMALLEST_REGION], axis=1)

        volumes = np.diff(histogram.edges**3) / 3
        in_shells = pooled / volumes.reshape(len(pooled), -1).sum(axis=1)
        densest, typical = in_shells[pooled > 0.05 * pooled.max()].max(), np.sum(sky**2) / total
        peak = typical * len(sky) / (4 * np.pi) * densest / total
        sky, radial, depth = (
            t.astype(np.float32) for t in (sky / typical, histogram.radial / volumes / densest, depth)
        )
        return cls(sky, radial, depth, regions.astype(np.int8), histogram.near, histogram.step, float(peak))

    def __call__(self, points: np.ndarray, r: np.ndarray) -> np.ndarray:
        """At points (n, 3) of the box, whose distances are `r`."""
        pixel, step = pixels_of(self.sky, points), self.steps(r)
        values = self.sky[pixel] * self.radial[step]
        patches, shells = self.depth.shape
        return values * self.depth[pixel // (len(self.sky) // patches), step // (len(self.radial) // shells)]

    @property
    def region_count(self) -> int:
        return int(self.regions.max()) + 1

    def steps(self, r: np.ndarray) -> np.ndarray:
        return np.clip(((r - self.near) / self.step).astype(np.intp), 0, len(self.radial) - 1)

    def completeness(self, directions: np.ndarray) -> np.ndarray:
        return look_up(self.sky, directions)

    def selection(self) -> Selection:
        """The profile of all regions together, without its two outermost steps, which a cut leaves partly filled."""
        r, filled = self.near + self.step * (np.arange(len(self.radial)) + 0.5), np.flatnonzero(self.radial)
        inner = slice(filled[0] + 1, filled[-1]) if len(filled) > 2 else slice(None)
        return Selection.tabulated("randoms", r[inner], self.radial[inner].astype(float))


def shell_centres(histogram: Histogram) -> np.ndarray:
    edges = histogram.edges[:: histogram.steps]
    return (edges[1:] + edges[:-1]) / 2

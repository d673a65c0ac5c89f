"""The smooth density of the randoms, averaged over voxels, and set right where their counts contradict it."""

from collections.abc import Sequence

import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.rules import sobol_points
from ares_hpc.survey.gridding.voxels import SkyFunction, centres, lengths
from ares_hpc.survey.pixels import coarser, look_up, nside_of
from ares_hpc.survey.randoms.density import RandomDensity

CONTRADICTION = 14.0
"""The Poisson deviance at which a voxel's own count of randoms is trusted as much as the smooth density."""

_POINTS_AT_A_TIME = 2**16
_NEAR_VOXELS = 4


class DensityProjector:
    """Like `response.Projector`, for one tracer. All voxels take Sobol points, the more the smaller the grid."""

    def __init__(self, box: Box, density: RandomDensity, templates: Sequence[SkyFunction]) -> None:
        self.box, self._density, self._templates = box, density, templates
        self.rows = [slice(0, 1 + len(templates))]
        self._points = 64 if box.size <= 80**3 else 32 if box.size <= 160**3 else 16
        self._reach = float(lengths(box.spacing)) / 2
        self._filled = np.append(0, np.cumsum(density.radial > 0))
        sky = density.sky
        self._surroundings = [_with_neighbours(sky > 0)]
        while len(sky) > 48:
            sky = coarser(sky)
            self._surroundings.append(_with_neighbours(sky > 0))

    def plane(self, plane: int) -> tuple[np.ndarray, np.ndarray]:
        """The ascending places in a plane where the response may be positive, and the averages (row, place)."""
        places, middles = self._candidates(plane)
        near = lengths(middles) < _NEAR_VOXELS * self.box.spacing.max()
        means = np.empty((self.rows[0].stop, len(places)))
        for chosen, points in ((near, 16 * self._points), (~near, self._points)):
            means[:, chosen] = self._average(middles[chosen], sobol_points(points) * self.box.spacing)
        return places, means

    def reaches(self, plane: int) -> bool:
        return len(self._candidates(plane)[0]) > 0

    def _candidates(self, plane: int) -> tuple[np.ndarray, np.ndarray]:
        middles = centres(self.box, plane * self.box.plane_size + np.arange(self.box.plane_size))
        r = lengths(middles)
        live = (
            self._filled[self._density.steps(r + self._reach) + 1] > self._filled[self._density.steps(r - self._reach)]
        )
        unsure = live.copy()
        for surroundings in self._surroundings:
            # A pixel's neighbours cover at least this angle around it.
            judged = unsure & (self._reach < r * 0.6 / nside_of(surroundings))
            live[judged] = look_up(surroundings, middles[judged])
            unsure &= ~judged
        return np.flatnonzero(live), middles[live]

    def _average(self, middles: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        means, step = np.empty((self.rows[0].stop, len(middles))), _POINTS_AT_A_TIME // len(offsets)
        for start in range(0, len(middles), step):
            points = (middles[start : start + step, None] + offsets).reshape(-1, 3)
            r = lengths(points)
            response = self._density(points, r)
            rows = [response, *(response * template(points / r[:, None]) for template in self._templates)]
            means[:, start : start + step] = np.reshape(rows, (len(rows), -1, len(offsets))).mean(axis=2, dtype=float)
        return means


def reconcile(smooth: np.ndarray, counted: np.ndarray, one_random: np.ndarray) -> np.ndarray:
    """The smooth response, or the counted one where noise cannot explain the gap. `one_random` is variance / mean."""
    expected, found = smooth / one_random, np.maximum(counted, 0) / one_random
    deviance = 2 * (found * np.log(np.maximum(found, 1e-300) / expected) - found + expected)
    trust = (1 + np.tanh((deviance - CONTRADICTION) / 4)) / 2
    return smooth + trust * (found * one_random - smooth)


def _with_neighbours(marked: np.ndarray) -> np.ndarray:
    pixels, grown = Healpix_Base(nside_of(marked), "NEST"), marked.copy()
    for batch in np.array_split(np.flatnonzero(marked), len(marked) // _POINTS_AT_A_TIME + 1):
        around = pixels.neighbors(batch)
        grown[around[around >= 0]] = True
    return grown

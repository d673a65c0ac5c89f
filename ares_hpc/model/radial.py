"""The radial modes that a selection has absorbed, as templates.

A selection that was taken from the galaxies follows their clustering along the line of sight. The mean is then known
only up to a factor 1 + u(r), linear between knots.
"""

import numpy as np

from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.templates import Templates
from ares_hpc.survey.data import Tracer


def distances(box: Box, voxels: np.ndarray) -> np.ndarray:
    """From the observer to the centres of the voxels with these flat indices."""
    return np.sqrt(sum(box.centres(axis)[index] ** 2 for axis, index in enumerate(np.unravel_index(voxels, box.cells))))


class RadialModes(Templates):
    """One for each knot of each region. `weight` is the tracer's mean over its noise, on its voxels."""

    def __init__(self, mesh: Mesh, tracer: Tracer, weight: np.ndarray) -> None:
        place = distances(mesh.box, tracer.voxels) / tracer.radial_step
        first = int(min(mesh.team.gather(place.min(initial=np.inf))))
        self._knot = (place - first).astype(np.int32)
        count = max(mesh.team.gather(int(self._knot.max(initial=0)))) + 2
        upper = place - first - self._knot
        if tracer.regions is not None:
            self._knot += count * tracer.regions.astype(np.int32)
            count *= tracer.region_count
        self._shares = [(weight * share).astype(mesh.real) for share in (1 - upper, upper)]
        self.constant, self._backend = np.ones(count), mesh.backend

    def products(self, vector: np.ndarray) -> np.ndarray:
        lower, upper = self._shares_as(vector.dtype)
        return self._backend.spread_to_knots(vector, lower, upper, self._knot, len(self.constant))

    def subtract(self, coefficients: np.ndarray, vector: np.ndarray) -> None:
        lower, upper = self._shares_as(vector.dtype)
        self._backend.subtract_knots(coefficients, lower, upper, self._knot, vector)

    def gram(self, other: Templates, size: int) -> np.ndarray:
        if other is not self:
            return super().gram(other, size)
        (lower, upper), knot, count = self._shares_as(np.dtype(float)), self._knot, len(self.constant)
        own = np.bincount(knot, lower**2, count) + np.bincount(knot + 1, upper**2, count)
        shared = np.bincount(knot, lower * upper, count)[:-1]
        return np.diag(own) + np.diag(shared, 1) + np.diag(shared, -1)

    def _shares_as(self, real: np.dtype) -> list[np.ndarray]:
        return [share.astype(real, copy=False) for share in self._shares]

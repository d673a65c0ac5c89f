"""The radial modes that a selection has absorbed, as templates.

A selection that was taken from the galaxies follows their clustering along the line of sight. The mean is then known
only up to a factor 1 + u(r), linear between knots.
"""

import numpy as np

from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.team import to_host
from ares_hpc.model.templates import Templates
from ares_hpc.survey.data import Tracer


def distances(box: Box, voxels: np.ndarray) -> np.ndarray:
    """From the observer to the centres of the voxels with these flat indices, which may be on a GPU."""
    squares = (np.asarray(box.centres(axis) ** 2, like=voxels) for axis in range(3))
    return np.sqrt(sum(own[index] for own, index in zip(squares, np.unravel_index(voxels, box.cells), strict=True)))


class RadialModes(Templates):
    """One for each knot of each region. `weight` is the tracer's mean over its noise, on its voxels."""

    def __init__(self, mesh: Mesh, tracer: Tracer, weight: np.ndarray) -> None:
        place = distances(mesh.box, tracer.voxels) / tracer.radial_step
        first = int(min(mesh.team.gather(place.min(initial=np.inf))))
        knot = (place - first).astype(np.int32)
        count = max(mesh.team.gather(int(knot.max(initial=0)))) + 2
        upper = place - first - knot
        if tracer.regions is not None:
            knot += count * tracer.regions.astype(np.int32)
            count *= tracer.region_count
        self._shares = [(weight * mesh.placed(share)).astype(mesh.real) for share in (1 - upper, upper)]
        self.constant, self.xp, self._backend, self._knot = np.ones(count), mesh.xp, mesh.backend, mesh.placed(knot)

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
        own = to_host(self._backend.sums(knot, lower**2, count) + self._backend.sums(knot + 1, upper**2, count))
        shared = to_host(self._backend.sums(knot, lower * upper, count))[:-1]
        return np.diag(own) + np.diag(shared, 1) + np.diag(shared, -1)

    def _shares_as(self, real: np.dtype) -> list[np.ndarray]:
        return [share.astype(real, copy=False) for share in self._shares]

"""The radial modes that a selection has absorbed, and their marginalisation.

A selection that was taken from the galaxies follows their clustering along the line of sight. The mean is then known
only up to a factor 1 + u(r), linear between knots. Under a flat prior, integrating u out is the same as projecting
its templates out of the whitened data. The constant stays in, since it belongs to the mean density.
"""

import numpy as np

from ares_hpc.mesh.jit import compiled
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.survey.data import Tracer

# Combinations of knots that the voxels see less than this, relative to each knot alone, are not templates.
RANK_TOLERANCE = 1e-6


class RadialModes:
    """The templates of one tracer. `weight` is its mean over its noise on its voxels. Each region has its own knots."""

    def __init__(self, mesh: Mesh, tracer: Tracer, weight: np.ndarray) -> None:
        box, self._team = mesh.box, mesh.team
        indices = np.unravel_index(tracer.voxels, box.cells)
        place = np.sqrt(sum(box.centres(axis)[index] ** 2 for axis, index in enumerate(indices))) / tracer.radial_step
        first = int(min(self._team.gather(place.min(initial=np.inf))))
        self._knot = (place - first).astype(np.int32)
        count = max(self._team.gather(int(self._knot.max(initial=0)))) + 2
        upper = place - first - self._knot
        if tracer.regions is not None:
            self._knot += count * tracer.regions.astype(np.int32)
            count *= tracer.region_count
        self._lower, self._upper = ((weight * share).astype(mesh.real) for share in (1 - upper, upper))

        lower, upper = self._lower.astype(float), self._upper.astype(float)
        own = np.bincount(self._knot, lower**2, count) + np.bincount(self._knot + 1, upper**2, count)
        own, shared = self._team.sum([own, np.bincount(self._knot, lower * upper, count)])
        gram = np.diag(own) + np.diag(shared[:-1], 1) + np.diag(shared[:-1], -1)
        norms = np.sqrt(np.where(own > 0, own, 1.0))
        scale = np.outer(norms, norms)
        inverse = np.linalg.pinv(gram / scale, RANK_TOLERANCE, hermitian=True) / scale
        self._fit = self._team.broadcast(inverse - 1 / gram.sum())

    def remove(self, vector: np.ndarray) -> np.ndarray:
        """Project the templates out of a contiguous whitened vector, in place. Collective."""
        kernels, sums = compiled(vector.dtype), np.zeros(len(self._fit))
        lower, upper = (share.astype(vector.dtype, copy=False) for share in (self._lower, self._upper))
        kernels.spread_to_knots(vector, lower, upper, self._knot, sums)
        kernels.subtract_knots(self._fit @ self._team.sum(sums), lower, upper, self._knot, vector)
        return vector

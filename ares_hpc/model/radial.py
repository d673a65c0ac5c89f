"""The radial modes that a selection has absorbed, as templates.

A selection that was taken from the galaxies follows their clustering along the line of sight. The mean is then known
only up to a factor 1 + u(r), linear between knots.
"""

import numpy as np

from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.templates import Hats
from ares_hpc.survey.data import Tracer


def distances(box: Box, voxels: np.ndarray) -> np.ndarray:
    """From the observer to the centres of the voxels with these flat indices, which may be on a GPU."""
    squares = (np.asarray(box.centres(axis) ** 2, like=voxels) for axis in range(3))
    return np.sqrt(sum(own[index] for own, index in zip(squares, np.unravel_index(voxels, box.cells), strict=True)))


class RadialModes(Hats):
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
        super().__init__(mesh, weight, [(knot, 1 - upper, upper)], count)

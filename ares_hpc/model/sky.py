"""Templates that depend on the sky alone: maps of systematics, and all modes down to an angle."""

from itertools import pairwise

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.frames import lon_lat
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.team import to_host
from ares_hpc.model.templates import Hats, Templates
from ares_hpc.survey.data import MapTable, Tracer
from ares_hpc.survey.gridding.voxels import centres, lengths

# Their Gram matrix is dense, so set-up grows as the cube of this number, and a solve as its square.
MOST_ANGULAR_MODES = 4000


class Maps(Templates):
    """The columns of a table, in each of its groups. All of them cost one pass over the voxels, and one over cells."""

    def __init__(self, mesh: Mesh, maps: MapTable, weight: np.ndarray) -> None:
        self._cells = Hats(mesh, weight, [(maps.cells, np.ones(1), np.zeros(1))], len(maps.values) + 1)
        self._values, self._rows = mesh.placed(maps.values), [slice(*ends) for ends in pairwise(maps.starts.tolist())]
        self.constant, self.precision, self.xp = np.zeros(maps.strength.size), maps.precision, mesh.xp
        self._squares = self._cells.products(weight)

    def products(self, vector: np.ndarray) -> np.ndarray:
        sums = self._cells.products(vector).astype(vector.dtype)
        return np.concatenate([sums[rows] @ self._values[rows] for rows in self._rows]).astype(float)

    def subtract(self, coefficients: np.ndarray, vector: np.ndarray) -> None:
        sky = self.xp.zeros(len(self._squares))
        for rows, own in zip(self._rows, coefficients.astype(vector.dtype).reshape(len(self._rows), -1), strict=True):
            sky[rows] = self._values[rows] @ own
        self._cells.subtract(sky, vector)

    def gram(self, other: Templates, size: int) -> np.ndarray:
        if other is not self:
            return super().gram(other, size)
        gram, count = np.zeros((len(self.constant),) * 2), self._values.shape[1]
        for group, rows in enumerate(self._rows):
            own, values = slice(group * count, (group + 1) * count), self._values[rows]
            gram[own, own] = to_host((values.T * self._squares[rows]) @ values)
        return gram


class AngularModes(Hats):
    """In each range of distance, the functions that are linear between knots on circles of declination."""

    def __init__(self, mesh: Mesh, tracer: Tracer, weight: np.ndarray) -> None:
        position, steps = centres(mesh.box, tracer.voxels), int(np.ceil(180 / tracer.sky_angle))
        (lon, lat), shell = lon_lat(position), np.searchsorted(tracer.sky_splits, lengths(position))
        place = (lat / np.pi + 0.5) * steps
        below, lines = np.minimum(place.astype(int), steps - 1), []
        for circle, share in (below, 1 - (place - below)), (below + 1, place - below):
            arcs = np.maximum(np.round(2 * steps * np.sin(np.pi * circle / steps)), 1)
            along = lon / (2 * np.pi) * arcs
            upper = along - (arc := np.minimum(along.astype(int), arcs.astype(int) - 1))
            lines.append([(shell * (steps + 1) + circle) * (2 * steps + 1) + arc, share * (1 - upper), share * upper])
        used = np.concatenate(mesh.team.gather(np.union1d(lines[0][0], lines[1][0])))
        used = np.union1d(used, used + 1)
        if len(used) > MOST_ANGULAR_MODES:
            enough = tracer.sky_angle * 1.1 * np.sqrt(len(used) / MOST_ANGULAR_MODES)
            raise InputError(
                f"catalogue {tracer.name}: systematics.angle = {tracer.sky_angle:g} makes {len(used):,} angular modes, "
                f"and the limit is {MOST_ANGULAR_MODES:,}. Give at least {enough:.2g} degrees, or fewer z_splits"
            )
        super().__init__(mesh, weight, [(np.searchsorted(used, knot), *shares) for knot, *shares in lines], len(used))

"""The transforms of the observed voxels, pruned to the survey."""

import numpy as np

from ares_hpc.mesh.cpu.fourier import Columns, Planes
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.slabs import SurveyTranspose, split

# The pass along x works on pieces of about this size, which stay in cache while they are joined and parted.
PIECE_BYTES = 1_200_000


class PrunedTransform:
    """It skips empty rows along z and empty planes along y, and a convolution never stores the whole spectrum."""

    def __init__(self, mesh: Mesh, survey_planes: range, voxels: np.ndarray) -> None:
        self.mesh, self.planes, self.size = mesh, survey_planes, len(voxels)
        self._transpose = SurveyTranspose(mesh.box, mesh.team, survey_planes, mesh.complex, mesh.modes_shape[2])
        self._unitary = mesh.box.size**-0.5

        (rows, nx, depth), mine = mesh.modes_shape, mesh.share(survey_planes)
        height = max(1, min(PIECE_BYTES // (nx * depth * mesh.complex.itemsize), rows // mesh.threads))
        self._row_groups = [slice(i, min(i + height, rows)) for i in range(0, rows, height)]
        self._columns = [self._transpose.spare(height) for _ in range(mesh.threads)]
        self._x = [Columns(nx, mesh.real) for _ in range(mesh.threads)]
        self._yz = []
        for own in split(mine, mesh.threads):
            ends = np.array([own.start, own.stop]) * mesh.box.plane_size
            first, last = np.searchsorted(voxels, ends)
            spectra = self._transpose.planes[:, own.start - mine.start : own.stop - mine.start].swapaxes(0, 1)
            self._yz.append(Planes(spectra, mesh.box.cells[2], voxels[first:last] - ends[0], int(first)))

    def to_modes(self, vector: np.ndarray, weight: np.ndarray) -> np.ndarray:
        modes = np.empty(self.mesh.modes_shape, self.mesh.complex)

        def along_x(rows: slice, thread: int) -> None:
            columns = self._transpose.joined(rows, self._columns[thread])
            self._x[thread].forward(columns, modes[rows], self.planes.start)

        self._forward_planes(vector, weight)
        self.mesh.each(along_x, self._row_groups)
        return modes

    def from_modes(self, modes: np.ndarray, weight: np.ndarray) -> np.ndarray:
        def along_x(rows: slice, thread: int) -> None:
            columns = self._transpose.room(rows, self._columns[thread])
            self._x[thread].backward(modes[rows], columns, self.planes.start)
            self._transpose.part(rows, columns)

        self.mesh.each(along_x, self._row_groups)
        return self._backward_planes(weight, np.empty(self.size, self.mesh.real))

    def convolve(self, vector: np.ndarray, weight: np.ndarray, factor: np.ndarray, out: np.ndarray) -> np.ndarray:
        def along_x(rows: slice, thread: int) -> None:
            columns = self._transpose.joined(rows, self._columns[thread])
            self._x[thread].convolve(columns, factor[rows], self.planes.start)
            self._transpose.part(rows, columns)

        self._forward_planes(vector, weight)
        self.mesh.each(along_x, self._row_groups)
        return self._backward_planes(weight, out)

    def _forward_planes(self, vector: np.ndarray, weight: np.ndarray) -> None:
        """Transform along z and y, and hand each rank its k_y."""
        self.mesh.each(lambda planes, _: planes.forward(vector, weight, self._unitary), self._yz)
        self._transpose.to_blocks()

    def _backward_planes(self, weight: np.ndarray, out: np.ndarray) -> np.ndarray:
        """The transpose of `_forward_planes`."""
        self._transpose.to_planes()
        self.mesh.each(lambda planes, _: planes.backward(out, weight, self._unitary), self._yz)
        return out

"""Vectors on the observed voxels, and their transforms, pruned to the survey."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.slabs import SurveyTranspose

# Each pass works on pieces of about this size, which stay in cache between its stages.
PIECE_BYTES = 1_200_000

# A linear map that writes into its second argument, and returns it.
Operator = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Piece:
    """A few planes, cropped to the rows that hold observed voxels, with those voxels as runs along z."""

    planes: slice
    rows: slice
    shape: tuple[int, int, int]
    starts: np.ndarray
    places: np.ndarray


class Space:
    """Vectors that are spread over a team. This rank holds `size` entries: numbers `start` to `stop` of `total`."""

    def __init__(self, mesh: Mesh, size: int) -> None:
        self.mesh = mesh
        counts = mesh.team.gather(size)
        self.size, self.total = size, sum(counts)
        self.start = sum(counts[: mesh.team.rank])
        self.stop = self.start + self.size

    def dot(self, first: np.ndarray, second: np.ndarray) -> float:
        """The scalar product over all ranks."""
        return float(self.mesh.team.sum(self.mesh.kernels.dot(first, second)))


class Observed(Space):
    """Vectors on the observed `voxels`, in the order of their flat indices.

    The ranks share the survey's planes evenly, wherever it lies in the box. A transform skips empty rows along z and
    empty planes along y, and a convolution never stores the whole spectrum.
    """

    def __init__(self, mesh: Mesh, survey_planes: range, voxels: np.ndarray) -> None:
        super().__init__(mesh, len(voxels))
        self.voxels, self.planes = voxels, survey_planes
        self._transpose = SurveyTranspose(mesh.box, mesh.team, survey_planes, mesh.complex, mesh.modes_shape[2])
        self._unitary = mesh.box.size**-0.5

        (nx, ny, nz), depth = mesh.box.cells, mesh.modes_shape[2]
        mine, rows = mesh.share(survey_planes), len(mesh.rows)
        most = PIECE_BYTES // (max(nx, ny) * depth * mesh.complex.itemsize)
        thickness, height = (max(1, min(most, count // mesh.threads)) for count in (len(mine), rows))
        self._pieces = [self.piece(mine[i : i + thickness], voxels) for i in range(0, len(mine), thickness)]
        self._row_groups = [slice(i, min(i + height, rows)) for i in range(0, rows, height)]
        self._grids = [np.empty(thickness * ny * nz, mesh.real) for _ in range(mesh.threads)]
        self._sheets = [np.empty((thickness, ny, depth), mesh.complex) for _ in range(mesh.threads)]
        self._columns = [self._transpose.spare(height) for _ in range(mesh.threads)]

    def to_modes(self, vector: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """F(weight * vector), with zeros outside the survey."""
        modes = np.empty(self.mesh.modes_shape, self.mesh.complex)

        def along_x(rows: slice, thread: int) -> None:
            columns = self._transpose.joined(rows, self._columns[thread])
            self.mesh.fourier[thread].x.forward(columns, modes[rows], self.planes.start)

        with self.mesh.transforming(1):
            self._forward_planes(vector, weight)
            self.mesh.each(along_x, self._row_groups)
        return modes

    def from_modes(self, modes: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """weight * F⁻¹(modes), on the observed voxels."""

        def along_x(rows: slice, thread: int) -> None:
            columns = self._transpose.room(rows, self._columns[thread])
            self.mesh.fourier[thread].x.backward(modes[rows], columns, self.planes.start)
            self._transpose.part(rows, columns)

        with self.mesh.transforming(1):
            self.mesh.each(along_x, self._row_groups)
            return self._backward_planes(weight, np.empty(self.size, self.mesh.real))

    def convolve(self, vector: np.ndarray, weight: np.ndarray, factor: np.ndarray, out: np.ndarray) -> np.ndarray:
        """out = weight * F⁻¹(factor * F(weight * vector)), for a real `factor` shaped like a spectrum."""

        def along_x(rows: slice, thread: int) -> None:
            columns = self._transpose.joined(rows, self._columns[thread])
            self.mesh.fourier[thread].x.convolve(columns, factor[rows], self.planes.start)
            self._transpose.part(rows, columns)

        with self.mesh.transforming(2):
            self._forward_planes(vector, weight)
            self.mesh.each(along_x, self._row_groups)
            return self._backward_planes(weight, out)

    def _forward_planes(self, vector: np.ndarray, weight: np.ndarray) -> None:
        """Transform along z and y, and hand each rank its k_y."""

        def transform(piece: Piece, thread: int) -> None:
            grid, sheets, planes = self._workspace(piece, thread)
            self.mesh.kernels.scatter(vector, weight, self._unitary, piece.starts, piece.places, grid.reshape(-1))
            self.mesh.fourier[thread].z.from_real(grid[:, None], sheets[:, None])
            self.mesh.fourier[thread].y.forward(sheets, planes, piece.rows.start)

        self.mesh.each(transform, self._pieces)
        self._transpose.to_blocks()

    def _backward_planes(self, weight: np.ndarray, out: np.ndarray) -> np.ndarray:
        """The transpose of `_forward_planes`."""

        def transform(piece: Piece, thread: int) -> None:
            grid, sheets, planes = self._workspace(piece, thread)
            self.mesh.fourier[thread].y.backward(planes, sheets, piece.rows.start)
            self.mesh.fourier[thread].z.to_real(sheets[:, None], grid[:, None])
            self.mesh.kernels.gather(grid.reshape(-1), weight, self._unitary, piece.starts, piece.places, out)

        self._transpose.to_planes()
        self.mesh.each(transform, self._pieces)
        return out

    def _workspace(self, piece: Piece, thread: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        planes, rows, depth = piece.shape
        grid = self._grids[thread][: planes * rows * depth].reshape(piece.shape)
        return grid, self._sheets[thread][:planes, :rows], self._transpose.planes[:, piece.planes].transpose(1, 0, 2)

    def piece(self, planes: range, voxels: np.ndarray) -> Piece:
        """Some of this rank's planes, with the runs of `voxels`, which are all or some of the observed ones."""
        box, mine = self.mesh.box, self.mesh.share(self.planes)
        ends = np.array([planes.start, planes.stop]) * box.plane_size
        j = self.voxels[slice(*np.searchsorted(self.voxels, ends))] // box.cells[2] % box.cells[1]
        # Rows are transformed in pairs, which must not depend on the pieces.
        rows = slice(int(j.min()) // 2 * 2, min(int(j.max()) // 2 * 2 + 2, box.cells[1])) if j.size else slice(0, 1)
        shape = (len(planes), rows.stop - rows.start, box.cells[2])
        first, last = np.searchsorted(voxels, ends)
        i, j, k = np.unravel_index(voxels[first:last], box.cells)
        places = ((i - planes.start) * shape[1] + j - rows.start) * shape[2] + k
        runs = np.flatnonzero(np.diff(places, prepend=-2) != 1)
        local = slice(planes.start - mine.start, planes.stop - mine.start)
        return Piece(local, rows, shape, np.append(first + runs, last), places[runs])

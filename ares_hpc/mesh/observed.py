"""Vectors on the observed voxels, and their transforms, pruned to the survey."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from ducc0 import fft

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
        self._transpose = SurveyTranspose(mesh.box, mesh.team, survey_planes, mesh.complex)
        self._unitary = mesh.box.size**-0.5

        (nx, ny, nz), depth = mesh.box.cells, mesh.modes_shape[2]
        mine, rows = mesh.share(survey_planes), len(mesh.rows)
        thickness = max(1, min(PIECE_BYTES // (max(nx, ny) * depth * mesh.complex.itemsize), len(mine) // mesh.threads))
        self._pieces = [self.piece(mine[i : i + thickness]) for i in range(0, len(mine), thickness)]
        self._row_groups = [slice(i, min(i + thickness, rows)) for i in range(0, rows, thickness)]
        self._grids = [np.empty(thickness * ny * nz, mesh.real) for _ in range(mesh.threads)]
        self._sheets = [np.empty((thickness, ny, depth), mesh.complex) for _ in range(mesh.threads)]
        self._columns = [np.empty((thickness, nx, depth), mesh.complex) for _ in range(mesh.threads)]
        self._padded = [np.zeros_like(columns) for columns in self._columns]

    def to_modes(self, vector: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """F(weight * vector), with zeros outside the survey."""
        modes = np.empty(self.mesh.modes_shape, self.mesh.complex)

        def along_x(rows: slice, thread: int) -> None:
            fft.c2c(self._load(rows, thread), axes=(1,), out=modes[rows])

        with self.mesh.transforming(1):
            self._forward_planes(vector, weight, self._unitary)
            self.mesh.each(along_x, self._row_groups)
        return modes

    def from_modes(self, modes: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """weight * F⁻¹(modes), on the observed voxels."""

        def along_x(rows: slice, thread: int) -> None:
            self._store(rows, modes[rows], thread)

        with self.mesh.transforming(1):
            self.mesh.each(along_x, self._row_groups)
            return self._backward_planes(weight, self._unitary, np.empty(self.size, self.mesh.real))

    def convolve(self, vector: np.ndarray, weight: np.ndarray, factor: np.ndarray, out: np.ndarray) -> np.ndarray:
        """out = weight * F⁻¹(factor * F(weight * vector)), for a real `factor` shaped like a spectrum."""
        mesh = self.mesh

        def along_x(rows: slice, thread: int) -> None:
            columns = self._columns[thread][: rows.stop - rows.start]
            fft.c2c(self._load(rows, thread), axes=(1,), out=columns)
            mesh.kernels.multiply(mesh.flat(columns), factor[rows].reshape(-1), 1 / mesh.box.size)
            self._store(rows, columns, thread)

        with mesh.transforming(2):
            self._forward_planes(vector, weight, 1.0)
            mesh.each(along_x, self._row_groups)
            return self._backward_planes(weight, 1.0, out)

    def _forward_planes(self, vector: np.ndarray, weight: np.ndarray, scale: float) -> None:
        """Transform along z and y, and hand each rank its k_y."""

        def transform(piece: Piece, thread: int) -> None:
            grid, sheets, planes = self._workspace(piece, thread)
            self.mesh.kernels.scatter(vector, weight, scale, piece.starts, piece.places, grid.reshape(-1))
            sheets[:, : piece.rows.start] = 0
            sheets[:, piece.rows.stop :] = 0
            fft.r2c(grid, axes=(2,), out=sheets[:, piece.rows])
            fft.c2c(sheets, axes=(1,), out=planes)

        self.mesh.each(transform, self._pieces)
        self._transpose.to_blocks()

    def _backward_planes(self, weight: np.ndarray, scale: float, out: np.ndarray) -> np.ndarray:
        """The transpose of `_forward_planes`."""

        def transform(piece: Piece, thread: int) -> None:
            grid, sheets, planes = self._workspace(piece, thread)
            fft.c2c(planes, axes=(1,), forward=False, out=sheets)
            fft.c2r(sheets[:, piece.rows], axes=(2,), lastsize=piece.shape[2], forward=False, out=grid)
            self.mesh.kernels.gather(grid.reshape(-1), weight, scale, piece.starts, piece.places, out)

        self._transpose.to_planes()
        self.mesh.each(transform, self._pieces)
        return out

    def _workspace(self, piece: Piece, thread: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        planes, rows, depth = piece.shape
        grid = self._grids[thread][: planes * rows * depth].reshape(piece.shape)
        return grid, self._sheets[thread][:planes], self._transpose.planes[:, piece.planes].transpose(1, 0, 2)

    def _load(self, rows: slice, thread: int) -> np.ndarray:
        """Some k_y of every rank's planes, padded with zeros to the whole x axis."""
        columns = self._padded[thread][: rows.stop - rows.start]
        for planes, block in self._transpose.blocks:
            columns[:, planes.start : planes.stop] = block[rows]
        return columns

    def _store(self, rows: slice, modes: np.ndarray, thread: int) -> None:
        """Transform some k_y back along x, and keep the survey's planes."""
        columns = self._columns[thread][: rows.stop - rows.start]
        fft.c2c(modes, axes=(1,), forward=False, out=columns)
        for planes, block in self._transpose.blocks:
            block[rows] = columns[:, planes.start : planes.stop]

    def piece(self, planes: range) -> Piece:
        """Some of this rank's planes."""
        box, voxels, mine = self.mesh.box, self.voxels, self.mesh.share(self.planes)
        first, last = np.searchsorted(voxels, [planes.start * box.plane_size, planes.stop * box.plane_size])
        i, j, k = np.unravel_index(voxels[first:last], box.cells)
        rows = slice(int(j.min()), int(j.max()) + 1) if j.size else slice(0, 1)
        shape = (len(planes), rows.stop - rows.start, box.cells[2])
        places = ((i - planes.start) * shape[1] + j - rows.start) * shape[2] + k
        runs = np.flatnonzero(np.diff(places, prepend=-2) != 1)
        local = slice(planes.start - mine.start, planes.stop - mine.start)
        return Piece(local, rows, shape, np.append(first + runs, last), places[runs])

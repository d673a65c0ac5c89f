"""A field, and the derivatives of a potential along each voxel's line of sight, in one pruned transform.

With the position x from the observer, A = x·∇Φ and B = −x_i x_j ∂_i ∂_j Φ. Written out with the field s, these are ten
transforms, or 30 passes along an axis. But a coordinate is known after its own pass, and terms can be added there.
That leaves 4 passes along x, 7 along y and 6 along z, and one transpose.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ares_hpc.mesh import sightline_kernels
from ares_hpc.mesh.jit import compiled
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.observed import Observed, Piece
from ares_hpc.mesh.slabs import SurveyTranspose

ALONG_X, ALONG_Y, ALONG_Z = 4, 7, 6
# The work of one direction, in three-dimensional transforms.
TRANSFORMS = (ALONG_X + ALONG_Y + ALONG_Z) / 3
# The slots of a piece along y take about this much, so that they stay in cache beside its grid.
SLOT_BYTES = 800_000

# On each set of voxels: s, and the weighted sum of A and B.
Pairs = Sequence[tuple[np.ndarray, np.ndarray]]
Kernel = Callable[..., None]


class Weighted(NamedTuple):
    """Some of the observed voxels, and the weights of A and of B on them."""

    voxels: np.ndarray
    on_a: np.ndarray
    on_b: np.ndarray


def wavenumbers(mesh: Mesh, axis: int) -> np.ndarray:
    """The rows k and k² of an axis. The first is zero at Nyquist, where a wave has no sign."""
    k, cells = mesh.box.wavenumbers(axis), mesh.box.cells[axis]
    return np.array([k * (2 * np.arange(len(k)) != cells), k**2], mesh.real)


def _lines(slots: np.ndarray) -> np.ndarray:
    """The slots of each line, end to end."""
    return slots.reshape(*slots.shape[:2], -1)


class Sightlines:
    """The map from the modes of s and of a source k²Φ to `Pairs` on the `sets` of voxels. It is collective."""

    def __init__(self, observed: Observed, sets: Sequence[Weighted]) -> None:
        self.mesh = mesh = observed.mesh
        (nx, ny, nz), (rows, _, depth) = mesh.box.cells, mesh.modes_shape
        self._sets, self._kernels = sets, compiled(mesh.real, sightline_kernels)
        self._k_x, self._k_y = wavenumbers(mesh, 0), wavenumbers(mesh, 1)
        self._k_z, self._unitary = np.repeat(wavenumbers(mesh, 2), 2, axis=1), mesh.box.size**-0.5
        mine = mesh.share(observed.planes)
        x, self._y, self._z = (mesh.box.centres(axis).astype(mesh.real) for axis in range(3))
        self._x = x[mine.start : mine.stop]

        # The slots travel together, as the parts of one item.
        item = np.dtype([("slots", mesh.complex, (ALONG_X,))])
        self._transpose = SurveyTranspose(mesh.box, mesh.team, observed.planes, item)
        self._planes = self._transpose.planes.view(mesh.real).reshape(ny, len(mine), ALONG_X, 2 * depth)
        self._blocks = [
            (slice(planes.start, planes.stop), block.view(mesh.complex).reshape(rows, len(planes), ALONG_X, depth))
            for planes, block in self._transpose.blocks
        ]
        self._survey = slice(observed.planes.start, observed.planes.stop)

        fitting = SLOT_BYTES // (ALONG_Y * max(nx, ny) * depth * mesh.complex.itemsize)
        thickness = max(1, min(fitting, len(mine) // mesh.threads))
        pieces = [observed.piece(mine[i : i + thickness]) for i in range(0, len(mine), thickness)]
        self._pieces = [(piece, [self._runs(piece, mine, each.voxels) for each in sets]) for piece in pieces]
        self._row_groups = [slice(i, min(i + thickness, rows)) for i in range(0, rows, thickness)]
        threads = range(mesh.threads)
        self._grids = [np.empty(thickness * ny * ALONG_Z * nz, mesh.real) for _ in threads]
        self._sheets = [np.empty((thickness, ny, ALONG_Y, depth), mesh.complex) for _ in threads]
        self._columns = [np.empty((thickness, nx, ALONG_X, depth), mesh.complex) for _ in threads]
        self._modes = [np.empty((2, thickness, nx, depth), mesh.complex) for _ in threads]

    def from_modes(self, density: np.ndarray, source: np.ndarray) -> Pairs:
        with self.mesh.transforming(round(TRANSFORMS)):
            self.mesh.each(
                lambda rows, thread: self._store(rows, density[rows], source[rows], thread), self._row_groups
            )
            return self._backward_planes()

    def to_modes(self, pairs: Pairs) -> list[np.ndarray]:
        """The transpose of `from_modes`."""
        density, source = (np.empty(self.mesh.modes_shape, self.mesh.complex) for _ in range(2))
        with self.mesh.transforming(round(TRANSFORMS)):
            self._forward_planes(pairs)
            self.mesh.each(lambda rows, thread: self._load(rows, density[rows], source[rows], thread), self._row_groups)
        return [density, source]

    def convolve(self, pairs: Pairs, variance: np.ndarray, gain: np.ndarray) -> Pairs:
        """Apply the pairs' covariance, where s has this variance and the source is gain × s."""
        flat = self.mesh.flat

        def along_x(rows: slice, thread: int) -> None:
            density, source = self._modes[thread][:, : rows.stop - rows.start]
            self._load(rows, density, source, thread)
            self._kernels.correlate(flat(density), flat(source), flat(variance[rows]), flat(gain[rows]))
            self._store(rows, density, source, thread)

        with self.mesh.transforming(round(2 * TRANSFORMS)):
            self._forward_planes(pairs)
            self.mesh.each(along_x, self._row_groups)
            return self._backward_planes()

    def _forward_planes(self, pairs: Pairs) -> None:
        """Transform along z and y, and hand each rank its k_y."""

        def transform(item: tuple[Piece, list[np.ndarray]], thread: int) -> None:
            piece, all_runs = item
            grid, lines, sheets = self._workspace(piece, thread)
            grid.fill(0)
            for runs, (_, on_a, on_b), pair in zip(all_runs, self._sets, pairs, strict=True):
                self._kernels.scatter(lines, runs, self._z, on_a, on_b, *pair)
            fourier = self.mesh.fourier[thread]
            fourier.z.from_real(grid.swapaxes(1, 2), sheets[:, piece.rows, :ALONG_Z].swapaxes(1, 2))
            self._along_z(self._kernels.collect_z, piece, sheets)
            fourier.y.forward(_lines(sheets)[:, piece.rows], _lines(sheets), piece.rows.start)
            self._kernels.collect_y(self._planes, piece.planes.start, self._k_y, sheets.view(self.mesh.real))

        self.mesh.each(transform, self._pieces)
        self._transpose.to_blocks()

    def _backward_planes(self) -> Pairs:
        """The transpose of `_forward_planes`."""
        pairs = [(np.empty_like(each.on_a), np.empty_like(each.on_a)) for each in self._sets]

        def transform(item: tuple[Piece, list[np.ndarray]], thread: int) -> None:
            piece, all_runs = item
            grid, lines, sheets = self._workspace(piece, thread)
            self._kernels.spread_y(self._planes, piece.planes.start, self._k_y, sheets.view(self.mesh.real))
            fourier = self.mesh.fourier[thread]
            fourier.y.backward(_lines(sheets), _lines(sheets)[:, piece.rows], piece.rows.start)
            self._along_z(self._kernels.spread_z, piece, sheets)
            fourier.z.to_real(sheets[:, piece.rows, :ALONG_Z].swapaxes(1, 2), grid.swapaxes(1, 2))
            for runs, (_, on_a, on_b), pair in zip(all_runs, self._sets, pairs, strict=True):
                self._kernels.gather(lines, runs, self._z, on_a, on_b, *pair)

        self._transpose.to_planes()
        self.mesh.each(transform, self._pieces)
        return pairs

    def _load(self, rows: slice, density: np.ndarray, source: np.ndarray, thread: int) -> None:
        """Transform some k_y of every rank's planes along x, into the two arrays."""
        columns = self._columns[thread][: rows.stop - rows.start]
        for planes, block in self._blocks:
            columns[:, planes] = block[rows]
        self.mesh.fourier[thread].x.forward(_lines(columns)[:, self._survey], _lines(columns), self._survey.start)
        self._along_x(self._kernels.collect_x, rows, density, source, columns)

    def _store(self, rows: slice, density: np.ndarray, source: np.ndarray, thread: int) -> None:
        """The transpose of `_load`."""
        columns = self._columns[thread][: rows.stop - rows.start]
        self._along_x(self._kernels.spread_x, rows, density, source, columns)
        self.mesh.fourier[thread].x.backward(_lines(columns), _lines(columns)[:, self._survey], self._survey.start)
        for planes, block in self._blocks:
            block[rows] = columns[:, planes]

    def _along_x(
        self, kernel: Kernel, rows: slice, density: np.ndarray, source: np.ndarray, columns: np.ndarray
    ) -> None:
        real, squared = self.mesh.real, self._k_y[1, self.mesh.rows.start :][rows]
        kernel(density.view(real), source.view(real), self._k_x, squared, self._k_z, self._unitary, columns.view(real))

    def _along_z(self, kernel: Kernel, piece: Piece, sheets: np.ndarray) -> None:
        kernel(
            sheets.view(self.mesh.real), self._x[piece.planes], self._y, piece.rows.start, piece.rows.stop, self._k_z
        )

    def _workspace(self, piece: Piece, thread: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The grid (x, y, slot, z), the same as (line, slot, z), and the sheets (x, y, slot, k_z)."""
        planes, rows, depth = piece.shape
        grid = self._grids[thread][: planes * rows * ALONG_Z * depth].reshape(planes, rows, ALONG_Z, depth)
        return grid, grid.reshape(-1, ALONG_Z, depth), self._sheets[thread][:planes]

    def _runs(self, piece: Piece, mine: range, voxels: np.ndarray) -> np.ndarray:
        """Neighbours along z in a piece: their line of its grid, their first z, and their span of `voxels`."""
        box, planes = self.mesh.box, mine[piece.planes]
        first, last = np.searchsorted(voxels, [planes.start * box.plane_size, planes.stop * box.plane_size])
        i, j, k = np.unravel_index(voxels[first:last], box.cells)
        starts = np.flatnonzero((np.diff(voxels[first:last], prepend=-2) != 1) | (k == 0))
        lines, ends = (i - planes.start) * piece.shape[1] + j - piece.rows.start, np.append(first + starts, last)
        return np.column_stack([lines[starts], k[starts], ends[:-1], ends[1:]])

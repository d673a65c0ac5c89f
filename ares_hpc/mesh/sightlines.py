"""A field, and the derivatives of its potentials along each voxel's line of sight, in one pruned transform.

Channel c has the potential Φ_c = modes / k^2c. With the position x from the observer, the transform gives Φ_0, x·∇Φ_1
and (x·∇)²Φ_1, and (x·∇)⁴Φ_2 if there is a third channel. That takes 17 passes, or 42, and one transpose.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ares_hpc.mesh import sightline_kernels
from ares_hpc.mesh.derivatives import Pass, wavenumbers
from ares_hpc.mesh.jit import compiled
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.observed import Observed, Piece
from ares_hpc.mesh.slabs import SurveyTranspose

# The derivatives of each channel's potential.
ORDERS = ((0,), (1, 2), (4,))
# The slots of a piece take about this much, so that they stay in cache beside its grid.
SLOT_BYTES = 500_000

# On each set of voxels: Φ_0, and the weighted sum of the derivatives.
Pairs = Sequence[tuple[np.ndarray, np.ndarray]]


class Weighted(NamedTuple):
    """Some of the observed voxels, and a row of weights on them for each derivative."""

    voxels: np.ndarray
    weights: np.ndarray


def squared_wavenumbers(mesh: Mesh) -> list[np.ndarray]:
    """k_x², k_y² and k_z², which broadcast over this rank's modes."""
    x, y, z = (wavenumbers(mesh, axis)[1].astype(mesh.real) for axis in range(3))
    return [x[:, None], y[mesh.rows.start : mesh.rows.stop, None, None], z]


def inverse_laplacian(mesh: Mesh) -> np.ndarray:
    """1 / k² on this rank's modes, and 0 at k = 0."""
    x, y, z = squared_wavenumbers(mesh)
    total = x + y + z
    return np.divide(1, total, out=total, where=total > 0)


class Sightlines:
    """The map from the modes of two or three `channels` to `Pairs` on the `sets` of voxels. It is collective."""

    def __init__(self, observed: Observed, sets: Sequence[Weighted], channels: int) -> None:
        self.mesh = mesh = observed.mesh
        self.channels = channels
        self._sets, self._first, self._kernels = sets, observed.planes.start, compiled(mesh.real, sightline_kernels)
        self._filters = [inverse_laplacian(mesh) ** channel for channel in range(1, channels)]
        given = [(channel, 0) for channel in range(channels)]
        slots = [(channel, order) for channel in range(channels) for order in range(ORDERS[channel][-1] + 1)]
        wanted = [(channel, order) for channel, order in slots if order in ORDERS[channel]]
        assert all(each.weights.shape == (len(wanted) - 1, len(each.voxels)) for each in sets)
        threads, stages = range(mesh.threads), ((given, slots), (slots, slots), (slots, wanted))
        self._x, self._y, self._z = ([Pass(mesh, axis, *ends) for _ in threads] for axis, ends in enumerate(stages))
        self._transforms = (self._x[0].count + self._y[0].count + self._z[0].count) / 3

        (nx, ny, nz), (rows, _, depth), mine = mesh.box.cells, mesh.modes_shape, mesh.share(observed.planes)
        self._transpose = SurveyTranspose(mesh.box, mesh.team, observed.planes, mesh.complex, len(slots))
        self._line = len(slots), 2 * depth
        self._planes = self._by_slot(self._transpose.planes).swapaxes(1, 2)
        fitting = SLOT_BYTES // (len(slots) * max(nx, ny) * depth * mesh.complex.itemsize)
        thickness = max(1, min(fitting, len(mine) // mesh.threads))
        parts = [mine[i : i + thickness] for i in range(0, len(mine), thickness)]
        self._pieces = [[observed.piece(planes, each.voxels) for each in sets] for planes in parts]
        self._row_groups = [slice(i, min(i + thickness, rows)) for i in range(0, rows, thickness)]
        self._grids = [np.empty((len(wanted), thickness * ny * nz), mesh.real) for _ in threads]
        self._sheets = [np.empty((len(slots), thickness, ny, 2 * depth), mesh.real) for _ in threads]
        self._columns = [self._transpose.spare(thickness) for _ in threads]
        self._modes = [np.empty((channels, thickness, nx, 2 * depth), mesh.real) for _ in threads]
        self._gains = [np.empty((channels - 1, thickness, nx, depth), mesh.real) for _ in threads]

    def from_modes(self, channels: Sequence[np.ndarray]) -> Pairs:
        def along_x(rows: slice, thread: int) -> None:
            modes = self._modes[thread][:, : rows.stop - rows.start]
            for slot, channel in zip(modes, channels, strict=True):
                slot.view(self.mesh.complex)[:] = channel[rows]
            self._store(self._potentials(modes, rows), rows, thread)

        with self.mesh.transforming(round(self._transforms)):
            self.mesh.each(along_x, self._row_groups)
            return self._backward_planes()

    def to_modes(self, pairs: Pairs) -> list[np.ndarray]:
        """The transpose of `from_modes`."""
        channels = [np.empty(self.mesh.modes_shape, self.mesh.complex) for _ in range(self.channels)]

        def along_x(rows: slice, thread: int) -> None:
            for slot, channel in zip(self._potentials(self._load(rows, thread), rows), channels, strict=True):
                channel[rows] = slot.view(self.mesh.complex)

        with self.mesh.transforming(round(self._transforms)):
            self._forward_planes(pairs)
            self.mesh.each(along_x, self._row_groups)
        return channels

    def convolve(self, pairs: Pairs, variance: np.ndarray, gains: Sequence[np.ndarray]) -> Pairs:
        """Apply the pairs' covariance, where channel 0 has this variance and each other is its gain times that one."""

        def along_x(rows: slice, thread: int) -> None:
            modes, factors = self._load(rows, thread), self._gains[thread][:, : rows.stop - rows.start]
            for factor, gain, inverse in zip(factors, gains, self._filters, strict=True):
                np.multiply(gain[rows], inverse[rows], out=factor)
            self._kernels.correlate(
                modes.reshape(len(modes), -1), variance[rows].ravel(), factors.reshape(len(gains), -1)
            )
            self._store(modes, rows, thread)

        with self.mesh.transforming(round(2 * self._transforms)):
            self._forward_planes(pairs)
            self.mesh.each(along_x, self._row_groups)
            return self._backward_planes()

    def _forward_planes(self, pairs: Pairs) -> None:
        """Transform along z and y, and hand each rank its k_y."""

        def transform(pieces: list[Piece], thread: int) -> None:
            grid, rows, sheets, planes = self._workspace(pieces[0], thread)
            grid.fill(0)
            for piece, each, pair in zip(pieces, self._sets, pairs, strict=True):
                self._kernels.scatter(grid, each.weights, piece.starts, piece.places, *pair)
            self._z[thread].from_rows(rows, sheets)
            self._y[thread].to_modes(sheets, planes, pieces[0].rows.start)

        self.mesh.each(transform, self._pieces)
        self._transpose.to_blocks()

    def _backward_planes(self) -> Pairs:
        """The transpose of `_forward_planes`."""
        pairs = [(np.empty_like(each.weights[0]), np.empty_like(each.weights[0])) for each in self._sets]

        def transform(pieces: list[Piece], thread: int) -> None:
            grid, rows, sheets, planes = self._workspace(pieces[0], thread)
            self._y[thread].to_points(planes, sheets, pieces[0].rows.start)
            self._z[thread].to_rows(sheets, rows)
            for piece, each, pair in zip(pieces, self._sets, pairs, strict=True):
                self._kernels.gather(grid, each.weights, piece.starts, piece.places, *pair)

        self._transpose.to_planes()
        self.mesh.each(transform, self._pieces)
        return pairs

    def _load(self, rows: slice, thread: int) -> np.ndarray:
        """Transform some k_y of every rank's planes along x."""
        modes = self._modes[thread][:, : rows.stop - rows.start]
        columns = self._transpose.joined(rows, self._columns[thread])
        self._x[thread].to_modes(self._by_slot(columns), modes, self._first)
        return modes

    def _store(self, modes: np.ndarray, rows: slice, thread: int) -> None:
        """The transpose of `_load`."""
        columns = self._transpose.room(rows, self._columns[thread])
        self._x[thread].to_points(modes, self._by_slot(columns), self._first)
        self._transpose.part(rows, columns)

    def _potentials(self, modes: np.ndarray, rows: slice) -> np.ndarray:
        for slot, inverse in zip(modes[1:], self._filters, strict=True):
            self.mesh.kernels.multiply(slot.reshape(-1), inverse[rows].reshape(-1), 1.0)
        return modes

    def _by_slot(self, lines: np.ndarray) -> np.ndarray:
        """Lines (k_y, x, ·) of the transpose, as the real view (slot, k_y, x, k_z)."""
        return lines.view(self.mesh.real).reshape(*lines.shape[:2], *self._line).transpose(2, 0, 1, 3)

    def _workspace(self, piece: Piece, thread: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The grid (slot, place), the same as (slot, x, y, z), its sheets (slot, x, y, k_z), and their planes."""
        planes, rows, depth = piece.shape
        grid, sheets = self._grids[thread][:, : planes * rows * depth], self._sheets[thread][:, :planes, :rows]
        return grid, grid.reshape(-1, *piece.shape), sheets, self._planes[:, piece.planes]

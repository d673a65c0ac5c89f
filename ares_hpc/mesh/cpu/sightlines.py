"""The derivatives along the line of sight in one pruned transform, whose terms share their passes and one transpose."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ares_hpc.mesh.cpu import derivatives, sightline_kernels, simd
from ares_hpc.mesh.cpu.derivatives import Layout
from ares_hpc.mesh.cpu.jit import compiled
from ares_hpc.mesh.cpu.observed import PIECE_BYTES
from ares_hpc.mesh.cpu.sightline_kernels import Plan
from ares_hpc.mesh.observed import Observed
from ares_hpc.mesh.sightlines import ORDERS, Pairs, Weighted, inverse_laplacian
from ares_hpc.mesh.slabs import LINE_BYTES, SurveyTranspose, aligned, split


class _Room(NamedTuple):
    """One thread's work space."""

    columns: np.ndarray
    modes: np.ndarray
    gains: np.ndarray
    buffers: tuple[np.ndarray, ...]
    work: np.ndarray


class SharedPasses:
    def __init__(self, observed: Observed, sets: Sequence[Weighted], channels: int) -> None:
        self.mesh = mesh = observed.mesh
        self.channels = channels
        self._kernels, self._lanes = compiled(mesh.real, sightline_kernels), simd.BYTES // mesh.real.itemsize
        self._filters = [inverse_laplacian(mesh) ** channel for channel in range(1, channels)]
        given = [(channel, 0) for channel in range(channels)]
        slots = [(channel, order) for channel in range(channels) for order in range(ORDERS[channel][-1] + 1)]
        wanted = [(channel, order) for channel, order in slots if order in ORDERS[channel]]

        (nx, ny, nz), (rows, _, depth), survey = mesh.box.cells, mesh.modes_shape, observed.planes
        # A slot and a line of slots fill an odd number of the cache's lines, so that a column spreads over the cache.
        unit, filled = LINE_BYTES // mesh.real.itemsize, -(-depth * mesh.complex.itemsize // LINE_BYTES) | 1
        step, line = filled * unit, (len(slots) * filled | 1) * unit
        tile, groups = nz * self._lanes, -(-ny // self._lanes)
        self._depth, self._transpose = 2 * depth, SurveyTranspose(mesh.box, mesh.team, survey, mesh.complex, line // 2)
        self._planes = self._transpose.planes.view(mesh.real).swapaxes(0, 1)
        x, y, z = (np.arange(n) for n in (nx, ny, nz))
        ends = [
            (
                Layout(given, step, x * channels * step),
                Layout(slots, step, np.where(np.isin(x, survey), (x - survey.start) * line, -1)),
            ),
            (Layout(slots, step, y * self._planes.strides[1] // mesh.real.itemsize), Layout(slots, step, y * line)),
            (Layout(slots, tile, z * self._lanes), Layout(wanted, tile, z * self._lanes)),
        ]
        self._to_modes = [derivatives.to_modes(mesh, axis, *pair) for axis, pair in enumerate(ends)]
        ends[2] = Layout(slots, tile, -z % nz * self._lanes), ends[2][1]  # as `join` leaves them
        self._to_points = [derivatives.to_points(mesh, axis, *pair) for axis, pair in enumerate(ends)]
        self._order = z

        self._index(sets, mesh.share(survey), groups)
        thickness = max(1, min(PIECE_BYTES // (nx * line * mesh.real.itemsize), rows // mesh.threads))
        self._row_groups = [slice(i, min(i + thickness, rows)) for i in range(0, rows, thickness)]
        self._pieces = [slice(own.start, own.stop) for own in split(range(len(self._planes)), mesh.threads)]
        shapes = (len(wanted), tile), (len(slots), tile), (step, self._lanes), (groups * self._lanes, line)
        self._rooms = [
            _Room(
                self._transpose.spare(thickness),
                aligned((thickness, nx, channels * step), mesh.real),
                np.empty((channels - 1, thickness, nx, depth), mesh.real),
                tuple(aligned((1, *shape), mesh.real) for shape in shapes),
                aligned((2 * max(mesh.box.cells) * self._lanes,), mesh.real),
            )
            for _ in range(mesh.threads)
        ]

    def from_modes(self, channels: Sequence[np.ndarray]) -> Pairs:
        def along_x(rows: slice, thread: int) -> None:
            room = self._rooms[thread]
            for slot, channel, factor in zip(self._slots(room, rows), channels, self._factors(rows), strict=True):
                np.multiply(channel[rows], factor, out=slot)
            columns = self._transpose.room(rows, room.columns)
            modes = room.modes[: len(columns)]
            self._kernels.columns(modes, columns.view(self.mesh.real), self._depth, self._to_points[0], room.work)
            self._transpose.part(rows, columns)

        self.mesh.each(along_x, self._row_groups)
        return self._backward_planes()

    def to_modes(self, pairs: Pairs) -> list[np.ndarray]:
        channels = [np.empty(self.mesh.modes_shape, self.mesh.complex) for _ in range(self.channels)]

        def along_x(rows: slice, thread: int) -> None:
            room = self._rooms[thread]
            columns = self._transpose.joined(rows, room.columns).view(self.mesh.real)
            self._kernels.columns(columns, room.modes, self._depth, self._to_modes[0], room.work)
            for slot, channel, factor in zip(self._slots(room, rows), channels, self._factors(rows), strict=True):
                np.multiply(slot, factor, out=channel[rows])

        self._forward_planes(pairs)
        self.mesh.each(along_x, self._row_groups)
        return channels

    def convolve(self, pairs: Pairs, variance: np.ndarray, gains: Sequence[np.ndarray]) -> Pairs:
        def along_x(rows: slice, thread: int) -> None:
            room, plans = self._rooms[thread], (self._to_modes[0], self._to_points[0])
            columns = self._transpose.joined(rows, room.columns)
            for factor, gain, inverse in zip(room.gains, gains, self._filters, strict=True):
                np.multiply(gain[rows], inverse[rows], out=factor[: len(columns)])
            lines = columns.view(self.mesh.real)
            self._kernels.convolve(lines, room.modes, variance[rows], room.gains, *plans, room.work)
            self._transpose.part(rows, columns)

        self._forward_planes(pairs)
        self.mesh.each(along_x, self._row_groups)
        return self._backward_planes()

    def _index(self, sets: Sequence[Weighted], planes: range, groups: int) -> None:
        """The sets follow each other. A vector spans a group of rows, whose voxels begin at (plane, group, set)."""
        (_, ny, nz), lanes = self.mesh.box.cells, self._lanes
        self._ends = np.cumsum([0, *(len(each.voxels) for each in sets)])
        edges = (np.array(planes, int)[:, None] * ny + np.minimum(lanes * np.arange(groups + 1), ny)) * nz
        self._starts = np.stack([np.searchsorted(each.voxels, edges) for each in sets], axis=-1) + self._ends[:-1]
        places = [(each.voxels % nz * lanes + each.voxels // nz % ny % lanes).astype(np.uint32) for each in sets]
        self._places, self._weights = np.concatenate(places), np.hstack([each.weights for each in sets])

    def _forward_planes(self, pairs: Pairs) -> None:
        """Transform along z and y, and hand each rank its k_y."""
        values = [np.concatenate(parts) for parts in zip(*pairs, strict=True)]
        self._on_planes(self._kernels.from_voxels, values, self._to_modes)
        self._transpose.to_blocks()

    def _backward_planes(self) -> Pairs:
        """The transpose of `_forward_planes`."""
        self._transpose.to_planes()
        density, shift = values = np.zeros((2, self._ends[-1]), self.mesh.real)
        self._on_planes(self._kernels.to_voxels, values, self._to_points)
        return [(density[first:last], shift[first:last]) for first, last in pairwise(self._ends)]

    def _on_planes(self, kernel: Callable[..., None], values: Iterable[np.ndarray], plans: Sequence[Plan]) -> None:
        def transform(own: slice, thread: int) -> None:
            room, voxels = self._rooms[thread], (self._starts[own], self._places, self._weights)
            room.buffers[-1][:, self.mesh.box.cells[1] :] = 0
            kernel(self._planes[own], voxels, *values, room.buffers, self._order, plans[2], plans[1], room.work)

        self.mesh.each(transform, self._pieces)

    def _slots(self, room: _Room, rows: slice) -> list[np.ndarray]:
        """Each channel's modes in the work space, without their padding."""
        slots = np.split(room.modes[: rows.stop - rows.start], self.channels, axis=2)
        return [slot[..., : self._depth].view(self.mesh.complex) for slot in slots]

    def _factors(self, rows: slice) -> list[np.ndarray | int]:
        return [1, *(inverse[rows] for inverse in self._filters)]

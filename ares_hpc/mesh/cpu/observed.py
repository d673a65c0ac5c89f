"""The transforms of `Observed` and `Sightlines`, pruned to the survey.

They skip empty rows along z and empty planes along y, and a convolution never stores the whole spectrum.

The derivatives (x·∇)^m, where ∇ does not act on the position x, share their passes. A *slot* holds the part of order m
of one channel's potential. By the binomial theorem, the pass along x turns it into those of each order m + p, with the
factor C(m + p, p) (k_x x)^p, and so do the passes along y and z. The factor i^m comes last, on the voxels.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ares_hpc.mesh.cpu import passes
from ares_hpc.mesh.cpu.fourier import Pass, Side
from ares_hpc.mesh.cpu.tracing import BYTES
from ares_hpc.mesh.observed import Observed
from ares_hpc.mesh.sightlines import ORDERS, Pairs, Weighted, squared_wavenumbers
from ares_hpc.mesh.slabs import LINE_BYTES, SurveyTranspose, aligned, split

Array = np.ndarray
# Each thread takes about so many pieces of a pass, one after another, so that none waits long for the last.
PIECES = 8


class _Layout(NamedTuple):
    """One side of a pass: its slots, each a channel and an order; the step between them; and each point's place."""

    slots: Sequence[tuple[int, int]]
    step: int
    places: Array


class _Pruned:
    """The passes for so many `channels`. A vector has entries for each of the `sets` of voxels in turn."""

    def __init__(self, observed: Observed, sets: Sequence[Array], channels: int) -> None:
        self.mesh = mesh = observed.mesh
        self._channels, self._lanes, self._size = channels, BYTES // mesh.real.itemsize, sum(map(len, sets))
        given = [(channel, 0) for channel in range(channels)]
        slots = [(channel, order) for channel in range(channels) for order in range(ORDERS[channel][-1] + 1)]
        wanted = [(channel, order) for channel, order in slots if order in ORDERS[channel]]
        self._orders = tuple(order for _, order in wanted)
        self._signs = np.array([(-1) ** order for _, order in slots], mesh.real)

        (nx, ny, nz), half, unit = mesh.box.cells, self._lanes // 2, LINE_BYTES // mesh.complex.itemsize
        depth, tile = -(-mesh.modes_shape[2] // half) * half, -(-nz // self._lanes) * self._lanes * half
        # A line fills an odd number of the cache's lines, so that a column spreads over the cache.
        line = (-(-len(slots) * depth // unit) | 1) * unit
        self._transpose = transpose = SurveyTranspose(mesh.box, mesh.team, observed.planes, mesh.complex, line)
        x, y, z, row = np.arange(nx), np.arange(ny), np.arange(nz), transpose.whole[0].size
        spectrum = _Layout(slots, 2 * depth * half, np.where(2 * z > nz, depth + nz - z, z) * half)
        self._passes = {
            backward: (
                self._pass(0, _Layout(given, nx * half, x * half), _Layout(slots, depth, places), backward, (0, row)),
                self._pass(1, _Layout(slots, depth, y * row), _Layout(slots, depth, y * line), backward, (line, 0)),
                self._pass(2, spectrum, _Layout(wanted, tile, z * half), backward, (0, 0)),
            )
            for backward, places in ((False, transpose.places(written=False)), (True, transpose.places(written=True)))
        }
        work = max(each.room for own in self._passes.values() for each in own) * half
        rooms = work, max(len(wanted) * tile, channels * nx * half), len(slots) * spectrum.step
        ends = np.cumsum([0, *rooms, (ny + self._lanes) * line])
        self._sizes = np.array([*ends[:-1], nz, tile, depth, line], np.int64)
        self._rooms = [aligned((ends[-1],), mesh.complex) for _ in range(mesh.threads)]
        self._squares = np.zeros((3, max(nx, ny, depth) + half), mesh.real)
        for own, squares in zip(self._squares, squared_wavenumbers(mesh), strict=True):
            own[: squares.size] = squares.ravel()
        lane = np.concatenate([np.arange(len(own)) % half for own in split(range(ny), mesh.team.size)])
        self._index = *self._indexed(sets, mesh.share(observed.planes)), (y - lane) * row + nz // 2 + lane
        self._packed = nz % self._lanes == 0

    def _pass(self, axis: int, modes: _Layout, points: _Layout, backward: bool, ahead: tuple[int, int]) -> Pass:
        """Without normalisation. A term that is odd in k is zero at Nyquist, where a wave has no sign."""
        box, n = self.mesh.box, self.mesh.box.cells[axis]
        k, x, terms = 2 * np.pi * np.fft.fftfreq(n, box.spacing[axis]), box.centres(axis), []
        for power in range(max(self._orders) + 1):
            on_modes = k**power * ((2 * np.arange(n) != n) | (power % 2 == 0)) if power else None
            for inner, (channel, low) in enumerate(modes.slots):
                if (channel, low + power) in points.slots:
                    outer = points.slots.index((channel, low + power))
                    on_points = math.comb(low + power, low) * x**power if power else None
                    sides = Side(inner * modes.step, modes.places, on_modes)
                    terms.append((sides, Side(outer * points.step, points.places, on_points)))
        way = 1 if backward else -1
        return Pass([term[::way] for term in terms], self.mesh.real, backward, ahead[::way])

    def _indexed(self, sets: Sequence[Array], planes: range) -> tuple[Array, Array, Array]:
        """`firsts`, `groups` and `chunks`, as `passes` describes them."""
        (_, ny, nz), lanes, parts = self.mesh.box.cells, self._lanes, []
        for voxels, first in zip(sets, np.cumsum([0, *map(len, sets)]), strict=False):
            starts = np.flatnonzero((np.diff(voxels, prepend=-2) != 1) | (voxels % nz % lanes == 0))
            parts.append([voxels[starts], first + starts, np.diff(starts, append=len(voxels))])
        voxel, entry, count = np.concatenate(parts, axis=1, dtype=np.int64)
        plane, row, z = np.unravel_index(voxel - planes.start * ny * nz, (max(len(planes), 1), ny, nz))
        tops, lane = np.full(len(planes), ny), z % lanes
        # Two rows share their rounding, so must be the same two however the planes are dealt out.
        np.minimum.at(tops, plane, row // 2 * 2)
        inner = (row - tops[plane]) % lanes
        keys = plane * ny + row - inner
        order = np.argsort(keys, kind="stable")
        chunks = np.column_stack([(z - lane + inner) * (lanes // 2), entry - lane, ((1 << count) - 1) << lane])[order]
        keys, starts = np.unique(keys[order], return_index=True)
        low, high = np.minimum.reduceat((z - lane)[order], starts), np.maximum.reduceat(z[order] + 1, starts)
        groups = np.vstack([np.column_stack([keys % ny, low, high, starts]), [0, 0, 0, len(chunks)]])
        return np.searchsorted(keys, np.arange(len(planes) + 1) * ny), groups, chunks

    def _to_modes(self, weights: Array, *values: Array) -> list[Array]:
        channels = [np.empty(self.mesh.modes_shape, self.mesh.complex) for _ in range(self._channels)]
        self._on_planes(weights, values, False)
        self._on_rows("to", channels)
        return channels

    def _from_modes(self, channels: Sequence[Array], weights: Array, *values: Array) -> None:
        self._on_rows("back", channels)
        self._on_planes(weights, values, True)

    def _convolve(self, factors: Sequence[Array], weights: Array, values: Sequence[Array], *out: Array) -> None:
        self._on_planes(weights, values, False)
        self._on_rows("convolve", factors)
        self._on_planes(weights, out, True)

    def _on_rows(self, task: str, arrays: Sequence[Array]) -> None:
        mesh, kernel = self.mesh, partial(passes.along_x, packed=self._packed, task=task)
        wanted = mesh.modes_shape, mesh.real if task == "convolve" else mesh.complex
        assert [(each.shape, each.dtype) for each in arrays] == [wanted] * self._channels
        to, back = (self._passes[backward][0].stages for backward in (False, True))
        views = (np.ascontiguousarray(each).view(mesh.real) for each in arrays)
        self._deal(kernel, self._transpose.block, len(mesh.rows), to, back, self._squares, *views)

    def _on_planes(self, weights: Array, values: Sequence[Array], backward: bool) -> None:
        """Along z and y. Each rank is then handed its k_y, or first its planes."""
        assert all(len(each) == self._size for each in (*values, weights[0]))
        scale, (_, y, z) = (1.0 if backward else 0.5) / math.sqrt(self.mesh.box.size), self._passes[backward]
        kernel = partial(passes.along_z_and_y, orders=self._orders, packed=self._packed, backward=backward)
        if backward:
            self._transpose.to_planes()
        arguments = z.stages, y.stages, *self._index, self._signs, scale, weights, *values
        self._deal(kernel, self._transpose.whole, len(self._index[0]) - 1, *arguments)
        if not backward:
            self._transpose.to_blocks()

    def _deal(self, kernel: Callable[..., float], lines: Array, count: int, *arguments: object) -> None:
        def work(piece: range, thread: int) -> None:
            kernel(piece.start, piece.stop, lines, self._rooms[thread], self._sizes, *arguments)

        threads = self.mesh.threads
        self.mesh.each(work, split(range(count), PIECES * threads) if threads > 1 else [range(count)])


class PrunedTransform(_Pruned):
    def __init__(self, observed: Observed) -> None:
        super().__init__(observed, [observed.voxels], 1)

    def to_modes(self, vector: Array, weight: Array) -> Array:
        return self._to_modes(weight[None], vector)[0]

    def from_modes(self, modes: Array, weight: Array) -> Array:
        self._from_modes([modes], weight[None], out := np.empty(self._size, self.mesh.real))
        return out

    def convolve(self, vector: Array, weight: Array, factor: Array, out: Array) -> Array:
        self._convolve([factor], weight[None], [vector], out)
        return out


class PrunedSightlines(_Pruned):
    def __init__(self, observed: Observed, sets: Sequence[Weighted], channels: int) -> None:
        super().__init__(observed, [each.voxels for each in sets], channels)
        self._ends = np.cumsum([0, *(len(each.voxels) for each in sets)])
        self._weights = np.hstack([each.weights for each in sets])
        # i^m is a sign. For an odd m it also exchanges the two rows of a pair, and the first then has the other sign.
        _, ny, nz = self.mesh.box.cells
        first_row = np.concatenate([each.voxels // nz % ny % 2 == 0 for each in sets])
        for row, order in zip(self._weights, self._orders[1:], strict=True):
            row[(first_row & bool(order % 2)) ^ bool(order // 2 % 2)] *= -1

    def to_modes(self, pairs: Pairs) -> list[Array]:
        return self._to_modes(self._weights, *self._joined(pairs))

    def from_modes(self, channels: Sequence[Array]) -> Pairs:
        self._from_modes(channels, self._weights, *(out := np.empty((2, self._size), self.mesh.real)))
        return self._parted(out)

    def convolve(self, pairs: Pairs, variance: Array, gains: Sequence[Array]) -> Pairs:
        out = np.empty((2, self._size), self.mesh.real)
        self._convolve([variance, *gains], self._weights, self._joined(pairs), *out)
        return self._parted(out)

    def _joined(self, pairs: Pairs) -> Sequence[Array]:
        return pairs[0] if len(pairs) == 1 else [np.concatenate(parts) for parts in zip(*pairs, strict=True)]

    def _parted(self, values: Array) -> Pairs:
        return [(values[0, first:last], values[1, first:last]) for first, last in pairwise(self._ends)]

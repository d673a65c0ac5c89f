"""The solver's transforms between voxels and modes. They are not normalised, and have no timing-dependent plan."""

import math

import numpy as np

from ares_hpc.mesh.cpu import fourier_kernels, simd
from ares_hpc.mesh.cpu.jit import compiled
from ares_hpc.mesh.slabs import aligned


class Columns:
    """Transforms of `n` points along axis 1 of three, for one thread. The last axis of an array must be contiguous."""

    def __init__(self, n: int, real: np.dtype) -> None:
        self._n, self._real, self._complex = n, real, np.result_type(real, np.complex64)
        self._kernel, lanes = compiled(real, fourier_kernels).columns, simd.BYTES // real.itemsize
        self._plan, self._work = _plan(n, real), aligned(((3 * n + 1) * lanes,), real)
        self._mirror, self._no_factor = n + lanes, np.empty((0, 0, 0), real)

    def forward(self, lines: np.ndarray, modes: np.ndarray, first: int) -> None:
        """`lines` holds the points from `first` on, and the others are zero."""
        self._check(lines, modes, first)
        self._kernel(self._parts(lines), first, self._no_factor, self._parts(modes), 0, self._plan, self._work)

    def backward(self, modes: np.ndarray, lines: np.ndarray, first: int) -> None:
        """The transpose of `forward`."""
        self._check(lines, modes, first)
        kept = self._mirror + first
        self._kernel(self._parts(modes), 0, self._no_factor, self._parts(lines), kept, self._plan, self._work)

    def convolve(self, lines: np.ndarray, factor: np.ndarray, first: int) -> None:
        """`forward`, a product with a real `factor`, and `backward`, in place."""
        self._check(lines, factor, first)
        parts = self._parts(lines)
        self._kernel(parts, first, factor, parts, self._mirror + first, self._plan, self._work)

    def _parts(self, array: np.ndarray) -> np.ndarray:
        assert array.dtype == self._complex
        return array.view(self._real)

    def _check(self, lines: np.ndarray, modes: np.ndarray, first: int) -> None:
        """The kernels check no bounds."""
        sheets, points, depth = lines.shape
        assert modes.shape == (sheets, self._n, depth) and 0 <= first <= self._n - points
        assert depth == 1 or modes.strides[2] == modes.itemsize


class Planes:
    """Transforms along z and y between some entries of a vector and `spectra` (plane, k_y, k_z), for one thread.

    The entries start at `first`. `voxels` has their flat indices in these planes, in rising order.
    """

    def __init__(self, spectra: np.ndarray, nz: int, voxels: np.ndarray, first: int) -> None:
        real, (count, ny, _) = spectra.real.dtype, spectra.shape
        self._kernels, lanes = compiled(real, fourier_kernels), simd.BYTES // real.itemsize
        self._spectra, self._entries = spectra.view(real), first + len(voxels)
        runs = np.flatnonzero((np.diff(voxels, prepend=-2) != 1) | (voxels % nz == 0))
        plane, row, z = np.unravel_index(voxels[runs], (count, ny, nz))
        tops = np.full(count, ny)
        # Two rows share their rounding, so must be the same two however the planes are dealt out.
        np.minimum.at(tops, plane, row // 2 * 2)
        group, row = np.divmod(row - tops[plane], lanes)
        groups, pitch = -(-ny // lanes) + 1, (nz // lanes + 1) * lanes
        firsts = np.searchsorted(plane * groups + group, np.arange(count * groups)).reshape(count, groups)
        layout = tops, firsts, first + np.append(runs, len(voxels)), row * pitch + z
        tiles = 3 * (pitch + lanes) + (pitch // lanes + 1) * (ny + lanes | 1)
        self._plan = layout, _plan(nz, real), _plan(ny, real), aligned(((tiles + max(ny, nz)) * lanes,), real)

    def forward(self, vector: np.ndarray, weight: np.ndarray, scale: float) -> None:
        """The spectra become those of scale × weight × vector, with zeros between the voxels."""
        assert len(vector) == len(weight) >= self._entries
        self._kernels.from_voxels(self._spectra, vector, weight, scale, *self._plan)

    def backward(self, vector: np.ndarray, weight: np.ndarray, scale: float) -> None:
        """The transpose of `forward`."""
        assert len(vector) == len(weight) >= self._entries
        self._kernels.to_voxels(self._spectra, vector, weight, scale, *self._plan)


def radices_of(n: int) -> list[int]:
    """The odd prime factors, then eights and fours. A two is left only where four does not divide n."""
    radices = []
    for radix in (*range(3, n + 1, 2), 8, 4, 2):
        while n % radix == 0 and (radix, n) != (8, 16):
            radices.append(radix)
            n //= radix
    return radices


def final_order(radices: list[int]) -> np.ndarray:
    """Where stages of these radices leave each wavenumber."""
    return np.arange(math.prod(radices)).reshape(radices).T.ravel()


def turns_of(n: int, real: np.dtype) -> np.ndarray:
    angles = 2 * np.pi * np.arange(n) / n
    return np.column_stack([np.cos(angles), np.cos(angles), np.sin(angles), -np.sin(angles)]).astype(real)


def _plan(n: int, real: np.dtype) -> fourier_kernels.Plan:
    radices = radices_of(n)
    order, k = final_order(radices), np.minimum(np.arange(n + simd.BYTES // real.itemsize), n - 1)
    return np.append(order[k], order[-k]), np.array(radices, int), turns_of(n, real)

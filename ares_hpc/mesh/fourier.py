"""The solver's transforms along one axis. They are not normalised, and have no timing-dependent plan."""

import math
from typing import NamedTuple

import numpy as np

from ares_hpc.mesh import fourier_kernels, simd
from ares_hpc.mesh.jit import compiled
from ares_hpc.mesh.slabs import aligned


class Fourier:
    """Transforms of `n` points, for one thread. The last axis of every array must be contiguous."""

    def __init__(self, n: int, real: np.dtype) -> None:
        self._n, self._real, self._complex = n, real, np.result_type(real, np.complex64)
        self._kernels = compiled(real, fourier_kernels)
        radices, lanes = radices_of(n), simd.BYTES // real.itemsize
        self._forward = final_order(radices)
        self._backward = self._forward[-np.arange(n)]
        self._rows = np.append(self._forward, np.arange(lanes))
        self._plan = np.array(radices, int), turns_of(n, real), aligned((3 * (n + 2 + lanes) * lanes,), real)

    def forward(self, lines: np.ndarray, modes: np.ndarray, first: int = 0) -> None:
        """Along axis 1 of three. `lines` holds the points from `first` on, and the others are zero."""
        self._check_columns(lines, modes, first)
        self._kernels.columns(self._parts(lines), first, self._parts(modes), self._forward, *self._plan)

    def backward(self, modes: np.ndarray, lines: np.ndarray, first: int = 0) -> None:
        """The transpose of `forward`."""
        self._check_columns(lines, modes, first)
        kept = self._backward[first : first + lines.shape[1]]
        self._kernels.columns(self._parts(modes), 0, self._parts(lines), kept, *self._plan)

    def convolve(self, lines: np.ndarray, factor: np.ndarray, first: int) -> None:
        """`forward`, a product with a real `factor`, and `backward`, in place."""
        self._check_columns(lines, factor, first)
        self._kernels.convolve(self._parts(lines), first, factor, self._forward, *self._plan)

    def from_real(self, lines: np.ndarray, modes: np.ndarray) -> None:
        """Along the last axis of four. Neighbours on axis 2 share their rounding, so must be of like size."""
        self._check_rows(lines, modes)
        self._kernels.from_real(lines, self._parts(modes), self._rows, *self._plan)

    def to_real(self, modes: np.ndarray, lines: np.ndarray) -> None:
        """The inverse of `from_real`, times n."""
        self._check_rows(lines, modes)
        self._kernels.to_real(self._parts(modes), lines, self._rows, *self._plan)

    def _parts(self, array: np.ndarray) -> np.ndarray:
        assert array.dtype == self._complex
        return array.view(self._real)

    def _check_columns(self, lines: np.ndarray, modes: np.ndarray, first: int) -> None:
        """The kernels check no bounds."""
        sheets, points, depth = lines.shape
        assert modes.shape == (sheets, self._n, depth) and 0 <= first <= self._n - points
        assert depth == 1 or modes.strides[2] == modes.itemsize

    def _check_rows(self, lines: np.ndarray, modes: np.ndarray) -> None:
        assert lines.shape[3] == self._n and modes.shape == (*lines.shape[:3], self._n // 2 + 1)
        assert self._n == 1 or lines.strides[3] == lines.itemsize


class Axes(NamedTuple):
    x: Fourier
    y: Fourier
    z: Fourier


def radices_of(n: int) -> list[int]:
    """The odd prime factors, then fours, and a two if one is left."""
    radices = []
    for radix in (*range(3, n + 1, 2), 4, 2):
        while n % radix == 0:
            radices.append(radix)
            n //= radix
    return radices


def final_order(radices: list[int]) -> np.ndarray:
    """Where stages of these radices leave each wavenumber."""
    return np.arange(math.prod(radices)).reshape(radices).T.ravel()


def turns_of(n: int, real: np.dtype) -> np.ndarray:
    angles = 2 * np.pi * np.arange(n) / n
    return np.column_stack([np.cos(angles), np.cos(angles), np.sin(angles), -np.sin(angles)]).astype(real)

"""The solver's transforms along one axis. They are not normalised, and have no timing-dependent plan."""

from typing import NamedTuple

import numpy as np

from ares_hpc.mesh import fourier_kernels, simd
from ares_hpc.mesh.jit import compiled


class Fourier:
    """Transforms of `n` points, for one thread. The last axis of every array must be contiguous."""

    def __init__(self, n: int, real: np.dtype) -> None:
        self._real, self._kernels = real, compiled(real, fourier_kernels)
        radices, angles = _radices(n), 2 * np.pi * np.arange(n) / n
        self._forward = np.arange(n).reshape(radices).T.ravel()
        self._backward = self._forward[-np.arange(n)]
        turns = np.column_stack([np.cos(angles), np.cos(angles), np.sin(angles), -np.sin(angles)]).astype(real)
        lanes = simd.BYTES // real.itemsize
        self._rows = np.append(self._forward, np.arange(lanes))
        self._plan = np.array(radices, int), turns, _aligned(3 * (n + lanes) * lanes, real)

    def forward(self, source: np.ndarray, target: np.ndarray, first: int = 0) -> None:
        """Along axis 1 of three. `source` holds the points from `first` on, and the others are zero."""
        self._kernels.columns(source.view(self._real), first, target.view(self._real), self._forward, *self._plan)

    def backward(self, source: np.ndarray, target: np.ndarray, first: int = 0) -> None:
        """The transpose of `forward`."""
        self._kernels.columns(
            source.view(self._real),
            0,
            target.view(self._real),
            self._backward[first : first + target.shape[1]],
            *self._plan,
        )

    def convolve(self, lines: np.ndarray, factor: np.ndarray, first: int) -> None:
        """`forward`, a product with a real `factor`, and `backward`, in place."""
        self._kernels.convolve(lines.view(self._real), first, factor, self._forward, *self._plan)

    def from_real(self, source: np.ndarray, target: np.ndarray) -> None:
        """Along the last axis of four. Neighbours on axis 2 share their rounding, so must be of like size."""
        self._kernels.from_real(source, target.view(self._real), self._rows, *self._plan)

    def to_real(self, source: np.ndarray, target: np.ndarray) -> None:
        """The inverse of `from_real`, times n."""
        self._kernels.to_real(source.view(self._real), target, self._rows, *self._plan)


class Axes(NamedTuple):
    x: Fourier
    y: Fourier
    z: Fourier


def _radices(n: int) -> list[int]:
    """The odd prime factors, then fours, and a two if one is left."""
    radices = []
    for radix in (*range(3, n + 1, 2), 4, 2):
        while n % radix == 0:
            radices.append(radix)
            n //= radix
    return radices


def _aligned(size: int, real: np.dtype) -> np.ndarray:
    """Zeros that start where a vector does."""
    spare = np.zeros(size + simd.BYTES, real)
    return spare[-spare.ctypes.data % simd.BYTES // real.itemsize :][:size]

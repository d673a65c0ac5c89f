"""The geometry of the periodic box."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ares_hpc.config.box import BoxSettings


@dataclass(frozen=True)
class Box:
    """A periodic grid. Lengths are in Mpc/h; `corner` is the lowest corner, seen from the observer.

    Voxel (i, j, k) spans `corner + (i, j, k) * spacing` to one spacing more, and has the flat index
    `(i * cells[1] + j) * cells[2] + k`. The voxels of one i form a plane.
    """

    cells: tuple[int, int, int]
    length: tuple[float, float, float]
    corner: tuple[float, float, float]

    @classmethod
    def cube(cls, cells: int, length: float) -> "Box":
        """A cube with the observer at its centre."""
        return cls((cells, cells, cells), (length, length, length), (-length / 2, -length / 2, -length / 2))

    @classmethod
    def of(cls, settings: BoxSettings) -> Self:
        return cls(settings.cells, settings.length, settings.corner)

    @property
    def size(self) -> int:
        return math.prod(self.cells)

    @property
    def plane_size(self) -> int:
        return self.cells[1] * self.cells[2]

    @property
    def spacing(self) -> np.ndarray:
        return np.divide(self.length, self.cells)

    @property
    def voxel_volume(self) -> float:
        return math.prod(self.length) / self.size

    @property
    def k_fundamental(self) -> float:
        """The lowest wavenumber in the box."""
        return 2 * math.pi / max(self.length)

    @property
    def k_nyquist(self) -> float:
        """The lowest of the three axes' Nyquist wavenumbers."""
        return math.pi / float(self.spacing.max())

    @property
    def k_corner(self) -> float:
        """The highest wavenumber in the box."""
        return math.hypot(*(np.abs(self.wavenumbers(axis)).max() for axis in range(3)))

    def centres(self, axis: int) -> np.ndarray:
        """The voxel centres along an axis."""
        return self.corner[axis] + (np.arange(self.cells[axis]) + 0.5) * self.spacing[axis]

    def wavenumbers(self, axis: int) -> np.ndarray:
        """The wavenumbers along an axis in FFT order. Axis 2 is the half-complex one."""
        frequencies = np.fft.rfftfreq if axis == 2 else np.fft.fftfreq
        return 2 * np.pi * frequencies(self.cells[axis], self.spacing[axis])

    def mode_weights(self) -> np.ndarray:
        """How many wavevectors of the full cube each index of the half-complex axis stands for."""
        weights = np.full(self.cells[2] // 2 + 1, 2.0)
        weights[0] = 1
        if self.cells[2] % 2 == 0:
            weights[-1] = 1
        return weights

"""Gaussian random fields, held as one half-complex cube in single precision."""

import os
from collections.abc import Callable

import numpy as np
from scipy import fft

from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.survey.truth import RealisedPower


def check_field(cells: int, bytes_per_cell: int, seed: int) -> None:
    """Refuse a cube that this machine cannot hold, before anything is computed."""
    needed, present = bytes_per_cell * cells**3, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > present:
        raise InputError(
            f"a mock's field of {cells}^3 cells needs {needed / 1e9:.0f} GB, but this machine has {present / 1e9:.0f}: "
            "use fewer cells"
        )
    if seed < 0:
        raise InputError(f"the seed of a mock must not be negative, but is {seed}")


def generator(seed: int, purpose: str, plane: int) -> np.random.Generator:
    """Random numbers of their own for each use and plane, unrelated to those of a chain with the same seed."""
    return np.random.default_rng([seed, plane, *b"mock", *purpose.encode()])


class ShellSums:
    """Adds up power by |k|², in steps of the fundamental's square: in a cube, by distinct |k|."""

    def __init__(self, box: Box) -> None:
        self._box = box
        self._sums = np.zeros((3, round((box.k_corner / box.k_fundamental) ** 2) + 2))

    def add(self, k: np.ndarray, power: np.ndarray) -> None:
        """Some modes, with the half-complex axis last."""
        shell = np.rint((k / self._box.k_fundamental) ** 2).astype(np.intp).ravel()
        weight = np.broadcast_to(self._box.mode_weights(), k.shape)
        for row, values in zip(self._sums, (weight, weight * k, weight * power), strict=True):
            row += np.bincount(shell, values.ravel(), len(row))

    def shells(self) -> RealisedPower:
        modes, k, power = self._sums[:, self._sums[1] > 0]
        return RealisedPower(k / modes, modes, power / modes)


class GaussianField:
    """White noise, filtered to `power(row, k)`: P at the modes (x, z) of one index along y. It has no mean.

    `realised` is the spectrum of this very realisation.
    """

    def __init__(self, box: Box, power: Callable[[int, np.ndarray], np.ndarray], seed: int) -> None:
        self.box = box
        nx, ny, nz = box.cells
        self._modes = np.empty((nx, ny, nz // 2 + 1), dtype=np.complex64)
        for plane in range(nx):
            white = generator(seed, "field", plane).standard_normal((ny, nz), dtype=np.float32)
            self._modes[plane] = fft.rfft2(white, norm="ortho")
        sums = ShellSums(box)
        for row in range(ny):
            k = wavenumbers(box, row)
            variance = np.where(k > 0, power(row, np.maximum(k, box.k_fundamental)), 0) / box.voxel_volume
            modes = fft.fft(self._modes[:, row], axis=0, norm="ortho") * np.sqrt(variance).astype(np.float32)
            sums.add(k, box.voxel_volume * (modes.real**2 + modes.imag**2))
            self._modes[:, row] = fft.ifft(modes, axis=0, norm="ortho")
        self.realised = sums.shells()

    def plane(self, plane: int) -> np.ndarray:
        return fft.irfft2(self._modes[plane], self.box.cells[1:], norm="ortho")


def wavenumbers(box: Box, row: int) -> np.ndarray:
    """|k| of the modes (x, z) at one index along y."""
    return np.sqrt(box.wavenumbers(0)[:, None] ** 2 + box.wavenumbers(1)[row] ** 2 + box.wavenumbers(2) ** 2)

"""Lognormal density fields that are continuous in space, and Poisson points drawn from them."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from ares_hpc.mesh.box import Box
from ares_hpc.mock.field import GaussianField, ShellSums, generator, wavenumbers
from ares_hpc.survey.truth import RealisedPower
from ares_hpc.theory.spectra import Spectrum

SMOOTHING = 1.0
"""The Gaussian radius (Mpc/h) by which a non-linear mock smooths its linear field before taking the exponential."""

_LONG = 0.02
"""In h/Mpc. The exponential adds white noise to the field, which can exceed the whole spectrum below its peak."""

_SHIFT = 0.5 - 0.5 / np.sqrt(3)
"""How far the fine cells are shifted against the voxels, in cells.

The density is constant in a cell, so each mode has images at higher k. Counting in aligned voxels would fold them back
in phase with it, and raise its power. At this root of the Bernoulli polynomial t² − t + 1/6, they cancel.
"""


class Lognormal:
    """Fields `δ = exp(g − σ²/2) − 1` on cells `refine` times finer than the voxels of `box`, periodic in it.

    `δ / bias` has the given spectrum, as nearly as a lognormal field can. If `nonlinear`, `g / bias` has it instead,
    and δ gains power on small scales as gravity would give it. Either way, `self.spectrum` is that of `δ / bias`.
    """

    def __init__(
        self, box: Box, spectrum: Spectrum, bias: float = 1.0, refine: int = 2, nonlinear: bool = False
    ) -> None:
        self.box, self.bias, self._refine = box, bias, refine
        x, y, z = np.add(box.corner, _SHIFT * box.spacing / refine)
        self.fine = Box((refine * box.cells[0], refine * box.cells[1], refine * box.cells[2]), box.length, (x, y, z))
        wanted = np.stack([self._variance(spectrum, row) for row in range(self.fine.cells[1])], axis=1)
        if nonlinear:
            k = np.stack([wavenumbers(self.fine, row).astype(np.float32) for row in range(self.fine.cells[1])], axis=1)
            self._gaussian = wanted * np.exp(-((SMOOTHING * k) ** 2))
        else:
            self._gaussian = np.maximum(self._map_correlation(wanted, np.log1p), 0)
            self._gaussian[0, 0, 0] = 0
        variance = self._map_correlation(self._gaussian, np.expm1)
        x, y, z = np.ix_(*(self.fine.wavenumbers(axis).astype(np.float32) ** 2 for axis in range(3)))
        self._noisy = np.nonzero((self._gaussian == 0) & (wanted > 0) & (x + y + z < _LONG**2))
        self._excess = 1 - np.sqrt(wanted[self._noisy] / variance[self._noisy])
        variance[self._noisy] = wanted[self._noisy]
        target, reached = self._shells(wanted), self._shells(variance)
        resolved = target.k <= self.fine.k_nyquist
        ratio = np.interp(spectrum.k, target.k[resolved], (reached.power / target.power)[resolved])
        self.spectrum = Spectrum(spectrum.k, ratio * spectrum.power)

    def contrast(self, seed: int) -> np.ndarray:
        """One realisation of δ on the fine cells, with a mean of exactly zero."""
        gaussian = GaussianField(self.fine, lambda row, _: self._gaussian[:, row] * self.fine.voxel_volume, seed)
        field = np.empty(self.fine.cells, dtype=np.float32)
        for plane in range(len(field)):
            np.exp(gaussian.plane(plane), out=field[plane])
        if len(self._excess):  # A factor takes it out of the longest modes, and keeps the density positive.
            modes = fft.rfftn(field)
            excess = self._excess * modes[self._noisy] / field.mean(dtype=float)
            modes[:], modes[self._noisy] = 0, excess
            field *= 1 - fft.irfftn(modes, field.shape, overwrite_x=True)
        field /= field.mean(dtype=float)
        field -= 1
        return field

    def realised(self, contrast: np.ndarray) -> RealisedPower:
        """The spectrum of one realisation of δ / bias."""
        return self._shells(np.abs(fft.rfftn(contrast, norm="ortho")) ** 2)

    def voxel_means(self, contrast: np.ndarray) -> np.ndarray:
        """δ / bias averaged over the voxels of the box."""
        for axis, cells in enumerate(self.box.cells):
            # A voxel holds the end of the cell before it, and lacks as much of its own last cell.
            grouped = np.moveaxis(contrast, axis, 0).reshape(cells, self._refine, *np.delete(contrast.shape, axis))
            sums = grouped.sum(axis=1) + float(_SHIFT) * (np.roll(grouped[:, -1], 1, axis=0) - grouped[:, -1])
            contrast = np.moveaxis(sums / self._refine, 0, axis)
        return contrast / self.bias

    def points(
        self, contrast: np.ndarray, density: float, bias: float, seed: int, name: str, added: np.ndarray | float = 0.0
    ) -> Iterator[np.ndarray]:
        """Poisson points (n, 3) of density `density × (1 + bias δ / self.bias + added)`, one fine plane at a time."""
        fine, mean = self.fine, density * self.fine.voxel_volume
        for plane, (values, more) in enumerate(zip(contrast, np.broadcast_to(added, contrast.shape), strict=True)):
            random = generator(seed, f"points {name}", plane)
            numbers = random.poisson(mean * np.maximum(1 + bias / self.bias * values + more, 0).ravel())
            y, z = np.divmod(np.repeat(np.arange(fine.plane_size), numbers), fine.cells[2])
            cells = np.column_stack([np.full(len(y), plane), y, z]) + random.random((len(y), 3)) + _SHIFT
            yield self.box.corner + cells % fine.cells * fine.spacing

    def _window(self, row: int) -> np.ndarray:
        """The squared window of a cell, at the modes (x, z) of one index along y."""
        x, y, z = (np.sinc(self.fine.wavenumbers(axis) * self.fine.spacing[axis] / (2 * np.pi)) for axis in range(3))
        return (x[:, None] * y[row] * z) ** 2

    def _variance(self, spectrum: Spectrum, row: int) -> np.ndarray:
        """The variance that the cells' modes need, so that the continuous field has the spectrum."""
        k = wavenumbers(self.fine, row)
        power = np.where(k > 0, spectrum(np.maximum(k, self.fine.k_fundamental)), 0)
        return (self.bias**2 * power / self._window(row) / self.fine.voxel_volume).astype(np.float32)

    def _shells(self, variance: np.ndarray) -> RealisedPower:
        """The inverse of `_variance`, by distinct |k|."""
        sums = ShellSums(self.fine)
        for row in range(self.fine.cells[1]):
            power = variance[:, row] * self._window(row) * self.fine.voxel_volume / self.bias**2
            sums.add(wavenumbers(self.fine, row), power)
        return sums.shells()

    def _map_correlation(self, variance: np.ndarray, function: np.ufunc) -> np.ndarray:
        """The variance of the modes once a function is applied to the correlation function."""
        correlation = fft.irfftn(variance, self.fine.cells)
        return fft.rfftn(function(np.maximum(correlation, -0.99, out=correlation), out=correlation)).real.copy()

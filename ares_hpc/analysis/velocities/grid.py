"""From a density on the box's voxels to its velocity, and from voxels to any point between them."""

import ducc0
import numpy as np
from scipy import ndimage, sparse

from ares_hpc.mesh.box import Box

HUBBLE = 100.0  # km/s per Mpc/h


class Grid:
    """Transforms in single precision. A *spline* is the cube of coefficients that `read` interpolates.

    `gain` is what a voxel average's modes are multiplied by to give those that move galaxies, before the voxel's
    window is divided out. It is tabulated at the wavenumbers `k`.
    """

    def __init__(self, box: Box, k: np.ndarray, gain: np.ndarray, windowed: bool) -> None:
        self.box = box
        self.k = np.meshgrid(*(box.wavenumbers(axis).astype("f4") for axis in range(3)), indexing="ij", sparse=True)
        phases = [along * np.float32(step) for along, step in zip(self.k, box.spacing, strict=True)]
        # The Nyquist wave has no slope at the voxel centres.
        self._odd = [np.where(np.abs(phase) > 3.14159, 0, along) for along, phase in zip(self.k, phases, strict=True)]
        squared = self.k[0] ** 2 + self.k[1] ** 2 + self.k[2] ** 2
        self.gain = np.interp(np.sqrt(squared), k, gain).astype("f4")
        for phase in phases if windowed else ():
            self.gain /= np.sinc(phase / (2 * np.pi))
        squared[0, 0, 0] = np.inf
        self._to_potential = HUBBLE * self.gain / squared
        self._to_spline = [4 / (3 + np.cos(phase)) for phase in phases]

    def modes(self, cube: np.ndarray, spline: bool = False) -> np.ndarray:
        """With `spline`, every cube that is made from these modes is one."""
        modes = ducc0.fft.r2c(cube.astype("f4", copy=False))
        for factor in self._to_spline if spline else ():
            modes *= factor
        return modes

    def smoothed(self, modes: np.ndarray, radius: float) -> np.ndarray:
        """With a Gaussian of this width."""
        x, y, z = (np.exp(-((k * radius) ** 2) / 2) for k in self.k)
        return modes * (x * y) * z

    def cube(self, modes: np.ndarray) -> np.ndarray:
        """`modes` is overwritten."""
        return ducc0.fft.c2r(modes, lastsize=self.box.cells[2], forward=False, inorm=2, allow_overwriting_input=True)

    def potential(self, modes: np.ndarray) -> np.ndarray:
        """The modes of the potential whose gradient is the velocity in km/s, for β = 1 today."""
        return modes * self._to_potential

    def slope(self, axis: np.ndarray) -> np.ndarray:
        """The factor on modes that differentiates along a unit vector."""
        return np.asarray(sum(np.complex64(1j * share) * k for share, k in zip(axis, self._odd, strict=True) if share))

    def velocity(self, modes: np.ndarray, axes: np.ndarray | None = None) -> list[np.ndarray]:
        """The components along the rows of `axes`, or along the box's own."""
        potential = self.potential(modes)
        return [self.cube(potential * self.slope(axis)) for axis in (np.eye(3) if axes is None else axes)]

    def contains(self, points: np.ndarray) -> np.ndarray:
        within = (points >= self.box.corner) & (points <= np.add(self.box.corner, self.box.length))
        return np.asarray(within.all(axis=-1))

    def places(self, points: np.ndarray) -> np.ndarray:
        """Points (..., 3) as fractional indices (3, ...). One beyond a face is held at that face, and never wraps."""
        return np.moveaxis(
            np.clip((points - self.box.corner) / self.box.spacing, 0, self.box.cells) - 0.5, -1, 0
        ).copy()

    @staticmethod
    def read(spline: np.ndarray, places: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(spline, places, order=2, mode="grid-wrap", prefilter=False)

    def reader(self, places: np.ndarray) -> sparse.csr_array:
        """The matrix that does `read` to a flat spline. It is quicker where many are read at the same places (3, n)."""
        weights, voxels = np.ones((places.shape[1], 1), "f4"), np.zeros((places.shape[1], 1), np.int64)
        for place, cells in zip(places, self.box.cells, strict=True):
            nearest = np.rint(place)
            offset = (place - nearest).astype("f4")
            shares = np.column_stack([(0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2])
            steps = (nearest.astype(np.int64)[:, None] + [-1, 0, 1]) % cells
            shape = len(place), 3 * weights.shape[1]
            weights = (weights[:, :, None] * shares[:, None]).reshape(shape)
            voxels = (voxels[:, :, None] * cells + steps[:, None]).reshape(shape)
        starts = 27 * np.arange(len(weights) + 1)
        return sparse.csr_array((weights.ravel(), voxels.ravel(), starts), (len(weights), self.box.size))

    def radial(self, splines: list[np.ndarray], places: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The component of a vector field along `direction` (..., 3)."""
        return np.asarray(sum(self.read(spline, places) * direction[..., axis] for axis, spline in enumerate(splines)))

"""The transforms of the observed voxels, as one cuFFT of the whole box."""

import numpy as np

from ares_hpc.mesh.backend import Array
from ares_hpc.mesh.mesh import Mesh


def inverse(mesh: Mesh, modes: Array) -> Array:
    """The grids (y, x, z) of some modes, not normalised. They are overwritten, which `cupy.fft` avoids by a copy."""
    from cupyx.scipy.fft import irfftn

    nx, ny, nz = mesh.box.cells
    return irfftn(modes, (ny, nx, nz), norm="forward", overwrite_x=True)


class WholeTransform:
    """The voxels lie at `places` on a grid of the `shape` (y, x, z), as the modes do, so that nothing is transposed.

    The transforms are normalised on the observed voxels, which saves a pass over the grid.
    """

    def __init__(self, mesh: Mesh, voxels: np.ndarray) -> None:
        (nx, ny, nz), self._mesh = mesh.box.cells, mesh
        flat, self.shape, self._unitary = mesh.xp.asarray(voxels, np.int64), (ny, nx, nz), mesh.box.size**-0.5
        self.places = (flat // nz % ny * nx + flat // (ny * nz)) * nz + flat % nz

    def to_modes(self, vector: Array, weight: Array) -> Array:
        return self._forward(self._unitary * weight * vector)

    def from_modes(self, modes: Array, weight: Array) -> Array:
        return self._unitary * weight * self._backward(modes.astype(self._mesh.complex))

    def convolve(self, vector: Array, weight: Array, factor: Array, out: Array) -> Array:
        weight = self._unitary * weight
        modes = self._forward(weight * vector)
        modes *= factor
        return np.multiply(weight, self._backward(modes), out=out)

    def _forward(self, vector: Array) -> Array:
        grid = self._mesh.xp.zeros(self.shape, self._mesh.real)
        grid.ravel()[self.places] = vector
        return self._mesh.xp.fft.rfftn(grid)

    def _backward(self, modes: Array) -> Array:
        return inverse(self._mesh, modes).ravel()[self.places]

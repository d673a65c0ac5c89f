"""The transforms of the observed voxels, as one cuFFT of the whole box."""

import numpy as np

from ares_hpc.mesh.backend import Array
from ares_hpc.mesh.cuda.launch import Kernels
from ares_hpc.mesh.mesh import Mesh


def inverse(mesh: Mesh, modes: Array) -> Array:
    """The grids (y, x, z) of some modes, not normalised. They are overwritten, which `cupy.fft` avoids by a copy."""
    from cupyx.scipy.fft import irfftn

    nx, ny, nz = mesh.box.cells
    return irfftn(modes, (ny, nx, nz), norm="forward", overwrite_x=True)


def places(mesh: Mesh, voxels: np.ndarray) -> Array:
    """Their flat indices on a grid with the axes (y, x, z). Those are the modes' axes, so nothing is transposed."""
    (nx, ny, nz), flat = mesh.box.cells, mesh.xp.asarray(voxels, np.int64)
    return (flat // nz % ny * nx + flat // (ny * nz)) * nz + flat % nz


class WholeTransform:
    """The transforms are normalised on the observed voxels, which saves a pass over the grid."""

    def __init__(self, mesh: Mesh, kernels: Kernels, voxels: np.ndarray) -> None:
        self._mesh, self._run = mesh, kernels.run
        self._voxels = len(voxels), places(mesh, voxels), mesh.box.size**-0.5

    def to_modes(self, vector: Array, weight: Array) -> Array:
        (nx, ny, nz), xp, real = self._mesh.box.cells, self._mesh.xp, self._mesh.real
        self._run("scatter", *self._voxels, weight, xp.asarray(vector, real), grid := xp.zeros((ny, nx, nz), real))
        return xp.fft.rfftn(grid)

    def from_modes(self, modes: Array, weight: Array) -> Array:
        return self._backward(modes.astype(self._mesh.complex), weight, np.empty_like(weight))

    def convolve(self, vector: Array, weight: Array, factor: Array, out: Array) -> Array:
        return self._backward(self._mesh.backend.multiply(self.to_modes(vector, weight), factor), weight, out)

    def _backward(self, modes: Array, weight: Array, out: Array) -> Array:
        self._run("pick", *self._voxels, weight, out, inverse(self._mesh, modes))
        return out

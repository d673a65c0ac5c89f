"""The transforms of the observed voxels, as one cuFFT of the whole box."""

from collections.abc import Callable

import numpy as np

from ares_hpc.mesh.backend import Array
from ares_hpc.mesh.mesh import Mesh


class WholeTransform:
    """The voxels lie on a grid with the axes (y, x, z), as the modes do, so that nothing is transposed.

    The transforms are normalised on the observed voxels, which saves a pass over the grid. `inverse` is `Cuda`'s.
    """

    def __init__(self, mesh: Mesh, voxels: np.ndarray, inverse: Callable[[Mesh, Array], Array]) -> None:
        (nx, ny, nz), self._mesh, self._inverse = mesh.box.cells, mesh, inverse
        flat, self._shape, self._unitary = mesh.xp.asarray(voxels, np.int64), (ny, nx, nz), mesh.box.size**-0.5
        self._places = (flat // nz % ny * nx + flat // (ny * nz)) * nz + flat % nz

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
        grid = self._mesh.xp.zeros(self._shape, self._mesh.real)
        grid.ravel()[self._places] = vector
        return self._mesh.xp.fft.rfftn(grid)

    def _backward(self, modes: Array) -> Array:
        return self._inverse(self._mesh, modes).ravel()[self._places]

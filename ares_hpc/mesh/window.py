"""The spectrum of a field that was counted in voxels (Jing 2005)."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ares_hpc.mesh.box import Box

Wavevector = Sequence[np.ndarray]

# An image's weight falls with the product of its non-zero indices, and those with a product up to this are summed.
# For a galaxy spectrum the result is within 0.3% of the full sum.
IMAGES = 8
# The images vary slowly with k, so their sum is interpolated between this many nodes on each axis.
NODES = 21


class VoxelWindow:
    """Σ_n W²(k + 2n k_Ny) P(k + 2n k_Ny), where W is the transform of one voxel.

    W²(k + 2n k_Ny) is W²(k) times a product of factors (u / (u + n))², with u = k / 2k_Ny on each axis.
    `factor(k, image)` multiplies each image's power. It must not change if both are mirrored along an axis.
    A lower `reach` sums fewer images.
    """

    def __init__(
        self,
        box: Box,
        spectrum: Callable[[np.ndarray], np.ndarray],
        factor: Callable[[Wavevector, Wavevector], np.ndarray] | None = None,
        reach: int = IMAGES,
    ) -> None:
        self._period = 2 * np.pi / box.spacing
        self._nodes = np.linspace(0, 0.5, NODES)
        u = np.meshgrid(self._nodes, self._nodes, self._nodes, indexing="ij", sparse=True)
        own = [each * period for each, period in zip(u, self._period, strict=True)]
        self._images = np.zeros((NODES,) * 3)
        for image in itertools.product(range(-reach, reach + 1), repeat=3):
            if any(image) and math.prod(abs(n) or 1 for n in image) <= reach:
                k = [each + n * period for each, n, period in zip(own, image, self._period, strict=True)]
                weight = math.prod((each / (each + n)) ** 2 for each, n in zip(u, image, strict=True) if n)
                power = weight * spectrum(np.sqrt(sum(each**2 for each in k)))
                self._images += power if factor is None else power * factor(own, k)
        self._along_x = self._interpolator(box.wavenumbers(0), 0)
        self._along_z = self._interpolator(box.wavenumbers(2), 2)

    def row(self, k_y: float, k_x: np.ndarray, k_z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """W² on one row of modes, and the images' power there. The counted power is W² (P + images)."""
        squared = (
            np.sinc(k_x / self._period[0]) * np.sinc(k_y / self._period[1]) * np.sinc(k_z / self._period[2])
        ) ** 2
        sheet = np.einsum("j,ijk->ik", self._interpolator(np.array([k_y]), 1)[0], self._images)
        return squared, self._along_x @ sheet @ self._along_z.T

    def _interpolator(self, k: np.ndarray, axis: int) -> np.ndarray:
        """The matrix that interpolates the nodes linearly in u², in which the images are nearly linear."""
        u = k / self._period[axis]
        return np.stack([np.interp(u**2, self._nodes**2, unit) for unit in np.eye(NODES)], axis=1)

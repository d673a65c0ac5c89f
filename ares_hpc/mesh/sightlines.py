"""A field, and the derivatives of its potentials along each voxel's line of sight.

Channel c has the potential Φ_c = modes / k^2c. With the position x from the observer, the transform gives Φ_0, x·∇Φ_1
and (x·∇)²Φ_1, and (x·∇)⁴Φ_2 if there is a third channel.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.observed import Observed

# The derivatives of each channel's potential.
ORDERS = ((0,), (1, 2), (4,))
# The passes along one axis that each channel takes if its terms share them. Every back end counts its work by these,
# so that warm-up makes the same choices on all.
PASSES = (3, 14, 25)

# On each set of voxels: Φ_0, and the weighted sum of the derivatives.
Pairs = Sequence[tuple[np.ndarray, np.ndarray]]


class Weighted(NamedTuple):
    """Some of the observed voxels, and a row of weights on them for each derivative."""

    voxels: np.ndarray
    weights: np.ndarray


def squared_wavenumbers(mesh: Mesh) -> list[np.ndarray]:
    """k_x², k_y² and k_z², which broadcast over this rank's modes."""
    x, y, z = ((mesh.box.wavenumbers(axis) ** 2).astype(mesh.real) for axis in range(3))
    return [x[:, None], y[mesh.rows.start : mesh.rows.stop, None, None], z]


def inverse_laplacian(mesh: Mesh) -> np.ndarray:
    """1 / k² on this rank's modes, and 0 at k = 0."""
    x, y, z = squared_wavenumbers(mesh)
    total = x + y + z
    return np.divide(1, total, out=total, where=total > 0)


class Sightlines:
    """The map from the modes of two or three `channels` to `Pairs` on the `sets` of voxels. It is collective."""

    def __init__(self, observed: Observed, sets: Sequence[Weighted], channels: int) -> None:
        self.mesh, self.channels = observed.mesh, channels
        derivatives = sum(len(orders) for orders in ORDERS[1:channels])
        assert all(each.weights.shape == (derivatives, len(each.voxels)) for each in sets)
        self._transform = self.mesh.backend.sightlines(observed, sets, channels)
        self._cost = sum(PASSES[:channels]) / 3

    def from_modes(self, channels: Sequence[np.ndarray]) -> Pairs:
        with self.mesh.transforming(round(self._cost)):
            return self._transform.from_modes(channels)

    def to_modes(self, pairs: Pairs) -> list[np.ndarray]:
        """The transpose of `from_modes`."""
        with self.mesh.transforming(round(self._cost)):
            return self._transform.to_modes(pairs)

    def convolve(self, pairs: Pairs, variance: np.ndarray, gains: Sequence[np.ndarray]) -> Pairs:
        """Apply the pairs' covariance, where channel 0 has this variance and each other is its gain times that one."""
        with self.mesh.transforming(round(2 * self._cost)):
            return self._transform.convolve(pairs, variance, gains)

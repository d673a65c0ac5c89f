"""Spherical shells of modes, and sums over them."""

from collections.abc import Callable

import numpy as np

from ares_hpc.mesh.mesh import Mesh


class Shells:
    """The shell, 0 to `count` − 1, of each of this rank's modes. Shell `count` holds all the others."""

    def __init__(self, mesh: Mesh, count: int, shell_of: Callable[[np.ndarray], np.ndarray]) -> None:
        self.mesh = mesh
        self.count = count
        self.index = np.empty(mesh.modes_shape, np.int32)
        for row, (k_y, k_x, k_z) in enumerate(mesh.wavevectors()):
            self.index[row] = shell_of(np.sqrt(k_x**2 + k_y**2 + k_z**2))
        self._index, self._weights = mesh.xp.asarray(self.index), mesh.box.mode_weights()

    def expand(self, per_shell: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """`shape` times the value of each mode's shell."""
        return self.mesh.backend.expand(per_shell, self._index, shape)

    def products(self, first: np.ndarray, second: np.ndarray, factor: np.ndarray | None = None) -> np.ndarray:
        """Σ factor Re(conj(first) second) over the full cube's wavevectors in each shell, over all ranks."""
        sums = self.mesh.backend.shell_products(first, second, factor, self._index, self._weights, self.count + 1)
        return self.mesh.team.sum(sums)

    def clear(self, modes: np.ndarray) -> None:
        """Set the modes in all shells to zero, and leave the others."""
        modes *= self._index == self.count

    def row_sums(self, row: int, values: np.ndarray) -> np.ndarray:
        """The sum of a real quantity over each shell's wavevectors in one of this rank's rows."""
        return np.bincount(self.index[row].ravel(), (values * self._weights).ravel(), self.count + 1)

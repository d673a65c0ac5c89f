"""A box whose modes can be summed in a second, however many it has."""

import numpy as np

from ares_hpc.mesh.box import Box

EXACT, GROUPS = 64, 96


class RoughBox(Box):
    """Along each axis, the first `EXACT` wavenumbers and the last are as they are. The others are pooled in groups.

    So the low bins are exact, and all modes are counted, but some in a neighbouring bin.
    """

    @property
    def is_exact(self) -> bool:
        return all(len(self._starts(axis)) == self.cells[axis] // 2 + 1 for axis in range(3))

    def wavenumbers(self, axis: int) -> np.ndarray:
        k, starts = super().wavenumbers(axis), self._starts(axis)
        sizes = np.diff(starts, append=self.cells[axis] // 2 + 1)
        pooled = np.add.reduceat(np.abs(k[: sizes.sum()]), starts) / sizes
        if axis == 2:
            return pooled
        index = np.arange(len(k))
        return np.sign(k) * np.repeat(pooled, sizes)[np.minimum(index, len(k) - index)]

    def mode_weights(self) -> np.ndarray:
        return np.add.reduceat(super().mode_weights(), self._starts(2))

    def _starts(self, axis: int) -> np.ndarray:
        last = self.cells[axis] // 2
        if last <= EXACT + GROUPS:
            return np.arange(last + 1)
        return np.append(np.arange(EXACT), np.linspace(EXACT, last, GROUPS + 1).astype(int))

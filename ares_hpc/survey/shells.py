"""A sample's counts in broad radial shells, with the errors that clustering gives them."""

from typing import NamedTuple

import numpy as np

from ares_hpc.inputs.selection.empirical import shell_power

_SHELLS, _FEWEST = 10, 10


class ShellCounts(NamedTuple):
    """`limits` are (near, far) by shell, and `variance` is that of `log_counts`."""

    limits: np.ndarray
    log_counts: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, distance: np.ndarray, weight: np.ndarray | None, solid_angle: float) -> "ShellCounts":
        numbers, edges = np.histogram(distance, _SHELLS)
        filled = numbers >= min(_FEWEST, numbers.max())
        counts, numbers = np.histogram(distance, edges, weights=weight)[0][filled], numbers[filled]
        volumes, power = solid_angle / 3 * np.diff(edges**3)[filled], shell_power(edges[-1])
        return cls(np.array([edges[:-1], edges[1:]]).T[filled], np.log(counts), 1 / numbers + power / volumes)

    def volumes(self, r: np.ndarray) -> np.ndarray:
        """The part (shell, node) of each shell's volume per steradian that is nearest to each of the ascending `r`."""
        borders = np.concatenate([r[:1], (r[1:] + r[:-1]) / 2, r[-1:]])
        return np.diff(np.clip(borders, *self.limits.T[..., None]) ** 3) / 3

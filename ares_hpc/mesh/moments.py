"""The running mean and variance of a field."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from ares_hpc.mesh.backend import Backend
from ares_hpc.mesh.reference.backend import Reference


@dataclass
class Moments:
    """The mean of `count` fields and `m2`, their summed squared deviations from it: contiguous, in double precision."""

    count: int
    mean: np.ndarray
    m2: np.ndarray

    @classmethod
    def empty(cls, shape: tuple[int, ...], xp: ModuleType = np) -> "Moments":
        return cls(0, xp.zeros(shape), xp.zeros(shape))

    def add(self, field: np.ndarray, backend: Backend | None = None) -> None:
        """A chain passes its mesh's back end. Without one, nothing is compiled. If it fails, nothing changes."""
        (backend or Reference()).welford(field, self.count + 1, self.mean, self.m2)
        self.count += 1

"""The running mean and variance of a field."""

from dataclasses import dataclass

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
    def empty(cls, shape: tuple[int, ...]) -> "Moments":
        return cls(0, np.zeros(shape), np.zeros(shape))

    def add(self, field: np.ndarray, backend: Backend | None = None) -> None:
        """A chain passes its mesh's back end. Without one, nothing is compiled."""
        self.count += 1
        (backend or Reference()).welford(field, self.count, self.mean, self.m2)

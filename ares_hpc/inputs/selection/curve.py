"""A selection as a table in distance."""

import math
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Selection:
    """Linear between `values` at the ascending comoving distances `r` (Mpc/h), and zero outside `r_min`..`r_max`.

    `unevenness` is the rms share by which it is known to vary over the sky, which one selection cannot describe.
    """

    source: str
    r: np.ndarray
    values: np.ndarray
    r_min: float
    r_max: float
    unevenness: float = 0.0

    @classmethod
    def tabulated(cls, source: str, r: np.ndarray, values: np.ndarray) -> "Selection":
        """The selection that ends where the table does, or where its values have fallen to zero for good."""
        positive = np.flatnonzero(values > 0)
        keep = slice(max(positive[0] - 1, 0), positive[-1] + 2)
        return cls(source, r[keep], values[keep], float(r[keep][0]), float(r[keep][-1]))

    def __call__(self, r: np.ndarray) -> np.ndarray:
        r = np.asarray(r)
        return np.where((r >= self.r_min) & (r <= self.r_max), np.interp(r, self.r, self.values), 0.0)

    def within(self, near: float, far: float) -> "Selection":
        return replace(self, r_min=max(self.r_min, near), r_max=min(self.r_max, far))

    def describe(self) -> str:
        if math.isinf(self.r_max):
            return f"{self.source}, beyond {self.r_min:.1f} Mpc/h" if self.r_min else self.source
        return f"{self.source}, from {self.r_min:.1f} to {self.r_max:.1f} Mpc/h"

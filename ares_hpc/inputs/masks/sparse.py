"""Footprints from HealSparse maps, which are looked up as they are stored and never spread over the full sky."""

import math
from collections.abc import Callable

import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.inputs.masks.mask import Factor
from ares_hpc.inputs.masks.quadrature import Quadrature, nested_ranges
from ares_hpc.inputs.skymap_sparse import SparseMap

_FEW_PIXELS = 1 << 22  # up to which the quadrature follows the pixels themselves, and not the patches that hold them


class SparseMask(Factor):
    """`weigh` turns the map's values, with NaN where it has none, into a completeness."""

    is_footprint = True

    def __init__(self, sparse: SparseMap, weigh: Callable[[np.ndarray], np.ndarray]) -> None:
        self._map, self._weigh = sparse, weigh
        self._nside = int(sparse.stored.nside_sparse)
        self._base = Healpix_Base(self._nside, "NEST")
        self.frame = sparse.frame
        self.resolution = math.sqrt(math.pi / 3) / self._nside
        if sparse.is_boolean:
            self._sum = float(sparse.stored.n_valid)
        else:
            self._sum = sum(float(weigh(sparse.values(pixels)).sum(dtype=float)) for pixels in sparse.patches())

    def completeness(self, vectors: np.ndarray) -> np.ndarray:
        return self._weigh(self._map.values(self._base.vec2pix(vectors))) if len(vectors) else np.zeros(0)

    @property
    def solid_angle(self) -> float:
        return self._sum * self.resolution**2

    def quadrature(self) -> Quadrature:
        stored = self._map.stored
        if stored.n_valid <= _FEW_PIXELS:
            nside, pixels = self._nside, np.concatenate(list(self._map.patches()))
        else:
            nside, pixels = int(stored.nside_coverage), np.flatnonzero(stored.coverage_mask)
        size = (2**29 // nside) ** 2
        return nested_ranges(29, pixels * size, (pixels + 1) * size)

    def describe(self) -> str:
        return f"{self._map.source} (HealSparse, NSIDE {self._nside}, {self.frame})"

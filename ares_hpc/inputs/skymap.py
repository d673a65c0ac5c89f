"""A HEALPix map in memory."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.config.sky import Frame

Ordering = Literal["ring", "nested"]


def find_pixels(base: Healpix_Base, vectors: np.ndarray) -> np.ndarray:
    """`vec2pix`, which in RING order fails near the poles for a longitude that rounds to 360°. That becomes 0°."""
    x, y = vectors[..., 0], vectors[..., 1]
    if (wraps := (y < 0) & (y > -1e-14 * x)).any():
        vectors = vectors.copy()
        vectors[wraps, 1] = 0
    return np.asarray(base.vec2pix(vectors))


@dataclass(frozen=True, eq=False)
class SkyMap:
    """The float32 `values` of all pixels, or of the ascending `pixels` alone.

    A small field at a high NSIDE stays small in the second form. `source` names the file and column.
    """

    source: str
    nside: int
    ordering: Ordering
    frame: Frame
    values: np.ndarray
    pixels: np.ndarray | None = None

    @property
    def base(self) -> Healpix_Base:
        return Healpix_Base(self.nside, "NEST" if self.ordering == "nested" else "RING")

    @property
    def pixel_area(self) -> float:
        """In steradians."""
        return math.pi / (3 * self.nside**2)

    def look_up(self, vectors: np.ndarray, absent: float) -> np.ndarray:
        """The values at unit vectors given in `frame`, and `absent` in the pixels that are not listed."""
        pixels = find_pixels(self.base, vectors) if self.ordering == "ring" else self.base.vec2pix(vectors)
        if self.pixels is None:
            return self.values[pixels]
        at = np.minimum(np.searchsorted(self.pixels, pixels), len(self.pixels) - 1)
        return np.where(self.pixels[at] == pixels, self.values[at], absent)

    def describe(self) -> str:
        return f"{self.source} (HEALPix, NSIDE {self.nside}, {self.ordering.upper()}, {self.frame})"

"""Footprints held as HEALPix maps."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.inputs.masks.mask import Factor
from ares_hpc.inputs.masks.quadrature import Quadrature, nested_pixels, whole_sky
from ares_hpc.inputs.skymap import SkyMap

_WIDE = 0.5  # steradians, from which a lattice on the whole sky puts enough points into a footprint


class PixelMask(Factor):
    """A map of the completeness, without NaN."""

    is_footprint = True

    def __init__(self, sky_map: SkyMap) -> None:
        self.map = sky_map
        self.frame = sky_map.frame
        self.resolution = math.sqrt(sky_map.pixel_area)

    def completeness(self, vectors: np.ndarray) -> np.ndarray:
        return self.map.look_up(vectors, absent=0.0)

    @cached_property
    def solid_angle(self) -> float:
        return float(self.map.values.sum(dtype=float)) * self.map.pixel_area

    def quadrature(self) -> Quadrature:
        """Covers the coarser pixels that hold an observed pixel's centre, and their neighbours."""
        if self.solid_angle > _WIDE:
            return whole_sky()
        observed = np.flatnonzero(self.map.values)
        centres = self.map.base.pix2vec(observed if self.map.pixels is None else self.map.pixels[observed])
        order = min(self.map.nside.bit_length() - 1, 9)
        coarse = Healpix_Base(1 << order, "NEST")
        held = np.unique(coarse.vec2pix(centres))
        cover = np.union1d(held, coarse.neighbors(held))
        return nested_pixels(order, cover[cover >= 0])

    def in_other_ordering(self) -> "PixelMask | None":
        """The same numbers read as NESTED in place of RING or the reverse, if NSIDE allows both."""
        if self.map.nside & (self.map.nside - 1):
            return None
        return PixelMask(replace(self.map, ordering="ring" if self.map.ordering == "nested" else "nested"))

    def describe(self) -> str:
        return self.map.describe()

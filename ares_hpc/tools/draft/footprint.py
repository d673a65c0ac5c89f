"""A footprint estimated from the galaxies: all the sky but the discs that are too large to be empty by chance."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from ducc0.healpix import Healpix_Base
from scipy.spatial import KDTree

from ares_hpc.config.sky import MaskSettings
from ares_hpc.inputs.frames import SQUARE_DEGREES, from_equatorial, lon_lat
from ares_hpc.inputs.masks import geometric_mask
from ares_hpc.inputs.masks.quadrature import whole_sky
from ares_hpc.tools.draft.sample import thinned

PER_DISC = 40
"""The galaxies that a disc holds on average. Clustering hardly ever empties one."""

_MOST, _FINEST = 200_000, 13
_FILLED = 0.985


class Footprint:
    """The observed `pixels`, NESTED and equatorial, found with discs of `radius`, in radians."""

    def __init__(self, directions: np.ndarray) -> None:
        self._directions = thinned(directions, _MOST)
        self._tree = KDTree(self._directions)
        # Galaxies mostly sit where others do, so the sparser ones tell the mean density better.
        reach = self._tree.query(thinned(self._directions, 2000), [min(PER_DISC, len(self._directions))])[0]
        self.radius = max(float(np.quantile(reach, 0.7)), 1e-5)
        order = min(max(math.ceil(math.log2(4 / self.radius)), 4), _FINEST)
        self._base = Healpix_Base(1 << order, "NEST")
        self.pixels = self._close(order)

    @property
    def solid_angle(self) -> float:
        return len(self.pixels) * 4 * math.pi / self._base.npix()

    def holds(self, points: np.ndarray) -> np.ndarray:
        return np.isin(self._base.vec2pix(points), self.pixels)

    def simple_mask(self) -> dict[str, Any] | None:
        """The keys of a mask that needs no file, if the whole sky, a Galactic cut or a box describes the footprint."""
        if (latitude := self._galactic_cut()) is not None:
            return {"galactic_cut": latitude} if latitude else {}
        for frame in ("equatorial", "galactic"):
            keys = _bounds(from_equatorial(self._directions, frame)) | {"box_frame": frame}
            points = geometric_mask(MaskSettings(**keys)).quadrature().points
            if len(points) and self._fills(thinned(points, 20_000)):
                return keys
        return None

    def write(self, path: Path) -> None:
        from astropy.io import fits

        columns = [
            fits.Column("PIXEL", "K", array=self.pixels),
            fits.Column("OBSERVED", "B", array=np.ones(len(self.pixels))),
        ]
        table = fits.BinTableHDU.from_columns(columns)
        table.header.update(PIXTYPE="HEALPIX", ORDERING="NESTED", COORDSYS="C", INDXSCHM="EXPLICIT", OBJECT="PARTIAL")
        table.header.update(
            NSIDE=self._base.nside(), COMMENT="A footprint estimated from the galaxies by ares-hpc init"
        )
        table.writeto(path, overwrite=True)

    def describe(self) -> str:
        return (
            f"{self.solid_angle * SQUARE_DEGREES:,.0f} deg², without holes below {2 * math.degrees(self.radius):.2g}° "
            "across"
        )

    def _close(self, order: int) -> np.ndarray:
        """Only the pixels around the galaxies are looked at, so that a small field costs little."""
        coarse_order = max(order - 3, 0)
        coarse = Healpix_Base(1 << coarse_order, "NEST")
        near = np.unique(coarse.vec2pix(self._directions))
        for _ in range(2):
            near = np.setdiff1d(np.union1d(near, coarse.neighbors(near)), [-1])
        children = 4 ** (order - coarse_order)
        pixels = (near[:, None] * children + np.arange(children)).ravel()
        centres = self._base.pix2vec(pixels)
        empty = self._tree.query(centres, distance_upper_bound=self.radius)[0] == np.inf
        if not empty.any():
            return pixels
        inside = KDTree(centres[empty]).query(centres[~empty], distance_upper_bound=self.radius)[0] == np.inf
        return pixels[~empty][inside] if inside.any() else np.unique(self._base.vec2pix(self._directions))

    def _fills(self, points: np.ndarray) -> bool:
        """Whether the footprint holds these points, give or take the roughness of its edge."""
        held = self.holds(points)
        beside = self._tree.query(points[~held], distance_upper_bound=0.45 * self.radius)[0] < np.inf
        return bool(held.sum() + beside.sum() >= _FILLED * len(points))

    def _galactic_cut(self) -> float | None:
        """The least latitude from which the whole sky is filled, and not thinned out."""
        sky = thinned(whole_sky().points, 50_000)
        heights, own = (np.abs(from_equatorial(vectors, "galactic")[:, 2]) for vectors in (sky, self._directions))
        gap = float(math.ceil(math.degrees(math.asin(own.min())) - 0.05)) if own.min() * len(own) > 8 else 0.0
        for latitude in (gap, *(float(b) for b in range(5, 35, 5) if b > gap)):
            low, high = np.sin(np.radians([latitude, latitude + 5]))
            expected = np.count_nonzero(own >= low) * (high - low) / (1 - low) if latitude <= 45 else math.inf
            dense = np.count_nonzero((own >= low) & (own < high)) > 0.7 * expected - 3 * math.sqrt(expected)
            if dense and self._fills(sky[heights >= low]) and self._fills(sky[(heights >= low) & (heights < high)]):
                return latitude
        return None


def area_of_randoms(directions: np.ndarray) -> float:
    """The solid angle that unclustered points cover, to about a tenth, from the distance to their tenth neighbours."""
    points = thinned(directions, 5000)
    reach = KDTree(points).query(thinned(points, 500), [min(11, len(points))])[0]
    return min(len(points) * math.pi * float(np.median(reach)) ** 2 / 10, 4 * math.pi)


def _bounds(vectors: np.ndarray) -> dict[str, Any]:
    """The ranges of latitude and, unless they go right round, longitude. A pole within chance's reach is included."""
    lon, lat = np.degrees(lon_lat(vectors))
    lon, sines = np.sort(lon), np.sort(vectors[:, 2])
    reach = 8 * (sines[-1] - sines[0]) / len(sines)
    south = -90.0 if sines[0] - reach < -1 else math.floor(lat.min() * 100) / 100
    north = 90.0 if sines[-1] + reach > 1 else math.floor(lat.max() * 100 + 1) / 100
    gaps = np.diff(lon, append=lon[0] + 360)
    widest = int(gaps.argmax())
    if gaps[widest] < max(360 * 20 / len(lon), 1):
        return {"lat": (south, north)}
    start, end = lon[(widest + 1) % len(lon)], lon[widest]
    return {"lon": (math.floor(start * 100) / 100, math.floor(end * 100 + 1) / 100), "lat": (south, north)}

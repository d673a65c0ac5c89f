"""Footprints from multi-order coverage maps (MOCs), which are held as ranges of the finest NESTED pixels."""

import io
import math
from pathlib import Path

import numpy as np
from ducc0.healpix import Healpix_Base

from ares_hpc.config.sky import Frame
from ares_hpc.errors import InputError
from ares_hpc.inputs.extras import import_extra
from ares_hpc.inputs.fits_file import open_fits
from ares_hpc.inputs.masks.mask import Factor
from ares_hpc.inputs.masks.quadrature import Quadrature, nested_ranges
from ares_hpc.inputs.skymap_file import default_frame
from ares_hpc.text import open_bytes

_ORDER = 29
_FINEST = Healpix_Base(1 << _ORDER, "NEST")


class MocMask(Factor):
    """1 in the ascending `ranges` (n, 2) of pixels, each without its end, and 0 elsewhere."""

    is_footprint = True

    def __init__(self, source: str, ranges: np.ndarray, order: int, frame: Frame) -> None:
        self._source, self._ranges, self._order = source, ranges, order
        self.frame = frame
        self.resolution = math.sqrt(math.pi / 3) / 2**order

    def completeness(self, vectors: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._ranges.ravel(), _FINEST.vec2pix(vectors), side="right") % 2 == 1

    @property
    def solid_angle(self) -> float:
        return 4 * math.pi * (int(np.diff(self._ranges).sum()) / _FINEST.npix())

    def quadrature(self) -> Quadrature:
        return nested_ranges(_ORDER, self._ranges[:, 0], self._ranges[:, 1])

    def describe(self) -> str:
        return f"{self._source} (MOC, order {self._order}, {self.frame})"


def read_moc(path: Path, frame: Frame | None) -> MocMask:
    """A FITS file of either version of the standard."""
    with open_fits(path) as hdus:
        header = dict(hdus[1].header)
        rows = len(hdus[1].data)
    if header.get("TFIELDS") != 1 or str(header.get("MOCDIM", "SPACE")).strip().upper() != "SPACE":
        raise InputError(f"{path} is a multi-order map with values or times, not a MOC of the sky alone: save one")
    if not rows:
        raise InputError(f"{path}: the footprint is empty, as the MOC has no cells")
    frame = default_frame(path, frame, header)
    mocpy = import_extra("moc", path, "a multi-order coverage map (MOC)")
    with open_bytes(path) as file:
        content = io.BytesIO(file.read())
    try:
        moc = mocpy.MOC.from_fits(content)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: this MOC cannot be read ({error}). Copy it again") from None
    ranges = np.ascontiguousarray(moc.to_depth29_ranges, np.int64)
    if not len(ranges) or (np.diff(ranges.ravel(), prepend=0, append=_FINEST.npix()) < 0).any():
        raise InputError(f"{path}: the cells of this MOC are out of order or off the sky. Copy it again")
    return MocMask(path.name, ranges, int(moc.max_order), frame)

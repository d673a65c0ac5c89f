"""Reading mangle's polygons from a FITS table, as SDSS publishes them: a row for each, with its caps in arrays."""

from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.fits_file import open_fits
from ares_hpc.inputs.masks.mangle_file import Polygons


def read_fits_polygons(path: Path) -> Polygons:
    """XCAPS and CMCAPS hold the caps, of which a row has NCAPS. Bit i of USE_CAPS says whether cap i counts."""
    with open_fits(path) as hdus:
        rows = hdus[1].data
        names = {name.upper() for name in rows.names}
        if not len(rows) or not {"CMCAPS", "NCAPS"} <= names:
            raise InputError(f"{path}: polygons need rows with the columns XCAPS, CMCAPS and NCAPS. Copy it again")
        sizes = np.array(rows["CMCAPS"], float).reshape(len(rows), -1)
        axes = np.array(rows["XCAPS"], float).reshape(*sizes.shape, 3)
        counts = np.array(rows["NCAPS"], int)
        weights = np.array(rows["WEIGHT"], float) if "WEIGHT" in names else np.ones(len(rows))
        listed = np.arange(sizes.shape[1]) < counts[:, None]
        used = listed & _switched_on(rows["USE_CAPS"], sizes.shape[1]) if "USE_CAPS" in names else listed
    lengths = np.linalg.norm(axes, axis=2)
    sound = (np.abs(lengths**2 - 1) < 1e-2) & np.isfinite(sizes)
    for bad, problem in (
        ((counts < 0) | (counts > sizes.shape[1]), f"NCAPS must be from 0 to the {sizes.shape[1]} caps of a row"),
        ((used & ~sound).any(axis=1), "a cap needs a unit vector in XCAPS and a finite CMCAPS"),
        ((listed & (sizes < 2)).any(axis=1) & ~used.any(axis=1), "USE_CAPS turns off every cap. Set or remove it"),
    ):
        if bad.any():
            raise InputError(f"{path}, row {bad.argmax() + 1}: {problem}")
    caps = np.column_stack([axes[used] / lengths[used, None], sizes[used]])
    return Polygons(caps, np.append(0, np.cumsum(used.sum(axis=1))), weights)


def _switched_on(bits: Any, caps: int) -> np.ndarray:
    """Caps beyond the width of the integer cannot be turned off."""
    index = np.arange(caps)
    return (bits.astype(np.int64)[:, None] >> np.minimum(index, 63) & 1 == 1) | (index >= 8 * bits.dtype.itemsize)

"""Reading HealSparse maps, which store only the covered patches of a fine NESTED map."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.config.sky import Frame
from ares_hpc.errors import InputError
from ares_hpc.inputs.extras import import_extra
from ares_hpc.inputs.skymap import SkyMap
from ares_hpc.inputs.skymap_file import default_frame, value_column
from ares_hpc.text import unzipped


@dataclass(frozen=True, eq=False)
class SparseMap:
    """One field of a `healsparse.HealSparseMap`, which stays as compact as it is `stored`."""

    source: str
    frame: Frame
    stored: Any

    @property
    def is_boolean(self) -> bool:
        """Whether a pixel is just set or not. In a wide mask, it is set if any of its bits is."""
        return bool(self.stored.is_wide_mask_map or self.stored.dtype == bool)

    def values(self, pixels: np.ndarray) -> np.ndarray:
        """As float32, with NaN where the map has none."""
        values = self.stored.get_values_pix(pixels)
        if self.stored.is_wide_mask_map:
            return np.where(values.any(axis=1), np.float32(1), np.nan)
        return np.where((values != self.stored.sentinel) & np.isfinite(values), values.astype(np.float32), np.nan)

    def patches(self) -> Iterator[np.ndarray]:
        """The pixels that have a value, ascending, for one covered patch at a time."""
        return (np.sort(pixels) for pixels in self.stored.iter_valid_pixels_by_covpix() if len(pixels))

    def listed(self) -> SkyMap:
        pixels = np.concatenate(list(self.patches()))
        return SkyMap(self.source, self.stored.nside_sparse, "nested", self.frame, self.values(pixels), pixels)


def read_sparse_map(path: Path, frame: Frame | None, column: int | str | None) -> SparseMap:
    """Of a map of records, `column` picks a field, by default the primary one."""
    healsparse = import_extra("healsparse", path, "a HealSparse map")
    with unzipped(path) as plain:
        try:
            stored = healsparse.HealSparseMap.read(str(plain.resolve()))
        except (OSError, ValueError, TypeError, KeyError, IndexError, RuntimeError) as error:
            raise InputError(f"{path}: this HealSparse map is damaged or cut short ({error}). Copy it again") from None
    source, frame = path.name, default_frame(path, frame, stored.metadata or {})
    if stored.is_rec_array:
        name = value_column(path, list(stored.dtype.names), None, column or stored.primary)
        source, stored = f"{source}, column {name}", stored.get_single(name, copy=True)
    elif column not in (None, 1):
        raise InputError(f"{path} holds a single map: remove `column`")
    if not stored.n_valid:
        raise InputError(f"{path}: the map is empty, as no pixel has a value")
    return SparseMap(source, frame, stored)

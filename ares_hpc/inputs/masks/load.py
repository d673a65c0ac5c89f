"""From a catalogue's settings to its mask."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.sky import Frame, MaskSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.masks.cuts import GalacticCut, LonLatBox, Veto
from ares_hpc.inputs.masks.mangle_file import read_polygons
from ares_hpc.inputs.masks.mask import Factor, Mask
from ares_hpc.inputs.masks.pixels import PixelMask
from ares_hpc.inputs.masks.randoms import count_randoms
from ares_hpc.inputs.skymap import SkyMap
from ares_hpc.inputs.skymap_file import is_binary_map, read_sky_map

if TYPE_CHECKING:
    from ares_hpc.inputs.catalog import CatalogReader

Made = TypeVar("Made")

_ROUNDING = 1e-3  # how far a completeness may stray from [0, 1], as smoothed or rounded maps do
_made_by_reader: "WeakKeyDictionary[CatalogReader, dict[Hashable, Any]]" = WeakKeyDictionary()


def load_mask(catalog: CatalogSettings, reader: "CatalogReader") -> Mask:
    """The catalogue's mask. For as long as `reader` lives, equal masks are one object and each file is read once."""
    settings = catalog.mask
    parts: list[Factor] = []
    if settings.file:
        parts.append(_file_part(reader, settings.file, settings))
    if settings.randoms:
        parts.append(_randoms_part(reader, settings.randoms, catalog))
    vetoed = [
        _file_part(reader, path, MaskSettings(file=path, frame=settings.frame, ordering=settings.ordering))
        for path in settings.veto
    ]
    cuts = _cuts(settings, catalog.frame)
    key = (settings, *parts, *(cut.frame for cut in cuts))
    mask = _once(reader, key, lambda: Mask([*parts, *map(Veto, vetoed), *cuts], settings.max_outside))
    if not mask.area > 0:
        raise InputError(
            f"catalogue {catalog.name}: its mask is empty, as its parts do not overlap ({mask.describe()})"
        )
    return mask


def geometric_mask(settings: MaskSettings, frame: Frame = "equatorial") -> Mask:
    """The Galactic cut and the box of `settings` alone. The box is in `frame` unless the settings name one."""
    return Mask(_cuts(settings, frame))


def _once(reader: "CatalogReader", key: Hashable, make: Callable[[], Made]) -> Made:
    made = _made_by_reader.setdefault(reader, {})
    if key not in made:
        made[key] = make()
    return made[key]


def _cuts(settings: MaskSettings, frame: Frame) -> list[Factor]:
    parts: list[Factor] = []
    if settings.galactic_cut:
        parts.append(GalacticCut(settings.galactic_cut))
    if settings.lon or settings.lat:
        frame = settings.box_frame or settings.frame or frame
        parts.append(LonLatBox(settings.lon or (0, 360), settings.lat or (-90, 90), frame))
    return parts


def _file_part(reader: "CatalogReader", path: Path, settings: MaskSettings) -> Factor:
    def read() -> Factor:
        if is_binary_map(path):
            return _pixel_mask(path, read_sky_map(path, settings.frame, settings.ordering, settings.column), settings)
        return _polygon_mask(path, settings)

    how = settings.frame, settings.ordering, settings.column, settings.overlap, settings.threshold, settings.binary
    return _once(reader, (path, *how), read)


def _pixel_mask(path: Path, sky_map: SkyMap, settings: MaskSettings) -> Factor:
    return PixelMask(replace(sky_map, values=_completeness(path, sky_map.values, settings)))


def _polygon_mask(path: Path, settings: MaskSettings) -> Factor:
    polygons = read_polygons(path)
    if settings.column is not None:
        raise InputError(f"{path} holds mangle polygons, which have no columns: remove `column` from the mask")
    polygons = replace(polygons, weights=_completeness(path, polygons.weights, settings))

    from ares_hpc.inputs.masks.polygons import PolygonMask  # brings in numba

    part = PolygonMask(path.name, polygons, settings.frame or "equatorial", settings.overlap)
    if not part.solid_angle > 0:
        raise InputError(f"{path}: the footprint is empty: the polygons of positive weight enclose no area")
    return part


def _randoms_part(reader: "CatalogReader", path: Path, catalog: CatalogSettings) -> Factor:
    settings = catalog.mask

    def count() -> Factor:
        randoms = reader.read_randoms(path, catalog, radial=False)
        sky_map = count_randoms(path.name, randoms.direction, randoms.weight, settings.nside)
        return PixelMask(replace(sky_map, values=_threshold(path, sky_map.values, settings)))

    how = catalog.randoms_columns or catalog.columns, catalog.table, catalog.angles, catalog.frame
    return _once(reader, ("randoms", path, *how, settings.nside, settings.threshold, settings.binary), count)


def _completeness(path: Path, values: np.ndarray, settings: MaskSettings) -> np.ndarray:
    """A file's values as a completeness, changed in place: 0 where they are NaN, and refused outside [0, 1]."""
    values = np.nan_to_num(values, copy=False, nan=0.0)
    if not settings.binary:
        if values.min() < -_ROUNDING or values.max() > 1 + _ROUNDING:
            raise InputError(
                f"{path} holds values from {values.min():g} to {values.max():g}, but a completeness lies between 0 "
                "and 1. Rescale them, or add binary = true to the mask to count every positive value as 1"
            )
        np.clip(values, 0, 1, out=values)
    return _threshold(path, values, settings)


def _threshold(path: Path, values: np.ndarray, settings: MaskSettings) -> np.ndarray:
    observed = (values > 0) & (values >= settings.threshold)
    if not observed.any():
        cause = f"no value reaches threshold = {settings.threshold:g}"
        cause = cause if values.max() > 0 else "no value is positive (an integer map that was averaged rounds to 0)"
        raise InputError(f"{path}: the footprint is empty, as {cause}")
    values[~observed] = 0
    if settings.binary:
        values[observed] = 1
    return values

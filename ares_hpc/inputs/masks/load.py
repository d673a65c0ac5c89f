"""From a catalogue's settings to its mask."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakKeyDictionary

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.in_memory import Source
from ares_hpc.config.schema import Files, name_files
from ares_hpc.config.sky import Frame, MaskSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.masks.cuts import GalacticCut, LonLatBox, Veto
from ares_hpc.inputs.masks.files import read_footprint, threshold
from ares_hpc.inputs.masks.mask import Factor, Mask
from ares_hpc.inputs.masks.pixels import PixelMask
from ares_hpc.inputs.masks.randoms import count_randoms

if TYPE_CHECKING:
    from ares_hpc.inputs.catalog import CatalogReader

Made = TypeVar("Made")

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
        _file_part(reader, path, MaskSettings(file=path, frame=settings.frame, ordering=settings.ordering), veto=True)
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


def _file_part(reader: "CatalogReader", path: Source, settings: MaskSettings, veto: bool = False) -> Factor:
    how = settings.frame, settings.ordering, settings.column, settings.overlap, settings.threshold, settings.binary
    return _once(reader, (path, veto, *how), lambda: read_footprint(path, settings, veto))


def _randoms_part(reader: "CatalogReader", path: Files, catalog: CatalogSettings) -> Factor:
    settings = catalog.mask

    def count() -> Factor:
        randoms = reader.read_randoms(path, catalog, radial=False)
        sky_map = count_randoms(
            f"{name_files(path)} ({randoms.notes[0]})", randoms.direction, randoms.weight, settings.nside
        )
        return PixelMask(replace(sky_map, values=threshold(Path(name_files(path)), sky_map.values, settings)))

    how = catalog.randoms_columns or catalog.columns, catalog.table, catalog.angles, catalog.frame
    rows = catalog.where, catalog.randoms_where, catalog.file, catalog.check_columns
    return _once(reader, ("randoms", path, *how, *rows, settings.nside, settings.threshold, settings.binary), count)

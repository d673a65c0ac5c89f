"""Foreground templates: maps of dust or star density that modulate the response."""

import re
from collections.abc import Hashable, Iterator
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np

from ares_hpc.config.catalog import ForegroundSettings
from ares_hpc.config.in_memory import Source
from ares_hpc.config.schema import listed
from ares_hpc.config.systematics import SystematicsSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.fits_file import sky_format
from ares_hpc.inputs.frames import from_equatorial
from ares_hpc.inputs.skymap import SkyMap
from ares_hpc.inputs.skymap_file import read_sky_map, read_sky_maps
from ares_hpc.inputs.skymap_sparse import read_sparse_map

_OUTLIER = 4.0
"""In standard deviations from a map's mean."""
_NO_PROPERTY = re.compile(r"FRACAREA|KAPPA|(ALL|ELG|LRG|QSO|BGS|MWS)(_|$)|(RA|DEC)$", re.I)
"""Columns of the Legacy Surveys and DESI that hold no imaging property. Target densities and lensing hold signal."""


class Template:
    """T as a function of equatorial unit vectors (n, 3): the map's values as they are, and `fill` where it has none.

    That is 0, or the map's mean if the coefficient is `sampled` and 0 would be an outlier, as in a map of depth.
    """

    def __init__(self, sky_map: SkyMap, sampled: bool) -> None:
        self._map = sky_map
        mean, spread = (float(each(sky_map.values, dtype=float)) for each in (np.nanmean, np.nanstd))
        self.fill = mean if sampled and 0 < _OUTLIER * spread < abs(mean) else 0.0

    def __call__(self, directions: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._look_up(directions), copy=False, nan=self.fill)

    def defined(self, directions: np.ndarray) -> np.ndarray:
        """Where the map has a value, as opposed to UNSEEN, NaN or a pixel that is not listed."""
        return ~np.isnan(self._look_up(directions))

    def _look_up(self, directions: np.ndarray) -> np.ndarray:
        vectors = from_equatorial(np.asarray(directions, dtype=float), self._map.frame)
        return self._map.look_up(vectors, absent=np.nan).astype(float)


_in_use: "WeakValueDictionary[Hashable, Template]" = WeakValueDictionary()


def load_template(settings: ForegroundSettings) -> Template:
    """The foreground's template. A map that is still in use is not read again, unless its file has changed."""
    path, sampled = settings.file, settings.coefficient == "sample"
    modified = isinstance(path, Path) and path.exists() and path.stat().st_mtime_ns
    key = path, modified, settings.frame, settings.ordering, settings.column, sampled
    template = _in_use.get(key)
    if template is None:
        if isinstance(path, Path) and sky_format(path) == "healsparse":
            sky_map = read_sparse_map(path, settings.frame, settings.column).listed()
        else:
            sky_map = read_sky_map(path, settings.frame, settings.ordering, settings.column)
        if not np.nan_to_num(sky_map.values).any():
            raise InputError(f"{path}: the template {settings.name} is zero or UNSEEN everywhere: check its `column`")
        template = _in_use[key] = Template(sky_map, sampled)
    return template


def read_maps(settings: SystematicsSettings) -> Iterator[SkyMap]:
    """The maps of a catalogue's systematics, one at a time."""
    for path in listed(settings.file):
        if isinstance(path, Path) and sky_format(path) == "healsparse":
            yield from (read_sparse_map(path, settings.frame, each).listed() for each in settings.columns or [None])
        else:
            yield from read_sky_maps(path, settings.frame, settings.ordering, partial(_chosen, path, settings.columns))


def _chosen(path: Source, patterns: tuple[str, ...] | None, names: list[str]) -> list[str] | list[None]:
    """The columns that match any of the patterns, or else all that may be imaging properties."""
    if not names:
        return [None]
    if not patterns:
        # In the Legacy Surveys' files, only areas and the densities of targets follow the last PSFSIZE.
        last = names.index("PSFSIZE_Z") + 1 if {"FRACAREA", "PSFSIZE_Z"} <= set(names) else None
        return [name for name in names[:last] if not _NO_PROPERTY.match(name)] or names
    matches = {each: [name for name in names if fnmatchcase(name.upper(), each.strip().upper())] for each in patterns}
    for pattern in (each for each in patterns if not matches[each]):
        raise InputError(f"{path} has no column {pattern!r}: set systematics.columns to some of {', '.join(names)}")
    return list(dict.fromkeys(name for found in matches.values() for name in found))

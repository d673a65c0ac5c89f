"""Foreground templates: maps of dust or star density that modulate the response."""

import math
from collections.abc import Hashable
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np

from ares_hpc.config.catalog import ForegroundSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.fits_file import sky_format
from ares_hpc.inputs.frames import from_equatorial
from ares_hpc.inputs.skymap import SkyMap
from ares_hpc.inputs.skymap_file import read_sky_map
from ares_hpc.inputs.skymap_sparse import read_sparse_map

_OUTLIER = 4.0
"""In standard deviations from a map's mean."""


class Template:
    """T as a function of equatorial unit vectors (n, 3): the map's values as they are, and `fill` where it has none.

    That is 0, or the map's mean if the coefficient is `sampled` and 0 would be an outlier, as in a map of depth.
    """

    def __init__(self, sky_map: SkyMap, sampled: bool) -> None:
        self._map = sky_map
        mean, spread = (float(each(sky_map.values, dtype=float)) for each in (np.nanmean, np.nanstd))
        self.fill = mean if sampled and 0 < _OUTLIER * spread < abs(mean) else 0.0
        self.resolution = math.sqrt(sky_map.pixel_area)

    def __call__(self, directions: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._look_up(directions), copy=False, nan=self.fill)

    def defined(self, directions: np.ndarray) -> np.ndarray:
        """Where the map has a value, as opposed to UNSEEN, NaN or a pixel that is not listed."""
        return ~np.isnan(self._look_up(directions))

    def describe(self) -> str:
        values = self._map.values
        return f"{self._map.describe()}: values from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}"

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

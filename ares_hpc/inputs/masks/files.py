"""From a mask file of any format to a factor of a mask."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ares_hpc.config.in_memory import InMemory, Source
from ares_hpc.config.sky import MaskSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.fits_file import sky_format
from ares_hpc.inputs.masks.mangle_file import Polygons, read_polygons
from ares_hpc.inputs.masks.mangle_fits import read_fits_polygons
from ares_hpc.inputs.masks.mask import Factor
from ares_hpc.inputs.masks.moc import read_moc
from ares_hpc.inputs.masks.pixels import PixelMask
from ares_hpc.inputs.masks.sparse import SparseMask
from ares_hpc.inputs.skymap_file import read_sky_map
from ares_hpc.inputs.skymap_sparse import read_sparse_map

_ROUNDING = 1e-3  # how far a completeness may stray from [0, 1], as smoothed or rounded maps do


def read_footprint(path: Source, settings: MaskSettings, veto: bool) -> Factor:
    """The footprint of a file. In a `veto`, every polygon counts in full, as does every flagged HealSparse pixel."""
    if isinstance(path, InMemory) or (kind := sky_format(path)) == "healpix":
        sky_map = read_sky_map(path, settings.frame, settings.ordering, settings.column)
        values = _in_range(path, sky_map.values, settings, veto)
        return PixelMask(replace(sky_map, values=threshold(path, values, settings)))
    if kind == "healsparse":
        return _sparse_mask(path, settings, veto)
    if settings.column is not None:
        held = "a MOC, which has" if kind == "moc" else "mangle polygons, which have"
        raise InputError(f"{path} holds {held} no columns: remove `column` from the mask")
    if kind == "moc":
        return read_moc(path, settings.frame)
    return _polygon_mask(path, read_polygons(path) if kind == "text" else read_fits_polygons(path), settings, veto)


def threshold(path: Source, values: np.ndarray, settings: MaskSettings) -> np.ndarray:
    """Apply `threshold` and `binary` in place to all the values of a file, and refuse it if none is left."""
    positive = values.max() > 0
    if not _cut(values, settings).any():
        cause = f"no value reaches threshold = {settings.threshold:g}"
        cause = cause if positive else "no value is positive (an integer map that was averaged rounds to 0)"
        raise InputError(f"{path}: the footprint is empty, as {cause}")
    return values


def _sparse_mask(path: Path, settings: MaskSettings, veto: bool) -> Factor:
    sparse = read_sparse_map(path, settings.frame, settings.column)
    flags = veto and sparse.stored.is_integer_map

    def weigh(values: np.ndarray) -> np.ndarray:
        return np.abs(values) > 0 if flags else _cut(_in_range(path, values, settings, veto), settings)

    factor = SparseMask(sparse, weigh)
    if not factor.solid_angle > 0:
        raise InputError(f"{path}: the footprint is empty, as no value is positive and reaches the threshold")
    return factor


def _polygon_mask(path: Source, polygons: Polygons, settings: MaskSettings, veto: bool) -> Factor:
    from ares_hpc.inputs.masks.polygons import PolygonMask  # brings in numba

    weights = np.ones_like(polygons.weights) if veto else polygons.weights
    polygons = replace(polygons, weights=threshold(path, _in_range(path, weights, settings, veto), settings))
    factor = PolygonMask(path.name, polygons, settings.frame or "equatorial", settings.overlap)
    if not factor.solid_angle > 0:
        raise InputError(f"{path}: the footprint is empty: the polygons of positive weight enclose no area")
    return factor


def _in_range(path: Source, values: np.ndarray, settings: MaskSettings, veto: bool) -> np.ndarray:
    """A file's values as a completeness, changed in place: 0 where they are NaN, and refused outside [0, 1]."""
    values = np.nan_to_num(values, copy=False, nan=0.0)
    if not settings.binary:
        if values.min() < -_ROUNDING or values.max() > 1 + _ROUNDING:
            cure = (
                "save the veto with 1 where it cuts and 0 elsewhere"
                if veto
                else "add binary = true to the mask to count every positive value as 1"
            )
            raise InputError(
                f"{path} holds values from {values.min():g} to {values.max():g}, but a completeness lies between 0 "
                f"and 1. Rescale them, or {cure}"
            )
        np.clip(values, 0, 1, out=values)
    return values


def _cut(values: np.ndarray, settings: MaskSettings) -> np.ndarray:
    observed = (values > 0) & (values >= settings.threshold)
    values[~observed] = 0
    if settings.binary:
        values[observed] = 1
    return values

"""Objects to look up in a run's fields. Unlike a catalogue, a table of them keeps every row, usable or not."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.limits import MAX_REDSHIFT
from ares_hpc.config.schema import build
from ares_hpc.errors import InputError
from ares_hpc.inputs.angles import AngleReader, BadRow
from ares_hpc.inputs.columns import RADIAL, Reading, galaxy_reading
from ares_hpc.inputs.frames import FRAMES, to_equatorial, unit_vectors
from ares_hpc.inputs.meanings import Meaning, length_unit, named, sexagesimal
from ares_hpc.inputs.redshifts import RedshiftRange, to_cmb_frame
from ares_hpc.inputs.stated import TRUST, in_mpc_per_h
from ares_hpc.inputs.table import Table, open_table
from ares_hpc.inputs.table.base import Block, ColumnRef
from ares_hpc.theory.cosmology import SPEED_OF_LIGHT

log = logging.getLogger(__name__)

KEYS = ("table", "columns", "angles", "frame", "redshift_frame", "length_unit", "check_angles", "check_columns")
"""The keys of `[[catalog]]` that say how a table of objects is read."""
LOWEST_REDSHIFT = -0.005
"""Galaxies in Virgo approach at up to half of this. Anything lower stands for a missing value."""

_ENOUGH_TO_DOUBT = 30  # A few objects may well lie within 6 degrees of the origin of their coordinates.


@dataclass(frozen=True, eq=False)
class Objects:
    """Equatorial unit vectors (n, 3), with redshifts in the CMB's frame or with true comoving distances in Mpc/h.

    NaN stands for what is not known.
    """

    direction: np.ndarray
    z: np.ndarray | None = None
    distance: np.ndarray | None = None

    @classmethod
    def at(
        cls, ra: ArrayLike, dec: ArrayLike, z: ArrayLike | None = None, distance: ArrayLike | None = None
    ) -> "Objects":
        """From angles in degrees, and one of `z` and `distance`."""
        if (z is None) == (distance is None):
            raise InputError("give either z or distance")
        try:
            given: list[np.ndarray] = [
                np.ma.filled(np.ma.asarray(each, float), np.nan) for each in (ra, dec, distance if z is None else z)
            ]
            lon, lat, radial = (np.ravel(each) for each in np.broadcast_arrays(*given))
        except (TypeError, ValueError):
            raise InputError("ra, dec and z or distance must be numbers, or arrays of them of one length") from None
        if np.any(np.abs(lat) > 90):
            raise InputError("dec runs from -90 to 90 degrees: are ra and dec swapped?")
        direction = unit_vectors(np.radians(lon), np.radians(lat))
        return cls(direction, distance=radial) if z is None else cls(direction, radial)

    def __len__(self) -> int:
        return len(self.direction)

    @property
    def usable(self) -> np.ndarray:
        known = np.isfinite(self.direction).all(axis=1)
        if self.z is not None:
            return known & (self.z > LOWEST_REDSHIFT) & (self.z <= MAX_REDSHIFT)
        assert self.distance is not None
        return known & (self.distance >= 0) & (self.distance < np.inf)

    def take(self, rows: np.ndarray | slice) -> "Objects":
        return Objects(
            self.direction[rows], *(None if each is None else each[rows] for each in (self.z, self.distance))
        )


def read_objects(path: str | Path, h: float = 1.0, **keys: Any) -> tuple[Objects, Table]:
    """A table's objects, and the table. `keys` are among `KEYS`, and `h` converts lengths that are in Mpc."""
    if unknown := [key for key in keys if key not in KEYS]:
        raise InputError(f"{unknown[0]} is no key for a table of objects. They are {', '.join(KEYS)}.")
    table = open_table(Path(path), keys.get("table"))
    settings = _settings(table, keys)
    reading = galaxy_reading(table, settings)
    if reading.redshift_kind in ("corrected", "true"):
        raise InputError(
            f"{table.path}: {settings.columns.z or settings.columns.cz!r} is named as a {reading.redshift_kind} "
            f"redshift, which no longer holds the peculiar velocity. Give the observed one, {TRUST}."
        )
    log.info("%s: %s", table.path, "; ".join(reading.notes))
    for warning in reading.warnings:
        log.warning("%s: %s", table.path, warning)
    values = reading.columns(whole_columns(table, reading.sources), lenient=True)
    direction = _directions(reading, settings, values)
    if "distance" in values:
        return Objects(direction, distance=values["distance"] * in_mpc_per_h(reading.length_unit, h)), table
    return Objects(direction, _redshifts(reading, settings, values, direction)), table


def whole_columns(table: Table, sources: set[ColumnRef]) -> Block:
    blocks = list(table.blocks(sources))
    return {source: np.concatenate([block[source] for block in blocks]) for source in sources}


def _settings(table: Table, keys: dict[str, Any]) -> CatalogSettings:
    """Columns that the keys leave open are found by their names."""
    if not isinstance(keys.get("columns", {}), Mapping):
        raise InputError('columns must be a table, such as { lon = "RA", lat = "DEC", z = "zCMB" }')
    columns, keys = dict(keys.get("columns", {})), dict(keys)
    if keys.get("frame", "equatorial") not in FRAMES:
        raise InputError(f"frame is one of {', '.join(FRAMES)}, not {keys['frame']!r}")
    for frame in [keys["frame"]] if "frame" in keys else ["equatorial", "galactic"]:
        if not columns.keys() >= {"lon", "lat"} and (found := _angle_columns(table, frame)):
            columns, keys["frame"] = found | columns, frame
            if isinstance(columns["lon"], list):
                keys.setdefault("angles", "sexagesimal")
    if not columns.keys() & RADIAL:
        columns |= _radial_column(table, keys.get("redshift_frame"))
    if not (columns.keys() >= {"lon", "lat"} and columns.keys() & RADIAL):
        raise InputError(
            f"{table.path}: it needs the columns ra, dec, and z or distance (in Mpc/h), and has "
            f"{table.listing() or 'no header'}. Name others, or give their numbers, as in "
            'columns = { lon = "RA", lat = "DEC", z = 3 }.'
        )
    if extra := columns.keys() - {"lon", "lat", *RADIAL}:
        raise InputError(f"columns takes lon, lat, and one of z, cz and distance, but not {extra.pop()}")
    try:
        return build(CatalogSettings, keys | {"file": "objects", "columns": columns}, "objects", None)
    except ValueError as error:
        raise InputError(f"{table.path}: {error}") from None


def _angle_columns(table: Table, frame: str) -> dict[str, Any]:
    """Plain ra and dec, or else the one pair that is named for this frame, in J2000 if there is a choice."""
    found: dict[str, Any] = {}
    for role in ("lon", "lat"):
        every = [each for each in named(table, role) if each.kind == frame]
        every = [each for each in every if each.equinox in ("", "J2000")] or every
        names = {each.name.strip("_").lower().partition(" (")[0].partition(" [")[0] for each in every}
        if len(names) == 1 or names & {"ra", "dec"}:
            found[role] = every[0].name
    parts = sexagesimal(table) if frame == "equatorial" else {}
    return found if len(found) == 2 and not (parts and found["lon"].lower() == "rah") else parts


def _radial_column(table: Table, rest_frame: str | None) -> dict[str, str]:
    """The best observed redshift, in the `rest_frame` if it is given; or else a distance; or one that is refused."""

    def is_clear(each: Meaning) -> bool:
        """A bare V, r or d may be a magnitude or a size, a bare velocity a peculiar one, and Dist in any unit."""
        if each.role == "velocity":
            return bool(each.rest_frame) or "cz" in each.name.lower()
        if each.role == "distance":
            return bool(length_unit(each.unit) or each.kind) or each.name.lower().startswith("distance")
        return each.kind != "photometric"

    def rank(each: Meaning) -> tuple[bool, bool, bool]:
        refused = not each.has_peculiar_velocity or each.kind == "luminosity" or each.rest_frame == "galactocentric"
        conflicts = bool(rest_frame and each.rest_frame not in (rest_frame, ""))
        return refused or conflicts, each.role == "distance", bool(rest_frame) and each.rest_frame != rest_frame

    best = min(filter(is_clear, named(table, "redshift", "velocity", "distance")), key=rank, default=None)
    return {{"redshift": "z", "velocity": "cz"}.get(best.role, best.role): best.name} if best else {}


def _directions(reading: Reading, settings: CatalogSettings, values: dict[str, np.ndarray]) -> np.ndarray:
    table, angles = reading.table, AngleReader(settings)
    try:
        lon, lat = angles.degrees(values)
    except BadRow as error:
        raise InputError(f"{table.path}, {table.place(error.row)}: {error}") from None
    stated = table.unit(reading.values["lon"]) if "lon" in reading.values else ""
    if settings.check_angles and (doubt := angles.doubt(stated, whole=True)):
        if len(lon) >= _ENOUGH_TO_DOUBT or angles.doubt(stated, whole=False):
            raise InputError(f"{table.path}: {doubt}, or check_angles = false if they are read rightly.")
        log.warning("%s: %s if so. They were read as degrees.", table.path, doubt)
    return to_equatorial(unit_vectors(np.radians(lon), np.radians(lat)), reading.axes)


def _redshifts(
    reading: Reading, settings: CatalogSettings, values: dict[str, np.ndarray], direction: np.ndarray
) -> np.ndarray:
    table, key, seen = reading.table, "cz" if "cz" in values else "z", RedshiftRange()
    seen.add(values[key])
    if doubt := seen.doubt(table, key, reading.values[key], settings):
        raise InputError(f"{table.path}: {doubt}")
    # Exactly 0 stands for a redshift that was not measured.
    z = np.where(values[key] == 0, np.nan, values[key]) / (SPEED_OF_LIGHT if key == "cz" else 1)
    return to_cmb_frame(z, direction, reading.rest_frame, key == "cz") if reading.is_moving else z

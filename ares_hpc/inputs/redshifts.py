"""A catalogue's redshifts: the frame of the CMB, and the signs that a column holds something else."""

import math

import numpy as np

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.limits import MAX_REDSHIFT
from ares_hpc.inputs.frames import component, to_equatorial, unit_vectors
from ares_hpc.inputs.meanings import named
from ares_hpc.inputs.stated import TRUST
from ares_hpc.inputs.table.base import ColumnRef, Table
from ares_hpc.theory.cosmology import SPEED_OF_LIGHT

SUN_SPEED = 369.82
_MOTIONS = {"heliocentric": (SUN_SPEED, 264.021, 48.253), "local_group": (620.0, 271.9, 29.6)}
"""Through the CMB: the speed in km/s, and the Galactic longitude and latitude of the apex (Planck 2018)."""

_BRIGHT, _FAINT = 7, 35  # the range of apparent magnitudes, in which no survey has most of its redshifts


def to_cmb_frame(z: np.ndarray, directions: np.ndarray, rest_frame: str, from_cz: bool) -> np.ndarray:
    """Redshifts in a moving frame, at equatorial unit vectors, as an observer at rest in the CMB sees them.

    Velocities add, as in the catalogues that publish both. For redshifts, the factors 1 + z multiply.
    """
    speed, lon, lat = _MOTIONS[rest_frame]
    beta = speed / SPEED_OF_LIGHT
    towards = beta * component(directions, to_equatorial(unit_vectors(np.radians(lon), np.radians(lat)), "galactic"))
    return z + towards if from_cz else (1 + z) * math.sqrt(1 - beta**2) / (1 - towards) - 1


class RedshiftRange:
    """Watches the column of z or cz of one file."""

    def __init__(self) -> None:
        self._low, self._high = math.inf, -math.inf
        self._rows = self._bright = self._faint = 0

    def add(self, values: np.ndarray) -> None:
        self._low = np.fmin.reduce(values, initial=self._low)
        self._high = np.fmax.reduce(values, initial=self._high)
        self._rows += int(np.count_nonzero(values > 0))
        self._bright += int(np.count_nonzero(values > _BRIGHT))
        self._faint += int(np.count_nonzero(values > _FAINT))

    def doubt(self, table: Table, key: str, source: ColumnRef, settings: CatalogSettings) -> str | None:
        """Why the column of `key`, "z" or "cz", seems to hold something else, once all blocks are seen."""
        found = f"{table.label(source)} runs from {self._low:.4g} to {self._high:.4g}"
        if key == "cz":
            is_z = 0 < self._high < MAX_REDSHIFT
            return (
                f"no cz is above {MAX_REDSHIFT} km/s. If these are redshifts, call the column z, not cz."
                if is_z
                else None
            )
        if not settings.check_columns:
            return None
        if 2 * self._faint > self._rows:
            return f"{found}, which are no redshifts. If they are velocities in km/s, call the column cz, not z."
        if 2 * self._bright > self._rows:
            other = next((each.name for each in named(table, "redshift") if each.column != source.column), None)
            cure = (
                f'The redshift may be {other!r}: set z = "{other}" in columns'
                if other
                else "Name the redshift in columns"
            )
            return f"{found}, which looks like a magnitude, not a redshift. {cure}, {TRUST}."
        return None

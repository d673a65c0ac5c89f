"""From a block of a catalogue's columns to the positions of the galaxies that pass its cuts."""

from collections import Counter

import numpy as np

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.limits import MAX_REDSHIFT
from ares_hpc.inputs.angles import AngleReader, BadRow
from ares_hpc.inputs.frames import to_equatorial, unit_vectors
from ares_hpc.inputs.magnitudes import distance_modulus
from ares_hpc.theory.cosmology import SPEED_OF_LIGHT, Cosmology

_TOO_FAR = f"redshift above {MAX_REDSHIFT}"


class Cuts:
    """Applies one catalogue's settings to the blocks of a file, and counts each dropped row under its first reason.

    Ranges include their lower end and not their upper, so that adjoining ranges share no galaxy.
    """

    def __init__(self, settings: CatalogSettings, cosmology: Cosmology, periodic: bool) -> None:
        self.rows = 0
        self.dropped: Counter[str] = Counter()
        self._settings, self._cosmology, self._periodic = settings, cosmology, periodic
        self._angles = AngleReader(settings)
        self._largest_cz = 0.0
        self._values: dict[str, np.ndarray] = {}

    def apply(self, block: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The `position`, `distance` and, if there is one, `weight` of the rows kept. Raises `BadRow`."""
        self._values = self._numbers(block)
        finite = np.logical_and.reduce([np.isfinite(column) for column in self._values.values()])
        self._keep(finite, "missing value")
        if "weight" in self._values:
            self._keep(self._values["weight"] > 0, "zero weight")
        self._cut_distances()
        self._cut_magnitudes()
        self.rows += len(finite)
        values, self._values = self._values, {}
        return {"position": self._positions(values)} | {
            key: values[key] for key in ("distance", "weight") if key in values
        }

    def doubt(self, lon_unit: str) -> str | None:
        """Why a column seems to be in another unit than the config says, once all blocks are seen."""
        if 2 * self.dropped[_TOO_FAR] > self.rows and self._settings.columns.z:
            return (
                f"most redshifts are above {MAX_REDSHIFT}. If they are velocities in km/s, call the column cz, not z."
            )
        if 0 < self._largest_cz < MAX_REDSHIFT:
            return f"no cz is above {MAX_REDSHIFT} km/s. If these are redshifts, call the column z, not cz."
        if self._settings.check_angles and (doubt := self._angles.doubt(lon_unit)):
            return f"{doubt}, or check_angles = false if the config is right."
        return None

    def _numbers(self, block: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The block with its angles in degrees, cz as z, and the product of its weights."""
        values = {key: column for key, column in block.items() if " " not in key}
        if "x" in block:
            values["height"] = values.pop("z")
        else:
            values["lon"], values["lat"] = self._angles.degrees(block)
        if "cz" in block:
            self._largest_cz = np.fmax.reduce(block["cz"], initial=self._largest_cz)
            values["z"] = values.pop("cz") / SPEED_OF_LIGHT
        if weights := [column for key, column in block.items() if key.startswith("weight")]:
            if (negative := np.flatnonzero(np.min(weights, axis=0) < 0)).size:
                raise BadRow(negative[0], "the weight is negative. Give 0 or nan to leave a galaxy out.")
            values["weight"] = np.prod(weights, axis=0)
        return values

    def _cut_distances(self) -> None:
        values, z_range = self._values, self._settings.z_range
        if "x" in values:
            values["distance"] = np.sqrt(values["x"] ** 2 + values["y"] ** 2 + values["height"] ** 2)
        if "z" in values:
            self._keep(values["z"] > 0, "redshift not positive")
            self._keep(values["z"] <= MAX_REDSHIFT, _TOO_FAR)
            self._keep_within(values["z"], z_range, "z_range")
            values["distance"] = self._cosmology.distance(values.pop("z"))
        elif "distance" not in values:
            values["distance"] = np.ones(len(values["lon"]))
        elif not self._periodic:
            self._keep(values["distance"] > 0, "distance not positive")
            if z_range:
                self._keep_within(self._cosmology.redshift(values["distance"]), z_range, "z_range")

    def _cut_magnitudes(self) -> None:
        values, settings = self._values, self._settings
        if "magnitude" in values:
            self._keep_within(values["magnitude"], settings.magnitude_range, "magnitude_range")
        if settings.absolute_magnitude_range and (absolute := self._absolute_magnitudes()) is not None:
            self._keep_within(absolute, settings.absolute_magnitude_range, "absolute_magnitude_range")

    def _absolute_magnitudes(self) -> np.ndarray | None:
        values = self._values
        if "absolute_magnitude" in values:
            return values["absolute_magnitude"]
        if "magnitude" not in values:
            return None
        return values["magnitude"] - distance_modulus(self._settings, self._cosmology, values["distance"])

    def _positions(self, values: dict[str, np.ndarray]) -> np.ndarray:
        if "x" in values:
            vectors = np.stack([values["x"], values["y"], values["height"]], axis=-1)
        else:
            vectors = unit_vectors(np.radians(values["lon"]), np.radians(values["lat"]))
            vectors *= values["distance"][:, None]
        return to_equatorial(vectors, self._settings.frame)

    def _keep_within(self, column: np.ndarray, bounds: tuple[float, float] | None, key: str) -> None:
        if bounds:
            self._keep((column >= bounds[0]) & (column < bounds[1]), f"outside {key}")

    def _keep(self, kept: np.ndarray, reason: str) -> None:
        if lost := len(kept) - int(np.count_nonzero(kept)):
            self.dropped[reason] += lost
            rows = np.flatnonzero(kept)
            self._values.update({key: column[rows] for key, column in self._values.items()})

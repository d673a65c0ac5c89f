"""From the blocks of a table to the positions and weights of the rows that pass a catalogue's cuts."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.limits import MAX_REDSHIFT
from ares_hpc.errors import InputError
from ares_hpc.inputs.angles import AngleReader, BadRow
from ares_hpc.inputs.columns import Reading
from ares_hpc.inputs.frames import to_equatorial, unit_vectors
from ares_hpc.inputs.magnitudes import distance_modulus
from ares_hpc.inputs.redshifts import RedshiftRange, to_cmb_frame
from ares_hpc.inputs.stated import in_mpc_per_h
from ares_hpc.inputs.table.base import Block
from ares_hpc.theory.cosmology import SPEED_OF_LIGHT, Cosmology


class Positions(NamedTuple):
    """`position` (n, 3) is equatorial and comoving, in Mpc/h, and `distance` is its length."""

    position: np.ndarray
    distance: np.ndarray
    weight: np.ndarray | None
    absolute_magnitude: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Positions":
        return Positions(*(None if column is None else column[rows] for column in self))  # type: ignore[arg-type]


class Cuts:
    """Applies one catalogue's settings to the blocks of a file, and counts each dropped row under its first reason.

    Ranges include their lower end and not their upper, so that adjoining ranges share no galaxy.
    """

    def __init__(self, reading: Reading, settings: CatalogSettings, cosmology: Cosmology, periodic: bool) -> None:
        self.rows = 0
        self.dropped: Counter[str] = Counter()
        self._reading, self._settings, self._cosmology, self._periodic = reading, settings, cosmology, periodic
        self._scale = in_mpc_per_h(reading.length_unit, cosmology.settings.h)
        self._angles, self._redshifts = AngleReader(settings), RedshiftRange()
        self._values: dict[str, np.ndarray] = {}
        self.identifiers: list[np.ndarray] = []
        """A number for the name of each row kept, if the reading has an identifier."""

    def apply(self, block: Block, start: int | np.ndarray) -> Positions:
        """The rows kept of a block. For errors, `start` is the index in the file of its first row, or of each."""
        size = len(next(iter(block.values())))
        self.rows += size
        rows = self._filter(block, size)
        try:
            self._values = self._numbers(block if len(rows) == size else {key: block[key][rows] for key in block})
        except BadRow as error:
            table, row = self._reading.table, rows[error.row]
            index = start[row] if isinstance(start, np.ndarray) else start + row
            raise InputError(f"{table.path}, {table.place(int(index))}: {error}") from None
        needed = [column for key, column in self._values.items() if key not in self._reading.optional]
        self._keep(np.logical_and.reduce([np.isfinite(column) for column in needed]), "missing value")
        if "weight" in self._values:
            self._keep(self._values["weight"] > 0, "zero weight")
        self._cut_distances()
        self._cut_magnitudes()
        points = Positions(
            self._positions(),
            self._values["distance"],
            self._values.get("weight"),
            self._values.get("absolute_magnitude"),
        )
        if "identifier" in self._values:
            self.identifiers.append(self._values["identifier"])
        self._values = {}
        return points

    def finish(self, whole: bool = True) -> None:
        """Refuse a column that seems not to be what the config says, once the `whole` file or a part is seen."""
        table, values, doubt = self._reading.table, self._reading.values, None
        if key := self._reading.redshift_key:
            doubt = self._redshifts.doubt(table, key, values[key], self._settings)
        stated = table.unit(values["lon"]) if "lon" in values else ""
        if not doubt and self._settings.check_angles and (doubt := self._angles.doubt(stated, whole)):
            doubt += ", or check_angles = false if the config is right."
        if doubt:
            raise InputError(f"{table.path}: {doubt}")

    def _filter(self, block: Block, size: int) -> np.ndarray:
        """The rows that pass `where`. It comes first, so that what it rejects need not be valid."""
        kept = np.ones(size, dtype=bool)
        for condition in self._reading.conditions:
            kept &= np.abs(condition(block)) > 0
        rows = np.flatnonzero(kept)
        if len(rows) < size:
            self.dropped["rejected by where"] += size - len(rows)
        return rows

    def _numbers(self, block: Block) -> dict[str, np.ndarray]:
        """The block with its angles in degrees, its lengths in Mpc/h, cz as z, and the product of its weights."""
        columns = self._reading.columns(block)
        values = {key: column for key, column in columns.items() if " " not in key and key != "sign"}
        if "x" in columns:
            values["height"] = values.pop("z")
        else:
            values["lon"], values["lat"] = self._angles.degrees(columns)
        if "identifier" in values:
            # A row without a name gets a number that no other has.
            names = enumerate(values["identifier"].tolist(), self.rows - len(values["identifier"]))
            values["identifier"] = np.array([hash(name or row) for row, name in names], float)
        if self._scale != 1:
            values |= {key: values[key] * self._scale for key in ("x", "y", "height", "distance") if key in values}
        if "cz" in values:
            self._redshifts.add(values["cz"])
            values["z"] = values.pop("cz") / SPEED_OF_LIGHT
        elif "z" in values:
            self._redshifts.add(values["z"])
        if weights := [formula(block) for formula in self._reading.weights]:
            if (negative := np.flatnonzero(np.min(weights, axis=0) < 0)).size:
                raise BadRow(negative[0], "the weight is negative. Give 0 or nan to leave a galaxy out.")
            values["weight"] = np.prod(weights, axis=0)
        return values

    def _cut_distances(self) -> None:
        values, z_range = self._values, self._settings.z_range
        if "x" in values:
            values["distance"] = np.sqrt(values["x"] ** 2 + values["y"] ** 2 + values["height"] ** 2)
        if "z" in values:
            if self._reading.is_moving:
                # Exactly 0 stands for a redshift that was not measured, and must not gain the Sun's.
                self._keep(values["z"] != 0, "redshift not positive")
                directions = to_equatorial(self._unit_vectors(), self._reading.axes)
                values["z"] = to_cmb_frame(
                    values["z"], directions, self._reading.rest_frame, "cz" in self._reading.values
                )
            self._keep(values["z"] > 0, "redshift not positive")
            self._keep(values["z"] <= MAX_REDSHIFT, f"redshift above {MAX_REDSHIFT}")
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
            if "absolute_magnitude" not in values and not self._periodic:
                modulus = distance_modulus(settings, self._cosmology, values["distance"])
                values["absolute_magnitude"] = values["magnitude"] - modulus
        if "absolute_magnitude" in values:
            self._keep_within(
                values["absolute_magnitude"], settings.absolute_magnitude_range, "absolute_magnitude_range"
            )

    def _unit_vectors(self) -> np.ndarray:
        return unit_vectors(self._values["lon"] * (np.pi / 180), self._values["lat"] * (np.pi / 180))

    def _positions(self) -> np.ndarray:
        values = self._values
        if "x" in values:
            vectors = np.stack([values["x"], values["y"], values["height"]], axis=-1)
        else:
            vectors = self._unit_vectors()
            for axis in vectors.T:  # Faster than broadcasting over rows of three.
                axis *= values["distance"]
        return to_equatorial(vectors, self._reading.axes)

    def _keep_within(self, column: np.ndarray, bounds: tuple[float, float] | None, key: str) -> None:
        if bounds:
            self._keep((column >= bounds[0]) & (column < bounds[1]), f"outside {key}")

    def _keep(self, kept: np.ndarray, reason: str) -> None:
        if lost := len(kept) - int(np.count_nonzero(kept)):
            self.dropped[reason] += lost
            rows = np.flatnonzero(kept)
            self._values.update({key: column[rows] for key, column in self._values.items()})

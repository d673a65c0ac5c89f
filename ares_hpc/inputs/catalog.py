"""Reading whole catalogues: the galaxies, and the randoms of a mask or a selection."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.formula import Node
from ares_hpc.config.in_memory import Source
from ares_hpc.config.limits import MAX_REDSHIFT
from ares_hpc.config.schema import Files, listed, name_files
from ares_hpc.config.stored import FIRST_REVISION
from ares_hpc.errors import InputError
from ares_hpc.inputs.columns import Reading, galaxy_reading, random_reading
from ares_hpc.inputs.cuts import Cuts, Positions
from ares_hpc.inputs.fingers import LOCAL, collapse_fingers
from ares_hpc.inputs.formula import Formula
from ares_hpc.inputs.magnitudes import distance_modulus
from ares_hpc.inputs.meanings import named
from ares_hpc.inputs.repeats import find_repeats
from ares_hpc.inputs.stated import TRUST
from ares_hpc.inputs.table import Table, open_table
from ares_hpc.inputs.table.base import Block, ColumnRef
from ares_hpc.theory.cosmology import Cosmology

log = logging.getLogger(__name__)

_FEW_REPEATS = 0.001
"""A share of rows in pairs adds twice that share of the shot noise to the power."""
_LONGEST_FINGER = 0.01
"""In redshift, from a cluster's centre."""


@dataclass(frozen=True, eq=False)
class Galaxies:
    """The rows of a catalogue's files that passed the cuts.

    `position` (n, 3) is equatorial and comoving, in Mpc/h, and `distance` is its length. `rows` counts the rows of the
    files, and `dropped` those left out, by reason. `notes` say how they were read.
    """

    position: np.ndarray
    distance: np.ndarray
    weight: np.ndarray | None
    absolute_magnitude: np.ndarray | None
    rows: int
    dropped: dict[str, int]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def direction(self) -> np.ndarray:
        return self.position / self.distance[:, None]


class CatalogReader:
    """Reads the catalogues of a config.

    A file is streamed, so that memory follows the galaxies kept. If the config uses it more than once, the columns of
    all its users are read in one pass and held until `release`. `poll` is called once a block, and raises to stop.
    """

    def __init__(self, config: Config, poll: Callable[[], None] = lambda: None) -> None:
        self.poll = poll
        self.cosmology = Cosmology(config.cosmology)
        self.config = config
        self._heed_names = config.revision > FIRST_REVISION
        self._tables: dict[tuple[Source, str | int | None], Table] = {}
        self._held: dict[Table, list[Block]] = {}
        self._warned: set[str] = set()
        self._collapsed: dict[int, np.ndarray | None] = {}

    def read(self, settings: CatalogSettings) -> Galaxies:
        """The galaxies of a catalogue, after its filter and its cuts in redshift, apparent and absolute magnitude.

        Where fingers of God are collapsed, distances, absolute magnitudes and the cuts on both follow the collapse.
        """
        galaxies = self._read_as_observed(settings)
        by_default = self._heed_names and self.config.redshift_space and not self.config.box.periodic
        if settings.fingers == "keep" or not (settings.fingers or by_default):
            return galaxies
        return self._without_fingers(galaxies, settings)

    def read_randoms(self, files: Files, settings: CatalogSettings, radial: bool = True) -> Galaxies:
        """Random points, under the catalogue's conventions and cuts. Their `notes` name their weights.

        Without `radial`, only directions matter: no cut but `where` applies, and points on the sky lie at distance 1.
        """
        readings, shared = self.random_readings(files, settings, radial), []
        for path in listed(files):
            users = [(other, False) for other in self.config.catalogs if path in listed(other.mask.randoms)]
            counted = [other for other in self.config.catalogs if other.selection.kind == "randoms"]
            users += [(other, True) for other in counted if path in listed(other.selection.file or other.mask.randoms)]
            shared.append(_sources([self.random_readings(path, *user)[0] for user in users]))
        readings[0].notes.insert(0, readings[0].weighting)
        randoms = self._select(readings, shared, settings)
        for warning in randoms.warnings:
            self.warn(settings, f"{name_files(files)}: {warning}")
        return randoms

    def read_densities(self, settings: CatalogSettings) -> Galaxies:
        """The objects in the selection's files, under the catalogue's cuts, with its `value` column as their weight."""
        readings, columns = [], settings.selection.columns
        for path in listed(settings.selection.file):
            if path in settings.files:
                reading = self._reading(path, settings)
            else:
                reading = self.random_readings(path, settings)[0]
            for key, column in (("z", columns.z), ("distance", columns.r)):
                radial = {reading.values.get(name) for name in ("z", "cz", "distance")}
                if column is not None and reading.table.find(column, f"selection.columns.{key}") not in radial:
                    raise InputError(
                        f"{path}: the selection's column {column!r} is not the catalogue's. Give the same."
                    )
            reading.weights = [
                Formula(Node("column", value=columns.value or ""), reading.table, "selection.columns.value")
            ]
            readings.append(reading)
        return self._select(readings, [set() for _ in readings], settings)

    def random_readings(self, files: Files, settings: CatalogSettings, radial: bool = True) -> list[Reading]:
        """How each file of randoms is read. All must have the same weights and conditions."""
        try:
            galaxies = self._open(settings.files[0], settings.table)
        except InputError:
            galaxies = None  # Reading the galaxies reports that.
        readings = [
            random_reading(self._open_randoms(path, settings), galaxies, settings, radial, self._heed_names)
            for path in listed(files)
        ]
        for reading in readings:
            if reading.treatment != readings[0].treatment:
                raise InputError(
                    f"{reading.table.path} and {readings[0].table.path} do not have the same columns for the weights "
                    "and cuts of their randoms. Give them the same, or name those that all have in randoms_columns and "
                    "randoms_where."
                )
        return readings

    def warn(self, settings: CatalogSettings, text: str) -> None:
        """Log a warning, once however many catalogues give rise to it."""
        if text not in self._warned:
            self._warned.add(text)
            log.warning("catalogue %s: %s", settings.name, text)

    def release(self) -> None:
        """Free the columns of shared files."""
        self._held.clear()
        self._collapsed.clear()

    def _reading(self, path: Source, settings: CatalogSettings) -> Reading:
        return galaxy_reading(self._open(path, settings.table), settings, self._heed_names)

    def _read_as_observed(self, settings: CatalogSettings) -> Galaxies:
        if settings.file is None:
            raise ValueError(f"{settings.name} is a ready grid, with no galaxies to read")
        readings = [self._reading(path, settings) for path in settings.files]
        shared = []
        for path in settings.files:
            users = [other for other in self.config.catalogs if path in other.files and other.table == settings.table]
            shared.append(_sources([self._reading(path, user) for user in users]))
        for reading in readings if self.config.redshift_space else ():
            _check_peculiar_velocities(reading)
        galaxies = self._select(readings, shared, settings)
        if settings.repeats == "keep" or not self._heed_names:
            return galaxies
        return self._without_repeats(galaxies, readings, settings)

    def _without_fingers(self, galaxies: Galaxies, settings: CatalogSettings) -> Galaxies:
        """Groups are found among all luminosities and beyond the range of redshifts, so that no cut splits one."""

        def too_deep(some: Galaxies) -> bool:
            return not settings.fingers and bool(np.median(some.distance[:: len(some.distance) // 10_000 + 1]) > LOCAL)

        if not settings.absolute_magnitude_range and too_deep(galaxies):
            return galaxies
        low, high = settings.z_range or (0, MAX_REDSHIFT)
        wider = max(low - _LONGEST_FINGER, 0), min(high + _LONGEST_FINGER, MAX_REDSHIFT)
        whole = self._read_as_observed(replace(settings, z_range=wider, absolute_magnitude_range=None))
        if (key := hash(whole.distance.tobytes())) not in self._collapsed:  # Luminosity classes share the search.
            self._collapsed[key] = None if too_deep(whole) else collapse_fingers(whole.position, self.poll)
        if (distance := self._collapsed[key]) is None:
            return galaxies
        absolute, dropped = whole.absolute_magnitude, Counter(whole.dropped)
        if absolute is not None:
            before, after = (distance_modulus(settings, self.cosmology, r) for r in (whole.distance, distance))
            absolute = absolute + before - after
        kept = np.ones(len(distance), dtype=bool)
        for name, values in (("z_range", self.cosmology.redshift(distance)), ("absolute_magnitude_range", absolute)):
            if values is not None and (bounds := getattr(settings, name)):
                inside = (values >= bounds[0]) & (values < bounds[1])
                dropped[f"outside {name}"] += int(np.count_nonzero(kept & ~inside))
                kept &= inside
        points = Positions(whole.direction * distance[:, None], distance, whole.weight, absolute).take(kept)
        moved = np.count_nonzero(np.abs(distance - whole.distance)[kept] > 1)
        note = f'fingers of God: collapsed, which moves {moved:,} galaxies by over 1 Mpc/h (fingers = "keep" does not)'
        return Galaxies(*points, whole.rows, dict(+dropped), (*whole.notes, note), whole.warnings)

    def _without_repeats(self, galaxies: Galaxies, readings: list[Reading], settings: CatalogSettings) -> Galaxies:
        points = Positions(galaxies.position, galaxies.distance, galaxies.weight, galaxies.absolute_magnitude)
        repeats, doubtful = find_repeats(
            *points[:2], lambda: self._identifiers(readings, settings), settings.repeats == "drop"
        )
        size, dropped, warnings = len(points.distance), dict(galaxies.dropped), list(galaxies.warnings)
        if len(repeats):
            points, dropped["repeated"] = points.take(np.delete(np.arange(size), repeats)), len(repeats)
        if len(repeats) and not settings.repeats:
            warnings.append(
                f"{len(repeats):,} rows repeat a galaxy at the same position, and only the first row of each is kept. "
                'Choose others with where, or set repeats = "keep" if they are distinct galaxies'
            )
        if doubtful > _FEW_REPEATS * size:
            warnings.append(
                f"{doubtful:,} rows are at the same position as another, as distinct galaxies of a mock can be, and "
                'are kept. If they are repeated entries, they add false power: set repeats = "drop", or else "keep"'
            )
        return Galaxies(*points, galaxies.rows, dropped, galaxies.notes, tuple(warnings))

    def _identifiers(self, readings: list[Reading], settings: CatalogSettings) -> np.ndarray | None:
        """Read the files again, for a number that stands for the name of each galaxy kept."""
        columns, numbers = [named(reading.table, "identifier") for reading in readings], []
        for reading, (column, *_) in zip(readings, columns, strict=True) if all(columns) else ():
            again = replace(reading, values=reading.values | {"identifier": ColumnRef(column.column, as_text=True)})
            cuts = Cuts(again, settings, self.cosmology, self.config.box.periodic)
            for block in again.table.blocks(again.sources):
                self.poll()
                cuts.apply(block, cuts.rows)
            numbers += cuts.identifiers
        return np.concatenate(numbers) if numbers else None

    def _open(self, path: Source, table: str | int | None) -> Table:
        if (path, table) not in self._tables:
            self._tables[path, table] = open_table(path, table)
        return self._tables[path, table]

    def _open_randoms(self, path: Source, settings: CatalogSettings) -> Table:
        try:
            return self._open(path, settings.table)
        except InputError:
            return self._open(path, None)

    def _blocks(self, table: Table, sources: set[ColumnRef], shared: set[ColumnRef]) -> Iterable[Block]:
        if table in self._held and sources <= self._held[table][0].keys():
            return self._held[table]
        if not shared:
            return table.blocks(sources)
        held = []
        for block in table.blocks(sources | shared):
            self.poll()
            held.append(block)
        self._held[table] = held
        return held

    def _select(self, readings: list[Reading], shared: list[set[ColumnRef]], settings: CatalogSettings) -> Galaxies:
        every = [Cuts(reading, settings, self.cosmology, self.config.box.periodic) for reading in readings]

        def pieces() -> Iterator[Positions]:
            for reading, others, cuts in zip(readings, shared, every, strict=True):
                for block in self._blocks(reading.table, reading.sources, others):
                    self.poll()
                    yield cuts.apply(block, cuts.rows)
                cuts.finish()

        kept = _join(pieces())
        rows, dropped = sum(cuts.rows for cuts in every), sum((cuts.dropped for cuts in every), Counter[str]())
        if not len(kept.distance):
            reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
            paths = tuple(reading.table.path for reading in readings)
            raise InputError(
                f"{paths[0] if len(paths) == 1 else name_files(paths)}: none of its {rows:,} rows is left for "
                f"{settings.name} ({reasons}). Check the columns and the cuts."
            )
        notes = dict.fromkeys(note for reading in readings for note in reading.notes)
        warnings = dict.fromkeys(warning for reading in readings for warning in reading.warnings)
        return Galaxies(*kept, rows, dict(dropped), tuple(notes), tuple(warnings))


def _check_peculiar_velocities(reading: Reading) -> None:
    """Redshift distortions can only be fitted to redshifts that have them. A mock's true redshifts sometimes do."""
    cure = "Give the observed redshift, or remove [redshift_space]"
    if reading.redshift_kind == "corrected":
        raise InputError(f"{reading.table.path}: the redshift is already corrected for velocities. {cure}, {TRUST}.")
    if reading.redshift_kind == "true":
        reading.warnings.append(f"the redshift is named as a true one, which may lack peculiar velocities. {cure}")


def _sources(users: list[Reading]) -> set[ColumnRef]:
    """What all the users of a table read, if it has several."""
    return {source for user in users for source in user.sources} if len(users) > 1 else set()


def _join(pieces: Iterator[Positions]) -> Positions:
    """Concatenate by growing the arrays in place, which never holds the pieces and the whole at once."""
    first = next(pieces)
    whole = Positions(*(None if column is None else column.copy() for column in first))  # type: ignore[arg-type]
    for more in pieces:
        start = len(whole.distance)
        for array, piece in zip(whole, more, strict=True):
            if array is not None and piece is not None:
                array.resize((start + len(piece), *piece.shape[1:]), refcheck=False)
                array[start:] = piece
    return whole

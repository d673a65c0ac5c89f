"""Reading catalogues of galaxies and of random points."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.angles import BadRow
from ares_hpc.inputs.cuts import Cuts
from ares_hpc.inputs.table import Table, open_table
from ares_hpc.inputs.table.base import Block, Source
from ares_hpc.theory.cosmology import Cosmology

_MAGNITUDES = ("magnitude", "absolute_magnitude")
_RADIAL = ("z", "cz", "distance")


@dataclass(frozen=True, eq=False)
class Galaxies:
    """The rows of a file that passed the cuts.

    `position` (n, 3) is equatorial and comoving, in Mpc/h, and `distance` is its length. `rows` counts the rows of the
    file, and `dropped` those left out, by reason.
    """

    position: np.ndarray
    distance: np.ndarray
    weight: np.ndarray | None
    rows: int
    dropped: dict[str, int]

    @property
    def direction(self) -> np.ndarray:
        return self.position / self.distance[:, None]


class CatalogReader:
    """Reads the catalogues of a config.

    A file is streamed, so that memory follows the galaxies kept. If the config uses it more than once, the columns of
    all its users are read in one pass and held until `release`.
    """

    def __init__(self, config: Config) -> None:
        self.cosmology = Cosmology(config.cosmology)
        self._config = config
        self._tables: dict[tuple[Path, str | int | None], Table] = {}
        self._held: dict[Table, list[Block]] = {}

    def read(self, settings: CatalogSettings) -> Galaxies:
        """The galaxies of a catalogue, after its cuts in redshift, apparent and absolute magnitude."""
        if settings.file is None:
            raise ValueError(f"{settings.name} is a ready grid, with no galaxies to read")
        table = self._open(settings.file, settings.table)
        users = [
            other for other in self._config.catalogs if (other.file, other.table) == (settings.file, settings.table)
        ]
        shared = (
            [source for user in users for source in _galaxy_sources(table, user).values()] if len(users) > 1 else []
        )
        return self._select(table, _galaxy_sources(table, settings), shared, settings)

    def read_randoms(self, path: Path, settings: CatalogSettings, radial: bool = True) -> Galaxies:
        """Random points, under the catalogue's conventions and those of its cuts that the file has the columns for.

        Without `radial`, only directions matter: no cut applies, and points on the sky lie at distance 1.
        """
        try:
            table = self._open(path, settings.table)
        except InputError:
            table = self._open(path, None)
        users = [(other, False) for other in self._config.catalogs if other.mask.randoms == path]
        users += [(other, True) for other in self._config.catalogs if other.selection.file == path]
        shared = (
            [source for user in users for source in _random_sources(table, *user).values()] if len(users) > 1 else []
        )
        return self._select(table, _random_sources(table, settings, radial), shared, settings)

    def release(self) -> None:
        """Free the columns of shared files."""
        self._held.clear()

    def _open(self, path: Path, table: str | int | None) -> Table:
        if (path, table) not in self._tables:
            self._tables[path, table] = open_table(path, table)
        return self._tables[path, table]

    def _blocks(self, table: Table, sources: set[Source], shared: list[Source]) -> Iterable[Block]:
        if table in self._held and sources <= self._held[table][0].keys():
            return self._held[table]
        if not shared:
            return table.blocks(sources)
        self._held[table] = list(table.blocks(sources.union(shared)))
        return self._held[table]

    def _select(
        self, table: Table, sources: dict[str, Source], shared: list[Source], settings: CatalogSettings
    ) -> Galaxies:
        cuts = Cuts(settings, self.cosmology, self._config.box.periodic)
        blocks = self._blocks(table, set(sources.values()), shared)
        try:
            kept = _join(cuts.apply({key: block[source] for key, source in sources.items()}) for block in blocks)
        except BadRow as error:
            raise InputError(f"{table.path}, {table.place(cuts.rows + error.row)}: {error}") from None
        if doubt := cuts.doubt(table.unit(sources["lon"]) if "lon" in sources else ""):
            raise InputError(f"{table.path}: {doubt}")
        if not len(kept["distance"]):
            reasons = "; ".join(f"{reason}: {count:,}" for reason, count in cuts.dropped.items())
            raise InputError(
                f"{table.path}: none of its {cuts.rows:,} rows is left for {settings.name} ({reasons}). "
                "Check the columns and the cuts."
            )
        return Galaxies(kept["position"], kept["distance"], kept.get("weight"), cuts.rows, dict(cuts.dropped))


def _galaxy_sources(table: Table, settings: CatalogSettings) -> dict[str, Source]:
    sources = {key: table.find(column, f"columns.{key}") for key, column in settings.columns.given().items()}
    return _needed(sources, settings)


def _random_sources(table: Table, settings: CatalogSettings, radial: bool) -> dict[str, Source]:
    """The catalogue's columns where the file has them, unless `randoms_columns` says otherwise."""
    columns = settings.randoms_columns or settings.columns
    sources = {}
    for key, column in columns.given().items():
        unwanted = not radial and (key in _MAGNITUDES or (key in _RADIAL and not columns.cartesian))
        optional = settings.randoms_columns is None and key.startswith(("weight", *_MAGNITUDES))
        if not unwanted and (table.has(column) or not optional):
            sources[key] = table.find(column, f"randoms_columns.{key}")
    if radial and not sources.keys() & _RADIAL:
        raise InputError(f"{table.path}: a radial selection needs distances. Add z, cz or distance to randoms_columns.")
    return _needed(sources, settings)


def _needed(sources: dict[str, Source], settings: CatalogSettings) -> dict[str, Source]:
    """Leave out magnitudes that no cut uses, so that a missing one costs no galaxy. Sexagesimal angles are text."""
    if not settings.absolute_magnitude_range:
        sources.pop("absolute_magnitude", None)
    if not settings.magnitude_range and (not settings.absolute_magnitude_range or "absolute_magnitude" in sources):
        sources.pop("magnitude", None)
    as_text = ("lon", "lat") if settings.angles == "sexagesimal" else ()
    return {key: source._replace(as_text=key.startswith(as_text)) for key, source in sources.items()}


def _join(pieces: Iterator[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Concatenate by growing the arrays in place, which never holds the pieces and the whole at once."""
    whole = {key: piece.copy() for key, piece in next(pieces).items()}
    for more in pieces:
        for key, piece in more.items():
            start = len(whole[key])
            whole[key].resize((start + len(piece), *piece.shape[1:]), refcheck=False)
            whole[key][start:] = piece
    return whole

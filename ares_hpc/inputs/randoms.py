"""The randoms that define a catalogue's whole response, streamed in blocks of bounded size."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.schema import listed, name_files
from ares_hpc.inputs.catalog import CatalogReader, Galaxies
from ares_hpc.inputs.cuts import Cuts, Positions
from ares_hpc.inputs.masks import load_mask

PIECE_ROWS = 1 << 21


class Portion(NamedTuple):
    """The rows from `start` to before `stop` of the file of this index. A `stop` of None is the file's end."""

    file: int
    start: int = 0
    stop: int | None = None


class Randoms:
    """The points of `settings.randoms` under all the cuts of the galaxies, the mask's and `r_range` among them.

    Making it reads only the files' headers. The `pieces` depend on the files alone, so any ranks can share them.
    """

    def __init__(self, settings: CatalogSettings, reader: CatalogReader) -> None:
        self.files = listed(settings.randoms)
        self._settings, self._reader = settings, reader
        self._readings = reader.random_readings(self.files, settings)
        self._mask = load_mask(settings, reader)
        self.pieces = [piece for file, each in enumerate(self._readings) for piece in _pieces(file, each.table.rows)]
        self.warnings = list(dict.fromkeys(warning for reading in self._readings for warning in reading.warnings))

    def describe(self) -> str:
        """The files and the weights, in a phrase."""
        return f"{name_files(self.files)}, {self._readings[0].weighting}"

    def blocks(self, piece: Portion | None = None) -> Iterator[Galaxies]:
        """The blocks of one piece, or of all. Each counts its own `rows` and `dropped`, and may be empty."""
        for each in self.pieces if piece is None else [piece]:
            reading = self._readings[each.file]
            cuts = Cuts(reading, self._settings, self._reader.cosmology, periodic=False)
            for block in reading.table.blocks(reading.sources, each.start, each.stop):
                self._reader.poll()
                before, cuts.dropped = cuts.rows, Counter()
                points = self._inside(cuts.apply(block, each.start + before), cuts.dropped)
                yield Galaxies(*points, cuts.rows - before, dict(cuts.dropped))
            cuts.finish(whole=each == Portion(each.file))

    def _inside(self, points: Positions, dropped: Counter[str]) -> Positions:
        def keep(kept: np.ndarray, reason: str) -> Positions:
            if kept.all():
                return points
            dropped[reason] += len(kept) - int(np.count_nonzero(kept))
            return points.take(np.flatnonzero(kept))

        if span := self._settings.selection.r_range:
            points = keep((points.distance >= span[0]) & (points.distance <= span[1]), "outside r_range")
        if not self._mask.is_full_sky:
            points = keep(self._mask(points.position / points.distance[:, None]) > 0, "outside the mask")
        return points


def _pieces(file: int, rows: int | None) -> list[Portion]:
    """A file whose rows cannot be sought is one piece."""
    if rows is None or rows <= PIECE_ROWS:
        return [Portion(file)]
    return [Portion(file, start, min(start + PIECE_ROWS, rows)) for start in range(0, rows, PIECE_ROWS)]

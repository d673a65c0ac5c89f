"""What the columns of a table look like, whatever they are called."""

import math
import re
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.draft.sample import sample_rows
from ares_hpc.inputs.table.base import ColumnRef, Table

_ROWS = 50_000
_SEXAGESIMAL = re.compile(r"[-+]?\d+\s*[:hd° ]\s*\d+([:m'′ ].*)?")


class Contents:
    """A sample of some columns, by index from 0: `numbers` or `words`. `faults` say why a column is no `numbers`."""

    def __init__(self, table: Table, columns: Iterable[int]) -> None:
        self.table = table
        self.faults: dict[int, InputError] = {}
        sources = [ColumnRef(column) for column in columns]
        if sources and self._fault(sources):
            self.faults = {source.column: fault for source in sources if (fault := self._fault([source]))}
            texts = [ColumnRef(column, as_text=True) for column in self.faults]
            sources = [source for source in sources if source.column not in self.faults]
            sources += [source for source in texts if not self._fault([source])]
        block = sample_rows(table, sources, _ROWS)[0] if sources else {}
        self.words = {key.column: values for key, values in block.items() if key.as_text}
        self.numbers = {
            key.column: values for key, values in block.items() if not key.as_text and np.isfinite(values).any()
        }

    def name(self, column: int) -> str | int:
        """What a config calls a column: its name if that finds it, or else its number."""
        name = self.table.names[column] if self.table.names else ""
        return name if name and self.table.names.count(name) == 1 else column + 1

    def span(self, column: int) -> tuple[float, float]:
        values = self.finite(column)
        return float(values.min()), float(values.max())

    def finite(self, column: int) -> np.ndarray:
        return self.numbers[column][np.isfinite(self.numbers[column])]

    def median(self, column: int) -> float:
        return float(np.median(self.finite(column))) if column in self.numbers else math.nan

    def is_sexagesimal(self, column: int) -> bool:
        words = self.words[column][:100].tolist() if column in self.words else []
        return 2 * sum(bool(_SEXAGESIMAL.fullmatch(word)) for word in words) > len(words)

    def is_measured(self, column: int) -> bool:
        """Whether it has many values, and is no running number."""
        if column not in self.numbers:
            return False
        values = self.finite(column)
        counts_up = np.all(values == np.rint(values)) and np.all(np.diff(values) > 0)
        return len(np.unique(values)) > min(10, len(values) // 2) and not counts_up

    def angle_unit(self, lon: int, lat: int, equatorial: bool = True) -> str | None:
        """The unit in which two columns are a longitude and a latitude, if there is one."""
        if self.is_sexagesimal(lon) and self.is_sexagesimal(lat):
            return "sexagesimal"
        if not {lon, lat} <= self.numbers.keys():
            return None
        (west, east), (south, north) = self.span(lon), self.span(lat)
        if west < -360 or east > 361 or max(-south, north) > 90.05:
            return None
        if max(-west, east) <= 2 * math.pi + 0.001 and max(-south, north) <= math.pi / 2 + 0.001:
            return "radians"
        return (
            "hours"
            if equatorial and west >= 0 and east <= 24 and north - south > 1.5 * (east - west) > 3
            else "degrees"
        )

    def angle_pair(self) -> tuple[int, int] | None:
        """The first two neighbouring columns that span a good part of as much sky as any two do, longitude first."""
        areas = {}
        for pair in pairwise(range(self.table.width)):
            if all(map(self.is_sexagesimal, pair)):
                return pair
            for lon, lat in (pair, pair[::-1]) if all(map(self.is_measured, pair)) else ():
                if unit := self.angle_unit(lon, lat):
                    scale = {"radians": math.degrees(1) ** 2, "hours": 15}.get(unit, 1)
                    # A latitude that is small and positive throughout is more likely a redshift.
                    doubtful = unit != "degrees" and self.span(lat)[0] > -0.01 and self.span(lat)[1] < 7
                    areas[lon, lat] = np.ptp(self.span(lon)) * np.ptp(self.span(lat)) * (1 if doubtful else scale)
                    break
        return next((pair for pair, area in areas.items() if area >= 0.2 * max(areas.values())), None)

    def radial_kind(self, column: int) -> str | None:
        """ "z" or "cz", if the values could be either."""
        if not self.is_measured(column) or np.mean(self.finite(column) < 0) > 0.1:
            return None
        median = self.median(column)
        return "z" if 0.002 < median < 7 else "cz" if 500 < median < 1e6 else None

    def _fault(self, sources: list[ColumnRef]) -> InputError | None:
        try:
            next(self.table.blocks(sources))
        except InputError as error:
            return error
        return None

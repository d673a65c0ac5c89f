"""What the columns of a table look like, whatever they are called."""

import math
import re
from collections.abc import Iterable

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.table.base import ColumnRef, Table
from ares_hpc.tools.draft.sample import sample_rows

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

    def angle_unit(self, lon: int, lat: int) -> str | None:
        """The unit in which two columns can be a longitude and a latitude: radians if they fit, or else degrees."""
        if self.is_sexagesimal(lon) and self.is_sexagesimal(lat):
            return "sexagesimal"
        if not {lon, lat} <= self.numbers.keys():
            return None
        widest, highest = (np.abs(self.span(column)).max() for column in (lon, lat))
        if widest <= 2 * math.pi + 0.001 and highest <= math.pi / 2 + 0.001:
            return "radians"
        return "degrees" if widest <= 361 and highest <= 90.05 else None

    def _fault(self, sources: list[ColumnRef]) -> InputError | None:
        try:
            next(self.table.blocks(sources))
        except InputError as error:
            return error
        return None

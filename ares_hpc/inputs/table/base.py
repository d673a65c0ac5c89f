"""What tables of all formats share: finding columns, and reading them in blocks."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ares_hpc.config.catalog import Column
from ares_hpc.config.checks import nearest
from ares_hpc.config.limits import MAX_ROWS
from ares_hpc.errors import InputError
from ares_hpc.text import parse_number

BLOCK_ROWS = 1 << 17
BLOCK_BYTES = 1 << 24
SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?")

_MISSING = {*map(str.lower, SPREADSHEET_ERRORS), "", "na", "n/a", "null", "none", "-", "--", "---", "...", "?", "\\n"}
_BRACKETS = re.compile(r"\s*[(\[].*")


class Source(NamedTuple):
    """Where values come from: a column and, in a column of vectors, one component. Both count from 0."""

    column: int
    component: int | None = None
    as_text: bool = False


Block = dict[Source, np.ndarray]


class Table(ABC):
    """A table whose header has been read. It holds no open file.

    `names` and `units` have an item for each of the `width` columns, or none. `comments` are the lines above the data.
    """

    path: Path
    width: int
    names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    comments: tuple[str, ...] = ()
    numbered = True

    def find(self, column: Column, key: str = "a value") -> Source:
        """The column of a number from 1, or of a name in any case. `name[2]` is a vector's second component."""
        if isinstance(column, int):
            return self._find_number(column, key)
        matches = self._matches(column)
        if len(matches) == 1:
            return Source(matches[0])
        if matches:
            numbers = " and ".join(str(match + 1) for match in matches)
            raise InputError(f"{self.path}: columns {numbers} are all called {column!r}. Give {key} by number.")
        vector = re.fullmatch(r"(.+)\[([1-9]\d*)\]", column)
        if vector and self._matches(vector[1]):
            return self.find(vector[1], key)._replace(component=int(vector[2]) - 1)
        if not self.names:
            raise InputError(
                f"{self.path}: no header names its {self.width} columns, so {column!r} cannot be found. "
                f"Give {key} by its column's number, from 1."
            )
        guess = nearest(column, self.names)
        hint = f" Did you mean {guess!r}?" if guess else ""
        raise InputError(f"{self.path}: no column {column!r} for {key}.{hint} The columns are: {self.listing()}.")

    def has(self, column: Column) -> bool:
        if isinstance(column, int):
            return column <= self.width
        return bool(self._matches(column) or self._matches(_BRACKETS.sub("", column)))

    def unit(self, source: Source) -> str:
        """A column's unit in lower case, from the metadata or from a name such as `RA (deg)`; "" if not stated."""
        stated = self.units[source.column] if self.units else ""
        bracket = _BRACKETS.search(self.names[source.column]) if self.names else None
        return (stated or (bracket[0] if bracket else "")).strip(" ()[]").lower()

    def label(self, source: Source) -> str:
        name = self.names[source.column] if self.names else ""
        return f"column {name!r}" if name else f"column {source.column + 1}"

    def listing(self) -> str:
        return ", ".join(self.names[:40]) + (", ..." if len(self.names) > 40 else "")

    def place(self, row: int) -> str:
        """Where a user finds the row of this index."""
        return f"row {row + 1}"

    def read(self, columns: Mapping[str, Column]) -> dict[str, np.ndarray]:
        """Whole columns of float64, under the keys of `columns`. A missing or infinite value is an error."""
        sources = {key: self.find(column, key) for key, column in columns.items()}
        blocks = list(self.blocks(set(sources.values())))
        values = {key: np.concatenate([block[source] for block in blocks]) for key, source in sources.items()}
        for key, source in sources.items():
            if (bad := np.flatnonzero(~np.isfinite(values[key]))).size:
                problem = f"{self.label(source)} ({key}) is empty or not finite"
                raise InputError(f"{self.path}, {self.place(bad[0])}: {problem}. Fill it in, or remove the row.")
        return values

    def blocks(self, sources: Collection[Source]) -> Iterator[Block]:
        """Runs of rows, as native float64 with NaN for missing values, or as strings where asked."""
        start = 0
        for block in self._raw_blocks(sorted(sources, key=lambda source: source.column)):
            yield {source: self._convert(values, source, start) for source, values in block.items()}
            start += len(next(iter(block.values())))
            self.check_size(start)
        if not start:
            raise InputError(f"{self.path}: the table has no rows.")

    def check_size(self, rows: int) -> None:
        if rows > MAX_ROWS:
            raise InputError(f"{self.path}: more than {MAX_ROWS:,} rows, the limit. Thin it, or give a ready grid.")

    @abstractmethod
    def _raw_blocks(self, sources: list[Source]) -> Iterator[Block]:
        """Runs of rows of whole columns, in the types that the file has."""

    def _number(self, word: str) -> float:
        return parse_number(word)

    def _find_number(self, number: int, key: str) -> Source:
        if not self.numbered:
            raise InputError(f"{self.path}: these columns have no order. Give {key} by name: {self.listing()}.")
        if not 1 <= number <= self.width:
            raise InputError(f"{self.path}: {key} is column {number}, but the columns run from 1 to {self.width}.")
        return Source(number - 1)

    def _matches(self, name: str) -> list[int]:
        """The columns of this name: exactly, or else in any case, or else without a bracketed unit."""
        for fold in (str.strip, lambda text: text.strip().lower()):
            if matches := [index for index, own in enumerate(self.names) if fold(own) == fold(name)]:
                return matches
        return [index for index, own in enumerate(self.names) if _BRACKETS.sub("", own).lower() == name.lower()]

    def _convert(self, values: np.ndarray, source: Source, start: int) -> np.ndarray:
        values = self._component(values, source)
        if values.dtype.kind in "SUO":
            words = [word.decode("latin-1") if isinstance(word, bytes) else str(word) for word in values.tolist()]
            return np.array(words, dtype=object) if source.as_text else self._numbers(words, source, start)
        if values.dtype.kind not in "fiub":
            raise InputError(f"{self.path}: {self.label(source)} holds {values.dtype}, not real numbers.")
        return values.astype(str).astype(object) if source.as_text else values.astype(float)

    def _component(self, values: np.ndarray, source: Source) -> np.ndarray:
        values = values.reshape(len(values), -1)
        size = values.shape[1]
        if (source.component or 0) >= size or (size > 1 and source.component is None):
            name = self.names[source.column]
            raise InputError(f"{self.path}: {name!r} has {size} values a row. Choose '{name}[1]' to '{name}[{size}]'.")
        return values[:, source.component or 0]

    def _numbers(self, words: list[str], source: Source, start: int) -> np.ndarray:
        numbers = np.full(len(words), np.nan)
        for row, word in enumerate(words):
            try:
                numbers[row] = self._number(word)
            except ValueError:
                if not is_missing(word):
                    problem = f"{word[:40]!r} in {self.label(source)} is not a number"
                    raise InputError(f"{self.path}, {self.place(start + row)}: {problem}. {_cure(word)}") from None
        return numbers


def is_missing(word: str) -> bool:
    return word.strip().lower() in _MISSING


def _cure(word: str) -> str:
    if re.fullmatch(r"\s*[-+]?\d+[:hd° ]\s*\d+[:m'′ ].*", word):
        return 'For such angles, set angles = "sexagesimal".'
    if re.fullmatch(r"[-+\d\s.,'eE]+", word):
        return "Write all numbers with a decimal point and no thousands separator."
    return "Check the column, and correct the value or comment the line out with #."

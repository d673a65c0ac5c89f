"""What tables of all formats share: finding columns, and reading them in blocks."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ares_hpc.config.catalog import Column
from ares_hpc.config.checks import nearest
from ares_hpc.config.in_memory import Source
from ares_hpc.config.limits import MAX_COLUMNS, MAX_ROWS
from ares_hpc.errors import InputError
from ares_hpc.inputs.table.values import BadValue, to_integers, to_reals, to_text
from ares_hpc.text import parse_number

BLOCK_ROWS = 1 << 16
BLOCK_BYTES = 1 << 24

_BRACKETS = re.compile(r"(?<!\s)\s*+[(\[].*")
_EQUINOX = re.compile(  # The first that a description names. An epoch is the date of a position, and no equinox.
    r"(?:equinox|\beq\b)\W{0,3}([BJ]?[12]\d{3})|(?<!ep=)(?<!epoch )(?<!epoch=)\b([BJ][12]\d{3}|ICRS|FK[45])\b"
    r"|\((19[05]0|2000)(?:\.0)?\)",
    re.IGNORECASE,
)


def equinox_name(year: object, system: object = "") -> str:
    """Such as "B1950", from what a file says of the year and the system. A bare year before 1984 is Besselian."""
    words = f"{year} {system}".upper()
    stated = re.match(r"\s*([BJ]?)([12]\d{3}(?:\.\d*)?) ", words)
    letter = "B" if "FK4" in words else "J" if "FK5" in words or "ICRS" in words else ""
    if not stated or "ICRS" in words:
        return {"B": "B1950", "J": "J2000", "": ""}[letter]
    return f"{letter or stated[1] or 'BJ'[float(stated[2]) >= 1984]}{float(stated[2]):g}"


class ColumnRef(NamedTuple):
    """Where values come from: a column and, in a column of vectors, one component. Both count from 0.

    They are read as float64 with NaN for nulls, `as_text` with "" for nulls, or `as_integer`: exactly, as a masked
    array of int64. True and false are 1 and 0. One column may be read in several ways at once.
    """

    column: int
    component: int | None = None
    as_text: bool = False
    as_integer: bool = False


Block = dict[ColumnRef, np.ndarray]


class Table(ABC):
    """A table whose header has been read. It holds no open file.

    `names`, `units`, `descriptions` and `equinoxes` have an item for each of the `width` columns, or none. `comments`
    are the lines above the data.
    """

    path: Source
    width: int
    names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    descriptions: tuple[str, ...] = ()
    equinoxes: tuple[str, ...] = ()
    comments: tuple[str, ...] = ()
    box_size: tuple[float, ...] | None = None
    """The three sides of a simulation's box, in the unit of its positions, where the file states them."""
    numbered = True
    rows: int | None = None
    """The number of rows, where any part of them can be read without those before it."""

    def find(self, column: Column, key: str = "a value") -> ColumnRef:
        """The column of a number from 1, or of a name in any case. `name[2]` is a vector's second component."""
        if isinstance(column, int):
            return self._find_number(column, key)
        matches = self._matches(column)
        if len(matches) == 1:
            return ColumnRef(matches[0])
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

    def unit(self, source: ColumnRef) -> str:
        """A column's unit in lower case, from the metadata or from a name such as `RA (deg)`; "" if not stated."""
        stated = self.units[source.column] if self.units else ""
        bracket = _BRACKETS.search(self.names[source.column]) if self.names else None
        return (stated or (bracket[0] if bracket else "")).strip(" ()[]").lower()

    def description(self, source: ColumnRef) -> str:
        """The file's own words on a column, such as "Heliocentric velocity"; "" if it has none."""
        return self.descriptions[source.column] if self.descriptions else ""

    def equinox(self, source: ColumnRef) -> str:
        """The equinox that the metadata give for an angle, as "B1950" (FK4) or "J2000" (FK5 or ICRS); "" if none.

        The column's own description wins over what holds for the whole file. Its name is not looked at.
        """
        own = _EQUINOX.search(self.description(source))
        return equinox_name(own[own.lastindex or 0]) if own else self.equinoxes[source.column] if self.equinoxes else ""

    def label(self, source: ColumnRef) -> str:
        name = self.names[source.column] if self.names else ""
        return f"column {name!r}" if name else f"column {source.column + 1}"

    def listing(self) -> str:
        return ", ".join(name[:60] for name in self.names[:40]) + (", ..." if len(self.names) > 40 else "")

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

    def blocks(self, sources: Collection[ColumnRef], start: int = 0, stop: int | None = None) -> Iterator[Block]:
        """Runs of rows, each column in the form that its source asks for.

        `start` and `stop` choose a part of a table that knows its `rows`.
        """
        whole = (start, stop) == (0, None)
        if not whole and self.rows is None:
            raise ValueError(f"{self.path} can only be read whole")
        flags = {source: flag for source in sources if (flag := self._null_flag(source))}
        wanted = sorted({*sources, *flags.values()}, key=lambda source: source.column)
        for block in self._raw_blocks(wanted, slice(start, stop)):
            columns = {source: self._component(block[source], source) for source in sources}
            for source, flag in flags.items():
                null = self._convert(self._component(block[flag], flag), flag, start) == 1
                columns[source] = np.ma.masked_where(null, columns[source])
            yield {source: self._convert(values, source, start) for source, values in columns.items()}
            start += len(next(iter(block.values())))
            self.check_size(start)
        if whole and not start:
            raise InputError(f"{self.path}: the table has no rows.")

    def check_size(self, rows: int) -> None:
        if rows > MAX_ROWS:
            raise InputError(f"{self.path}: more than {MAX_ROWS:,} rows, the limit. Thin it, or give a ready grid.")

    def check_width(self) -> None:
        if self.width > MAX_COLUMNS:
            raise InputError(
                f"{self.path}: {self.width:,} columns are over the limit of {MAX_COLUMNS:,}. "
                "Transpose it, to have one row for each object, or keep only the columns that you need."
            )

    @abstractmethod
    def _raw_blocks(self, sources: list[ColumnRef], part: slice) -> Iterator[Block]:
        """Runs of rows of whole columns, in the types that the file has, with nulls masked."""

    def _number(self, word: str) -> float:
        return parse_number(word)

    def _find_number(self, number: int, key: str) -> ColumnRef:
        if not self.numbered:
            raise InputError(f"{self.path}: these columns have no order. Give {key} by name: {self.listing()}.")
        if not 1 <= number <= self.width:
            raise InputError(f"{self.path}: {key} is column {number}, but the columns run from 1 to {self.width}.")
        return ColumnRef(number - 1)

    def _matches(self, name: str) -> list[int]:
        """The columns of this name: exactly, or else in any case, or else without a bracketed unit."""
        for fold in (str.strip, lambda text: text.strip().lower()):
            if matches := [index for index, own in enumerate(self.names) if fold(own) == fold(name)]:
                return matches
        return [index for index, own in enumerate(self.names) if _BRACKETS.sub("", own).lower() == name.lower()]

    def _null_flag(self, source: ColumnRef) -> ColumnRef | None:
        """Astropy may store which values of a column are null in a second one, `name.mask`."""
        name = f"{self.names[source.column]}.mask" if self.names else None
        return ColumnRef(self.names.index(name), source.component) if name and name in self.names else None

    def _convert(self, values: np.ndarray, source: ColumnRef, start: int) -> np.ndarray:
        if values.dtype.kind not in "fiubSUO":
            raise InputError(f"{self.path}: {self.label(source)} holds {values.dtype}, not real numbers.")
        try:
            if source.as_text:
                return to_text(values)
            return to_integers(values) if source.as_integer else to_reals(values, self._number)
        except BadValue as bad:
            problem = f"{bad.word[:40]!r} in {self.label(source)} is not {bad.wanted}"
            raise InputError(f"{self.path}, {self.place(start + bad.row)}: {problem}. {bad.cure}") from None

    def _component(self, values: np.ndarray, source: ColumnRef) -> np.ndarray:
        values = values.reshape(len(values), -1)
        size = values.shape[1]
        if (source.component or 0) >= size or (size > 1 and source.component is None):
            name = self.names[source.column]
            raise InputError(f"{self.path}: {name!r} has {size} values a row. Choose '{name}[1]' to '{name}[{size}]'.")
        return values[:, source.component or 0]

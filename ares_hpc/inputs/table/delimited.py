"""Text tables: white space, CSV and ECSV."""

import logging
import string
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.table.base import Block, Source, Table
from ares_hpc.inputs.table.layout import find_layout, is_blank, split
from ares_hpc.text import parse_number, read_blocks

logger = logging.getLogger(__name__)

_HEAD_CHARACTERS = 1 << 20
_MAX_COLUMNS = 5000
_ROW_STARTS = frozenset(string.ascii_letters + string.digits + "+-.")


class TextTable(Table):
    """NumPy parses each block of lines. Only a block that it refuses is split in Python, which finds the cause."""

    def __init__(self, path: Path) -> None:
        self.path = path
        head = next(read_blocks(path, _HEAD_CHARACTERS), "").split("\n")
        layout = find_layout(head)
        if layout is None:
            problem = "no rows of numbers were found" if any(map(str.strip, head)) else "the file is empty"
            raise InputError(f"{path}: {problem}. Give one row a line, parted by spaces, tabs, commas or semicolons.")
        if layout.width > _MAX_COLUMNS:
            raise InputError(
                f"{path}: a line has {layout.width:,} fields. Transpose it, to have one row for each object."
            )
        self.layout = layout
        self.width, self.names, self.units = layout.width, layout.names, layout.units
        self.comments = tuple(line for line in head[: layout.start] if line.strip())
        if titles := [line for line in self.comments if not is_blank(line) and line != layout.header]:
            logger.info("%s: the rows start on line %d, below %r", path.name, layout.start + 1, titles[-1][:60])

    def place(self, row: int) -> str:
        """Found by reading the file again, so that no line numbers are kept for files without a fault."""
        for first, lines in self._lines():
            indices = self._rows_among(lines)
            if row < len(indices):
                return f"line {first + indices[row] + 1}"
            row -= len(indices)
        return "last line"

    def _raw_blocks(self, sources: list[Source]) -> Iterator[Block]:
        start = 0
        for _, lines in self._lines():
            if rows := [lines[index] for index in self._rows_among(lines)]:
                yield self._parse_fast(rows, sources) or self._parse_carefully(rows, sources, start)
                start += len(rows)

    def _lines(self) -> Iterator[tuple[int, list[str]]]:
        """Blocks of lines from the first row on, each with the index of its first line."""
        first = 0
        for block in read_blocks(self.path):
            lines = block[:-1].split("\n")
            skip = max(self.layout.start - first, 0)
            yield first + skip, lines[skip:]
            first += len(lines)

    def _rows_among(self, lines: list[str]) -> list[int]:
        """Which lines are rows. Files that were joined repeat their header."""
        header = self.layout.header
        return [
            index
            for index, line in enumerate(lines)
            if (line.lstrip()[:1] in _ROW_STARTS or not is_blank(line)) and line != header
        ]

    def _parse_fast(self, rows: list[str], sources: list[Source]) -> Block | None:
        """As numbers if possible, or else as words, among which there may be missing values."""
        if not any(source.as_text for source in sources):
            for lines in self._spellings(rows):
                if block := self._load(lines, sources, "f8"):
                    return block
        # Words would keep a comment that closes the line.
        return None if any("#" in row for row in rows) else self._load(rows, sources, "O")

    def _load(self, rows: list[str], sources: list[Source], kind: str) -> Block | None:
        """Every column is in the dtype, so that NumPy refuses a short row and does not shift its values."""
        wanted = {source.column for source in sources}
        dtype = [(str(column), kind if column in wanted else "U1") for column in range(self.width)]
        try:
            values = np.loadtxt(rows, dtype, None, self.layout.separator, quotechar='"', ndmin=1)
        except ValueError:
            return None
        return {source: values[str(source.column)] for source in sources} if len(values) == len(rows) else None

    def _spellings(self, rows: list[str]) -> Iterator[list[str]]:
        """The rows as they are, and then with C's exponents and decimal points."""
        if not self.layout.decimal_comma:
            yield rows
        text = "\n".join(rows).replace("D", "e").replace("d", "e")
        if not self.layout.decimal_comma:
            yield text.split("\n")
        elif self.layout.separator != "," and "." not in text:
            yield text.replace(",", ".").split("\n")

    def _parse_carefully(self, rows: list[str], sources: list[Source], start: int) -> Block:
        columns: dict[Source, list[str]] = {source: [] for source in sources}
        for index, row in enumerate(rows):
            fields = split(row, self.layout.separator)
            if len(fields) != self.width:
                fields = self._fit(fields, start + index)
            for source, words in columns.items():
                words.append(fields[source.column])
        return {source: np.array(words, dtype=object) for source, words in columns.items()}

    def _fit(self, fields: list[str], row: int) -> list[str]:
        """Forgive empty fields at the end of a row, and nothing else."""
        if len(fields) > self.width and not any(fields[self.width :]):
            return fields
        raise InputError(
            f"{self.path}, {self.place(row)}: {len(fields)} fields, where the other rows have {self.width}. "
            'Write nan for a missing value, put "quotes" round text with separators, or comment the line out with #.'
        )

    def _number(self, word: str) -> float:
        if not self.layout.decimal_comma:
            return parse_number(word)
        if "." in word:
            raise ValueError("a point among decimal commas may part thousands")
        return parse_number(word.replace(",", "."))

"""Text tables: white space, CSV and ECSV."""

import logging
import string
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.table.base import Block, ColumnRef
from ares_hpc.inputs.table.dialect import CELL_LINES, find_dialect, is_blank, is_marked, join_cells, split
from ares_hpc.inputs.table.lines import LineTable
from ares_hpc.text import parse_number

logger = logging.getLogger(__name__)

_ROW_STARTS = frozenset(string.ascii_letters + string.digits + "+-.")


class TextTable(LineTable):
    """NumPy parses each block of lines. Only a block that it refuses is split in Python, which finds the cause."""

    def __init__(self, path: Path, head: list[str]) -> None:
        self.path = path
        dialect = find_dialect(head)
        if dialect and (joined := join_cells(head, dialect.separator)) != head:
            head, dialect = joined, find_dialect(joined)
        if dialect is None:
            problem = "no rows of numbers were found" if any(map(str.strip, head)) else "the file is empty"
            raise InputError(f"{path}: {problem}. Give one row a line, parted by spaces, tabs, commas or semicolons.")
        self.dialect, self.start = dialect, dialect.start
        self.width, self.names, self.units = dialect.width, dialect.names, dialect.units
        self.check_width()
        if marked := [n for n in range(self.start, len(head)) if is_marked(head[n]) and dialect.is_row(head[n])]:
            message = (
                "%s, line %d: lines such as %r are read as rows. To make one a comment, put a space after its mark"
            )
            logger.warning(message, path, marked[0] + 1, head[marked[0]][:40])
        self.comments = tuple(line for line in head[: dialect.start] if line.strip())
        if titles := [line for line in self.comments if not is_blank(line) and line != dialect.header]:
            logger.info("%s: the rows start on line %d, below %r", path.name, dialect.start + 1, titles[-1][:60])

    def _lines(self) -> Iterator[tuple[int, list[str]]]:
        """The end of a block is held back while a cell there may run on into the next."""
        held: list[str] = []
        for first, fresh in super()._lines():
            lines, first = join_cells(held + fresh, self.dialect.separator), first - len(held)
            ending = range(max(len(lines) - CELL_LINES, 0), len(lines))
            cut = next((row for row in ending if lines[row].count('"') % 2), len(lines))
            held, resumes = lines[cut:], first + cut
            yield first, lines[:cut]
        if held:
            yield resumes, held

    def _parse(self, rows: list[str], sources: list[ColumnRef], start: int) -> Block:
        return self._parse_fast(rows, sources) or self._parse_carefully(rows, sources, start)

    def _rows_among(self, lines: list[str]) -> Sequence[int]:
        """Files that were joined repeat their header."""
        header, is_row = self.dialect.header, self.dialect.is_row
        if header not in lines and {line.lstrip()[:1] for line in lines} <= _ROW_STARTS:
            return range(len(lines))
        return [
            n for n, line in enumerate(lines) if (line.lstrip()[:1] in _ROW_STARTS or is_row(line)) and line != header
        ]

    def _parse_fast(self, rows: list[str], sources: list[ColumnRef]) -> Block | None:
        """As numbers if possible, or else as words, among which there may be missing values."""
        wanted = {source.column for source in sources}
        words = {source.column for source in sources if source.as_text or source.as_integer}
        if not words:
            for lines in self._spellings(rows):
                if block := self._load(lines, sources, dict.fromkeys(wanted, "f8")):
                    return block
        # Words would keep a comment that closes the line, and quotes that follow padding.
        if any("#" in row[1:] or (self.dialect.separator and ' "' in row) for row in rows):
            return None
        mixed = {column: "O" if column in words or self.dialect.decimal_comma else "f8" for column in wanted}
        block = self._load(rows, sources, mixed) if words else None
        return block or self._load(rows, sources, dict.fromkeys(wanted, "O"))

    def _load(self, rows: list[str], sources: list[ColumnRef], kinds: dict[int, str]) -> Block | None:
        """Every column is in the dtype, so that NumPy refuses a short row and does not shift its values."""
        dtype = [(str(column), kinds.get(column, "U1")) for column in range(self.width)]
        try:
            values = np.loadtxt(rows, dtype, None, self.dialect.separator, quotechar='"', ndmin=1)
        except ValueError:
            return None
        return {source: values[str(source.column)] for source in sources} if len(values) == len(rows) else None

    def _spellings(self, rows: list[str]) -> Iterator[list[str]]:
        """The rows as they are, and then with C's exponents and decimal points."""
        if not self.dialect.decimal_comma:
            yield rows
        text = "\n".join(rows).replace("D", "e").replace("d", "e")
        if not self.dialect.decimal_comma:
            yield text.split("\n")
        elif self.dialect.separator != "," and "." not in text:
            yield text.replace(",", ".").split("\n")

    def _parse_carefully(self, rows: list[str], sources: list[ColumnRef], start: int) -> Block:
        columns: dict[ColumnRef, list[str]] = {source: [] for source in sources}
        for index, row in enumerate(rows):
            fields = split(row, self.dialect.separator)
            if len(fields) != self.width:
                fields = self._check_length(fields, start + index)
            for source, words in columns.items():
                words.append(fields[source.column])
        return {source: np.array(words, dtype=object) for source, words in columns.items()}

    def _check_length(self, fields: list[str], row: int) -> list[str]:
        """Forgive empty fields at the end of a row, and nothing else."""
        if len(fields) > self.width and not any(fields[self.width :]):
            return fields
        raise InputError(
            f"{self.path}, {self.place(row)}: {len(fields)} fields, where the other rows have {self.width}. "
            'Write nan for a missing value, put "quotes" round text with separators, or comment the line out with #.'
        )

    def _number(self, word: str) -> float:
        if not self.dialect.decimal_comma:
            return parse_number(word)
        if "." in word:
            raise ValueError("a point among decimal commas may part thousands")
        return parse_number(word.replace(",", "."))

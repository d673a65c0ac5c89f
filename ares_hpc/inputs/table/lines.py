"""What the tables with one row a line share: streaming their rows, and finding a row's line."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path

from ares_hpc.inputs.table.base import Block, ColumnRef, Table
from ares_hpc.text import read_blocks


class LineTable(Table):
    """`start` is the index of the first line of data."""

    path: Path
    start: int

    def place(self, row: int) -> str:
        """Found by reading the file again, so that no line numbers are kept for files without a fault."""
        for first, lines in self._lines():
            indices = self._rows_among(lines)
            if row < len(indices):
                return f"line {first + indices[row] + 1}"
            row -= len(indices)
        return "last line"

    @abstractmethod
    def _rows_among(self, lines: list[str]) -> Sequence[int]:
        """Which lines are rows."""

    @abstractmethod
    def _parse(self, rows: list[str], sources: list[ColumnRef], start: int) -> Block:
        """The columns of these rows, of which the first has the index `start` in the table."""

    def _raw_blocks(self, sources: list[ColumnRef], part: slice) -> Iterator[Block]:
        start = 0
        for _, lines in self._lines():
            indices = self._rows_among(lines)
            if rows := lines if len(indices) == len(lines) else [lines[index] for index in indices]:
                yield self._parse(rows, sources, start)
                start += len(rows)

    def _lines(self) -> Iterator[tuple[int, list[str]]]:
        """Blocks of lines from the first row on, each with the index of its first line."""
        first = 0
        for block in read_blocks(self.path):
            lines = block[:-1].split("\n")
            skip = max(self.start - first, 0)
            yield first + skip, lines[skip:]
            first += len(lines)

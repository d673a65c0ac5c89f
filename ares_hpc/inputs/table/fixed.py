"""Text tables whose fields stand at stated places in the line, as in the formats of the CDS and of IPAC.

Astropy reads both, but only whole. These are streamed.
"""

import logging
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ares_hpc.config.limits import MAX_COLUMNS
from ares_hpc.errors import InputError
from ares_hpc.inputs.table.base import Block, ColumnRef
from ares_hpc.inputs.table.dialect import is_blank, is_value
from ares_hpc.inputs.table.lines import LineTable
from ares_hpc.inputs.table.values import is_missing
from ares_hpc.text import parse_number

logger = logging.getLogger(__name__)

RULE = re.compile(r"\s*+[-=]{10,}+[\s,;]*+")
_SAMPLE_ROWS = 200
_BEFORE, _AFTER = frozenset("0123456789.-"), frozenset("0123456789.")


class Span(NamedTuple):
    """A column, which is `line[begin:end]`. `null` is the word or number that stands for a missing value."""

    name: str
    begin: int
    end: int
    numeric: bool
    unit: str = ""
    null: str = ""
    description: str = ""


class FixedTable(LineTable):
    """`head` is the top of the file, in which the rows are sought from the index `below` on.

    `described` says where the spans come from. `fits` is whether the rows in `head` agree with them.
    """

    def __init__(self, path: Path, head: list[str], below: int, spans: Sequence[Span], described: str) -> None:
        if len(spans) > MAX_COLUMNS:
            raise InputError(f"{path}: {described} has over {MAX_COLUMNS:,} columns, the limit. Keep those you need.")
        self.path, self._spans, self._described = path, spans, described
        self.width = len(spans)
        self.names, self.units = tuple(span.name for span in spans), tuple(span.unit for span in spans)
        self.descriptions = tuple(span.description for span in spans)
        self._numeric = [span for span in spans if span.numeric]
        self._ends, self._begins = {span.end for span in spans}, {span.begin for span in spans}
        live = (n for n in range(below, len(head)) if not is_blank(head[n]))
        self.start = next((n for n in islice(live, _SAMPLE_ROWS) if self._is_row(head[n])), len(head))
        while self.start > below and head[self.start - 1][:1] in ("%", "!") and self._is_row(head[self.start - 1]):
            self.start -= 1
        self.comments = tuple(line for line in head[: self.start] if line.strip())
        lines = head[self.start : self.start + _SAMPLE_ROWS]
        self._sample = [lines[index] for index in self._rows_among(lines)]
        aligned = [row for row in self._sample if not any(self._spills([row], span) for span in self._numeric)]
        self.fits = 2 * sum(map(self._is_row, aligned)) > len(self._sample)

    def _is_row(self, line: str) -> bool:
        """A damaged row counts, so that it is reported and not skipped as a title."""
        words = [word for span in self._numeric if not is_missing(word := line[span.begin : span.end].strip())]
        values = sum(map(is_value, words))
        return values >= min(2, len(self._numeric)) and 2 * values > len(words)

    def _rows_among(self, lines: list[str]) -> list[int]:
        """Some catalogues have % or ! as a flag in the first column."""
        return [
            index
            for index, line in enumerate(lines)
            if (not is_blank(line) or (line[:1] in "%!" and not self._spans[0].numeric and self._is_row(line)))
            and not RULE.fullmatch(line)
            and line[0] != "|"
        ]

    def _parse(self, rows: list[str], sources: list[ColumnRef], start: int) -> Block:
        return {source: self._column(rows, source, start) for source in sources}

    def _column(self, rows: list[str], source: ColumnRef, start: int) -> np.ndarray:
        span = self._spans[source.column]
        if span.numeric and (spills := self._spills(rows, span)):
            raise InputError(
                f"{self.path}, {self.place(start + spills[0])}: {self.label(source)} runs out of the characters "
                f"{span.begin + 1} to {span.end} that {self._described} gives it. Align the row with the others."
            )
        words = [row[span.begin : span.end].strip() for row in rows]
        nulls = {word for word in set(words) if _is_null(word, span)} if span.null else ()
        return np.array(["" if word in nulls else word for word in words], dtype=object)

    def _spills(self, rows: list[str], span: Span) -> list[int]:
        """The rows in which a number goes on into the gap beside its field, and so would be read in part."""
        before = _BEFORE if span.begin and span.begin not in self._ends else frozenset()
        after = _AFTER if span.end not in self._begins else frozenset()
        left, right = slice(span.begin - 1, span.begin), slice(span.end, span.end + 1)
        return [index for index, row in enumerate(rows) if row[left] in before or row[right] in after]


class DescribedTable(FixedTable):
    """A table that another file describes.

    Where white space alone parts the rows evenly, but into other fields than the description has, a column's number
    counts those fields, as it does without the other file. They are the columns from `width` on.
    """

    def label(self, source: ColumnRef) -> str:
        return super().label(source) if source.column < self.width else f"column {source.column - self.width + 1}"

    def description(self, source: ColumnRef) -> str:
        return super().description(source) if source.column < self.width else ""

    def unit(self, source: ColumnRef) -> str:
        return super().unit(source) if source.column < self.width else ""

    def _find_number(self, number: int, key: str) -> ColumnRef:
        fields = [row.split() for row in self._sample]
        counts = set(map(len, fields))
        if len(counts) > 1 or self.width in counts or not 1 <= number <= min(self.width, *counts):
            return super()._find_number(number, key)
        span = self._spans[number - 1]
        if [row[span.begin : span.end].strip() for row in self._sample] == [words[number - 1] for words in fields]:
            return ColumnRef(number - 1)
        logger.warning(
            f"{self.path}: {key} is field {number} between spaces ({fields[0][number - 1][:40]!r} in the first row), "
            f"and not column {number} of {self._described}, {span.name!r}. Give it by its label: {self.listing()}."
        )
        return ColumnRef(self.width + number - 1)

    def _null_flag(self, source: ColumnRef) -> None:
        return None

    def _column(self, rows: list[str], source: ColumnRef, start: int) -> np.ndarray:
        if source.column < self.width:
            return super()._column(rows, source, start)
        fields, count = [row.split() for row in rows], len(self._sample[0].split())
        if (odd := next((index for index, words in enumerate(fields) if len(words) != count), None)) is not None:
            raise InputError(
                f"{self.path}, {self.place(start + odd)}: {len(fields[odd])} fields between spaces, where the other "
                f"rows have {count}. Give the columns by their labels in {self._described}: {self.listing()}."
            )
        return np.array([words[source.column - self.width] for words in fields], dtype=object)


def _is_null(word: str, span: Span) -> bool:
    try:
        return word == span.null or (span.numeric and parse_number(word) == parse_number(span.null))
    except ValueError:
        return False
